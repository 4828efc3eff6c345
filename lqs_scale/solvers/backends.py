"""Choosing a solver, and calling it. Each is loaded only when it is used."""

from dataclasses import replace
from importlib import import_module
from types import ModuleType

from lqs_scale.core.control import Control
from lqs_scale.solvers.model import Model, Solution

_MOST_ROUNDS = 200
"""The most rounds of adding lazy constraints and solving again."""
_MOST_LIMITED_ROUNDS = 12
"""The most such rounds for a MIP under a node limit, whose answer is just a proposal."""


def require_solver(name: str) -> None:
    """Load the solver that was asked for, and fail now if it cannot run at all."""
    if name != "auto":
        _backend(name).check_licence()


def choose_solver(name: str) -> str:
    """The solver to use. The licence in Gurobi's wheel is for non-production use, so "auto" does not count it."""
    return name if name != "auto" else "gurobi" if _backend("gurobi").has_full_licence() else "highs"


def _backend(solver: str) -> ModuleType:
    return import_module(f"{__package__}.{solver}")


def solve_model(model: Model, solver: str, warm: bool, node_limit: int | None, control: Control) -> Solution:
    """Constraint generation: solve, add the lazy constraints that the solution violates, and repeat until none is.

    Each round solves a relaxation, so its lower bound holds for the whole model.
    """
    backend = _backend(solver)
    backend.prepare(model)
    nodes = 0
    lower_bound = -float("inf")
    is_limited = node_limit is not None and model.is_binary.any()
    for _ in range(_MOST_LIMITED_ROUNDS if is_limited else _MOST_ROUNDS):
        solution: Solution = backend.solve(model, warm, node_limit, control)
        nodes = nodes + solution.nodes
        lower_bound = max(lower_bound, solution.lower_bound)
        values = solution.values
        added = values is not None and sum(separate(values) for separate in model.lazy_constraints) > 0
        if not added or control.should_stop():
            break
    return replace(solution, nodes=nodes, lower_bound=lower_bound, closed=solution.closed and not added)
