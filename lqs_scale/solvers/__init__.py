"""MIP back ends behind one function. The only importer of gurobipy and highspy, and only on use."""

from dataclasses import replace
from importlib import import_module
from types import ModuleType

from lqs_scale.core.control import Control
from lqs_scale.solvers.model import Model, Solution

_MOST_ROUNDS, _LIMITED_ROUNDS = 200, 12
"""Of adding rows on demand. Under a node limit a MIP gets only a few, as its answer is just a proposal."""


def require(name: str) -> None:
    """Load the solver that was asked for, and fail now if it cannot run at all."""
    if name != "auto":
        load(name).check_licence()


def choose(name: str) -> str:
    """The licence in Gurobi's wheel is for non-production use, so "auto" does not count it."""
    return name if name != "auto" else "gurobi" if load("gurobi").has_full_licence() else "highs"


def load(solver: str) -> ModuleType:
    return import_module(f"{__name__}.{solver}")


def solve(model: Model, solver: str, warm: bool, node_limit: int | None, control: Control) -> Solution:
    """Solve, add the rows on demand that the solution violates, and repeat while there are any.

    Each round solves a relaxation, so its lower bound holds for the whole model.
    """
    backend = load(solver)
    backend.prepare(model)
    nodes, lower_bound = 0, -float("inf")
    for _ in range(_MOST_ROUNDS if node_limit is None or not model.is_binary.any() else _LIMITED_ROUNDS):
        solution: Solution = backend.solve(model, warm, node_limit, control)
        nodes, lower_bound = nodes + solution.nodes, max(lower_bound, solution.lower_bound)
        values = solution.values
        added = values is not None and sum(separate(values) for separate in model.on_demand) > 0
        if not added or control.should_stop():
            break
    return replace(solution, nodes=nodes, lower_bound=lower_bound, closed=solution.closed and not added)
