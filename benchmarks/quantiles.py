"""Quantile regression beside R's quantreg, scikit-learn and statsmodels: exactness, speed, size and coverage."""

import argparse
import json
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet as pq
import real_tables
from common import chosen, command, header, in_r, real, row, rows_of, timed, watched
from scipy.stats import norm
from sklearn.linear_model import QuantileRegressor
from statsmodels.regression.quantile_regression import QuantReg
from threadpoolctl import threadpool_limits

import lqs_scale
from lqs_scale.estimators.quantile.loss import total_loss
from lqs_scale.estimators.quantile.solving import optima_of

TURNS = 5


def as_table(x, y, **more):
    return pa.table({**{f"x{j}": column for j, column in enumerate(x.T)}, **more, "y": y})


def fit(data, tau, **settings):
    return lqs_scale.fit(data, estimator="quantile", tau=tau, **settings)


def simulated(n, p, seed):
    """The noise grows with the first feature, so that each quantile has slopes of its own."""
    random = np.random.default_rng(seed)
    x = random.normal(size=(p, n)).T
    x[:, 0] = random.uniform(0, 2, n)
    return x, 1 + x.sum(axis=1) + (1 + x[:, 0]) * random.normal(size=n)


def exact(given):
    """How far each objective lies above that of quantreg's simplex, as a share of it."""
    excess = {"lqs-scale": [], "scikit-learn": [], "statsmodels": []}
    proved = 0
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        real_tables.prepare(Path(folder), 130)
        paths = sorted(Path(folder).iterdir())[:100]
        for path in paths:
            table = pq.read_table(path)
            *features, y = (column.to_numpy() for column in table.columns)
            x = np.array([np.ones(len(y)), *features]).T
            taus = (0.1, 0.5, 0.95)
            call = f"sapply(c{taus}, function(tau) quantreg::rq.fit.br(x, y, tau)$coefficients)"
            for tau, peer in zip(taus, in_r(call, x, y, "quantreg")[0].reshape(3, -1), strict=True):
                ours = fit(table, tau)
                proved += ours.status == "optimal"
                betas = [
                    ours.beta(),
                    QuantileRegressor(quantile=tau, alpha=0, fit_intercept=False).fit(x, y).coef_,
                    QuantReg(y, x).fit(tau).params,
                ]
                least = total_loss(y - x @ peer, np.ones(len(y)), tau)
                # Some tables are fitted exactly, and both objectives are then nothing but rounding.
                rounding = 1e-14 * (np.abs(y) + np.abs(x) @ np.abs(peer)).sum()
                for found, beta in zip(excess.values(), betas, strict=True):
                    found.append(
                        (total_loss(y - x @ beta, np.ones(len(y)), tau) - least - rounding) / (least + rounding)
                    )
    header(f"{len(paths)} tables, 3 quantiles", "Worst excess", "Fits over 10⁻⁹")
    for name, found in excess.items():
        row(name, max(*found, 0.0), int(np.sum(np.array(found) > 1e-9)))
    print(f"\n{proved} fits are proved optimal.")


def _without_errors(table, tau):
    with rows_of(table, estimator="quantile", threads=1) as rows:
        return optima_of(rows, [tau])


def _least_time(function, *arguments, turns=TURNS, **settings):
    return min(timed(function, *arguments, **settings)[1] for _ in range(turns))


def speed(given):
    """Each time is the least of several turns. Ours begins at an Arrow table, and R's at a matrix."""
    frame, target, features = real("flights")
    frame = frame[[*features, target]].dropna()
    cases = {"10⁶ × 10": simulated(1_000_000, 10, 0), "flights": (frame[features].to_numpy(), frame[target].to_numpy())}
    header("Data", "τ", "quantreg pfn, s", "pfn over ours", "The same, with our errors", "statsmodels over ours")
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        for name, (x, y) in cases.items():
            table = as_table(x, y)
            ones_and_x = np.c_[np.ones(len(y)), x]
            for tau in (0.5, 0.95):
                call = f"quantreg::rq.fit(x, y, {tau}, method = 'pfn')$coefficients"
                peer = min(in_r(call, ones_and_x, y)[1] for _ in range(3))
                whole = _least_time(fit, table, tau, threads=1)
                other = timed(QuantReg(y, ones_and_x).fit, tau)[1]
                row(name, tau, peer, peer / _least_time(_without_errors, table, tau), peer / whole, other / whole)

        header("1,000 rows", "τ", "rq and summary, ms", "Over ours", "scikit-learn over ours", "statsmodels over ours")
        for p, tau in ((3, 0.5), (10, 0.5), (10, 0.9)):
            x, y = simulated(1000, p, 0)
            once = f"summary(quantreg::rq(y ~ x, {tau}), se = 'nid')$coefficients[1]"
            peer = in_r(f"mean(replicate(1000, {once}))", x, y, "quantreg")[1] / 1000
            ours = np.median([timed(fit, as_table(x, y), tau, threads=1)[1] for _ in range(300)])
            linear = _least_time(QuantileRegressor(quantile=tau, alpha=0).fit, x, y)
            other = _least_time(QuantReg(y, np.c_[np.ones(1000), x]).fit, tau)
            row(f"{p} features", tau, 1000 * peer, peer / ours, linear / ours, other / ours)


