"""The outcome of a fit. Its fields are the keys of the model file (docs/model-file.md)."""

import json
from dataclasses import asdict, dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import numpy as np

from lqs_scale.core.errors import InputError, option, unknown
from lqs_scale.core.files import replacing
from lqs_scale.core.problem import Array
from lqs_scale.model.formula import Formula
from lqs_scale.model.terms import Design

FORMAT_VERSION = 2

FITS = ("lqs", "refit", "mm")

Scope = Literal["global", "box"]


def tidy(count: float) -> int | float:
    """A weight as the result holds it: a whole one is an integer."""
    return int(count) if count % 1 == 0 else float(count)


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
class Refit:
    """Least squares on the inliers. The errors ignore that the inliers were chosen from the same data."""

    intercept: float | None
    coefficients: dict[str, float]
    approximate_standard_errors: list[float | None]
    approximate_95_intervals: list[tuple[float, float] | None]
    """Both lists follow the order of β: the intercept, if any, and then the coefficients."""


@dataclass(frozen=True, kw_only=True)
class WaldTest:
    """That all the coefficients of a categorical term are 0."""

    f: float
    terms: int
    p_value: float


@dataclass(frozen=True, kw_only=True)
class MM:
    """The MM estimate and its errors. Lists follow the order of β, with None for an aliased or undetermined term."""

    intercept: float | None
    coefficients: dict[str, float]
    scale: float
    """The one that the fit uses: `s_scale`, unless the guard acted."""
    s_scale: float
    noise: float
    """The standard deviation of a clean row, for flags and prediction intervals."""
    guarded: bool
    efficiency: float
    r_squared: float
    degrees_of_freedom: int | float
    errors: Literal["sandwich", "clustered"]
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


@dataclass(frozen=True, kw_only=True)
class Inference:
    initial_scale: float
    scale: float
    cutoff: float
    rounding: float
    """Residuals up to this size are zero as far as float64 can tell."""
    exact_fit: bool
    inliers: int | float
    refit: Refit
    # Format 1 lacks the fields from here on.
    threshold_factor: float = 1.0
    """Widens the outlier threshold where few rows per coefficient make `scale` too small."""
    mm: MM | None = None


@dataclass(frozen=True, kw_only=True)
class Advice:
    """How the rows that miss the fit lie, where that points at the model rather than at the rows."""

    cause: Literal["curve", "spread", "level", "span", "second population"]
    column: str | None
    text: str
    formula: str | None
    """The one to try next."""


