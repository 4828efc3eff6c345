"""HiGHS takes linear rows only. `prepare` rewrites the rest: big-M for logic, tangents for squares."""

import time
from functools import partial
from typing import Any

import highspy
import numpy as np

from lqs_scale.core.control import Control
from lqs_scale.core.errors import SolverError, option
from lqs_scale.core.problem import Array
from lqs_scale.solvers.expression import Expression
from lqs_scale.solvers.model import TOLERANCE, Model, Solution

_MOST_NODES_WITHOUT_HEURISTICS = 50
_OPTIONS = {
    "output_flag": False,
    # The first solve fixes a process's thread count, and the portfolio supplies the parallelism.
    "threads": 1,
    "mip_rel_gap": 1e-7,
    "mip_abs_gap": 1e-8,
    "mip_feasibility_tolerance": TOLERANCE,
    "primal_feasibility_tolerance": TOLERANCE,
}


def check_licence() -> None:
    """Do nothing: HiGHS needs no licence."""


def prepare(model: Model) -> None:
    """Rewrite the model's logical and quadratic constraints as linear rows, in place.

    With z binary and M from the variables' bounds, an SOS1 pair (a, b) becomes a ≤ Mz and b ≤ M(1 − z), and "z = 1
    implies e ≤ 0" becomes e ≤ M(1 − z). A square s ≥ r² becomes tangents s ≥ 2cr − c² at a few points c. More are added
    where a solution violates it, as in Kelley's (1960) cutting-plane method.
    """
    if model.bilinear:
        raise SolverError(f"HiGHS has no bilinear constraints; use {option('solver', 'gurobi')}")
    for left, right in model.exclusions:
        # A side that is a binary already needs no second one.
        on_left = left if model.is_binary[left.matrix.indices].all() else model.binary(model.at_start(left) > 0)
        if on_left is not left:
            model.add(left <= model.largest(left) * on_left)
        model.add(right <= model.largest(right) * (1 - on_left))
    for switch, relation in model.implications:
        model.add(relation.expression <= np.maximum(model.largest(relation.expression), 0) * (1 - switch))
    for root, above in model.squares:
        for point in (model.at_start(root), *(np.full(len(root), at) for at in (-2, -1, -0.4, 0.4, 1, 2))):
            model.add(above >= 2 * point * root - point**2)
        model.lazy_constraints.append(partial(_add_tangents, model, root, above))
    model.exclusions = []
    model.implications = []
    model.squares = []


def _add_tangents(model: Model, root: Expression, above: Expression, values: Array) -> bool:
    point = root.value(values)
    rows = np.flatnonzero(point**2 - above.value(values) > 2e-8 * np.maximum(1, point**2))
    if len(rows):
        model.add(above[rows] >= 2 * point[rows] * root[rows] - point[rows] ** 2)
    return len(rows) > 0


def solve(model: Model, warm: bool, node_limit: int | None, control: Control) -> Solution:
    """Solve once, on one thread, within the limits."""
    highs = _load(model)
    is_mip = bool(model.is_binary.any())
    highs.setOptionValue("time_limit", control.remaining())
    if is_mip and node_limit is not None:
        highs.setOptionValue("mip_max_nodes", min(node_limit, 2**31 - 1))
        # A limited run should spend its time on the tree, not on trial branchings.
        highs.setOptionValue("mip_pscost_minreliable", 0)
        # Nor, when it has a start and few nodes, on the sub-MIPs of its heuristics, which would take most of the time.
        if warm and node_limit <= _MOST_NODES_WITHOUT_HEURISTICS:
            for name in ("rins", "rens", "root_reduced_cost", "feasibility_jump"):
                highs.setOptionValue(f"mip_heuristic_run_{name}", False)
    if is_mip and warm:
        start = highspy.HighsSolution()
        start.col_value = model.start
        highs.setSolution(start)
    found_at = [time.monotonic()]

    def poll(event: Any) -> None:
        if control.interrupted:
            event.interrupt()

    highs.cbMipImprovingSolution.subscribe(lambda event: found_at.append(time.monotonic()))
    (highs.cbMipInterrupt if is_mip else highs.cbSimplexInterrupt).subscribe(poll)
    highs.run()
    status = highs.getModelStatus()
    info = highs.getInfo()
    kinds = highspy.HighsModelStatus
    closed = status == kinds.kOptimal
    if not closed and status not in (kinds.kTimeLimit, kinds.kSolutionLimit, kinds.kInterrupt, kinds.kIterationLimit):
        raise SolverError(
            f"HiGHS ended with '{highs.modelStatusToString(status)}'; "
            f"try {option('method', 'exact')} or another {option('box')}"
        )
    feasible = info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
    lp_bound = info.objective_function_value if closed else -np.inf
    return Solution(
        values=np.array(highs.getSolution().col_value) if feasible else None,
        lower_bound=info.mip_dual_bound if is_mip else lp_bound,
        closed=closed,
        nodes=max(info.mip_node_count, 0),
        found_at=found_at[-1] if is_mip else time.monotonic(),
    )


def _load(model: Model) -> Any:
    matrix, limits, equal = model.linear_rows()
    highs = highspy.Highs()
    lp = highspy.HighsLp()
    for name, value in _OPTIONS.items():
        highs.setOptionValue(name, value)
    lp.num_row_, lp.num_col_ = matrix.shape
    lp.col_cost_ = model.costs()
    lp.offset_ = model.objective.constant[0]
    lp.col_lower_ = model.lower
    lp.col_upper_ = model.upper
    lp.row_lower_ = np.where(equal, limits, -np.inf)
    lp.row_upper_ = limits
    lp.a_matrix_.format_ = highspy.MatrixFormat.kRowwise
    lp.a_matrix_.start_ = matrix.indptr
    lp.a_matrix_.index_ = matrix.indices
    lp.a_matrix_.value_ = matrix.data
    if model.is_binary.any():
        kinds = highspy.HighsVarType
        lp.integrality_ = [kinds.kInteger if binary else kinds.kContinuous for binary in model.is_binary]
    if highs.passModel(lp) == highspy.HighsStatus.kError:
        raise SolverError(
            f"HiGHS refused the model: its big-M values are too large; use {option('method', 'exact')} or search"
        )
    return highs
