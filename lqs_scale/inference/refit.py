"""The refit: the plain regression of the inliers."""

from collections.abc import Callable, Iterator

import numpy as np

from lqs_scale.inference.standard_errors import intervals
from lqs_scale.model.inference import Refit
from lqs_scale.model.terms import Design
from lqs_scale.numerics.inverse import InverseRoot
from lqs_scale.passes.moments import Moments, MomentsJob

_FEWEST_INLIERS_SHARE = 0.1
"""A level with no larger share of inliers, or with only one, counts as rejected."""


def refit(job: MomentsJob, moments: Moments, design: Design) -> Refit:
    """Where the inliers do not determine a coefficient, it keeps its robust value and gets no error."""
    inverse = InverseRoot.of(moments.gram[:-1, :-1])
    explained = moments.gram[-1, :-1] @ inverse.root
    root_in_user_units = job.whitening.matrix @ inverse.root
    beta = job.beta + root_in_user_units @ explained

    df = moments.kept - inverse.root.shape[1]
    variance = max(moments.gram[-1, -1] - explained @ explained, 0) / max(df, 1e-9)
    errors = np.sqrt(variance * (root_in_user_units**2).sum(axis=1))
    known = inverse.determined(job.whitening) & (df >= 1)
    return Refit(
        **design.named(beta),
        approximate_standard_errors=design.spread_known(errors.tolist(), known),
        approximate_95_intervals=design.spread_known(intervals(beta, errors, max(df, 1)), known),
    )


def warn_of_rejected_levels(job: MomentsJob, moments: Moments, design: Design, warn: Callable[[str], None]) -> None:
    """A level whose rows are nearly all outliers has a coefficient that rests on next to nothing."""
    for name, level, kept, total in _counts_by_level(job, moments, design):
        if kept <= max(1, _FEWEST_INLIERS_SHARE * total) and kept < total / 2:
            warn(
                f"only {kept:.0f} of the {total:.0f} rows with {name!r} = {level!r} are inliers, "
                "so that level's coefficient means little; fit it separately"
            )


def _counts_by_level(job: MomentsJob, moments: Moments, design: Design) -> Iterator[tuple[str, str, float, float]]:
    """Each level of a category or value of a 0/1 feature, with the weight of its inliers and of all its rows."""
    if not len(job.indicators):
        return
    counted_at = {place: k for k, place in enumerate(job.indicators.tolist())}
    for term, _ in design.parts:
        places = list(design.places(term).values())
        is_counted = bool(places) and places[0] in counted_at and (len(places) == 1 or term.label in design.levels)
        # Where a level is aliased, another term stands for it, and is looked at in its turn.
        if not is_counted or len(places) < len(term.names):
            continue
        levels = design.levels.get(term.label, ("0", "1"))
        kept = [moments.kept_by_indicator[counted_at[place]] for place in places]
        total = [moments.total_by_indicator[counted_at[place]] for place in places]
        if len(places) < len(levels):
            # The reference level has the rows that are left.
            kept.insert(0, moments.kept - sum(kept))
            total.insert(0, moments.total - sum(total))
        for counts in zip(levels, kept, total, strict=True):
            yield term.label, *counts
