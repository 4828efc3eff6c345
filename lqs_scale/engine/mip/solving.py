"""One formulation on one solver: the job that a Ray actor or a thread carries out."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from lqs_scale import solvers
from lqs_scale.core.control import Control
from lqs_scale.core.errors import SolverError, option
from lqs_scale.core.problem import Array
from lqs_scale.engine.mip.regression import Instance, Regression
from lqs_scale.solvers.model import TOLERANCE

_WIDENING, _MOST_WIDENINGS = 4.0, 5
"""A box grows at most a thousandfold, beyond which its big M would swamp the solver's tolerances."""
_EXACT = 1e-12
"""In working units. An objective below this is 0 but for rounding, and needs no bound."""
_MOST_SLACK = 1e-3
"""Where the solver's tolerances let a row slip by more than this share of the objective, its bound proves nothing."""


@dataclass(frozen=True)
class MipJob:
    formulation: str
    build: Callable[[Instance], Regression]
    instance: Instance
    solver: str
    warm: bool = True
    node_limit: int | None = None


@dataclass(frozen=True)
class MipOutcome:
    """The paper's four measures and the coefficients, in working coordinates."""

    beta: Array
    upper_bound: float
    """Recomputed from β: a loose big M lets a solver believe in solutions that do not exist."""
    lower_bound: float
    seconds: float
    seconds_to_best: float
    closed: bool
    nodes: int
    centre: Array
    box: float
    slack: float = 0.0
    """The largest M times the tolerance, as a share of the objective, if that is too much to trust the bound."""


def solve_mip(job: MipJob, control: Control) -> MipOutcome:
    """A solution on the edge of the box widens the box and is solved again, while that gains anything."""
    began, instance = time.monotonic(), job.instance
    best = _solve_once(job, instance, control, began)
    for _ in range(_MOST_WIDENINGS):
        if np.abs(best.beta - best.centre).max() < best.box * (1 - 1e-6) or control.should_stop():
            break
        instance = replace(instance, box=instance.box * _WIDENING)
        wider = _solve_once(job, instance, control, began)
        wider = replace(wider, nodes=wider.nodes + best.nodes)
        if wider.upper_bound >= best.upper_bound - 1e-7:
            return replace(wider, beta=best.beta, upper_bound=best.upper_bound, seconds_to_best=best.seconds_to_best)
        best = wider
    return best


def _solve_once(job: MipJob, instance: Instance, control: Control, began: float) -> MipOutcome:
    model, problem = job.build(instance), instance.problem
    solution = solvers.solve(model, job.solver, job.warm, job.node_limit, control)
    if solution.values is None and not job.warm:
        raise SolverError(
            f"no solution within the limit; raise {option('time_limit')} or {option('node_limit')}, or use a warm start"
        )

    def value(beta: Array) -> float:
        criterion = instance.criterion
        return problem.objective(beta) if criterion is None else criterion.value(problem.residuals(beta))

    beta, found_at = instance.start, began
    if solution.values is not None:
        found = model.beta.value(solution.values)
        # With groups the start's own objective says nothing about the model's, so the solver's answer stands.
        if not job.warm or instance.groups is not None or value(found) < value(beta) - 1e-9:
            beta, found_at = found, solution.found_at
    signed = instance.criterion is not None and instance.criterion.square.any() and instance.criterion.linear.min() < 0
    floor, slack = -1e300 if signed else 0.0, 0.0
    if solution.lower_bound > floor and not (instance.criterion and instance.criterion.convex):
        # With no box, a solver makes its own M from the same rows, for coefficients of about this size.
        reach = instance.box if instance.box < np.inf else 1 + np.abs(beta - instance.start).max()
        big_m = (np.abs(problem.residuals(instance.start)) + reach * np.abs(problem.xt).sum(axis=0)).max()
        objective = problem.objective(beta)
        slack = float(big_m * TOLERANCE / objective) if objective > _EXACT else 0.0
    return MipOutcome(
        beta=np.array(beta),
        upper_bound=value(beta),
        lower_bound=floor if slack > _MOST_SLACK else max(solution.lower_bound, floor),
        seconds=time.monotonic() - began,
        seconds_to_best=found_at - began,
        closed=solution.closed,
        nodes=solution.nodes,
        centre=instance.start,
        box=instance.box,
        slack=slack * (slack > _MOST_SLACK),
    )
