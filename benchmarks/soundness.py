"""Whether the statistics hold on real tables: the guard, clusters, joint tests, the advice and placeholders."""

import argparse
import itertools
from collections import Counter

import numpy as np
import pandas as pd
from common import chosen, header, row
from inference import simulated, table
from scipy.stats import f as f_distribution
from tables import public_tables

import lqs_scale
from lqs_scale.data.synthetic import Family

MM = {"estimator": "mm", "threads": 1}
LEVEL = 0.05


def numeric_tables(most_rows=20_000):
    """Each public table's complete numeric columns: the last as `y`, and up to eight before it."""
    for name, frame in public_tables():
        numbers = frame.select_dtypes("number").iloc[:, -9:].replace([np.inf, -np.inf], np.nan).dropna()
        if 8 * numbers.shape[1] <= len(numbers) <= most_rows:
            numbers.columns = [*(f"x{j}" for j in range(numbers.shape[1] - 1)), "y"]
            yield name, numbers.astype(float)


def guard(given):
    counts = Counter()
    for name, frame in numeric_tables():
        result = lqs_scale.fit(frame, **MM)
        mm = result.inference.mm
        if mm is None:
            continue
        core = np.abs(frame.y - result.predict(frame)) <= 3 * mm.scale
        is_tied = mm.guarded and frame.y[core].value_counts(normalize=True).max() >= 1 / 3
        warned = any("is decided by" in warning for warning in result.warnings)
        counts.update(tables=1, acted=int(mm.guarded), tied=int(is_tied), warned=int(warned))
        if given.verbose and mm.guarded:
            print(name, len(frame), result.warnings)
    header("public tables", "the guard acted", "with a third of the core tied", "far values decide a slope")
    shares = (f"{counts[key] / counts['tables']:.1%}" for key in ("acted", "tied", "warned"))
    row(counts["tables"], *shares)

    header("data", "the guard acted, n = 200", "n = 1,000")
    for kind in ("t3", "skewed", "unequal", "shift 0.3 6", "shift 0.4 10"):
        shares = []
        for n in (200, 1000):
            fits = (lqs_scale.fit(table(*simulated(kind, n, 5, seed)[:2]), **MM) for seed in range(given.runs))
            shares.append(np.mean([result.inference.mm.guarded for result in fits]))
        row(kind, *(f"{share:.1%}" for share in shares))


CLUSTER_SIZES = {
    "8 equal clusters": [35] * 8,
    "30 of 4 to 262 rows": np.rint(np.geomspace(4, 262, 30)).astype(int),
    "50 equal clusters": [20] * 50,
}
TWO_WAY = "40 × 40, two-way"


def clustered(design, seed):
    """Half the variance of each feature and of the noise is shared within a cluster. Every coefficient is 1."""
    generator = np.random.default_rng([seed, 7])
    if design == TWO_WAY:
        keys = dict(zip(("a", "b"), np.divmod(np.arange(1600), 40), strict=True))
    else:
        keys = {"a": np.repeat(np.arange(len(CLUSTER_SIZES[design])), CLUSTER_SIZES[design])}

    def column():
        shared = sum(generator.normal(size=key.max() + 1)[key] for key in keys.values()) / np.sqrt(len(keys))
        return (shared + generator.normal(size=len(keys["a"]))) / np.sqrt(2)

    frame = pd.DataFrame({"x1": column(), "x2": column(), **keys})
    return frame.assign(y=1 + frame.x1 + frame.x2 + column()), list(keys), generator


def coverage(given):
    header("design", "estimator", "intercept", "slopes", "slopes, uncorrected")
    for design, estimator in itertools.product([*CLUSTER_SIZES, TWO_WAY], given.estimators):
        covered = []
        for seed in range(given.runs):
            frame, keys, _ = clustered(design, seed)
            settings = {"formula": "y ~ x1 + x2", "cluster_errors": keys, "estimator": estimator, "threads": 1}
            fits = (lqs_scale.fit(frame, **settings, small_sample=corrected) for corrected in (True, False))
            covered.append([[low < 1 < high for low, high in result.quoted.intervals_95] for result in fits])
        corrected, plain = np.mean(covered, axis=0)
        row(design, estimator, f"{corrected[0]:.1%}", f"{corrected[1:].mean():.1%}", f"{plain[1:].mean():.1%}")


def plain_p_value(result):
    """The usual test of the terms of `g`, from the uncorrected covariance."""
    errors = result.quoted
    places = [j for j, name in enumerate(result.term_names) if name.startswith("g[")]
    covariance = np.array(errors.covariance, float)[np.ix_(places, places)]
    beta = result.beta()[places]
    f = beta @ np.linalg.pinv(np.nan_to_num(covariance)) @ beta / len(places)
    return f_distribution.sf(f, len(places), errors.degrees_of_freedom)


def with_levels(design, levels, whole_clusters, effect, seed):
    """The data and the options of a fit with a category `g`, whose first level differs by `effect`."""
    if isinstance(design, int):
        generator = np.random.default_rng([seed, 8])
        frame = pd.DataFrame(generator.normal(size=(design, 3)), columns=["x1", "x2", "y"])
        keys = None
    else:
        frame, keys, generator = clustered(design, seed)
    units = frame["a"].to_numpy() if whole_clusters else np.arange(len(frame))
    level = generator.permutation(units.max() + 1)[units] % levels
    frame = frame.assign(g=[f"g{k}" for k in level], y=frame.y + effect * (level == 0))
    return frame, {"formula": "y ~ x1 + x2 + g", "cluster_errors": keys, **MM}


