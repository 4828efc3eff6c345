"""Recovery of β and time against scikit-learn's robust estimators, MASS::lqs, and the MM estimates in Python.

The last need `pip install pylmrob`.
"""

import argparse
import math
import warnings

import numpy as np
from common import LARGE_FAMILIES, chosen, header, mass, row, synthetic, timed
from inference import simulated, table
from sklearn.linear_model import HuberRegressor, RANSACRegressor, TheilSenRegressor
from statsmodels.robust.resistant_linear_model import RLMDetSMM
from threadpoolctl import threadpool_limits

from lqs_scale import LQSRegressor, fit


def ransac(p, share, seed):
    """Told the noise level, and given the trials that find a clean subset 99 times in 100."""
    trials = math.ceil(math.log(0.01) / math.log1p(-((1 - share) ** (p + 1))))
    return RANSACRegressor(residual_threshold=2.5 * math.sqrt(10), max_trials=max(trials, 100), random_state=seed)


def recovery(given):
    """Cells: median ‖slopes − 1‖ over five instances of 2001 × 10, and median time over LQSRegressor's."""
    header("outliers", "in", "LQSRegressor", "its refit", "RANSAC", "Theil–Sen", "Huber", "MASS")
    for share in (0.1, 0.25, 0.4, 0.45):
        for where in ("x and y", "y"):
            found = []
            for seed in range(5):
                _, x, y, _ = synthetic(2001, 10, outliers=share, seed=seed)
                if where == "y":
                    shifted = 1000 * (x[:, 0] > 500)
                    x[:, 0], y = x[:, 0] - shifted, y + shifted
                ours, seconds = timed(LQSRegressor().fit, x, y)
                fits = [(ours.coef_, seconds), (ours.result_.beta("refit")[1:], seconds)]
                for peer in (ransac(10, share, seed), TheilSenRegressor(random_state=seed), HuberRegressor()):
                    spent = timed(peer.fit, x, y)[1]
                    fits.append((getattr(peer, "estimator_", peer).coef_, spent))
                beta, spent = mass(x, y, ours.result_.q, True)
                found.append([[np.linalg.norm(b - 1), t / seconds] for b, t in [*fits, (beta[1:], spent)]])
            row(f"{share:.0%}", where, *(f"{error:.2f} ({time:.2g}×)" for error, time in np.median(found, axis=0)))


def against_mm(given):
    """Cells: the efficiency against least squares on the clean rows, and the median time over ours, on one thread."""
    import pylmrob

    def by_pylmrob(frame):
        return pylmrob.lmrob(f"y ~ {' + '.join(frame.columns[:-1])}", frame, seed=0).coef_

    def by_statsmodels(frame):
        x = np.c_[np.ones(len(frame)), frame.iloc[:, :-1]]
        return RLMDetSMM(frame["y"].to_numpy(), x).fit().params

    methods = [lambda frame: fit(frame, estimator="mm", threads=1).beta(), by_pylmrob, by_statsmodels]
    header("Data", "n, p", "mm", "pylmrob", "RLMDetSMM")
    cases = [("shift 0.1 10", 100, 5, 100), ("shift 0.1 10", 1000, 10, 40), ("shift 0.1 10", 100_000, 10, 3)]
    for kind, n, p, runs in [*cases, ("shift 0.3 6", 1000, 5, 40), ("leverage 0.2 10", 1000, 5, 40)]:
        ideal, found = [], []
        for seed in range(runs):
            x, y, clean, _ = simulated(kind, n, p, seed)
            frame = table(x, y).to_pandas()
            ideal.append(np.sum((np.linalg.lstsq(np.c_[np.ones(n), x][clean], y[clean])[0] - 1) ** 2))
            with threadpool_limits(1):
                fits = [timed(method, frame) for method in methods]
            found.append([(np.sum((beta - 1) ** 2), seconds / fits[0][1]) for beta, seconds in fits])
        errors, times = np.transpose(found, (2, 1, 0))
        cells = [
            f"{np.mean(ideal) / error.mean():.2f} ({np.median(time):.2g}×)"
            for error, time in zip(errors, times, strict=True)
        ]
        row(kind, f"{n}, {p}", *cells)


def against_ransac(given):
    header("(n, p)", "LQSRegressor, s", "RANSAC's trials", "RANSAC's time / ours", "our error", "RANSAC's")
    for n, p, _ in LARGE_FAMILIES:
        found = []
        for seed in range(5 if p < 20 else 1):
            _, x, y, _ = synthetic(n, p, seed=seed)
            (ours, seconds), (peer, spent) = timed(LQSRegressor().fit, x, y), timed(ransac(p, 0.4, seed).fit, x, y)
            errors = (np.linalg.norm(fit.coef_ - 1) for fit in (ours, peer.estimator_))
            found.append([seconds, peer.n_trials_, spent / seconds, *errors])
        seconds, trials, *rest = np.median(found, axis=0)
        row((n, p), seconds, f"{trials:,.0f}", *rest)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    chosen(
        argparse.ArgumentParser(description=__doc__), {"recovery": recovery, "ransac": against_ransac, "mm": against_mm}
    )