def size(given):
    header("Rows × features", "τ", "Ray", "Seconds", "Scans", "Passes", "Driver, MB", "Worker, MB", "Status")
    with tempfile.TemporaryDirectory(dir=given.scratch) as folder:
        for number in range(given.rows // 2_000_000):
            table = as_table(*simulated(2_000_000, 10, number))
            pq.write_table(table, Path(folder, f"{number:03}.parquet"), use_dictionary=False, compression="none")

        def scan():
            return sum(len(batch) for batch in pyarrow.dataset.dataset(folder).to_batches())

        for tau, ray in ((0.5, "auto"), (0.95, "auto"), (0.5, "local")):
            one_scan = _least_time(scan, turns=2)
            text, seconds, peaks = watched(
                command("fit", folder, "--estimator", "quantile", "--tau", tau, "--ray", ray, "--json")
            )
            model = json.loads(text)
            assert all(model["inference"]["own"]["standard_errors"])
            cells = seconds, seconds / one_scan, model["passes"], *map(round, peaks), model["status"]
            row(f"{given.rows:,} × 10", tau, ray, *cells)


def _one_coverage(n, tau, kind, seed):
    """Whether each interval holds the truth, or NaN if it is withheld. With a rare level, only that level's."""
    random = np.random.default_rng([n, seed])
    x = np.c_[random.uniform(0, 2, n), random.normal(size=(n, 2))]
    noise = random.normal(size=n)
    more = {}
    if kind == "50 clusters":
        cluster = random.integers(50, size=n)
        x[:, 1] = (x[:, 1] + random.normal(size=50)[cluster]) / np.sqrt(2)
        noise = (noise + random.normal(size=50)[cluster]) / np.sqrt(2)
        more = {"cluster": cluster}
    elif kind.startswith("a level"):
        x[:, 2] = np.arange(n) < int(kind.split()[-2])
    y = 1 + x.sum(axis=1) + (1 + x[:, 0]) * noise
    truth = 1 + norm.ppf(tau) * np.array([1, 1, 0, 0])
    clusters = "cluster" if more else None
    table = fit(as_table(x, y, **more), tau, formula="y ~ x0 + x1 + x2", cluster_errors=clusters, threads=1).tidy()
    covered = np.where(table["low"].isna(), np.nan, (table["low"] <= truth) & (truth <= table["high"]))
    return covered[-1:] if kind.startswith("a level") else covered


def coverage(given):
    header("Rows", "Noise", "τ", "Coverage", "Least and greatest of a term", "Withheld")
    cells = [(n, kind) for n in (1000, 100_000) for kind in ("unequal variances", "50 clusters")]
    cells += [(100, "unequal variances"), (1000, "a level of 30 rows"), (1000, "a level of 100 rows")]
    for n, kind in cells:
        for tau in (0.5, 0.9):
            runs = given.runs if n > 1000 else 4 * given.runs
            covered = np.array([_one_coverage(n, tau, kind, seed) for seed in range(runs)])
            if np.isnan(covered).all():
                row(n, kind, tau, "-", "-", "100%")
                continue
            shown = covered[:, ~np.isnan(covered).all(axis=0)]
            by_term = np.nanmean(shown, axis=0)
            spread = f"{by_term.min():.1%}, {by_term.max():.1%}"
            row(n, kind, tau, f"{np.nanmean(covered):.1%}", spread, f"{np.isnan(covered).mean():.0%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=500, help="of 100,000 rows; smaller tables get four times as many")
    parser.add_argument("--rows", type=int, default=10**8)
    parser.add_argument("--scratch", help="a folder with room for 9 GB")
    chosen(parser, {"exact": exact, "speed": speed, "size": size, "coverage": coverage})