@dataclass(frozen=True, kw_only=True)
class FitResult:
    """A fitted model, what was proved about it, and its outliers.

    Attributes
    ----------
    intercept : float or None
    coefficients : dict
        Each term's coefficient, in the data's units.
    objective : float
        The criterion at these coefficients, on all rows.
    lower_bound, bound_scope, status
        What was proved.
    inference : Inference
        The scale, the count of inliers and the refit.

    Every other key of the model file is an attribute too; see docs/model-file.md.

    Examples
    --------
    >>> import lqs_scale
    >>> data = {"x": [1, 2, 3, 4, 5, 6, 7, 8], "y": [2.1, 3.9, 6.2, 7.8, 10.1, 11.9, 14.2, 50]}
    >>> result = lqs_scale.fit(data)
    >>> result.n, result.q
    (8, 5)
    """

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
    # Format 1 lacks the fields from here on.
    aliased: list[str] = field(default_factory=list)
    skipped_columns: dict[str, str] = field(default_factory=dict)
    weight_kind: Literal["frequency", "relative"] | None = None
    rows_used: int | None = None
    formula: Formula | None = None
    dates: list[str] = field(default_factory=list)
    undefined: dict[str, int] = field(default_factory=dict)
    advice: Advice | None = None
    agreement: Agreement | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"aliased": [], "skipped_columns": {}, "dates": [], "undefined": {}} | state)

    @property
    def design(self) -> Design:
        levels = {name: tuple(values) for name, values in self.levels.items()}
        unit = self.n / (self.rows_used or 1) if self.weight_kind == "relative" else None
        return Design(
            self.target,
            tuple(self.features),
            self.intercept is not None,
            levels,
            self.weights,
            unit,
            dates=tuple(self.dates),
            formula=self.formula,
        )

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
        chosen: FitResult | Refit | MM = (
            self if use == "lqs" else self.inference.refit if use == "refit" else self.require_mm()
        )
        first = [] if chosen.intercept is None else [chosen.intercept]
        return np.array(first + [chosen.coefficients[name] for name in self.design.slopes])

    def outlier_threshold(self, cutoff: float | None = None, use: str = "lqs") -> float:
        """A row is an outlier if its absolute residual from the robust fit exceeds this.

        Parameters
        ----------
        cutoff : float, optional
            In scales. The default is the model's.
        use : {"lqs", "refit", "mm"}
            With "mm", the threshold is for residuals from the MM estimate.

        Returns
        -------
        float

        Examples
        --------
        >>> import lqs_scale
        >>> data = {"x": [1, 2, 3, 4, 5, 6, 7, 8], "y": [2.1, 3.9, 6.2, 7.8, 10.1, 11.9, 14.2, 50]}
        >>> lqs_scale.fit(data).outlier_threshold() < 2
        True
        """
        cutoff = self.inference.cutoff if cutoff is None else cutoff
        if not 0 < cutoff < np.inf:
            raise InputError(f"{option('cutoff')} must be a positive number, not {cutoff!r}")
        scale = self.require_mm().noise if use == "mm" else self.inference.scale * self.inference.threshold_factor
        return max(cutoff * scale, self.inference.rounding)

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
        cause = "it has side constraints" if self.constraints else "half its rows lie on one plane"
        if self.q >= self.n and not (self.constraints or self.inference.exact_fit):
            cause = f"{self.estimator} trims nothing here"
        raise InputError(f"this model has no MM estimate, because {cause}; use its own fit, without an interval")

    def predict(self, data: Any, use: str | None = None, interval: float | None = None) -> Any:
        """Predictions for rows that fit in memory. `lqs_scale.score` writes those of any number.

        Parameters
        ----------
        data : path, frame, table or dict
            A row with a missing feature or an unseen level gets NaN.
        use : {"lqs", "refit", "mm"}, optional
            The default is the estimator's own fit, or "mm" if there is an `interval`.
        interval : float, optional
            The share of new clean rows that a prediction interval is to cover, such as 0.95.

        Returns
        -------
        ndarray or pyarrow.Table
            With `interval`, a table of `prediction`, `prediction_low` and `prediction_high`.

        Examples
        --------
        >>> import lqs_scale
        >>> data = {"x": [1, 2, 3, 4, 5, 6, 7, 8], "y": [2.1, 3.9, 6.2, 7.8, 10.1, 11.9, 14.2, 50]}
        >>> result = lqs_scale.fit(data)
        >>> result.predict({"x": [10]}, use="mm").round().tolist()
        [20.0]
        >>> result.predict({"x": [10]}, interval=0.95).column_names
        ['prediction', 'prediction_low', 'prediction_high']
        """
        from lqs_scale import api

        return api.predict(self, data, use, interval)

    def summary(self, verbose: bool = False) -> str:
        """The text that the `fit` command prints.

        Parameters
        ----------
        verbose : bool
            Adds every candidate and the corrected bound.

        Returns
        -------
        str

        Examples
        --------
        >>> import lqs_scale
        >>> data = {"x": [1, 2, 3, 4, 5, 6, 7, 8], "y": [2.1, 3.9, 6.2, 7.8, 10.1, 11.9, 14.2, 50]}
        >>> lqs_scale.fit(data).summary().splitlines()[0]
        'y ~ x, by LQS on 8 rows.'
        """
        from lqs_scale import api

        return api.summary(self, verbose)

    def _repr_html_(self) -> str:
        from lqs_scale import api

        return api.notebook_table(self)

    def plots(self, data: Any, cutoff: float | None = None) -> list[Any]:
        """The figures of the report.

        Parameters
        ----------
        data : path, frame, table or dict
            The rows to draw, with the target. Large data is sampled.
        cutoff : float, optional

        Returns
        -------
        list of Plot
            Each has a `title`, a `caption`, and the image as the bytes `png`.

        Examples
        --------
        >>> import lqs_scale
        >>> data = {"x": [1, 2, 3, 4, 5, 6, 7, 8], "y": [2.1, 3.9, 6.2, 7.8, 10.1, 11.9, 14.2, 50]}
        >>> lqs_scale.fit(data).plots(data)[0].title
        'The data and both lines'
        """
        from lqs_scale import api

        return api.plots(self, data, cutoff)

    def to_dict(self) -> dict[str, Any]:
        """The content of the model file. A model of format 1 keeps that format.

        Examples
        --------
        >>> import lqs_scale
        >>> data = {"x": [1, 2, 3, 4, 5, 6, 7, 8], "y": [2.1, 3.9, 6.2, 7.8, 10.1, 11.9, 14.2, 50]}
        >>> lqs_scale.fit(data).to_dict()["target"]
        'y'
        """
        fields = asdict(self)
        if self.format_version == 1:
            for name in list(fields)[list(fields).index("aliased") :]:
                del fields[name]
            del fields["inference"]["threshold_factor"], fields["inference"]["mm"]
        return fields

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

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model file to a local path, atomically.

        Parameters
        ----------
        path : path

        Examples
        --------
        >>> import lqs_scale
        >>> data = {"x": [1, 2, 3, 4, 5, 6, 7, 8], "y": [2.1, 3.9, 6.2, 7.8, 10.1, 11.9, 14.2, 50]}
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     lqs_scale.fit(data).save(f"{folder}/model.json")
        """
        if "://" in str(path):
            raise InputError(f"save() writes local files, not {path!r}; upload the text of to_json()")
        with replacing(Path(path)) as draft:
            draft.write_text(self.to_json(), encoding="utf-8")
