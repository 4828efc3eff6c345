"""Terms that few rows decide: treatments and movers in panels, real panels, noisy levels, and agreement with lmrob.

Efficiency is the mean squared error of least squares on the clean rows, divided by ours. Coverage is of nominal 95%
intervals. In the simulations the noise has σ = 1.
"""

import argparse
import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd
from common import chosen, header, row
from level_tables import against_lmrob
from textbook_panels import textbooks

import lqs_scale

SLOPE = 1.0
FIRMS = 200
LEAST_COVERAGE = 0.91
MOST_COVERAGE = 0.98
LEAST_EFFICIENCY = 0.75
MOST_FLAGGED = 0.03


def covers(result, term, truth):
    """An interval that is withheld covers nothing."""
    line = result.tidy().loc[term]
    return bool(line["low"] <= truth <= line["high"])


def warns_of(result, words):
    return any(words in warning for warning in result.warnings)


def verdict(is_met):
    return "met" if is_met else "MISSED"


@dataclass(frozen=True)
class Treatment:
    """A design. Each treated firm draws its effect from a normal law with the mean `effect` and the sd `spread`."""

    name: str
    effect: float = 10.0
    spread: float = 0.0
    periods: int = 6
    treated_share: float = 0.25
    is_staggered: bool = False
    shifted_share: float = 0.0
    leverage_share: float = 0.0


TREATMENTS = [
    Treatment("One effect for all"),
    Treatment("Effects with a spread of 3 σ", spread=3),
    Treatment("A spread of 10 σ", spread=10),
    Treatment("The same, staggered", spread=10, is_staggered=True),
    Treatment("One effect, 15% of rows shifted", shifted_share=0.15),
    Treatment("One effect, 10% bad leverage", leverage_share=0.1),
    Treatment("A spread of 10 σ, 10% bad leverage", spread=10, leverage_share=0.1),
    Treatment("Two periods, one effect", periods=2),
    Treatment("Two periods, a spread of 10 σ", periods=2, spread=10),
    Treatment("5% treated, one effect", treated_share=0.05),
    Treatment("5% treated, a spread of 10 σ", treated_share=0.05, spread=10),
    Treatment("One effect of 100 σ", effect=100),
    Treatment("Effects of 100 σ, a spread of 100 σ", effect=100, spread=100),
]
TREATMENT_FORMULA = "y ~ treated + x | firm + year"


