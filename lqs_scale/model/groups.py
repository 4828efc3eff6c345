"""What a groups file holds (docs/groups.md): a row for each group, and a header."""

from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

from pydantic_core import to_json

from lqs_scale.model.result import FORMAT_VERSION, FitResult

FAILED, NOT_REACHED = "failed", "not reached"
PREFIXES = ("coef_", "mm_", "se_")


@dataclass(frozen=True, kw_only=True)
class Header:
    format_version: int = FORMAT_VERSION
    by: list[str]
    """The keys' names in the data."""
    key_columns: list[str]
    """Their names in the file, which differ only where one of its own columns has the name."""
    formula: str
    estimator: str
    method: str
    stopped: Literal["time limit", "interrupt"] | None
    notes: list[str]
    """What was guessed, left out or warned of in the table as a whole."""


class Outcome(NamedTuple):
    """One row, without its key. All fields but the last are columns."""

    n: float
    objective: float | None
    status: str
    scale: float | None
    outliers: float | None
    error: str | None
    warnings: str | None
    model_json: str | None
    terms: dict[str, Any]
    """For each term its coefficient, its MM estimate and the error of that."""

    @staticmethod
    def without_fit(rows: int, status: str, error: str) -> "Outcome":
        return Outcome(rows, None, status, None, None, error, None, None, {})

    @staticmethod
    def of(result: FitResult) -> "Outcome":
        inference, mm, names = result.inference, result.inference.mm, list(result.coefficients)
        if result.intercept is not None:
            names = ["intercept", *(f"`{name}`" if name == "intercept" else name for name in names)]
        own, efficient = (
            [fit.intercept] * (fit.intercept is not None) + [*fit.coefficients.values()] if fit else [None] * len(names)
            for fit in (result, mm)
        )
        values = zip(own, efficient, mm.standard_errors if mm else efficient, strict=True)
        # Without its timings, a fit is the same in every run.
        timeless = replace(
            result, candidates=[replace(c, seconds=0.0, seconds_to_best=None) for c in result.candidates]
        )
        text = to_json(timeless, inf_nan_mode="constants").decode()
        if "NaN" in text or "Infinity" in text:
            text = timeless.to_json()  # It fails unless those are only names.
        return Outcome(
            result.n,
            result.objective,
            result.status,
            inference.scale,
            result.n - inference.inliers,
            None,
            "\n".join(result.warnings) or None,
            text,
            dict(zip(names, values, strict=True)),
        )
