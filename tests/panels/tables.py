"""Panels for the tests, and least squares with a dummy for every level."""

import numpy as np
import pandas as pd

BETA = np.array([1.0, -2.0])
FORMULA = "y ~ x1 + x2 | firm + year"


def panel(firms=60, periods=6, seed=0, kept=1.0):
    random = np.random.default_rng(seed)
    firm = np.repeat(np.arange(firms), periods)
    year = np.tile(np.arange(periods), firms)
    effects = 3 * random.normal(size=firms)[firm] + np.sin(year)
    x = random.normal(size=(2, len(firm))) + 0.5 * effects
    y = BETA @ x + effects + random.normal(size=len(firm))
    frame = pd.DataFrame({"y": y, "x1": x[0], "x2": x[1], "firm": firm, "year": 2000 + year, "state": firm % 4})
    return frame[random.random(len(frame)) < kept].reset_index(drop=True)


def dummies(frame, *factors):
    levels = [frame[factor.split(":")].astype(str).agg("/".join, axis=1) for factor in factors]
    return np.hstack([pd.get_dummies(one).to_numpy(float) for one in levels])


def without_singletons(frame, *factors):
    while True:
        sizes = [frame.groupby(factor.split(":"))["y"].transform("size") for factor in factors]
        kept = np.min(sizes, axis=0) > 1
        if kept.all():
            return frame
        frame = frame[kept]


def with_dummies(frame, factors, w=None, cluster=None):
    """The slopes, the fitted values, the clustered errors and the rank of the dummies."""
    root = np.ones(len(frame)) if w is None else np.sqrt(np.asarray(w, float))
    d = dummies(frame, *factors) * root[:, None]
    z = frame[["x1", "x2", "y"]].to_numpy() * root[:, None]
    z = z - d @ np.linalg.lstsq(d, z)[0]
    x, y = z[:, :2], z[:, 2]
    beta = np.linalg.lstsq(x, y)[0]
    residuals = y - x @ beta
    scores = dummies(frame, cluster or factors[0]).T @ (x * residuals[:, None]) @ np.linalg.inv(x.T @ x)
    errors = np.sqrt((scores**2).sum(axis=0) * len(scores) / (len(scores) - 1))
    return beta, frame["y"].to_numpy() - residuals / root, errors, np.linalg.matrix_rank(d)