def treated_panel(design, seed):
    """A frame, whose column `is_clean` marks the rows that were not spoilt."""
    random = np.random.default_rng([seed, 1])
    rows = FIRMS * design.periods
    firm = np.repeat(np.arange(FIRMS), design.periods)
    year = np.tile(np.arange(design.periods), FIRMS)
    firm_effect = 2 * random.normal(size=FIRMS)[firm]
    year_effect = np.sin(year)
    x = random.normal(size=rows) + 0.5 * firm_effect + 0.5 * year_effect

    first_year = np.full(FIRMS, design.periods // 2)
    if design.is_staggered:
        first_year = random.integers(1, design.periods, FIRMS)
    is_ever_treated = firm < round(design.treated_share * FIRMS)
    treated = is_ever_treated & (year >= first_year[firm])
    gain = random.normal(design.effect, design.spread, FIRMS)[firm]
    y = gain * treated + SLOPE * x + firm_effect + year_effect + random.normal(size=rows)

    is_shifted = random.random(rows) < design.shifted_share
    y[is_shifted] += 10
    has_leverage = random.random(rows) < design.leverage_share
    x[has_leverage] += random.normal(10, 1, has_leverage.sum())
    is_clean = ~is_shifted & ~has_leverage
    return pd.DataFrame(
        {"y": y, "treated": treated.astype(float), "x": x, "firm": firm, "year": year, "is_clean": is_clean}
    )


@dataclass(frozen=True)
class TreatmentRun:
    ideal_squared_error: float
    squared_error: float
    covers_treatment: bool
    covers_slope: bool
    warns_of_optima: bool
    has_own_scale: bool


def treatment_run(design, seed):
    frame = treated_panel(design, seed)
    ideal = lqs_scale.fit(frame[frame["is_clean"]], formula=TREATMENT_FORMULA, estimator="ls", small_sample=False)
    result = lqs_scale.fit(frame, formula=TREATMENT_FORMULA, threads=1)
    return TreatmentRun(
        ideal_squared_error=(ideal.coefficients["treated"] - design.effect) ** 2,
        squared_error=(result.coefficients["treated"] - design.effect) ** 2,
        covers_treatment=covers(result, "treated", design.effect),
        covers_slope=covers(result, "x", SLOPE),
        warns_of_optima=warns_of(result, "local optima"),
        has_own_scale=result.absorbed.sparse_terms[0].scale_factor > 1,
    )


def treatments(given):
    header("Data", "Efficiency", "Treatment covered", "Slope covered", "Local optima", "Own scale", "Targets")
    for design in TREATMENTS:
        runs = pd.DataFrame([treatment_run(design, seed) for seed in range(given.runs)])
        mean = runs.mean()
        efficiency = mean.ideal_squared_error / mean.squared_error
        lower_coverage = min(mean.covers_treatment, mean.covers_slope)
        row(
            design.name,
            f"{efficiency:.2f}",
            f"{mean.covers_treatment:.1%}",
            f"{mean.covers_slope:.1%}",
            f"{mean.warns_of_optima:.1%}",
            f"{mean.has_own_scale:.1%}",
            verdict(efficiency >= LEAST_EFFICIENCY and lower_coverage >= LEAST_COVERAGE),
        )


WORKERS = 600
YEARS = 4
EMPLOYERS = 60
MOVER_FORMULA = "y ~ x | worker + firm"


def linked_panel(mover_share, firm_spread, seed):
    """A clean panel of workers in firms. A mover changes to another firm once."""
    random = np.random.default_rng([seed, 2])
    rows = WORKERS * YEARS
    worker = np.repeat(np.arange(WORKERS), YEARS)
    year = np.tile(np.arange(YEARS), WORKERS)
    first_firm = random.permutation(WORKERS) % EMPLOYERS
    second_firm = (first_firm + random.integers(1, EMPLOYERS, WORKERS)) % EMPLOYERS
    year_of_move = random.integers(1, YEARS, WORKERS)
    is_mover = worker < round(mover_share * WORKERS)
    has_moved = is_mover & (year >= year_of_move[worker])
    firm = np.where(has_moved, second_firm[worker], first_firm[worker])

    worker_effect = 2 * random.normal(size=WORKERS)[worker]
    firm_effect = firm_spread * random.normal(size=EMPLOYERS)[firm]
    x = random.normal(size=rows) + 0.5 * worker_effect
    y = SLOPE * x + worker_effect + firm_effect + random.normal(size=rows)
    return pd.DataFrame({"y": y, "x": x, "worker": worker, "firm": firm, "is_mover": is_mover})


def linked_sets(frame):
    """For each firm, the least of the firms to which a chain of movers links it."""
    labels = frame["firm"]
    while True:
        least_of_worker = labels.groupby(frame["worker"]).transform("min")
        least_of_firm = least_of_worker.groupby(frame["firm"]).transform("min")
        if least_of_firm.equals(labels):
            return labels.groupby(frame["firm"]).first()
        labels = least_of_firm


def firm_variance(result, sets):
    """The variance of the firms' effects within linked sets. The data say nothing of differences between sets."""
    effects = result.effects("firm")
    effects.index = effects.index.astype(int)
    centred = effects - effects.groupby(sets).transform("mean")
    return float(np.mean(centred**2))


@dataclass(frozen=True)
class MoverRun:
    predicted_rows: int
    flagged_rows: int
    variance: float
    least_squares_variance: float


def mover_run(mover_share, firm_spread, seed):
    frame = linked_panel(mover_share, firm_spread, seed)
    result = lqs_scale.fit(frame, formula=MOVER_FORMULA, threads=1)
    least_squares = lqs_scale.fit(frame, formula=MOVER_FORMULA, estimator="ls", small_sample=False)
    scored = result.augment(frame[frame["is_mover"]])
    predicted = scored.dropna(subset="prediction")
    sets = linked_sets(frame)
    return MoverRun(
        predicted_rows=len(predicted),
        flagged_rows=int(predicted["is_outlier"].sum()),
        variance=firm_variance(result, sets),
        least_squares_variance=firm_variance(least_squares, sets),
    )


def movers(given):
    header("Movers", "Firm effects, σ", "Movers' rows flagged", "Variance of firm effects over ls's", "Target")
    for mover_share, firm_spread in itertools.product((0.02, 0.05, 0.2), (1, 10, 100)):
        runs = pd.DataFrame([mover_run(mover_share, firm_spread, seed) for seed in range(given.runs)])
        total = runs.sum()
        flagged = total.flagged_rows / total.predicted_rows
        ratio = total.variance / total.least_squares_variance
        row(f"{mover_share:.0%}", firm_spread, f"{flagged:.1%}", f"{ratio:.2f}", verdict(flagged < MOST_FLAGGED))


LEVEL_ROWS = 600
LEVEL_EFFECT = 2.0


@dataclass(frozen=True)
class NoisyLevel:
    """The noisy rows are those where a 0/1 term is 1, or else the reference level of a category with four."""

    is_reference: bool
    share: float
    noise: int


def noisy_table(design, seed):
    """Every term of `g` has the coefficient `LEVEL_EFFECT`."""
    random = np.random.default_rng([seed, 3])
    is_noisy = np.arange(LEVEL_ROWS) < round(design.share * LEVEL_ROWS)
    x = random.normal(size=LEVEL_ROWS)
    noise = np.where(is_noisy, design.noise, 1) * random.normal(size=LEVEL_ROWS)
    if design.is_reference:
        g = np.where(is_noisy, "a", random.choice(["b", "c", "d"], LEVEL_ROWS))
        has_effect = ~is_noisy
    else:
        g = is_noisy.astype(float)
        has_effect = is_noisy
    y = 1 + SLOPE * x + LEVEL_EFFECT * has_effect + noise
    return pd.DataFrame({"y": y, "x": x, "g": g})


def level_coverage(design, runs, guard):
    terms = ["g[b]", "g[c]", "g[d]"] if design.is_reference else ["g"]
    covered = []
    for seed in range(runs):
        frame = noisy_table(design, seed)
        result = lqs_scale.fit(frame, formula="y ~ x + g", estimator="mm", guard=guard, threads=1)
        covered.extend(covers(result, term, LEVEL_EFFECT) for term in terms)
    return np.mean(covered)


def noisy_level(given):
    header("The noisy level", "Its rows", "Its noise, σ", "Coverage", "Without the guard", "Target")
    for is_reference, share, noise in itertools.product((False, True), (0.05, 0.25), (3, 5, 10, 30)):
        design = NoisyLevel(is_reference, share, noise)
        guarded = level_coverage(design, given.runs, guard=True)
        unguarded = level_coverage(design, given.runs, guard=False)
        kind = "the reference of four" if is_reference else "a 0/1 term"
        target = verdict(LEAST_COVERAGE <= guarded <= MOST_COVERAGE) if noise >= 10 else "-"
        row(kind, f"{share:.0%}", noise, f"{guarded:.1%}", f"{unguarded:.1%}", target)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=500, help="per simulated cell")
    parser.add_argument("--orders", type=int, default=10, help="pairs of seed and row order for each real panel")
    parser.add_argument("--panels", nargs="+", help="only the real panels with these names, such as jtrain")
    parser.add_argument("--tables", type=int, help="compare with lmrob on only the first so many public tables")
    parts = {
        "treatments": treatments,
        "movers": movers,
        "textbooks": textbooks,
        "noisy-level": noisy_level,
        "lmrob": against_lmrob,
    }
    chosen(parser, parts)
