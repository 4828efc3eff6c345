"""The record of a fit. Its fields are the keys of the model file (docs/model-file.md)."""

import json
from dataclasses import asdict, dataclass, field, fields
from typing import Any, Literal

import numpy as np

from lqs_scale.core.errors import InputError, option, unknown
from lqs_scale.core.options import FITS
from lqs_scale.core.problem import Array
from lqs_scale.model.absorbed import Absorbed
from lqs_scale.model.formats import FORMAT_VERSION, in_format
from lqs_scale.model.formula import Formula
from lqs_scale.model.inference import MM, Errors, Inference, Refit
from lqs_scale.model.lineage import Lineage
from lqs_scale.model.own_scales import NoisyLevel
from lqs_scale.model.terms import Design, table_names
from lqs_scale.model.weights import WeightKind, Weights

Scope = Literal["global", "box"]


@dataclass(frozen=True, kw_only=True)
class Candidate:
    """One attempt. Both objectives are measured on all rows; a failed attempt has only `error`."""

    source: str
    formulation: str | None = None
    clusters: int | None = None
    solver: str | None = None
    raw_objective: float | None = None
    objective: float | None = None
    seconds: float = 0.0
    error: str | None = None
    upper_bound: float | None = None
    lower_bound: float | None = None
    """The solver's bounds, on the model that it was given."""
    seconds_to_best: float | None = None
    nodes: int | None = None


@dataclass(frozen=True, kw_only=True)
class Aggregation:
    """What may have been lost by fitting the clusters' representatives instead of the rows."""

    clusters: int
    heaviest: float
    total_weight: float
    D: float
    two_d: float
    """The paper's figure. It is not a bound."""
    corrected_bound: float
    """Limits how far the objective is above that of any coefficients within the solver's box."""


@dataclass(frozen=True, kw_only=True)
class Agreement:
    """How many independent starts the search made, and how many of them ended within 0.2% of its best."""

    starts: int
    agreed: int


@dataclass(frozen=True, kw_only=True)
class Alias:
    """In every fitted row, `term` was constant + Σ factor·other term. A row in which it is not has no prediction."""

    term: str
    constant: float
    factors: dict[str, float]
    tolerance: float


@dataclass(frozen=True, kw_only=True)
class Advice:
    """How the rows that miss the fit lie, where that points at the model rather than at the rows."""

    cause: Literal["curve", "spread", "level", "span", "second population", "serial"]
    column: str | None
    text: str
    formula: str | None
    """The one to try next."""
    options: dict[str, Any] | None = None
    """The other keywords of this fit, which the next step needs too."""


