"""Serial errors, the bootstrap, a small quantile's errors, and the comparison with least squares."""

import argparse
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import real_tables
import statsmodels.formula.api as smf
from common import chosen, header, in_r, row
from scipy.signal import lfilter
from scipy.stats import norm

import lqs_scale

LEVEL = 0.05
FEWEST_DISTINCT_SHARE = 0.5
"""A response is continuous if so many of its values are distinct."""


def fit(data, formula, **settings):
    return lqs_scale.fit(data, formula=formula, threads=1, **settings)


def each_seed(function, runs):
    with ProcessPoolExecutor() as pool:
        return np.array(list(pool.map(function, range(runs), chunksize=10)), float)


def covers(result, truth):
    """For each term that `truth` names, whether its interval holds the value, or NaN if it has none."""
    table = result.tidy().loc[list(truth)]
    values = list(truth.values())
    return np.where(table.low.isna(), np.nan, (table.low <= values) & (values <= table.high))


def shares(covered):
    """Each term's coverage among the intervals that were given, and the share that was withheld."""
    given = ~np.isnan(covered)
    by_term = [f"{np.nanmean(own):.1%}" if np.isfinite(own).any() else "-" for own in covered.T]
    return *by_term, f"{1 - given.mean():.0%}"


def autoregressive(random, shape, correlation=0.7):
    """Stationary along the last axis, with variance 1."""
    shocks = random.normal(size=(*shape[:-1], shape[-1] + 100)) * np.sqrt(1 - correlation**2)
    return lfilter([1], [1, -correlation], shocks)[..., 100:]


def series(n, seed, outliers=0.05):
    """The outliers lie 10 standard deviations off, on either side."""
    random = np.random.default_rng([n, seed])
    x, noise = autoregressive(random, (2, n))
    noise += (random.random(n) < outliers) * random.choice([-10, 10], n)
    return pd.DataFrame({"t": np.arange(n), "x": x, "y": 1 + 2 * x + noise})


def shocked_panel(periods, seed, firms=30):
    """All firms share half the variance of x and of the noise, and that half is correlated over time."""
    random = np.random.default_rng([periods, seed])
    x, noise = autoregressive(random, (2, 1, periods), 0.5) + random.normal(size=(2, firms, periods))
    y = 2 * x + noise + random.normal(size=(firms, 1))
    firm, t = np.indices(y.shape)
    return pd.DataFrame({"firm": firm.ravel(), "t": t.ravel(), "x": x.ravel(), "y": y.ravel()})


def against_statsmodels(given):
    header("Data", "Lags", "Largest relative difference")
    plain = {"estimator": "ls", "serial_errors": "t", "small_sample": False}
    for lags in (0, 4, 30):
        data = series(500, 0)
        theirs = smf.ols("y ~ x", data).fit(cov_type="HAC", cov_kwds={"maxlags": lags}).bse.to_numpy()
        ours = fit(data.sample(frac=1, random_state=0), "y ~ x", lags=lags, **plain).tidy().standard_error
        row("A series", lags, np.abs(ours / theirs - 1).max())
        data = shocked_panel(40, 0)
        keywords = {"maxlags": lags, "time": data.t.to_numpy(), "use_correction": False}
        theirs = smf.ols("y ~ x + C(firm)", data).fit(cov_type="hac-groupsum", cov_kwds=keywords).bse["x"]
        ours = fit(data.sample(frac=1, random_state=0), "y ~ x | firm", lags=lags, **plain).tidy().standard_error["x"]
        row("A panel", lags, abs(ours / theirs - 1))


def _series_is_covered(n, settings, seed):
    # The outliers take 2.5% of the rows from either side of a quantile.
    intercept = 1 + norm.ppf((settings.get("tau", 0.5) - 0.025) / 0.95)
    return covers(fit(series(n, seed), "y ~ x", serial_errors="t", **settings), {"intercept": intercept, "x": 2})


def _panel_is_covered(periods, estimator, seed):
    return covers(fit(shocked_panel(periods, seed), "y ~ x | firm", serial_errors="t", estimator=estimator), {"x": 2})


def _step_is_covered(periods, after, correlation, seed):
    random = np.random.default_rng([periods, after, seed])
    t = np.arange(periods)
    data = {"t": t, "after": t >= periods - after, "y": autoregressive(random, (periods,), correlation)}
    return covers(fit(data, "y ~ after", serial_errors="t", estimator="ls"), {"after": 0})


