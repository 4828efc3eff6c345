"""The record of several quantiles that were fitted together. Its fields are the keys of their file."""

import json
from dataclasses import asdict, dataclass

from lqs_scale.model.formats import FORMAT_VERSION
from lqs_scale.model.inference import KindOfErrors
from lqs_scale.model.record import FitRecord

MOST_JOINT_COEFFICIENTS = 1200
"""Quantiles times coefficients. The square of this is what the file can hold."""


@dataclass(frozen=True, kw_only=True)
class JointErrors:
    """The covariance of all coefficients at all quantiles, one quantile after the other."""

    errors: KindOfErrors
    draws: int | None
    degrees_of_freedom: int | float
    covariance: list[list[float]]
    """It has 0 for a coefficient that is aliased or has no error."""


@dataclass(frozen=True, kw_only=True)
class QuantileRecord:
    """Several quantiles as plain data. `lqs_scale.QuantileFits` adds the methods."""

    format_version: int = FORMAT_VERSION
    least_squares: dict[str, float] | None
    """The coefficients of least squares on the same rows, under the names of `tidy`."""
    joint: JointErrors | None
    why_no_joint: str | None
    fits: list[FitRecord]
    """In rising order of τ."""

    @property
    def taus(self) -> list[float]:
        """The quantiles, in rising order."""
        return [fit.tau or 0.0 for fit in self.fits]

    @property
    def stopped(self) -> str | None:
        """Why the work was cut short, if it was."""
        return next((fit.stopped for fit in self.fits if fit.stopped), None)

    @property
    def warnings(self) -> list[str]:
        """The warnings and notes of all fits."""
        return list(dict.fromkeys(text for fit in self.fits for text in fit.warnings))

    def to_json(self) -> str:
        """The text of the model file.

        Examples
        --------
        >>> import lqs_scale
        >>> data = {"x": range(40), "y": [k + k * 7 % 11 for k in range(40)]}
        >>> '"tau": 0.7' in lqs_scale.fit(data, estimator="quantile", tau=[0.3, 0.7]).to_json()
        True
        """
        return json.dumps(asdict(self), indent=2, allow_nan=False) + "\n"


Record = FitRecord | QuantileRecord


def fits_in(record: Record) -> list[FitRecord]:
    """The fit of each quantile, or else the one fit."""
    return record.fits if isinstance(record, QuantileRecord) else [record]


def first_fit(record: Record) -> FitRecord:
    """The record itself, or its lowest quantile. All quantiles have the same terms and rows."""
    return record if isinstance(record, FitRecord) else record.fits[0]


def suffix_of(tau: float) -> str:
    """What ends the name of a quantile's column: `_q10` for 0.1 and `_q97_5` for 0.975. Some databases bar a dot."""
    percent = f"{100 * tau:.10f}".rstrip("0").rstrip(".")
    return f"_q{percent.replace('.', '_')}"
