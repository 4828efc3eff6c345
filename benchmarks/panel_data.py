"""Simulated two-way panels. Both factors are correlated with all three features."""

import numpy as np
import pandas as pd

BETA = np.array([1.0, -0.5, 2.0])
FORMULA = "y ~ x1 + x2 + x3 | firm + year"
FEATURES = ["x1", "x2", "x3"]


def panel(firms, periods, seed, noise="normal", outliers=None, share=0.0, first_firm=0):
    """A frame, and its bad rows. Each row is bad by its own draw, so some firms are mostly bad."""
    random = np.random.default_rng(seed)
    n = firms * periods
    firm = np.repeat(np.arange(firms), periods)
    year = np.tile(np.arange(periods), firms)
    of_firm = 2 * random.normal(size=firms)[firm]
    of_year = np.sin(np.arange(periods))[year]
    x = random.normal(size=(3, n)) + np.outer([0.5, -0.3, 0.2], of_firm) + np.outer([0.5, 0.5, -0.5], of_year)
    y = BETA @ x + of_firm + of_year + _noise(random, noise, firms, periods)
    bad = random.random(n) < share
    if outliers == "shift":
        y[bad] += 10
    elif outliers == "either side":
        y[bad] += random.choice([-10, 10], bad.sum())
    elif outliers == "leverage":
        x[0, bad] += random.normal(10, 1, bad.sum())
    return pd.DataFrame({"y": y, **dict(zip(FEATURES, x, strict=True)), "firm": first_firm + firm, "year": year}), bad


def _noise(random, kind, firms, periods):
    if kind == "skewed":
        return random.exponential(size=firms * periods) - 1
    noise = random.normal(size=(firms, periods))
    if kind == "serial":
        for period in range(1, periods):
            noise[:, period] = 0.6 * noise[:, period - 1] + 0.8 * noise[:, period]
        noise *= np.exp(0.3 * random.normal(size=(firms, 1)))
    return noise.ravel()
