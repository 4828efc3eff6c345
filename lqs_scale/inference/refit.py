"""Least squares on the inliers."""

from collections.abc import Callable

import numpy as np
from scipy.special import stdtrit

from lqs_scale.core.blocks import Tally
from lqs_scale.inference.sums import MomentsJob
from lqs_scale.model.result import Refit
from lqs_scale.model.terms import Design


def refit(job: MomentsJob, tally: Tally, design: Design) -> Refit:
    """Where the inliers do not determine a coefficient, it keeps its robust value and gets no error."""
    gram, inliers = tally.sums["gram"], tally.sums["counts"][0, -1]
    lengths = np.sqrt(np.maximum(np.diag(gram)[:-1], 1e-8 * max(inliers, 1)))
    values, vectors = np.linalg.eigh(gram[:-1, :-1] / np.outer(lengths, lengths))
    known = values > 1e-12 * max(values[-1], 1)
    vectors = vectors / lengths[:, None]
    root = vectors[:, known] / np.sqrt(values[known])
    projection = gram[-1, :-1] @ root
    matrix = job.basis.matrix
    beta = job.beta + matrix @ (root @ projection)
    freedom = inliers - known.sum()
    variance = max(gram[-1, -1] - projection @ projection, 0) / max(freedom, 1e-9)
    spread = np.sqrt(variance) * np.linalg.norm(matrix @ root, axis=1)
    loose = vectors[:, ~known] / np.linalg.norm(vectors[:, ~known], axis=0)
    determined = (np.linalg.norm(matrix @ loose, axis=1) <= 1e-6 * np.linalg.norm(matrix, axis=1)) & (freedom >= 1)
    errors = [float(error) if ok else None for error, ok in zip(spread, determined, strict=True)]
    t = float(stdtrit(max(freedom, 1), 0.975))
    values = beta.tolist()
    return Refit(
        intercept=values[0] if design.intercept else None,
        coefficients=dict(zip(design.slopes, values[int(design.intercept) :], strict=True)),
        approximate_standard_errors=errors,
        approximate_95_intervals=[
            None if error is None else (value - t * error, value + t * error)
            for value, error in zip(values, errors, strict=True)
        ],
    )


def warn_of_rejected_levels(job: MomentsJob, tally: Tally, design: Design, warn: Callable[[str], None]) -> None:
    """A level whose rows are nearly all outliers has a coefficient that rests on next to nothing."""
    counts = tally.sums["counts"]
    of_term = dict(zip(job.indicators.tolist(), counts.T, strict=False))
    for term, span in design.parts:
        name, terms = term.column, range(design.p)[span]
        if not terms or terms[0] not in of_term:
            continue
        levels = design.levels.get(name, ("0", "1"))
        by_level = [of_term[j] for j in terms]
        if len(by_level) < len(levels):
            by_level.insert(0, counts[:, -1] - sum(by_level))
        for level, (kept, total) in zip(levels, by_level, strict=True):
            if kept <= max(1, 0.1 * total) and kept < total / 2:
                warn(
                    f"only {kept:.15g} of the {total:.15g} rows with {name!r} = {level!r} are inliers, "
                    "so that level's coefficient means little; fit it separately or raise q"
                )
