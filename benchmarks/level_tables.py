"""Public tables with a 0/1 term or a category: on how many the MM fit is still lmrob's. `effects.py lmrob` runs it."""

import itertools
import shutil
from dataclasses import dataclass

import numpy as np
import pandas as pd
from common import header, row
from inference import lmrob
from soundness import MM
from tables import public_tables

import lqs_scale

MOST_ROWS = 20_000
MOST_LEVELS = 8
MOST_FACTORS = 3
MOST_NUMBERS = 5
LEAST_TARGET_VALUES = 10
ROWS_PER_TERM = 8
AGREEMENT = 0.1


def is_factor(column):
    """Whether it is a number with two values, or a category with a few."""
    if pd.api.types.is_numeric_dtype(column):
        return column.nunique() == 2
    return 2 <= column.nunique() <= MOST_LEVELS


def with_factors(frame):
    """The complete rows of the last numeric column of many values as `y`, a few other numbers, and a few factors.

    None if the table has no such columns, or too few or too many rows.
    """
    numbers = frame.select_dtypes("number").replace([np.inf, -np.inf], np.nan)
    targets = [name for name in numbers if numbers[name].nunique() >= LEAST_TARGET_VALUES]
    factors = [name for name in frame if is_factor(frame[name])]
    if not targets or not factors:
        return None
    target = targets[-1]
    features = [name for name in numbers if name != target and numbers[name].nunique() > 2]
    table = pd.DataFrame({"y": numbers[target].astype(float)})
    for place, name in enumerate(features[-MOST_NUMBERS:]):
        table[f"x{place}"] = numbers[name].astype(float)
    terms = table.shape[1]
    for place, name in enumerate(factors[:MOST_FACTORS]):
        codes, levels = pd.factorize(frame[name], sort=True)
        labels = dict(enumerate("abcdefghijklmnopqrstuvwxyz"))
        if len(levels) == 2:
            labels = {0: 0.0, 1: 1.0}
        table[f"g{place}"] = pd.Series(codes, index=frame.index).map(labels)
        terms += len(levels) - 1
    table = table.dropna()
    if not ROWS_PER_TERM * terms <= len(table) <= MOST_ROWS:
        return None
    if table.nunique().min() < 2:
        return None
    return table


def factor_tables():
    """A table that is listed under two packages comes once."""
    seen = set()
    for name, frame in public_tables():
        table = with_factors(frame)
        if table is None:
            continue
        target = np.sort(table["y"]).tobytes()
        if target not in seen:
            seen.add(target)
            yield name, table


@dataclass(frozen=True)
class Case:
    name: str
    table: pd.DataFrame
    result: lqs_scale.FitResult
    unguarded: lqs_scale.FitResult

    @property
    def is_guard_idle(self):
        return not self.result.inference.mm.guarded

    @property
    def own_scales(self):
        return self.result.inference.mm.own_scales


def fitted_case(name, table):
    """None if the fit is exact or has aliased terms, which leaves nothing to compare."""
    formula = "y ~ " + " + ".join(table.columns[1:])
    result = lqs_scale.fit(table, formula=formula, **MM)
    if result.aliased or result.inference.mm is None or result.inference.mm.scale == 0:
        return None
    unguarded = lqs_scale.fit(table, formula=formula, guard=False, **MM)
    return Case(name, table, result, unguarded)


def problem_for_r(case):
    """The columns of our terms, but for the intercept, and the target."""
    columns = []
    for term in case.result.term_names[1:]:
        name, _, level = term.removesuffix("]").partition("[")
        column = case.table[name]
        columns.append(column == level if level else column)
    return np.column_stack(columns).astype(float), case.table["y"].to_numpy()


@dataclass(frozen=True)
class Agreement:
    has_own_scale: bool
    is_guard_idle: bool
    with_guard: bool
    without_guard: bool


def agreements(cases):
    """One for each case on which lmrob converges and gives errors. Distances are in lmrob's errors."""
    theirs = lmrob([problem_for_r(case) for case in cases])
    for case, (beta, errors, *_) in zip(cases, theirs, strict=True):
        if not np.all(errors > 0):
            continue
        allowed = AGREEMENT * errors
        yield Agreement(
            has_own_scale=bool(case.own_scales),
            is_guard_idle=case.is_guard_idle,
            with_guard=bool(np.all(np.abs(case.result.beta() - beta) <= allowed)),
            without_guard=bool(np.all(np.abs(case.unguarded.beta() - beta) <= allowed)),
        )


def print_agreement(cases):
    found = pd.DataFrame(list(agreements(cases)))
    subsets = {
        "all": found,
        "no level has its own scale": found[~found.has_own_scale],
        "and the guard is idle": found[~found.has_own_scale & found.is_guard_idle],
    }
    header("Where lmrob converges", "Tables", "Within a tenth of an error of lmrob", "Without the guard")
    for name, subset in subsets.items():
        row(name, len(subset), f"{subset.with_guard.mean():.1%}", f"{subset.without_guard.mean():.1%}")


def against_lmrob(given):
    cases = []
    left_out = 0
    for name, table in itertools.islice(factor_tables(), given.tables):
        try:
            case = fitted_case(name, table)
        except lqs_scale.LqsError as error:
            print(f"{name} is refused: {error}")
            case = None
        if case is None:
            left_out += 1
        else:
            cases.append(case)

    idle_share = np.mean([case.is_guard_idle for case in cases])
    widened = [case for case in cases if case.own_scales]
    header("Public tables", "The guard is idle", "A level has its own scale", "Left out: exact, aliased or refused")
    row(len(cases), f"{idle_share:.1%}", f"{len(widened) / len(cases):.1%}", left_out)
    if widened:
        header("Table", "Rows", "Own scales")
        for case in widened:
            row(case.name, len(case.table), "; ".join(f"{one.name}: {one.scale_factor:.3g}" for one in case.own_scales))

    if shutil.which("Rscript"):
        print_agreement(cases)
    else:
        print("\nThe comparison with lmrob needs R and robustbase.")
