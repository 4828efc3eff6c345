"""Warnings that a robust fit may not mean what it seems to."""

from collections.abc import Iterator

import numpy as np

from lqs_scale.core.errors import counted, option, shortened
from lqs_scale.core.problem import Array, default_q, order_statistic, predict
from lqs_scale.inference.influence import Influence
from lqs_scale.inference.outliers import Outliers
from lqs_scale.model.absorbed import SparseTerm
from lqs_scale.numerics.spread import Commonest, commonest
from lqs_scale.passes.rows import RegressionRows

_LEAST_TIED_SHARE = 0.2
_FEWEST_TIED_ROWS = 15
_MOST_ROWS_FOR_TIES = 50_000
_MOST_FLAT_SPREAD = 0.25
"""A fit is flat if its predictions spread less than this share as widely as those of the MM estimate."""
_LEAST_SPREAD_OF_MM = 0.5
"""The middle 80% of those must span so many standard deviations of a clean row."""
_MOST_DISTANCE_FROM_TIES = 2.5
"""A flat fit lies on the tied value if it is within so many standard deviations of it."""
_BROKEN_FROM = 1.5
"""A fit has broken down if it lies so many standard deviations from the MM estimate at half the clean rows."""
_MOST_TERMS_NAMED = 5
_LEAST_LOST_SHARE = 0.25
_FEWEST_LOST_LEVELS = 5
_FEWEST_INLIERS_SHARE = 0.1
"""A level with no larger share of inliers, or with only one, counts as rejected."""
_LEAST_SUSPICIOUS_FREQUENCY = 10
"""A mean weight. If such weights do not count rows, the errors are over three times too small."""


def warn_of_large_frequencies(rows: RegressionRows) -> None:
    """Whole weights were taken for frequencies, but large ones are as often populations or a survey's weights."""
    weights = rows.design.weights
    mean_weight = rows.n / rows.count
    if weights.kind == "frequency" and mean_weight >= _LEAST_SUSPICIOUS_FREQUENCY:
        rows.control.warn(
            f"the weights in {weights.column!r} are whole, so they are read as frequencies, and {rows.count:,} rows "
            f"count as {rows.n:,.0f} observations. If they are populations, sizes or survey weights, that makes the "
            f"errors wrong, and as a rule far too small: give {option('weight_kind', 'relative')}. If they do "
            f"count observations, {option('weight_kind', 'frequency')} ends this warning"
        )


def tied_responses(rows: RegressionRows) -> Commonest | None:
    """The value that many of the responses share, if there is one."""
    sample = rows.sample
    step = 1 + sample.n // _MOST_ROWS_FOR_TIES
    if np.diff(np.sort(sample.y[::step])).all() and sample.w.max() < _FEWEST_TIED_ROWS:
        return None
    tied = commonest(sample.y[::step], sample.w[::step])
    observations = rows.design.weights.observations(tied.share * rows.n, tied.rows)
    return tied if tied.share >= _LEAST_TIED_SHARE and observations >= _FEWEST_TIED_ROWS else None


def tell_of_tied_responses(rows: RegressionRows, tied: Commonest) -> None:
    """A robust fit takes a heap of equal responses for rows that fit very well."""
    rows.control.tell(
        f"many responses are tied: {rows.design.target!r} is {tied.value:.15g} in {tied.share:.0%} of the rows. "
        "A robust fit leans towards them; if that is a floor or a ceiling, consider a model of censored data"
    )


def warn_of_a_flat_fit(
    rows: RegressionRows, tied: Commonest, beta: Array, mm: Influence, name: str, use: str | None
) -> None:
    """Warn if the fit of this name predicts about one value, near the tied one, while the MM estimate does not."""
    sample = rows.sample.thinned(_MOST_ROWS_FOR_TIES)

    def deciles(coefficients: Array) -> list[float]:
        predictions = predict(sample.xt, coefficients)
        return [order_statistic(predictions, sample.w, share * sample.total) for share in (0.1, 0.5, 0.9)]

    low, median, high = deciles(beta)
    spread_of_mm = np.ptp(deciles(mm.beta))
    is_flat = spread_of_mm > _LEAST_SPREAD_OF_MM * mm.noise and high - low < _MOST_FLAT_SPREAD * spread_of_mm
    if not is_flat or abs(median - tied.value) > _MOST_DISTANCE_FROM_TIES * mm.noise:
        return
    remedy = (
        "the model uses the MM estimate" if use == "mm" else f"to predict and flag by that, give {option('use', 'mm')}"
    )
    rows.control.warn(
        f"the {name} fit is flat on the tied responses: it predicts about {median:.3g} for most rows, and so says "
        f"little of the features. The MM estimate is not flat; {remedy}"
    )


