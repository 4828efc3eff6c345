"""Which rows a fit calls outliers. A rule says how the threshold is found, and counts the rows within it."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from lqs_scale.core.problem import Array
from lqs_scale.inference.influence import Influence
from lqs_scale.inference.refit import refit
from lqs_scale.inference.residual_sums import ResidualSums
from lqs_scale.inference.scales import Scales
from lqs_scale.model.inference import Refit
from lqs_scale.numerics.rounding import is_exact, rounding_level
from lqs_scale.passes.rows import Rows

_WIDEN_BELOW_ROWS = 200
"""Per coefficient. With more, the threshold's factor would be within a few per cent of 1, and is left at 1."""


class IndicatorCounts(NamedTuple):
    """For each of some 0/1 terms, the weight of the rows in which it is 1."""

    places: Array
    inliers: Array
    total: Array


NO_INDICATORS = IndicatorCounts(np.zeros(0, int), np.zeros(0), np.zeros(0))


@dataclass(frozen=True, kw_only=True)
class Outliers:
    """The threshold of a fit's residuals, and what lies within it."""

    scales: Scales
    rounding: float
    """Residuals up to this size are 0 as far as float64 can tell."""
    exact_fit: bool
    inliers: float
    """Their working weight."""
    by_indicator: IndicatorCounts = NO_INDICATORS
    threshold_factor: float = 1.0
    refit: Refit | None = None

    def counted(self, influence: Influence | None) -> "Outliers":
        """Outliers that are known already serve as their own rule."""
        return self


class OutlierRule(Protocol):
    """The means to find one fit's `Outliers`. It is asked last, so that its jobs share the errors' passes."""

    @property
    def exact_fit(self) -> bool:
        """Whether so many rows lie on the fit that the scale is 0."""

    def counted(self, influence: Influence | None) -> Outliers:
        """The outliers, given the fit that has errors if there is one."""


@dataclass(frozen=True)
class BeyondCutoff:
    """A row is an outlier if its residual is over `cutoff` scales. The inliers get a refit."""

    rows: Rows
    q: float
    beta: Array
    cutoff: float
    residuals: ResidualSums
    """These have begun with β."""
    exact_fit: bool

    def counted(self, influence: Influence | None) -> Outliers:
        """The scales, the inliers and their refit."""
        scales = self.residuals.scales()
        rounding = self.residuals.rounding()
        level_scales = influence.level_scales_at(self.beta) if influence else None
        job, moments = self.residuals.inliers(max(self.cutoff * scales.final, rounding), level_scales)
        refitted = refit(job, moments, self.rows.design)
        factor = 1.0 if influence is None or self.exact_fit else self._threshold_factor(scales.final, influence)
        if factor > 1:
            job, moments = self.residuals.inliers(max(self.cutoff * (scales.final * factor), rounding))
        return Outliers(
            scales=scales,
            rounding=rounding,
            exact_fit=self.exact_fit,
            inliers=moments.kept,
            by_indicator=IndicatorCounts(job.indicators, moments.inliers_by_indicator, moments.total_by_indicator),
            threshold_factor=factor,
            refit=refitted,
        )

    def _threshold_factor(self, scale: float, efficient: Influence) -> float:
        """How much wider than `scale` the residuals of β spread, over the rows that the efficient fit finds clean."""
        if not threshold_needs_widening(self.rows, self.q) or np.array_equal(efficient.beta, self.beta):
            return 1.0
        sample = self.rows.sample
        clean = efficient.finds_clean(sample)
        u = sample.residuals(self.beta)[clean] / scale
        w = sample.w[clean]
        return max(1.0, float(np.sqrt(w @ u**2 / max(w.sum() - sample.p, 1))))


@dataclass(frozen=True)
class NoOutliers:
    """No row is an outlier, as none is in the fit of a quantile."""

    rows: Rows
    beta: Array
    mean_loss: float
    exact_fit = False

    def counted(self, influence: Influence | None) -> Outliers:
        """All rows are inliers. The scale is the noise of the fit, if that has errors."""
        problem = self.rows.sample_at_rank(self.rows.n)
        scale = influence.noise if influence else 0.0
        return Outliers(
            scales=Scales(scale, scale),
            rounding=rounding_level(problem, self.beta),
            exact_fit=influence is None and bool(is_exact(problem, self.beta, self.mean_loss)),
            inliers=self.rows.n,
        )


def threshold_needs_widening(rows: Rows, q: float) -> bool:
    """With few rows per coefficient, a trimmed fit hugs its own half, and the other clean rows lie much farther off."""
    return q < rows.n and min(rows.n, rows.count) < _WIDEN_BELOW_ROWS * rows.design.p
