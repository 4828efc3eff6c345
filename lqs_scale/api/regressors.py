"""The scikit-learn estimators."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, Self

import numpy as np
from scipy.sparse import issparse
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import d2_pinball_score, r2_score
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_array, check_consistent_length, check_is_fitted, validate_data

from lqs_scale.api.fits import run_fit
from lqs_scale.api.prediction import scorer_for
from lqs_scale.api.quantile_result import QuantileFits
from lqs_scale.api.warning import warn, warn_of
from lqs_scale.core.control import Control, ignore
from lqs_scale.core.errors import InputError
from lqs_scale.core.options import Options
from lqs_scale.core.problem import Array
from lqs_scale.data.chunks import is_date, is_text, require_complete
from lqs_scale.data.formats.frames import as_table, is_instance
from lqs_scale.data.source import folded, table_source
from lqs_scale.design.columns import check_count
from lqs_scale.model.quantiles import first_fit
from lqs_scale.scoring.scorer import Scorer
from lqs_scale.scoring.wanted import Wanted


class _Regressor(RegressorMixin, BaseEstimator):
    """What the estimators share. Each sets its parameters, and names the options that are its own."""

    fit_intercept: bool
    cutoff: float = 2.5
    time_limit: float | None
    random_state: Any
    use: str = "lqs"
    # Pickles of format 1 lack these.
    ray: str | None = None
    weight_kind: str | None = None
    efficiency: float = 0.95
    result_: Any
    intercept_: Any

    def _settings(self) -> dict[str, Any]:
        raise NotImplementedError

    def fit(self, X: Any, y: Any, sample_weight: Any = None, clusters: Any = None) -> Self:
        """Fit the model. Ctrl-C raises `KeyboardInterrupt`, so that it ends a whole cross-validation.

        Parameters
        ----------
        X : array or frame of shape (n, features)
        y : array of shape (n,)
        sample_weight : array of shape (n,), optional
            A weight of 0 removes a row. See `weight_kind`.
        clusters : array of shape (n,), optional
            Labels within which the errors may be correlated, for the standard errors.

        Returns
        -------
        self
        """
        y = validate_data(self, y=y, y_numeric=True).astype(np.float64)
        table = self._table(X, reset=True)
        check_consistent_length(table, y)
        features = table.column_names
        target, weights, cluster = (_unused(name, features) for name in ("y", "weight", "cluster"))
        table = table.append_column(target, [y])
        if sample_weight is not None:
            table = table.append_column(weights, [_checked_weights(sample_weight, y)])
        if clusters is not None:
            check_consistent_length(clusters, y)
            table = table.append_column(cluster, as_table({cluster: np.asarray(clusters)})[0])
        seed = self.random_state
        options = Options.of(
            target=target,
            features=features,
            weights=None if sample_weight is None else weights,
            intercept=bool(self.fit_intercept),
            cutoff=self.cutoff,
            time_limit=self.time_limit,
            seed=int(seed if isinstance(seed, Integral) else check_random_state(seed).randint(2**31)),
            ray=self.ray,
            cluster_errors=None if clusters is None else cluster,
            efficiency=self.efficiency,
            **self._settings(),
            weight_kind=None if sample_weight is None else self.weight_kind,
        )
        control = Control(options.run.time_limit)
        result = run_fit(table, options, control)
        if control.interrupted:
            # Gurobi takes Ctrl-C for itself while it runs.
            raise KeyboardInterrupt
        warn_of(control)
        self._adopt(result, table)
        return self

    def _adopt(self, result: Any, table: Any) -> None:
        """Set the fitted attributes."""
        # `use` is this estimator's parameter, which may change after the fit. Its result has no such default.
        self.result_ = replace(result, use=None)
        self.result_.beta(self.use)  # A fit that the result lacks should fail here, and not in `predict`.
        self.coef_ = np.array(list(self.result_.coefficients.values()))
        self.intercept_ = self.result_.intercept or 0.0
        self.objective_ = self.result_.objective
        self.scale_ = self.result_.inference.scale
        source = table_source(table, "X")
        scored = Scorer.of(result, source, Wanted("lqs")).in_memory(source, ignore)
        self.inlier_mask_ = np.isfinite(scored["prediction"]) & (scored.get("is_outlier", 0) != 1)

    def predict(self, X: Any, use: str | None = None) -> Array:
        """A row with a level that was not seen in `fit` gets NaN, and a warning counts such rows.

        Parameters
        ----------
        X : array or frame of shape (n, features)
        use : str, optional
            Overrides the parameter of that name.

        Returns
        -------
        ndarray of shape (n,)
        """
        check_is_fitted(self)
        table = self._table(X, reset=False).rename_columns(first_fit(self.result_).features)
        return self._predict(table, use or self.use, warn)

    def score(self, X: Any, y: Any, sample_weight: Any = None, use: str | None = None) -> float:
        """R² over all rows, outliers included. To compare robust fits, score by median absolute error."""
        return float(r2_score(y, self.predict(X, use), sample_weight=sample_weight))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _predict(self, table: Any, use: str, on_warning: Callable[[str], None] = ignore) -> Array:
        source = table_source(table.select(self.result_.features), "X")
        return Scorer.of(self.result_, source, Wanted(use)).in_memory(source, on_warning)["prediction"]

    def _table(self, X: Any, reset: bool) -> Any:
        """X as Arrow. Text and dates bypass scikit-learn's conversion to float, but for the dates of format 1."""
        as_days = reset or self.result_.format_version > 1
        if as_days and isinstance(X, np.ndarray) and X.dtype.kind in "Mm":
            X = np.divide(X - np.zeros((), X.dtype), np.timedelta64(1, "D"))
        table = as_table(X) if hasattr(X, "columns") and hasattr(X, "dtypes") else None
        if table is not None and not is_instance(X, "pandas", "DataFrame"):
            # Before version 1.9, scikit-learn misses the column names of a polars frame.
            X = table.to_pandas()
        if table is None or not any(is_text(kind) or (as_days and is_date(kind)) for kind in table.schema.types):
            array = validate_data(self, X, reset=reset, dtype=np.float64, order="F", accept_sparse="csc")
            check_count(array.shape[1])
            array = array.toarray(order="F") if issparse(array) else array
            names = getattr(self, "feature_names_in_", [f"x{j}" for j in range(array.shape[1])])
            return as_table(dict(zip(names, array.T, strict=True)))
        validate_data(self, X, reset=reset, skip_check_array=True)
        require_complete(table)
        return table