def steps(given):
    header("Periods", "In the dummy", "Correlation", "Coverage", "Withheld")
    for cell in ((500, 10, 0), (200, 24, 0), (200, 30, 0), (200, 30, 0.5), (200, 50, 0.5), (200, 100, 0.5)):
        row(*cell, *shares(each_seed(partial(_step_is_covered, *cell), given.runs)))


def serial(given):
    header("Rows", "Estimator", "Intercept", "Slope", "Withheld")
    for n in (100, 500, 5000):
        for settings in ({"estimator": "mm"}, *({"estimator": "quantile", "tau": tau} for tau in (0.5, 0.75, 0.9))):
            covered = each_seed(partial(_series_is_covered, n, settings), given.runs)
            row(n, " ".join(map(str, settings.values())), *shares(covered))
    header("Periods of 30 firms", "Estimator", "Slope", "Withheld")
    for periods in (10, 25, 100):
        for estimator in ("ls", "mm"):
            row(periods, estimator, *shares(each_seed(partial(_panel_is_covered, periods, estimator), given.runs // 2)))


def spreading(n, seed, level=0, clusters=0):
    """The noise grows with x. The first `level` rows form a level, and clusters share half of z and of the noise."""
    random = np.random.default_rng([n, level, clusters, seed])
    x = random.uniform(0, 2, n)
    z, noise = random.normal(size=(2, n))
    g = np.arange(n) % max(clusters, 1)
    if clusters:
        z, noise = ([z, noise] + random.normal(size=(2, clusters))[:, g]) / np.sqrt(2)
    return pd.DataFrame({"x": x, "z": z, "g": g, "rare": np.arange(n) < level, "y": 1 + x + z + (1 + x) * noise})


def _quantile_is_covered(n, tau, level, clusters, seed):
    formula = "y ~ x + z + rare" if level else "y ~ x + z"
    data = spreading(n, seed, level, clusters)
    result = fit(data, formula, estimator="quantile", tau=tau, cluster_errors="g" if clusters else None)
    truth = {"intercept": 1 + norm.ppf(tau), "x": 1 + norm.ppf(tau), "z": 1}
    return np.append(covers(result, truth), covers(result, {"rare": 0}) if level else np.nan)


def _dummies_are_covered(size, tau, seed):
    """Fifty clusters, each with its dummy. x and the noise are correlated along a cluster's rows."""
    random = np.random.default_rng([size, seed])
    x, noise = autoregressive(random, (2, 50, size), 0.5)
    y = x + noise + random.normal(size=(50, 1))
    data = pd.DataFrame({"g": np.arange(50).repeat(size), "x": x.ravel(), "y": y.ravel()})
    return covers(fit(data, "y ~ x + C(g)", estimator="quantile", tau=tau, cluster_errors="g"), {"x": 1})


def small(given):
    header("Rows", "τ", "Level's rows", "Clusters", "Intercept", "x", "z", "Level", "Withheld, of the first three")
    plain = [(40, 0.5), (40, 0.75), (40, 0.875), (40, 0.95), (60, 0.05), (60, 0.1), (100, 0.5), (100, 0.9), (100, 0.95)]
    plain += [(250, 0.5), (250, 0.9), (250, 0.98)]
    cells = [(n, tau, 0, 0) for n, tau in plain]
    cells += [(n, tau, 3, 0) for n, tau in ((40, 0.5), (100, 0.9), (250, 0.5), (250, 0.95))]
    cells += [(250, tau, level, 0) for tau in (0.5, 0.9) for level in (5, 10, 20, 40)]
    cells += [(250, tau, 0, clusters) for tau in (0.5, 0.9) for clusters in (10, 50)]
    for cell in cells:
        covered = each_seed(partial(_quantile_is_covered, *cell), given.runs)
        row(*(value or "-" for value in cell), *shares(covered)[:-1], shares(covered[:, :3])[-1])


def dummies(given):
    header("Rows in each of 50 clusters", "τ", "Slope", "Withheld")
    for size, tau in ((5, 0.5), (5, 0.9), (20, 0.5), (20, 0.9)):
        row(size, tau, *shares(each_seed(partial(_dummies_are_covered, size, tau), given.runs // 4)))


def _beside_quantreg(path):
    """For each τ: whether the response is continuous, and our errors over those of quantreg's bootstrap of pairs."""
    table = pq.read_table(path)
    *features, y = (column.to_numpy() for column in table.columns)
    x = np.array([np.ones(len(y)), *features]).T
    found = []
    for tau in (0.1, 0.5, 0.95):
        result = lqs_scale.fit(table, estimator="quantile", tau=tau, threads=1)
        ours = np.array(result.quoted.standard_errors, float) if result.quoted else np.full(x.shape[1], np.nan)
        theirs = np.full(len(ours), np.nan)
        if np.isfinite(ours).any():
            call = f"tryCatch(apply(quantreg::boot.rq(x, y, {tau}, R = 400)$B, 2, sd), error = function(e) NaN)"
            theirs = in_r(f"suppressWarnings({call})", x, y, "quantreg")[0]
        is_continuous = len(np.unique(y)) >= FEWEST_DISTINCT_SHARE * len(y)
        found.append((is_continuous, ours, ours / np.where(theirs, theirs, np.nan)))
    return found


def public(given):
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor() as pool:
        real_tables.prepare(Path(folder), 130)
        paths = sorted(Path(folder).iterdir())[:100]
        fits = [one for found in pool.map(_beside_quantreg, paths) for one in found]
    header("Response", "Fits", "All errors withheld", "Errors compared", "Within 1.5 times", "Smaller", "Larger")
    for name, wanted in (("continuous", {True}), ("any", {True, False})):
        own = [(errors, ratios) for is_continuous, errors, ratios in fits if is_continuous in wanted]
        withheld = np.mean([np.isnan(errors).all() for errors, _ in own])
        ratios = np.concatenate([ratios for _, ratios in own])
        ratios = ratios[np.isfinite(ratios)]
        smaller, larger = np.mean(ratios < 1 / 1.5), np.mean(ratios > 1.5)
        compared = (f"{share:.1%}" for share in (1 - smaller - larger, smaller, larger))
        row(name, len(own), f"{withheld:.1%}", len(ratios), *compared)


def _smooth_fit_is_covered(n, estimator, clusters, seed):
    data = spreading(n, seed, clusters=clusters)
    result = fit(data, "y ~ x + z", estimator=estimator, bootstrap=200, cluster_errors="g" if clusters else None)
    return covers(result, {"intercept": 1, "x": 1, "z": 1})


def bootstrap(given):
    header("Rows", "Clusters", "Estimator", "Intercept", "x", "z", "Withheld")
    for n, clusters in ((30, 0), (200, 0), (200, 20)):
        for estimator in ("ls", "huber", "mm"):
            covered = each_seed(partial(_smooth_fit_is_covered, n, estimator, clusters), given.runs // 2)
            row(n, clusters or "-", estimator, *shares(covered))


NOISES = {
    "normal": lambda random, x: random.normal(size=len(x)),
    "Student's t, 3": lambda random, x: random.standard_t(3, len(x)),
    "Cauchy": lambda random, x: random.standard_cauchy(len(x)),
    "spread exp(x)": lambda random, x: random.normal(size=len(x)) * np.exp(x),
    "spread as the size of x": lambda random, x: random.normal(size=len(x)) * np.abs(x),
    "5% at bad leverage": lambda random, x: random.normal(size=len(x)),
}


def _differs(noise, n, p, seed):
    random = np.random.default_rng([n, p, seed])
    x = random.normal(size=(n, p))
    y = x.sum(axis=1) + NOISES[noise](random, x[:, 0])
    if "leverage" in noise:
        x[: n // 20, 0] += 10
    data = pd.DataFrame(x).add_prefix("x").assign(y=y)
    return [fit(data, "y ~ .", estimator=name).quoted.against_least_squares.p_value < LEVEL for name in ("mm", "huber")]


def least_squares(given):
    sizes = ((100, 1), (100, 4), (1000, 4), (1000, 10))
    header("`mm`, `huber`", *(f"{n} × {p}" for n, p in sizes))
    for noise in NOISES:
        rates = [each_seed(partial(_differs, noise, *size), given.runs // 2).mean(axis=0) for size in sizes]
        row(noise, *(f"{mm:.1%}, {huber:.1%}" for mm, huber in rates))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000, help="slower designs get a half or a quarter as many")
    parts = {"statsmodels": against_statsmodels, "serial": serial, "steps": steps, "small": small, "dummies": dummies}
    chosen(parser, parts | {"public": public, "bootstrap": bootstrap, "least-squares": least_squares})
