"""The sum of the q smallest squared residuals, as an ordered criterion."""

from dataclasses import replace
from functools import partial

import numpy as np

from lqs_scale.core.options import Settings
from lqs_scale.estimation.estimate import Estimate
from lqs_scale.mip.criterion import Criterion
from lqs_scale.passes.rows import RankedRows
from lqs_scale.search.concentration import concentrated


def sum_of_squares_by_mip(rows: RankedRows, settings: Settings) -> Estimate:
    """Solve the ordered model in which the first q squares weigh 1. The objective is in working weights."""
    from lqs_scale.estimators.ordered.solving import CONCENTRATION_STEPS, solve_ordered  # Its imports are slow.

    def weighting(settings: Settings, n: int, q: int) -> Criterion:
        return Criterion(np.zeros(n), (np.arange(n) < q).astype(float))

    # Tangents pin a minimum of squares only to the square root of their tolerance.
    estimate = solve_ordered(rows, settings, weighting, refine=partial(concentrated, steps=CONCENTRATION_STEPS))
    return replace(estimate, objective=estimate.objective._replace(is_least_if_exact=rows.trims))
