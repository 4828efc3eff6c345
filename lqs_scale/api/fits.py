"""One fit of a table."""

import inspect
import logging
from collections.abc import Callable, Sequence
from functools import partial, wraps
from typing import Any, Literal, ParamSpec, TypeVar

from lqs_scale.api.quantile_result import QuantileFits, result_of
from lqs_scale.api.result import FitResult
from lqs_scale.api.sources import open_to_fit, suited_to
from lqs_scale.api.warning import warn, warn_of
from lqs_scale.core.control import Control
from lqs_scale.core.errors import unknown
from lqs_scale.core.options import Options
from lqs_scale.fitting.caching import cached

P = ParamSpec("P")
R = TypeVar("R")


def _suggesting(function: Callable[P, R]) -> Callable[P, R]:
    """A misspelt keyword gets an error that suggests the nearest one."""
    known = inspect.signature(function).parameters

    @wraps(function)
    def checked(*arguments: P.args, **keywords: P.kwargs) -> R:
        if wrong := [name for name in keywords if name not in known]:
            raise unknown("option", wrong[0], known)
        return function(*arguments, **keywords)

    return checked


def run_fit(data: Any, options: Options, control: Control) -> FitResult | QuantileFits:
    """A fit whose messages go to `control`."""
    from lqs_scale.fitting.pipeline import fit_source  # Loading and scoring a model need none of the compiled code.

    with cached(partial(open_to_fit, data, options.data, control), options.run.cache, control) as source:
        return result_of(fit_source(source, suited_to(source, options, control), control))