@dataclass(frozen=True, kw_only=True)
class FitRecord:
    """A fit as plain data. `lqs_scale.FitResult` adds the methods that need rows, files or a layout."""

    format_version: int = FORMAT_VERSION
    target: str
    features: list[str]
    levels: dict[str, list[str]]
    weights: str | None
    n: int | float
    rows_dropped: int
    q: int | float
    estimator: str
    constraints: list[str]
    intercept: float | None
    coefficients: dict[str, float]
    objective: float
    lower_bound: float
    bound_scope: Scope
    status: Literal["optimal", "feasible"]
    stopped: Literal["time limit", "interrupt"] | None
    method: str
    seed: int
    passes: int
    aggregation: Aggregation | None
    candidates: list[Candidate]
    winner: int
    inference: Inference
    warnings: list[str]
    aliased: list[str] = field(default_factory=list)
    skipped_columns: dict[str, str] = field(default_factory=dict)
    weight_kind: WeightKind | None = None
    rows_used: int | None = None
    formula: Formula | None = None
    dates: list[str] = field(default_factory=list)
    undefined: dict[str, int] = field(default_factory=dict)
    advice: Advice | None = None
    agreement: Agreement | None = None
    missing: dict[str, list[float | str]] = field(default_factory=dict)
    dependences: list[Alias] = field(default_factory=list)
    typed_levels: list[str] = field(default_factory=list)
    column_kinds: dict[str, Literal["boolean", "duration", "float32", "float16"]] = field(default_factory=dict)
    """The columns that SQL must read in a way of their own."""
    absorbed: Absorbed | None = None
    tau: float | None = None
    """The quantile of the response that the fit describes, if it was asked for one."""
    use: Literal["lqs", "refit", "mm"] | None = None
    """The fit that the model applies to rows unless a call names another; see `fit_to_apply`."""
    lineage: Lineage | None = field(default=None, compare=False)
    """None in a model of an earlier format, and in a group's, whose file has it."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An older pickle lacks the later fields, and those that hold a list or a dict have no class default."""
        empty = {one.name: one.default_factory() for one in fields(self) if callable(one.default_factory)}
        vars(self).update(empty | state)

    @property
    def design(self) -> Design:
        """How a table's columns become this model's, with no term left out."""
        unit = self.n / (self.rows_used or 1) if self.weight_kind == "relative" else 1.0
        return Design(
            self.target,
            tuple(self.features),
            self.intercept is not None,
            {name: tuple(values) for name, values in self.levels.items()},
            Weights(self.weights, self.weight_kind, unit),
            dates=tuple(self.dates),
            formula=self.formula,
            missing={name: tuple(values) for name, values in self.missing.items()},
            typed_levels=tuple(self.typed_levels),
            absorbed=tuple(tuple(factor.columns) for factor in self.absorbed.factors) if self.absorbed else (),
        )

    @property
    def term_names(self) -> list[str]:
        """The terms as tables name them: `intercept` first, and a column of that name in backticks."""
        return table_names(self.coefficients, self.intercept is not None)

    @property
    def quoted(self) -> Errors | None:
        """The estimate that has errors: the MM estimate beside a trimmed fit, and else the estimator's own."""
        return self.inference.mm or self.inference.own

    @property
    def gap(self) -> float:
        """The share of the objective that other coefficients, within `bound_scope`, might still save.

        Examples
        --------
        >>> import lqs_scale
        >>> data = {"x": [1, 2, 3, 4, 5, 6, 7, 8], "y": [2.1, 3.9, 6.2, 7.8, 10.1, 11.9, 14.2, 50]}
        >>> lqs_scale.fit(data).gap
        0.0
        """
        if self.status == "optimal" or self.objective == 0:
            return 0.0
        return (self.objective - self.lower_bound) / abs(self.objective)

    def beta(self, use: str = "lqs") -> Array:
        """All coefficients, the intercept first.

        Parameters
        ----------
        use : {"lqs", "refit", "mm"}
            The estimator's own fit, least squares on its inliers, or the MM estimate.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> import lqs_scale
        >>> data = {"x": [1, 2, 3, 4, 5, 6, 7, 8], "y": [2.1, 3.9, 6.2, 7.8, 10.1, 11.9, 14.2, 50]}
        >>> lqs_scale.fit(data).beta().shape
        (2,)
        """
        if use not in FITS:
            raise unknown("fit", use, FITS)
        if use == "mm":
            return as_vector(self.require_mm(), self.design)
        if use == "lqs":
            return as_vector(self, self.design)
        if self.inference.refit is None:
            kind = "a panel" if self.absorbed else "a quantile"
            raise InputError(f"the fit of {kind} has no refit on inliers; drop {option('use')}")
        return as_vector(self.inference.refit, self.design)

    def outlier_threshold(self, cutoff: float | None = None, use: str = "lqs") -> float:
        """A row is an outlier if its absolute residual from the robust fit exceeds this.

        In a level that has a scale of its own, the threshold is wider by that level's factor.

        Parameters
        ----------
        cutoff : float, optional
            In scales. The default is the model's.
        use : {"lqs", "refit", "mm"}
            With "mm", the threshold is for residuals from the MM estimate.

        Returns
        -------
        float
            Infinity for a quantile, which flags no row.

        Examples
        --------
        >>> import lqs_scale
        >>> data = {"x": [1, 2, 3, 4, 5, 6, 7, 8], "y": [2.1, 3.9, 6.2, 7.8, 10.1, 11.9, 14.2, 50]}
        >>> lqs_scale.fit(data).outlier_threshold() < 2
        True
        """
        cutoff = self.inference.cutoff if cutoff is None else cutoff
        if not np.all((cutoff > 0) & (cutoff < np.inf)):
            raise InputError(f"{option('cutoff')} must be a positive number, not {cutoff!r}")
        if self.tau is not None:
            return np.inf
        threshold = np.maximum(cutoff * outlier_scale(self, use), self.inference.rounding)
        return threshold if np.ndim(threshold) else float(threshold)

    def require_mm(self) -> MM:
        """`inference.mm`, or an error that says why there is none.

        Examples
        --------
        >>> import lqs_scale
        >>> data = {"x": [1, 2, 3, 4, 5, 6, 7, 8], "y": [2.1, 3.9, 6.2, 7.8, 10.1, 11.9, 14.2, 50]}
        >>> lqs_scale.fit(data).require_mm().errors
        'sandwich'
        """
        if self.inference.mm is not None:
            return self.inference.mm
        if self.format_version < 2:
            raise InputError("this model is of format 1, which has no MM estimate; refit it to get one")
        raise InputError(f"this model has no MM estimate, because {self._why_no_estimate()}; use its own fit")

    def require_errors(self) -> Errors:
        """`quoted`, or an error that says why the model has no standard errors.

        Examples
        --------
        >>> import lqs_scale
        >>> data = {"x": [1, 2, 3, 4, 5, 6, 7, 8], "y": [2.1, 3.9, 6.2, 7.8, 10.1, 11.9, 14.2, 50]}
        >>> lqs_scale.fit(data, estimator="ls").require_errors().degrees_of_freedom
        6
        """
        if self.quoted is not None:
            return self.quoted
        # Before format 3, only a fit that trims rows had errors.
        if self.format_version < 2 or (self.format_version < 3 and self.q >= self.n):
            raise InputError(f"this model is of format {self.format_version}, and has no errors; refit it")
        missing = "no MM estimate and no errors" if self.q < self.n or self.constraints else "no errors"
        raise InputError(
            f"this model has {missing}, because {self._why_no_estimate()}; "
            "use its coefficients alone, without an interval"
        )

    def _why_no_estimate(self) -> str:
        if self.constraints:
            return "it has side constraints"
        if self.tau is not None and not self.inference.exact_fit:
            return "it is the fit of a quantile" if self.quoted else "it was solved as one linear program"
        if self.q >= self.n and not self.inference.exact_fit:
            return f"{self.estimator} trims nothing here"
        return "half its rows lie on one plane"

    def to_dict(self) -> dict[str, Any]:
        """The content of the model file. A model of an earlier format keeps that format.

        Examples
        --------
        >>> import lqs_scale
        >>> data = {"x": [1, 2, 3, 4, 5, 6, 7, 8], "y": [2.1, 3.9, 6.2, 7.8, 10.1, 11.9, 14.2, 50]}
        >>> lqs_scale.fit(data).to_dict()["target"]
        'y'
        """
        return in_format(asdict(self), self.format_version)

    def to_json(self) -> str:
        """The text of the model file.

        Examples
        --------
        >>> import lqs_scale
        >>> data = {"x": [1, 2, 3, 4, 5, 6, 7, 8], "y": [2.1, 3.9, 6.2, 7.8, 10.1, 11.9, 14.2, 50]}
        >>> '"target": "y"' in lqs_scale.fit(data).to_json()
        True
        """
        return json.dumps(self.to_dict(), indent=2, allow_nan=False) + "\n"


