"""Other optima of the MM estimate that differ in one small level.

If a level has two rows that disagree, a bounded loss is as low at either of them, and the fit keeps just one.
"""

from collections.abc import Iterator

import numpy as np

from lqs_scale.core.problem import Array
from lqs_scale.estimators.mm.fits import Fits
from lqs_scale.passes.rows import Rows

_MOST_ROWS = 12
"""A larger level is seldom split evenly, and its other rows show which half is right."""
_AS_WELL_WITHIN = 0.25
"""Another optimum fits about as well if it loses less than this share of one rejected row's loss."""


def other_optima_of_levels(rows: Rows, fits: Fits) -> Iterator[Array]:
    """For each small level whose rejected rows would fit as well as its others do, the β that follows those."""
    shifts = rows.level_shifts(fits.whitening) if rows.complete else []
    if not shifts:
        return
    sample = fits.whitening.sample(rows.sample)
    u = fits.at_one_scale(sample, rows.sample.xt).residuals(fits.gamma) / fits.scale
    is_rejected = np.abs(u) >= fits.loss.c
    for shift in shifts if is_rejected.any() else ():
        direction = shift * fits.whitening.scale
        own = np.flatnonzero(direction @ sample.xt > 0.5)
        moves = u[own[is_rejected[own]]]
        if len(own) > _MOST_ROWS or not len(moves):
            continue
        losses = np.array([sample.w[own] @ fits.loss.at(u[own] - move).rho for move in (0.0, *moves)])
        if losses[1:].min() <= losses[0] + _AS_WELL_WITHIN * fits.loss.ceiling * sample.w[own].min():
            yield fits.whitening.to_user(fits.gamma + moves[losses[1:].argmin()] * fits.scale * direction)