class LQSRegressor(_Regressor):
    """Least Quantile of Squares: min over β of the q-th smallest |y − xᵀβ|.

    Parameters
    ----------
    fit_intercept : bool
    q : int, optional
        The rank of the residual to minimise. The default is ⌊(n + p + 1)/2⌋.
    quantile : float, optional
        Sets q to ⌈quantile·n⌉ instead, which suits cross-validation.
    method : {"search", "auto", "exact", "aggregate", "mip"}
    estimator : str
        "lqs", "lts" or another of the ordered estimators.
    constraints : sequence of str, optional
        Such as "x0 >= 0". An array's columns are called x0, x1 and so on.
    cutoff : float
        Rows beyond this many scales are outliers; `result_.outlier_threshold()` gives the distance.
    use : {"lqs", "refit", "mm"}
        Whether `predict` and `score` use the robust fit, least squares on its inliers, or the MM estimate.
    time_limit : float, optional
    random_state : int, RandomState or None
    ray : str, optional
        "local", "off" or a cluster's HOST:PORT. By default Ray is used only if it is initialised already.
    weight_kind : {"frequency", "relative", "precision"}, optional
        What `sample_weight` means. By default whole weights repeat rows, and any others are relative.
    efficiency : float
        Of the MM estimate in `result_.inference.mm`.

    Attributes
    ----------
    coef_, intercept_ : the robust fit. A text or category column of a frame has one entry per coded level.
    objective_, scale_ : the minimised value, and the estimate s₂ of the noise's standard deviation.
    inlier_mask_ : for each training row, whether it is within the cutoff.
    result_ : the whole `FitResult`.

    Examples
    --------
    >>> from lqs_scale import LQSRegressor
    >>> X, y = [[1], [2], [3], [4], [5], [6], [7], [8]], [2.1, 3.9, 6.2, 7.8, 10.1, 11.9, 14.2, 50]
    >>> model = LQSRegressor().fit(X, y)
    >>> model.predict([[10]]).round().tolist(), bool(model.inlier_mask_[-1])
    ([20.0], False)
    """

    def __init__(
        self,
        *,
        fit_intercept: bool = True,
        q: int | None = None,
        quantile: float | None = None,
        method: str = "search",
        estimator: str = "lqs",
        constraints: Any = None,
        cutoff: float = 2.5,
        use: str = "lqs",
        time_limit: float | None = None,
        random_state: Any = 0,
        ray: str | None = None,
        weight_kind: str | None = None,
        efficiency: float = 0.95,
    ) -> None:
        self.fit_intercept = fit_intercept
        self.q = q
        self.quantile = quantile
        self.method = method
        self.estimator = estimator
        self.constraints = constraints
        self.cutoff = cutoff
        self.use = use
        self.time_limit = time_limit
        self.random_state = random_state
        self.ray = ray
        self.weight_kind = weight_kind
        self.efficiency = efficiency

    def _settings(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("q", "quantile", "method", "estimator")}
        return own | {"constraints": self.constraints or (), "use": "mm" if self.use == "mm" else None}


