"""The formulations by name, and what each can do."""

from collections.abc import Callable
from dataclasses import dataclass

from lqs_scale.core.errors import InputError, SolverError, option
from lqs_scale.estimators.lqs.formulations import (
    big_m,
    bm,
    grouped,
    indicator,
    k_sum,
    selection,
    sorting,
    strong_duality,
)
from lqs_scale.mip.regression import Instance, Regression
from lqs_scale.passes.rows import RankedRows


@dataclass(frozen=True)
class Formulation:
    """How to build one model, and its limits."""

    build: Callable[[Instance], Regression]
    native_without_box: bool = False
    """Whether Gurobi's own constraint types express it with no big M."""
    whole_weights_only: bool = False
    most_rows: int = 20_000


FORMULATIONS = {
    "bm": Formulation(bm.build, native_without_box=True),
    "sorting": Formulation(sorting.build, whole_weights_only=True, most_rows=150),
    "selection": Formulation(selection.build),
    "big-m": Formulation(big_m.build),
    "k-sum": Formulation(k_sum.build, whole_weights_only=True),
    "indicator": Formulation(indicator.build, native_without_box=True),
    "strong-duality": Formulation(strong_duality.build, native_without_box=True),
    "grouped": Formulation(grouped.build),
}


def check_formulations(rows: RankedRows, names: tuple[str, ...], solver: str, on_all_rows: bool) -> None:
    """Refuse a model that cannot take these rows or this solver."""
    if "strong-duality" in names and solver != "gurobi":
        raise SolverError(f"strong-duality is bilinear, which only Gurobi takes; add {option('solver', 'gurobi')}")
    if "sorting" in names and not on_all_rows:
        raise InputError(
            "sorting gives each row one position, so it has no weighted form for the representatives; "
            f"use selection, its compact form, or {option('method', 'mip')}"
        )
    for name in names:
        kind = FORMULATIONS[name]
        if kind.whole_weights_only and rows.problem.weight_unit < 1:
            raise InputError(f"{name} counts rows, so it needs whole weights; round them or use big-m")
        count = rows.n if name == "sorting" else rows.count
        if on_all_rows and (count > kind.most_rows or not rows.complete):
            raise InputError(
                f"{name} on all rows takes at most {kind.most_rows} of them, not {count:.15g}; "
                f"use {option('method', 'aggregate')}"
            )
