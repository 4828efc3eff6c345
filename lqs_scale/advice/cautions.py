"""Warnings that a robust fit may not mean what it seems to."""

import numpy as np

from lqs_scale.core.problem import Array, default_q, order_statistic, spaced
from lqs_scale.inference.influence import Influence
from lqs_scale.numerics.spread import commonest
from lqs_scale.passes.rows import Rows

_LEAST_TIED_SHARE = 0.2
_FEWEST_TIED_ROWS = 15
_BROKEN_FROM = 1.5
"""A fit has broken down if it lies so many standard deviations from the MM estimate at half the clean rows."""
_MOST_ROWS_FOR_TIES = 50_000


def tell_of_tied_responses(rows: Rows) -> None:
    """A robust fit takes a heap of equal responses for rows that fit very well."""
    sample = rows.sample
    some = spaced(sample.n, _MOST_ROWS_FOR_TIES)
    if np.diff(np.sort(sample.y[some])).all() and sample.w.max() < _FEWEST_TIED_ROWS:
        return
    tied = commonest(sample.y[some], sample.w[some])
    observations = rows.design.weights.observations(tied.share * rows.n, tied.rows)
    if tied.share >= _LEAST_TIED_SHARE and observations >= _FEWEST_TIED_ROWS:
        rows.control.tell(
            f"many responses are tied: {rows.design.target!r} is {tied.value:.15g} in {tied.share:.0%} of the rows. "
            "A robust fit leans towards them; if that is a floor or a ceiling, consider a model of censored data"
        )


def warn_of_breakdown(rows: Rows, beta: Array, efficient: Influence) -> None:
    """A fit that must cover more rows than are clean has to take outliers in."""
    sample = rows.sample
    if rows.q <= default_q(rows.n, sample.p):
        return
    clean = efficient.finds_clean(sample)
    w = sample.w[clean]
    clean_share = w.sum() / sample.total
    if not 0 < clean_share < rows.q / rows.n:
        return
    apart = np.abs((beta - efficient.beta) @ sample.xt[:, clean])
    if order_statistic(apart, w, w.sum() / 2) > _BROKEN_FROM * efficient.noise:
        rows.control.warn(
            f"the fit at this q has broken down: it must cover {rows.q / rows.n:.0%} of the rows, but only "
            f"{clean_share:.0%} are clean. Lower q, or use the MM estimate, which does not depend on it"
        )