class MMRegressor(_Regressor):
    """Yohai's MM estimator: Σρ(rᵢ/s) is minimised from a bisquare S estimate, whose scale s stays fixed.

    It resists nearly half the rows being outliers, and is nearly as precise as least squares when none is.

    Parameters
    ----------
    fit_intercept : bool
    efficiency : float
        Relative to least squares on Gaussian noise. A lower one resists outliers better.
    cutoff : float
        Rows beyond this many times `scale_` are outliers.
    small_sample : bool
        Whether the errors are corrected for each row's leverage. Without it they are lmrob's.
    time_limit, random_state, ray, weight_kind
        As for `LQSRegressor`.

    Attributes
    ----------
    coef_, intercept_, scale_, inlier_mask_ : as for `LQSRegressor`.
    result_ : the whole `FitResult`. Its `summary()` prints the errors, and `inference.mm` holds them.

    References
    ----------
    V. J. Yohai (1987), High breakdown-point and high efficiency robust estimates for regression, Ann. Statist. 15.

    Examples
    --------
    >>> from lqs_scale import MMRegressor
    >>> X, y = [[1], [2], [3], [4], [5], [6], [7], [8]], [2.1, 3.9, 6.2, 7.8, 10.1, 11.9, 14.2, 50]
    >>> model = MMRegressor().fit(X, y)
    >>> model.coef_.round(1).tolist(), len(model.result_.inference.mm.standard_errors)
    ([2.0], 2)
    """

    def __init__(
        self,
        *,
        fit_intercept: bool = True,
        efficiency: float = 0.95,
        cutoff: float = 2.5,
        small_sample: bool = True,
        time_limit: float | None = None,
        random_state: Any = 0,
        ray: str | None = None,
        weight_kind: str | None = None,
    ) -> None:
        self.fit_intercept = fit_intercept
        self.efficiency = efficiency
        self.cutoff = cutoff
        self.small_sample = small_sample
        self.time_limit = time_limit
        self.random_state = random_state
        self.ray = ray
        self.weight_kind = weight_kind

    def _settings(self) -> dict[str, Any]:
        return {"estimator": "mm", "small_sample": self.small_sample}


class QuantileRegressor(_Regressor):
    """Quantile regression: Σ r·(τ − [r < 0]) is minimised exactly, with no penalty.

    Wild responses do not move it, but rows with wild features can.

    Parameters
    ----------
    tau : float or list of float
        The share of the rows that are to lie below the fit. A list fits several quantiles together. `predict` then has
        a column for each, in rising order, and `score` is the mean of their D² under the check loss.
    fit_intercept : bool
    time_limit, random_state, ray, weight_kind
        As for `LQSRegressor`.

    Attributes
    ----------
    coef_, intercept_, objective_ : as for `LQSRegressor`. With several τ, each has a first axis along them.
    result_ : the whole `FitResult` or `QuantileFits`. Its `tidy()` has the errors.

    References
    ----------
    R. Koenker and G. Bassett (1978), Regression quantiles, Econometrica 46.

    Examples
    --------
    >>> from lqs_scale import QuantileRegressor
    >>> X, y = [[0], [0], [0], [0], [1], [1], [1], [1]], [1, 2, 3, 4, 10, 20, 30, 40]
    >>> QuantileRegressor(tau=0.7).fit(X, y).predict([[0], [1]]).round().tolist()
    [3.0, 30.0]
    """

    def __init__(
        self,
        tau: float | Sequence[float] = 0.5,
        *,
        fit_intercept: bool = True,
        time_limit: float | None = None,
        random_state: Any = 0,
        ray: str | None = None,
        weight_kind: str | None = None,
    ) -> None:
        self.tau = tau
        self.fit_intercept = fit_intercept
        self.time_limit = time_limit
        self.random_state = random_state
        self.ray = ray
        self.weight_kind = weight_kind

    def _settings(self) -> dict[str, Any]:
        return {"estimator": "quantile", "tau": self.tau}

    def _adopt(self, result: Any, table: Any) -> None:
        if not isinstance(result, QuantileFits):
            super()._adopt(result, table)
            return
        self.result_ = result
        self.coef_ = np.array([list(fit.coefficients.values()) for fit in result.fits])
        self.intercept_ = np.array([fit.intercept or 0.0 for fit in result.fits])
        self.objective_ = np.array([fit.objective for fit in result.fits])

    def _predict(self, table: Any, use: str, on_warning: Callable[[str], None] = ignore) -> Array:
        if not isinstance(self.result_, QuantileFits):
            return super()._predict(table, use, on_warning)
        source = table_source(table, "X")
        scorer = scorer_for(self.result_, source, Wanted(use), Control()).without_target()
        return np.column_stack(list(scorer.in_memory(source, on_warning).values()))

    def score(self, X: Any, y: Any, sample_weight: Any = None, use: str | None = None) -> float:
        """R² for one quantile. For several, the mean share of the check loss that each saves over a constant."""
        check_is_fitted(self)
        if not isinstance(self.result_, QuantileFits):
            return super().score(X, y, sample_weight, use)
        pairs = zip(self.predict(X, use).T, self.result_.taus, strict=True)
        return float(np.mean([d2_pinball_score(y, own, sample_weight=sample_weight, alpha=tau) for own, tau in pairs]))


def _checked_weights(given: Any, y: Array) -> Array:
    weights = np.full(len(y), given) if np.isscalar(given) else given
    weights = check_array(weights, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weights.shape != y.shape or weights.min() < 0 or not weights.any():
        raise InputError("`sample_weight` must hold one weight for each row, none negative and not all zero")
    return weights


def _unused(name: str, taken: list[str]) -> str:
    while name in map(folded, taken):
        name += "_"
    return name
