"""What a groups file holds (docs/groups.md): a row for each group, and a header."""

import json
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal, NamedTuple

from pydantic_core import to_json

from lqs_scale.model.formats import FORMAT_VERSION
from lqs_scale.model.inference import Errors
from lqs_scale.model.lineage import Lineage
from lqs_scale.model.quantiles import QuantileRecord, Record, suffix_of
from lqs_scale.model.record import FitRecord, counted_outliers, outlier_scale

FAILED = "failed"
NOT_REACHED = "not reached"
PREFIXES = ("coef_", "mm_", "se_")


@dataclass(frozen=True, kw_only=True)
class Header:
    """What all the groups of a file have in common."""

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
    lineage: Lineage | None = None
    taus: list[float] | None = None
    """The quantiles, if each group has several."""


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
    """For each term its coefficient, its MM estimate, and the error of the quoted estimate."""

    @staticmethod
    def without_fit(rows: int, status: str, error: str) -> "Outcome":
        """The row of a group that failed or was not reached."""
        return Outcome(rows, None, status, None, None, error, None, None, {})

    @staticmethod
    def of(record: Record) -> "Outcome":
        """The row of a group that has this fit. Its scale and outliers are those of the fit that flags its rows."""
        if isinstance(record, QuantileRecord):
            return _of_quantiles(record)
        flagging_fit, outliers = counted_outliers(record)
        return Outcome(
            n=record.n,
            objective=record.objective,
            status=record.status,
            scale=outlier_scale(record, "mm") if flagging_fit == "mm" else record.inference.scale,
            outliers=outliers,
            error=None,
            warnings="\n".join(record.warnings) or None,
            model_json=_compact_json(record),
            terms=_term_columns(record),
        )


def _of_quantiles(record: QuantileRecord) -> Outcome:
    """The objective is the sum of all quantiles'. In the JSON each fit has a line, so that none need be parsed."""
    opening = json.dumps(asdict(replace(record, fits=[])), separators=(",", ":"), allow_nan=False).removesuffix("]}")
    columns = {suffix_of(tau): _term_columns(fit) for tau, fit in zip(record.taus, record.fits, strict=True)}
    return Outcome(
        n=record.fits[0].n,
        objective=sum(fit.objective for fit in record.fits),
        status="optimal" if all(fit.status == "optimal" for fit in record.fits) else "feasible",
        scale=None,
        outliers=0,
        error=None,
        warnings="\n".join(record.warnings) or None,
        model_json="\n".join([opening, "\n,\n".join(map(_compact_json, record.fits)), "]}"]),
        terms={name + suffix: own[name] for name in record.fits[0].term_names for suffix, own in columns.items()},
    )


def line_of_quantile(place: int) -> int:
    """The line, from 0, on which a group's `model_json` has the fit of the quantile at this place."""
    return 1 + 2 * place


def _term_columns(record: FitRecord) -> dict[str, Any]:
    names = record.term_names
    missing = [None] * len(names)
    mm = record.inference.mm
    columns = (
        _coefficients(record),
        _coefficients(mm) if mm else missing,
        record.quoted.standard_errors if record.quoted else missing,
    )
    return dict(zip(names, zip(*columns, strict=True), strict=True))


def _coefficients(fit: FitRecord | Errors) -> list[float]:
    slopes = list(fit.coefficients.values())
    return slopes if fit.intercept is None else [fit.intercept, *slopes]


def _compact_json(record: FitRecord) -> str:
    """The model file without its timings, so that a fit is the same in every run.

    `to_json` would take as long as a small fit does.
    """
    candidates = [replace(candidate, seconds=0.0, seconds_to_best=None) for candidate in record.candidates]
    timeless = replace(record, candidates=candidates)
    text = to_json(timeless, inf_nan_mode="constants").decode()
    if "NaN" in text or "Infinity" in text:
        return timeless.to_json()  # It fails unless those are only names.
    return text
