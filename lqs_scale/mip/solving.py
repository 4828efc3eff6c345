"""One formulation on one solver: the job that a Ray actor or a thread carries out."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from lqs_scale.core.control import Control
from lqs_scale.core.errors import SolverError, option
from lqs_scale.core.problem import Array
from lqs_scale.mip.regression import Instance, Regression
from lqs_scale.solvers.backends import choose_solver, solve_model
from lqs_scale.solvers.model import TOLERANCE

DEFAULT_BOX = 10.0
"""The half-width, in whitened coefficients and in units of the start's objective."""
NO_FLOOR = -1e300
"""The lower bound of a criterion that may be negative, where nothing is proved. JSON has no infinity."""
_WIDENING_FACTOR = 4.0
_MOST_WIDENINGS = 5
"""A box grows at most a thousandfold, beyond which its big M would swamp the solver's tolerances."""
_LEAST_OBJECTIVE = 1e-12
"""In working units. An objective below this is 0 but for rounding, and needs no bound."""
_MOST_SLACK = 1e-3
"""Where the solver's tolerances let a row slip by more than this share of the objective, its bound proves nothing."""


@dataclass(frozen=True)
class MipJob:
    """A formulation, the instance to build it for, and how to solve it."""

    formulation: str
    build: Callable[[Instance], Regression]
    instance: Instance
    solver: str
    warm: bool = True
    node_limit: int | None = None
    is_automatic: bool = False
    """Whether the solver was chosen by the driver's licence, which need not cover the machine that runs the job."""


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
    solver: str = ""
    """The one that was used."""


def solve_mip(job: MipJob, control: Control) -> MipOutcome:
    """Solve the job's model, and again in a wider box while the solution is on its boundary and improves."""
    began = time.monotonic()
    job = _for_this_machine(job)
    instance = job.instance
    best = _solve_once(job, instance, control, began)
    for _ in range(_MOST_WIDENINGS):
        if np.abs(best.beta - best.centre).max() < best.box * (1 - 1e-6) or control.should_stop():
            break
        instance = replace(instance, box=instance.box * _WIDENING_FACTOR)
        wider = _solve_once(job, instance, control, began)
        wider = replace(wider, nodes=wider.nodes + best.nodes)
        if wider.upper_bound >= best.upper_bound - 1e-7:
            return replace(wider, beta=best.beta, upper_bound=best.upper_bound, seconds_to_best=best.seconds_to_best)
        best = wider
    return best


def _for_this_machine(job: MipJob) -> MipJob:
    """The job for HiGHS, if Gurobi was chosen for it but has no licence here. HiGHS needs a box for its big M."""
    if not (job.is_automatic and job.solver == "gurobi") or choose_solver("auto") == "gurobi":
        return job
    instance = job.instance
    needs_a_box = instance.box == np.inf and instance.criterion is None
    return replace(job, solver="highs", instance=replace(instance, box=DEFAULT_BOX) if needs_a_box else instance)


def _solve_once(job: MipJob, instance: Instance, control: Control, began: float) -> MipOutcome:
    model = job.build(instance)
    solution = solve_model(model, job.solver, job.warm, job.node_limit, control)
    if solution.values is None and not job.warm:
        raise SolverError(
            f"no solution within the limit; raise {option('time_limit')} or {option('node_limit')}, or use a warm start"
        )
    beta = instance.start
    found_at = began
    if solution.values is not None:
        found = model.beta.value(solution.values)
        # With groups the start's own objective says nothing about the model's, so the solver's answer stands.
        if not job.warm or instance.groups is not None or instance.value(found) < instance.value(beta) - 1e-9:
            beta = found
            found_at = solution.found_at
    criterion = instance.criterion
    floor = NO_FLOOR if criterion and criterion.square.any() and criterion.linear.min() < 0 else 0.0
    rests_on_big_m = solution.lower_bound > floor and not (criterion and criterion.convex)
    slack = _slack(instance, beta) if rests_on_big_m else 0.0
    trusted = slack <= _MOST_SLACK
    return MipOutcome(
        beta=np.array(beta),
        upper_bound=instance.value(beta),
        lower_bound=max(solution.lower_bound, floor) if trusted else floor,
        seconds=time.monotonic() - began,
        seconds_to_best=found_at - began,
        closed=solution.closed,
        nodes=solution.nodes,
        centre=instance.start,
        box=instance.box,
        slack=0.0 if trusted else slack,
        solver=job.solver,
    )


def _slack(instance: Instance, beta: Array) -> float:
    """How far the solver's tolerance lets a row slip, as a share of the objective."""
    objective = instance.problem.objective(beta)
    if objective <= _LEAST_OBJECTIVE:
        return 0.0
    # With no box, a solver makes its own M from the same rows, for coefficients of about this size.
    half_width = instance.box if instance.box < np.inf else 1 + np.abs(beta - instance.start).max()
    return float(instance.big_m(half_width).max() * TOLERANCE / objective)
