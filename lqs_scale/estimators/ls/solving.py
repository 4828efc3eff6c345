"""Least squares: β = (XᵀWX)⁻¹XᵀWy, within any constraints."""

import time

import numpy as np

from lqs_scale.core.problem import Array
from lqs_scale.estimation.estimate import NO_BOUND, Bound, Estimate, History, Objective
from lqs_scale.numerics.rounding import rounding_level
from lqs_scale.numerics.whitening import Whitening
from lqs_scale.passes.moments import MomentsJob
from lqs_scale.passes.rows import Rows
from lqs_scale.search.concentration import concentrated, constrained_step
from lqs_scale.search.trials import LEAST_UNIT_IN_ROUNDINGS, origin

_MOST_REFINEMENTS = 300
"""In effect no limit: one or two steps reach the rounding of float64."""


def least_squares(rows: Rows) -> Estimate:
    """Fit the sample, and take one Newton step on all rows, which solves a quadratic problem exactly.

    The objective is Σ w·r², in working weights.
    """
    began = time.monotonic()
    rows.control.on_stage("Solving least squares")
    whitening = _centred_on_the_fit_of_the_sample(rows)
    problem = whitening.problem(rows.sample.at_rank(rows.sample.total, rows.constraints))
    gamma = np.zeros(problem.p)
    gram = _moments(rows, whitening, gamma)
    is_solved = rows.complete or not rows.control.should_stop()
    if is_solved and not rows.complete:
        # The ridge keeps a direction that overflow has emptied from making the equations singular.
        hessian = gram[:-1, :-1] + 1e-12 * np.diag(np.diag(gram)[:-1] + rows.n)
        stepped = constrained_step(problem, gamma, hessian, gram[-1, :-1])
        stepped_gram = _moments(rows, whitening, stepped)
        if stepped_gram[-1, -1] < gram[-1, -1]:
            gamma = stepped
            gram = stepped_gram
    squares = max(float(gram[-1, -1] * whitening.scale**2), 0.0)
    return Estimate(
        rows.to_user(whitening, gamma),
        whitening,
        Objective(squares, is_least_if_exact=False),
        History.of_one_search(squares, began),
        Bound(squares) if is_solved else NO_BOUND,
    )


def _centred_on_the_fit_of_the_sample(rows: Rows) -> Whitening:
    """Coordinates in which the sample's fit is 0. Concentration that keeps every row is iterative refinement."""
    user = rows.sample.at_rank(rows.sample.total, rows.constraints)
    problem = rows.whitening.problem(user)
    gamma = concentrated(problem, origin(problem), _MOST_REFINEMENTS)
    least_unit = rounding_level(user, rows.whitening.to_user(gamma), LEAST_UNIT_IN_ROUNDINGS)
    return rows.whitening.around(problem, gamma, least_unit)


def _moments(rows: Rows, whitening: Whitening, gamma: Array) -> Array:
    """The cross-products of all rows' features, bordered by their residuals from this fit."""
    return rows.run(MomentsJob(whitening, rows.to_user(whitening, gamma), np.inf)).gram