def warn_of_breakdown(rows: RegressionRows, q: float, beta: Array, efficient: Influence) -> None:
    """Warn if the fit must cover more rows than are clean, and has been carried away by taking outliers in."""
    sample = rows.sample
    if not default_q(rows.n, sample.p) < q < rows.n:
        return
    clean = efficient.finds_clean(sample)
    w = sample.w[clean]
    clean_share = w.sum() / sample.total
    if not 0 < clean_share < q / rows.n:
        return
    apart = np.abs((beta - efficient.beta) @ sample.xt[:, clean])
    if order_statistic(apart, w, w.sum() / 2) > _BROKEN_FROM * efficient.noise:
        rows.control.warn(
            f"the fit at this q has broken down: it must cover {q / rows.n:.0%} of the rows, but only "
            f"{clean_share:.0%} are clean. Lower q, or use the MM estimate, which does not depend on it"
        )


def warn_of_exact_fit(rows: RegressionRows, on_the_plane: float, takes_q: bool) -> None:
    """Warn that this weight of rows lies on the fit, and say how the others can be made to count."""
    inliers = rows.user_weight(on_the_plane)
    n = rows.user_weight(rows.n)
    message = f"exact fit: {inliers} of {n} rows lie on one plane, so the scale is 0"
    if inliers < n and takes_q:
        message += f"; to let the other rows count, choose q above {inliers}"
    elif inliers < n:
        message += f"; to let the other rows count, use {option('estimator', 'ls')}"
    rows.control.warn(message)


def warn_of_rejected_levels(rows: RegressionRows, outliers: Outliers, rejects_rows: bool) -> None:
    """A level whose rows are mostly outliers has a coefficient that rests on a minority of them.

    A fit that rejects no row is warned of only if the level's rows are nearly all outliers.
    """
    for name, level, kept, total in _counts_by_level(rows, outliers):
        are_few = kept <= max(1, _FEWEST_INLIERS_SHARE * total)
        if kept >= total / 2 or not (are_few or rejects_rows):
            continue
        how_many = f"only {kept:.0f} of the {total:.0f} rows with {name!r} = {level!r} are inliers"
        if rows.design.weights.are_relative:
            how_many = f"only {kept / total:.0%} of the weight of the rows with {name!r} = {level!r} is of inliers"
        worth = "means little" if are_few else "describes a minority of its rows"
        rows.control.warn(f"{how_many}, so that level's coefficient {worth}; fit it separately")


def tell_of_noisy_levels(rows: RegressionRows, factors: dict[str, float]) -> None:
    """Say which of a panel's years, or other outer levels, got their own scale."""
    if factors:
        named = [f"{name!r} ({factor:.3g} times as wide)" for name, factor in factors.items()]
        rows.control.tell(
            "some absorbed levels are far noisier than the rest, so they got their own scale: "
            + shortened(named, _MOST_TERMS_NAMED, "; ")
        )


def warn_of_sparse_terms(rows: RegressionRows, terms: list[SparseTerm]) -> None:
    """Say which levels of a panel got their own scale, and warn of a term that has lost many of its levels."""
    widened = [
        f"{term.name!r} ({counted(term.levels, 'level')}, {term.scale_factor:.3g} times as wide)"
        for term in terms
        if term.scale_factor > 1
    ]
    if widened:
        named = shortened(widened, _MOST_TERMS_NAMED, "; ")
        rows.control.tell(
            f"the levels of {terms[0].inner_factor!r} in which some terms change are noisier than the rest, as when "
            f"an effect differs between them, so they got their own scale: {named}"
        )
    rejected = [f"{term.name!r} ({term.kept} of {term.levels})" for term in terms if _has_lost_many(term)]
    if rejected:
        rows.control.warn(
            f"only some of the levels of {terms[0].inner_factor!r} that decide a term were kept, and its coefficient "
            f"and error describe those alone: {shortened(rejected, _MOST_TERMS_NAMED, '; ')}; if the others are sound, "
            f"as where some respond and some do not, {option('estimator', 'ls')} gives the mean effect"
        )


def _has_lost_many(term: SparseTerm) -> bool:
    lost = term.levels - term.kept
    return lost > term.levels / 2 or lost >= max(_FEWEST_LOST_LEVELS, _LEAST_LOST_SHARE * term.levels)


def _counts_by_level(rows: RegressionRows, outliers: Outliers) -> Iterator[tuple[str, str, float, float]]:
    """Each level of a category or value of a 0/1 feature, with the weight of its inliers and of all its rows."""
    counts = outliers.by_indicator
    if not len(counts.places):
        return
    design = rows.design
    counted_at = {place: k for k, place in enumerate(counts.places.tolist())}
    for term, _ in design.parts:
        places = list(design.places(term).values())
        is_counted = (
            bool(places) and set(places) <= counted_at.keys() and (len(places) == 1 or term.label in design.levels)
        )
        # Where a level is aliased, another term stands for it, and is looked at in its turn.
        if not is_counted or len(places) < len(term.names):
            continue
        levels = design.levels.get(term.label, ("0", "1"))
        kept = [counts.inliers[counted_at[place]] for place in places]
        total = [counts.total[counted_at[place]] for place in places]
        if len(places) < len(levels):
            # The reference level has the rows that are left.
            kept.insert(0, outliers.inliers - sum(kept))
            total.insert(0, rows.n - sum(total))
        for level in zip(levels, kept, total, strict=True):
            yield term.label, *level
