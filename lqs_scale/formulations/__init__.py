"""The paper's models, one per file, and what each can do."""

from collections.abc import Callable
from dataclasses import dataclass

from lqs_scale.formulations import big_m, bm, grouped, indicator, k_sum, ordered, selection, sorting, strong_duality
from lqs_scale.formulations.regression import Instance, Regression


@dataclass(frozen=True)
class Formulation:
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
    "ordered": Formulation(ordered.build),
}
