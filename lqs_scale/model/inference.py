"""The part of a record that the inference fills: the scales, the refit, the errors and the tests."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from lqs_scale.model.own_scales import NoisyLevel

KindOfErrors = Literal["sandwich", "clustered", "serial", "bootstrap"]


@dataclass(frozen=True, kw_only=True)
class Refit:
    """Least squares on the inliers. The errors ignore that the inliers were chosen from the same data."""

    intercept: float | None
    coefficients: dict[str, float]
    approximate_standard_errors: list[float | None]
    approximate_95_intervals: list[tuple[float, float] | None]
    """Both lists follow the order of β: the intercept, if any, and then the coefficients."""


@dataclass(frozen=True, kw_only=True)
class WaldTest:
    """A joint test of `terms` linear equations. If it is withheld, `p_value` is None and `reason` says why."""

    f: float | None
    """Wald's statistic over `terms`."""
    terms: int
    p_value: float | None
    degrees_of_freedom: float | None = None
    """The degrees of freedom of the denominator of the F distribution behind `p_value`."""
    effective_freedom: float | None = None
    """The degrees of freedom of the estimated covariance of the equations."""
    coefficients: list[str] | None = None
    """The coefficients that the equations involve."""
    reason: str | None = None


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """Whether the slopes differ from those of least squares by more than chance explains."""

    chi_squared: float | None
    terms: int
    p_value: float | None
    reason: str | None = None
    """Why the test is withheld."""


@dataclass(frozen=True, kw_only=True)
class SerialErrors:
    """The time along which errors may be correlated, its number of distinct values, and over how many of those."""

    column: str
    periods: int
    lags: int


@dataclass(frozen=True, kw_only=True)
class Errors:
    """An estimate and its errors. Lists follow the order of β, with None for an aliased or undetermined term."""

    intercept: float | None
    coefficients: dict[str, float]
    scale: float
    """The one that the residuals are divided by before the loss sees them."""
    noise: float
    """The standard deviation of a clean row, for flags and prediction intervals."""
    efficiency: float
    r_squared: float | None
    """Of a panel, the within R². A quantile has none."""
    degrees_of_freedom: int | float
    errors: KindOfErrors
    cluster_column: str | None
    clusters: int | None
    small_sample: bool
    converged: bool
    standard_errors: list[float | None]
    t_statistics: list[float | None]
    p_values: list[float | None]
    intervals_95: list[tuple[float, float] | None]
    covariance: list[list[float | None]]
    wald_tests: dict[str, WaldTest]
    cluster_counts: dict[str, int] | None = None
    """For each cluster column, its number of values. `clusters` is the least of them."""
    effective_freedom: list[float | None] | None = None
    """The degrees of freedom of each term's estimated variance. They are few if few rows or clusters decide it."""
    withheld: dict[str, str] | None = None
    """For each term that is not aliased but has no error, the reason."""
    against_least_squares: Comparison | None = None
    covariance_root: list[list[float]] | None = None
    """R, with RRᵀ the covariance. It is kept where features lie so far from 0 that the covariance has lost digits."""
    serial: SerialErrors | None = None
    draws: int | None = None
    """The number of replicates behind a bootstrap's errors. They are drawn by cluster if there are `clusters`."""

    def freedom_of(self, places: Iterable[int]) -> float:
        """The degrees of freedom of Student's t, for a combination of the terms at these places."""
        if self.effective_freedom is None or not (self.errors != "sandwich" and self.small_sample):
            return self.degrees_of_freedom
        return min(
            (self.effective_freedom[j] or self.degrees_of_freedom for j in places), default=self.degrees_of_freedom
        )


@dataclass(frozen=True, kw_only=True)
class MM(Errors):
    """The MM estimate and its errors. Its `scale` is `s_scale`, unless the guard acted."""

    s_scale: float
    guarded: bool
    unguarded: dict[str, float] | None = None
    """If the guard acted, the coefficients that it set aside, under the names of `tidy`."""
    own_scales: list[NoisyLevel] | None = None
    """The levels to which the guard gave a scale of their own. `scale` and `noise` are then those of the others."""


@dataclass(frozen=True, kw_only=True)
class Inference:
    """The scale of the residuals, the outliers, the refit and the errors."""

    initial_scale: float
    scale: float
    cutoff: float
    rounding: float
    """Residuals up to this size are zero as far as float64 can tell."""
    exact_fit: bool
    inliers: int | float
    refit: Refit | None
    """None for a panel and for a quantile."""
    threshold_factor: float = 1.0
    """Widens the outlier threshold where few rows per coefficient make `scale` too small."""
    mm: MM | None = None
    own: Errors | None = None
    """The errors of the estimator's own coefficients, where it has some and is not the MM estimate."""
    mm_inliers: int | float | None = None
    """The inliers of the MM estimate. They are counted if the model uses that estimate, and it is not its own fit."""