@_suggesting
def fit(
    data: Any,
    target: str | None = None,
    features: Sequence[str] | None = None,
    *,
    formula: str | None = None,
    categorical: Sequence[str] = (),
    absorb: str | Sequence[str] | None = None,
    weights: str | None = None,
    weight_kind: str | None = None,
    missing: Any = None,
    intercept: bool = True,
    q: float | None = None,
    quantile: float | None = None,
    estimator: str | None = None,
    tau: float | Sequence[float] | None = None,
    trim_low: float = 0.0,
    lambdas: Sequence[float] | None = None,
    squares: Sequence[float] | None = None,
    constraints: Sequence[str] = (),
    l1: float | None = None,
    l2: float | None = None,
    linf: float | None = None,
    method: str = "auto",
    formulations: Sequence[str] | None = None,
    clusters: Sequence[int] | None = None,
    solver: str = "auto",
    node_limit: int | None = None,
    box: float | None = None,
    warm_start: bool = True,
    polish: bool = True,
    valid_inequality: bool = True,
    gap: float | None = None,
    cutoff: float = 2.5,
    efficiency: float = 0.95,
    guard: bool = True,
    cluster_errors: str | Sequence[str] | Literal[False] | None = None,
    serial_errors: str | None = None,
    lags: int | None = None,
    bootstrap: int | None = None,
    small_sample: bool = True,
    use: str | None = None,
    time_limit: float | None = None,
    seed: int = 0,
    ray: str | None = None,
    threads: int | None = None,
    checkpoint: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    date_format: str | None = None,
    cache: str | None = None,
    where: str | None = None,
    table_version: int | None = None,
) -> FitResult | QuantileFits:
    """Find the β that minimises the q-th smallest of |yᵢ − xᵢᵀβ|, or another robust criterion.

    The first Ctrl-C returns the best fit so far, with `stopped` set. The second raises `KeyboardInterrupt`.

    Parameters
    ----------
    data : path, list of paths, frame, table, stream, dict or Ray Dataset
        A path is a file, a folder, a glob, a Delta or Iceberg table, or an s3:// URI. A stream is a polars LazyFrame, a
        DuckDB relation, a `pyarrow.dataset` or a reader of Arrow batches. A table of pyiceberg will do too.
    target : str, optional
        The default is "y", or else the last column of numbers.
    features : list of str, optional
        The default is every other numeric or boolean column. A text column named here is categorical.
    formula : str, optional
        Instead of both, as in R: "log(price) ~ log(carat) + cut". It is parsed, never evaluated.
    categorical : list of str
        Features to use as categories even if they are numbers.
    absorb : list of str, optional
        Factors with an effect for each of any number of levels, such as `["firm", "state:year"]`. In a formula they
        follow a bar: "y ~ x | firm + year".
    weights : str, optional
        A column that says how much each row counts. n and q are then in units of weight.
    weight_kind : {"frequency", "relative", "precision"}, optional
        By default whole weights are frequencies, which repeat a row, and any others are relative. A precision is the
        inverse of the row's variance, as the weights of R's `lm` and `lmrob` are.
    missing : list or dict, optional
        Placeholders that stand for a missing value: `[-999]` in the target and all features, or `{"age": [99]}`.
        The model keeps them for scoring.
    intercept : bool
    q : int, optional
        The rank of the residual. The default is ⌊(n + p + 1)/2⌋, which gives the highest breakdown point.
    quantile : float, optional
        Sets q to ⌈quantile·n⌉ instead.
    estimator : str, optional
        "lqs", "lms", "chebyshev", "lts", "ls", "s", "mm", "huber", "lad", "quantile", "trimmed-absolute",
        "gini", "trimmed-differences" or "custom". The default is "lqs", or "mm" with absorbed factors.
    tau : float or list of float, optional
        For "quantile": the share of the rows that are to lie below the fit. The default is 0.5. A list of up to 99
        fits them all together.
    trim_low : float
        For "trimmed-absolute": the share of smallest residuals to ignore.
    lambdas, squares : list of float, optional
        For "custom": weights on the sorted absolute and squared residuals.
    constraints : list of str
        Linear relations between coefficients, such as "x1 + 2*x2 <= 1".
    l1, l2, linf : float, optional
        A limit on that norm of the slopes.
    method : {"auto", "aggregate", "search", "exact", "mip"}
        "auto" proves the optimum where that takes seconds, and otherwise runs the pipeline, "aggregate".
    formulations : list of str, optional
        The mixed-integer models to solve.
    clusters : list of int, optional
        The cluster counts of the portfolio. The default is 50, 100 and 200.
    solver : {"auto", "highs", "gurobi"}
    node_limit : int, optional
        Branch-and-bound nodes per model.
    box : float, optional
        The half-width of the models' coefficient box, in working units.
    warm_start, polish : bool
        Without both, the fit is the paper's pipeline as printed.
    valid_inequality : bool
        Whether the "k-sum" model gets its valid inequality.
    gap : float, optional
        Prove that no coefficients have an objective that is lower by more than this share.
    cutoff : float
        Rows beyond this many scales are outliers.
    efficiency : float
        Of the MM or Huber estimate, relative to least squares on Gaussian noise. A lower one resists more.
    guard : bool
        Whether the MM estimate may use the scale of the clean rows alone, where a second population would drag it.
    cluster_errors : str, list of str or False, optional
        One or two columns within whose values the errors may be correlated. A panel's errors are clustered by its first
        factor unless this is given, and False makes its rows independent.
    serial_errors : str, optional
        A column of numbers or dates along which the errors may be correlated. This gives Newey and West's errors for
        one series, and Driscoll and Kraay's for a panel.
    lags : int, optional
        Over how many periods they may be correlated. The default is ⌊1.3·√T⌋ for T periods.
    bootstrap : int, optional
        Take the errors from so many bootstrap draws, of clusters if there are any and else of rows.
    small_sample : bool
        Whether the errors are corrected for each row's leverage. Without it the MM estimate's are lmrob's.
    use : {"lqs", "refit", "mm"}, optional
        The fit that the model keeps as its default for `predict`, `augment`, `score`, `plots` and `to_sql`: the
        estimator's own, least squares on its inliers, or the MM estimate. The summary counts that fit's outliers.
    time_limit : float, optional
        Seconds, after which the best fit so far is returned.
    seed : int
        The same data and seed give the same fit.
    ray : str, optional
        "auto", "local", "off" or a cluster's HOST:PORT. By default Ray is used only if it is initialised already.
    threads : int, optional
        The default is every core that this process may use.
    checkpoint : str, optional
        A folder to save progress in, and to resume from.
    cache : str, optional
        The folder in which each machine keeps what it fetches from a store until the fit ends, or "off". The default
        is the temporary folder.
    encoding, delimiter, decimal : str, optional
        For CSV files, where detection is not enough.
    sheet : str or int, optional
        A workbook's sheet, by name or by number from 1. The default is the first that holds a table.
    date_format : str, optional
        For dates in text files that can be read two ways: such as "%d/%m/%Y", or "dmy", "mdy" or "ymd".
    where : str, optional
        A condition in SQL that picks the rows, such as "day >= '2024-01-31' AND region IN ('N', 'S')".
    table_version : int, optional
        The version of a Delta table, or the snapshot of an Iceberg table. The default is the current one.

    Returns
    -------
    FitResult or QuantileFits
        The second if `tau` is a list.

    References
    ----------
    P. J. Rousseeuw (1984), Least median of squares regression, JASA 79.
    J. Puerto and A. Torrejón (2024), arXiv 2410.17793.

    Examples
    --------
    >>> import lqs_scale
    >>> data = {"x": [1, 2, 3, 4, 5, 6, 7, 8], "y": [2.1, 3.9, 6.2, 7.8, 10.1, 11.9, 14.2, 50]}
    >>> result = lqs_scale.fit(data, target="y")
    >>> round(result.coefficients["x"]), result.status
    (2, 'optimal')
    """
    options = Options.of(**{name: value for name, value in locals().items() if name != "data"})
    control = Control(options.run.time_limit, on_progress=logging.getLogger("lqs_scale").info, on_alert=warn)
    with control.catching_interrupt():
        result = run_fit(data, options, control)
    warn_of(control)
    if result.stopped == "interrupt":
        warn("stopped early (interrupt); this is the best fit found so far")
    return result
