"""Least squares on the inliers."""

from collections.abc import Callable

import numpy as np
from scipy.special import stdtrit

from lqs_scale.core.blocks import Tally
from lqs_scale.inference.sandwich import determined, inverse_root
from lqs_scale.inference.sums import MomentsJob
from lqs_scale.model.result import Refit
from lqs_scale.model.terms import Design


def refit(job: MomentsJob, tally: Tally, design: Design) -> Refit:
    """Where the inliers do not determine a coefficient, it keeps its robust value and gets no error."""
    gram, inliers = tally.sums["gram"], tally.sums["counts"][0, -1]
    root, loose = inverse_root(gram[:-1, :-1])
    projection = gram[-1, :-1] @ root
    matrix = job.basis.matrix
    beta = job.beta + matrix @ (root @ projection)
    freedom = inliers - root.shape[1]
    variance = max(gram[-1, -1] - projection @ projection, 0) / max(freedom, 1e-9)
    spread = np.sqrt(variance * ((matrix @ root) ** 2).sum(axis=1))
    known = determined(matrix, loose) & (freedom >= 1)
    errors = [error if ok else None for error, ok in zip(spread.tolist(), known.tolist(), strict=True)]
    t = float(stdtrit(max(freedom, 1), 0.975))
    intervals = [None if e is None else (b - t * e, b + t * e) for b, e in zip(beta.tolist(), errors, strict=True)]
    return Refit(
        **design.named(beta),
        approximate_standard_errors=design.spread(errors, None),
        approximate_95_intervals=design.spread(intervals, None),
    )


def warn_of_rejected_levels(job: MomentsJob, tally: Tally, design: Design, warn: Callable[[str], None]) -> None:
    """A level whose rows are nearly all outliers has a coefficient that rests on next to nothing."""
    if not len(job.indicators):
        return
    counts = tally.sums["counts"]
    of_term = dict(zip(job.indicators.tolist(), counts.T, strict=False))
    for term, _ in design.parts:
        name, places = term.label, list(design.places(term).values())
        # Where a level is aliased, another term stands for it, and is looked at in its turn.
        if (
            not places
            or places[0] not in of_term
            or len(places) < len(term.names)
            or (len(places) > 1 and name not in design.levels)
        ):
            continue
        levels, by_level = design.levels.get(name, ("0", "1")), [of_term[j] for j in places]
        if len(by_level) < len(levels):
            by_level.insert(0, counts[:, -1] - sum(by_level))
        for level, (kept, total) in zip(levels, by_level, strict=True):
            if kept <= max(1, 0.1 * total) and kept < total / 2:
                warn(
                    f"only {kept:.0f} of the {total:.0f} rows with {name!r} = {level!r} are inliers, "
                    "so that level's coefficient means little; fit it separately or raise q"
                )
