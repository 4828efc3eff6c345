"""Recovery of β and time against scikit-learn's robust estimators and MASS::lqs."""

import argparse
import math
import warnings

import numpy as np
from common import LARGE_FAMILIES, chosen, header, mass, row, synthetic, timed
from sklearn.linear_model import HuberRegressor, RANSACRegressor, TheilSenRegressor

from lqs_scale import LQSRegressor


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
    chosen(argparse.ArgumentParser(description=__doc__), {"recovery": recovery, "ransac": against_ransac})