def fit_to_apply(record: FitRecord, use: str | None = None, prefers_mm: bool = False) -> str:
    """The fit that predicts and flags rows: the one that the call names, or else the one that the model keeps.

    With neither it is the estimator's own fit. Intervals and `augment` set `prefers_mm`, and then get the MM estimate
    if there is one.
    """
    return use or record.use or ("mm" if prefers_mm and record.inference.mm else "lqs")


def outlier_scale(record: FitRecord, use: str) -> float:
    """The scale that the cutoff multiplies to give this fit's outlier threshold."""
    if use == "mm":
        return record.require_mm().noise
    return record.inference.scale * record.inference.threshold_factor


def noisy_levels(record: FitRecord, use: str = "mm") -> list[NoisyLevel]:
    """The levels that this fit flags by a scale of their own. Only the MM estimate has any."""
    mm = record.inference.mm
    if mm is None or not mm.own_scales:
        return []
    return mm.own_scales if use == "mm" or record.coefficients == mm.coefficients else []


def counted_outliers(record: FitRecord) -> tuple[str, int | float]:
    """The fit that flags rows by default, and the weight of the fitted rows that it flags."""
    inference = record.inference
    if fit_to_apply(record) == "mm" and inference.mm_inliers is not None:
        return "mm", record.n - inference.mm_inliers
    return "lqs", record.n - inference.inliers


def as_vector(fit: FitRecord | Refit | Errors, design: Design) -> Array:
    """A fit's intercept and coefficients, in the order of the design's terms."""
    slopes = [fit.coefficients[name] for name in design.slopes]
    return np.array([fit.intercept, *slopes] if design.intercept else slopes)
