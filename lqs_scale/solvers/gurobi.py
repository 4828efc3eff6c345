"""Gurobi, with its native SOS1, indicator, quadratic and bilinear constraints."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import gurobipy as gp
import numpy as np
from gurobipy import GRB

from lqs_scale.core.control import Control
from lqs_scale.core.errors import SolverError, first_line, option
from lqs_scale.solvers.expression import Expression
from lqs_scale.solvers.model import TOLERANCE, Model, Solution

_PARAMETERS = {"Threads": 1, "MIPGap": 1e-7, "MIPGapAbs": 1e-8, "IntFeasTol": TOLERANCE, "FeasibilityTol": TOLERANCE}
_SIZE_LIMIT = 2000


@contextmanager
def _empty_model() -> Iterator[Any]:
    try:
        with gp.Env(empty=True) as environment:
            # Set before the start, or the licence banner goes to stdout.
            environment.setParam("OutputFlag", 0)
            environment.start()
            with gp.Model(env=environment) as model:
                yield model
    except gp.GurobiError as error:
        if error.errno == GRB.Error.SIZE_LIMIT_EXCEEDED:
            raise SolverError(
                f"the model is too large for the size-limited Gurobi licence ({_SIZE_LIMIT} variables or rows, "
                f"200 with quadratic terms); use {option('solver', 'highs')}, a smaller model or a full licence"
            ) from error
        raise SolverError(
            f"Gurobi cannot run ({first_line(error)}); check its licence or use {option('solver', 'highs')}"
        ) from error


def check_licence() -> None:
    """Raise `SolverError` if Gurobi cannot run at all."""
    with _empty_model() as model:
        model.optimize()


@cache
def has_full_licence() -> bool:
    """Whether Gurobi takes a model that is too large for the licence in its wheel."""
    try:
        with _empty_model() as model:
            model.addMVar(_SIZE_LIMIT + 1)
            model.optimize()
    except SolverError:
        return False
    return True


def prepare(model: Model) -> None:
    """Do nothing: Gurobi takes every kind of constraint as it is."""


def solve(model: Model, warm: bool, node_limit: int | None, control: Control) -> Solution:
    """Solve once, on one thread, within the limits."""
    with _empty_model() as native:
        variables = _load(model, native)
        for name, value in _PARAMETERS.items():
            native.setParam(name, value)
        native.Params.TimeLimit = control.remaining()
        if node_limit is not None:
            native.Params.NodeLimit = node_limit
        if warm:
            variables.Start = model.start
        found_at = [time.monotonic()]

        def watch(_: Any, where: int) -> None:
            if where == GRB.Callback.MIPSOL:
                found_at.append(time.monotonic())
            if control.interrupted:
                native.terminate()

        native.optimize(watch)
        closed = native.Status == GRB.OPTIMAL
        # Gurobi takes Ctrl-C for itself while it runs.
        control.interrupted |= native.Status == GRB.INTERRUPTED
        if not closed and native.Status not in (GRB.TIME_LIMIT, GRB.NODE_LIMIT, GRB.INTERRUPTED, GRB.SUBOPTIMAL):
            raise SolverError(
                f"Gurobi ended with status {native.Status}; try {option('method', 'exact')} or another {option('box')}"
            )
        if native.IsMIP:
            lower_bound = native.ObjBound
        elif closed:
            lower_bound = native.ObjVal
        else:
            lower_bound = -np.inf
        return Solution(
            values=np.array(variables.X) if native.SolCount else None,
            lower_bound=lower_bound,
            closed=closed,
            nodes=int(native.NodeCount),
            found_at=found_at[-1] if native.IsMIP else time.monotonic(),
        )


def _load(model: Model, native: Any) -> Any:
    kinds = np.where(model.is_binary, GRB.BINARY, GRB.CONTINUOUS)
    x = native.addMVar(len(kinds), model.lower, model.upper, model.costs(), kinds)
    native.ObjCon = model.objective.constant[0]
    matrix, limits, equal = model.linear_rows()
    native.addMConstr(matrix, x, np.where(equal, GRB.EQUAL, GRB.LESS_EQUAL), limits)
    columns = x.tolist()

    def entries(expression: Expression) -> list[Any]:
        m = expression.matrix
        return [
            gp.LinExpr(m.data[a:b].tolist(), [columns[j] for j in m.indices[a:b]]) + float(constant)
            for a, b, constant in zip(m.indptr, m.indptr[1:], expression.constant, strict=False)
        ]

    for left, right in model.exclusions:
        for a, b in zip(left.matrix.indices, right.matrix.indices, strict=True):
            native.addSOS(GRB.SOS_TYPE1, [columns[a], columns[b]])
    for switch, relation in model.implications:
        for j, entry in zip(switch.matrix.indices, entries(relation.expression), strict=True):
            native.addGenConstrIndicator(columns[j], True, entry <= 0)
    for root, above in model.squares:
        for entry, limit in zip(entries(root), entries(above), strict=True):
            native.addQConstr(entry * entry <= limit)
        native.Params.BarQCPConvTol = 1e-9
    for left, right, total in model.bilinear:
        products = gp.quicksum(a * b for a, b in zip(entries(left), entries(right), strict=True))
        native.addQConstr(products == entries(total)[0])
    return x
