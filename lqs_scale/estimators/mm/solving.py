"""S and MM as estimators of their own. The mathematics is in `inference/`, since every robust fit reports MM."""

import time

import numpy as np

from lqs_scale.core.options import Options
from lqs_scale.engine.concentration import concentrate
from lqs_scale.engine.rows import Rows
from lqs_scale.engine.solution import NO_BOUND, Solution
from lqs_scale.inference import mm
from lqs_scale.model.result import Candidate


def solve_bisquare(rows: Rows, options: Options, efficient: bool) -> Solution:
    began = time.monotonic()
    rows.control.on_stage("Finding the S and MM estimates")
    estimate, scale = mm.on_the_sample(rows, None, options.efficiency), None
    basis, gamma, objective = estimate.basis, estimate.point.s_fit, 0.0
    if estimate.point.s_scale:
        estimate = mm.on_all_rows(rows, estimate, options.small_sample, settle=True)
        point, tally = estimate.point, estimate.tally
        assert tally is not None
        gamma, scale = point.s_fit, mm.s_scale_at(point, tally, (rows.n - rows.design.p) / 2) * basis.scale
        objective = scale
        if efficient:
            gamma, scale = point.mm_fit, estimate.noise * point.scale * basis.scale
            objective = float(tally.sums["fit"][-1] / rows.n)
    else:
        concentrate(basis.problem(rows.sample), exact := np.array([gamma]), 2)
        gamma = exact[0]
    line = Candidate(source="search", raw_objective=objective, objective=objective, seconds=time.monotonic() - began)
    return Solution(
        basis.to_user(gamma),
        objective,
        NO_BOUND,
        "search",
        [line],
        0,
        basis,
        sensitivity=0,
        estimate=estimate,
        scale=scale,
    )