def joint_tests(given):
    header("design", "levels", "effect", "rejects", "withheld", "the plain test rejects")
    cells = [
        *((design, 4, False, 0) for design in [*CLUSTER_SIZES, TWO_WAY]),
        *((design, 4, True, 0) for design in [*CLUSTER_SIZES, TWO_WAY]),
        ("8 equal clusters", 3, False, 0),
        ("8 equal clusters", 7, False, 0),
        ("30 of 4 to 262 rows", 7, False, 0),
        ("50 equal clusters", 10, False, 0),
        *((rows, levels, False, 0) for rows, levels in ((100, 20), (100, 10), (40, 4), (200, 20), (400, 20))),
        ("50 equal clusters", 4, False, 0.25),
        ("50 equal clusters", 4, True, 0.9),
    ]
    for design, levels, whole_clusters, effect in cells:
        found = []
        for seed in range(given.runs):
            frame, settings = with_levels(design, levels, whole_clusters, effect, seed)
            p_value = lqs_scale.fit(frame, **settings).test("g").p_value
            plain = plain_p_value(lqs_scale.fit(frame, **settings, small_sample=False))
            found.append([p_value is not None and p_value < LEVEL, p_value is None, plain < LEVEL])
        name = f"{design} independent rows" if isinstance(design, int) else design
        kind = f"{levels}, of whole clusters" if whole_clusters else levels
        row(name, kind, effect, *(f"{share:.1%}" for share in np.mean(found, axis=0)))


def flagged_share(result):
    return 1 - result.inference.inliers / result.n


def advice(given):
    counts = Counter()
    for name, frame in itertools.islice(numeric_tables(), 0, None, given.every):
        result = lqs_scale.fit(frame, method="search")
        counts["tables"] += 1
        if result.advice and result.advice.formula:
            followed = lqs_scale.fit(frame, formula=result.advice.formula, **result.advice.options)
            did_harm = flagged_share(followed) > flagged_share(result)
            counts.update(given=1, helped=int(not did_harm))
            if given.verbose and did_harm:
                print(name, len(frame), result.advice.formula, flagged_share(result), flagged_share(followed))
    families = [Family(n, p, seed=seed) for n in (200, 2000, 10_000) for p in (3, 5, 10) for seed in range(10)]
    pieces = [lqs_scale.fit(family.table(), method="search").advice for family in families]
    formulas = sum(bool(piece and piece.formula) for piece in pieces)
    header("public tables", "formulas given", "no more rows flagged", "the paper's tables", "formulas given")
    row(counts["tables"], counts["given"], f"{counts['helped'] / counts['given']:.1%}", len(families), formulas)


FEATURES = {
    "normal": lambda generator, n: generator.normal(size=n),
    "lognormal": lambda generator, n: generator.lognormal(size=n),
    "lognormal, σ = 2": lambda generator, n: generator.lognormal(sigma=2, size=n),
    "counts": lambda generator, n: generator.negative_binomial(1, 0.3, n).astype(float),
    "ages, 18 to 65": lambda generator, n: generator.integers(18, 66, n).astype(float),
}


def placeholder_run(kind, n, code, share, seed):
    """Whether the slope moved by over three standard errors of the fit without the placeholders, and was named."""
    generator = np.random.default_rng([seed, n])
    x = FEATURES[kind](generator, n)
    z, noise = generator.normal(size=(2, n))
    frame = pd.DataFrame({"x": x, "z": z, "y": 0.3 * x / x.std() + z + noise})
    frame.loc[np.arange(n) < share * n, "x"] = code
    result = lqs_scale.fit(frame, **MM)
    named = any(warning.startswith("the slope of 'x' is decided") for warning in result.warnings)
    if not share:
        return True, named
    right = lqs_scale.fit(frame, **MM, missing=[code]).tidy().loc["x"]
    return abs(result.coefficients["x"] - right.estimate) > 3 * right.standard_error, named


def placeholders(given):
    header("feature", "n", "placeholder", "runs that count", "named")
    planted = [("normal", -999, 0.05), ("normal", 999, 0.01), ("lognormal", 999, 0.1), ("ages, 18 to 65", 99, 0.1)]
    for (kind, code, share), n in itertools.product([*planted, *((kind, 0, 0) for kind in FEATURES)], (200, 2000)):
        moved, named = np.transpose([placeholder_run(kind, n, code, share, seed) for seed in range(given.runs)])
        what = f"{share:.0%} of {code}" if share else "none"
        row(kind, n, what, moved.sum(), f"{named[moved].mean():.1%}" if moved.any() else "-")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=500, help="per cell")
    parser.add_argument("--estimators", nargs="+", default=["mm", "ls"], help="whose coverage is measured")
    parser.add_argument("--every", type=int, default=3, help="the advice is tried on one in so many public tables")
    parser.add_argument("--verbose", action="store_true", help="name the tables that count against a target")
    parts = {"guard": guard, "coverage": coverage, "joint": joint_tests}
    chosen(parser, parts | {"advice": advice, "placeholders": placeholders})
