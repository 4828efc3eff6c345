"""The Python interface."""

import inspect
import os
import traceback
import warnings
from collections.abc import Callable, Sequence
from dataclasses import fields
from functools import wraps
from os import PathLike
from typing import Any, ParamSpec, TypeVar

from lqs_scale import scoring
from lqs_scale.core.control import Control
from lqs_scale.core.errors import LqsWarning, unknown
from lqs_scale.core.options import Options, TextFormat
from lqs_scale.data import groups_file
from lqs_scale.data.frames import as_table
from lqs_scale.data.opening import open_source
from lqs_scale.data.output import check_folder
from lqs_scale.data.source import Request, Source
from lqs_scale.data.storage import locate, read_bytes
from lqs_scale.design.expansion import named_columns
from lqs_scale.groups.fits import GroupFits
from lqs_scale.groups.table import GroupTable
from lqs_scale.model import file as model_file
from lqs_scale.model.result import FitResult

P = ParamSpec("P")
R = TypeVar("R")


def warn(message: str) -> None:
    """Attributed to the first caller outside this package."""
    files = enumerate((frame.f_code.co_filename for frame, _ in traceback.walk_stack(inspect.currentframe())), 1)
    level = next((k for k, file in files if not file.startswith(os.path.dirname(__file__))), 1)
    warnings.warn(message, LqsWarning, stacklevel=level)


def _suggesting(function: Callable[P, R]) -> Callable[P, R]:
    """A misspelt keyword gets an error that suggests the nearest one."""
    known = inspect.signature(function).parameters

    @wraps(function)
    def checked(*arguments: P.args, **keywords: P.kwargs) -> R:
        if wrong := [name for name in keywords if name not in known]:
            raise unknown("option", wrong[0], known)
        return function(*arguments, **keywords)

    return checked


def options_from(settings: dict[str, Any]) -> Options:
    """Keyword arguments as options; those about CSV files are given at the top level."""
    about_text = {field.name: settings.get(field.name) for field in fields(TextFormat)}
    return Options(text=TextFormat(**about_text), **{k: v for k, v in settings.items() if k not in about_text})


def run_fit(data: Any, options: Options, control: Control) -> FitResult:
    from lqs_scale import fitting  # Loading and scoring a model need none of the compiled code.

    return fitting.fit(open_to_fit(data, options, control), options, control)


def open_to_fit(data: Any, options: Options, control: Control, by: Sequence[str] = ()) -> Source:
    listed = [*(options.features or ()), *filter(None, [options.target])]
    categories, numbers, named = ([], [], listed) if options.formula is None else named_columns(options.formula)
    # A cluster's name is text even if it looks like a number: 1.10 and 1.1 are two clusters.
    keys = [name for name in [options.cluster_errors] if name is not None and name not in (named or ())]
    request = Request(
        [*options.categorical, *categories, *keys], [options.target, options.weights, *numbers], dates=named, keys=by
    )
    return open_source(data, options.text, control.tell, request)


def open_for(model: FitResult | GroupFits, data: Any, text: TextFormat, control: Control) -> Source:
    """The data with its columns typed as the model needs them, and the others left as they are."""
    model = model if isinstance(model, FitResult) else GroupTable(model.table).first_model()
    variables = model.design.variables.variables
    numbers = [name for f in variables if not (f.is_plain and f.kind == "levels") for name in f.columns]
    categories = [name for name in model.features if name not in numbers]
    return open_source(data, text, control.tell, Request(categories, [*numbers, model.weights], True, model.dates))


def warn_of(control: Control) -> None:
    """Each warning, and then in one all that was guessed or left out."""
    for message in filter(None, [*control.warnings, ". Also, ".join(control.told)]):
        warn(message)


@_suggesting
def fit(
    data: Any,
    target: str | None = None,
    features: Sequence[str] | None = None,
    *,
    formula: str | None = None,
    categorical: Sequence[str] = (),
    weights: str | None = None,
    weight_kind: str | None = None,
    intercept: bool = True,
    q: float | None = None,
    quantile: float | None = None,
    estimator: str = "lqs",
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
    cluster_errors: str | None = None,
    small_sample: bool = True,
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
) -> FitResult:
    """Find the β that minimises the q-th smallest of |yᵢ − xᵢᵀβ|, or another robust criterion.

    The first Ctrl-C returns the best fit so far, with `stopped` set. The second raises `KeyboardInterrupt`.

    Parameters
    ----------
    data : path, frame, table, dict or Ray Dataset
        A file, a folder, a glob or an s3:// URI; a pandas or polars frame; an Arrow table; or a dict of columns.
    target : str, optional
        The default is "y", or else the last column of numbers.
    features : list of str, optional
        The default is every other numeric or boolean column. A text column named here is categorical.
    formula : str, optional
        Instead of both, as in R: "log(price) ~ log(carat) + cut". It is parsed, never evaluated.
    categorical : list of str
        Features to use as categories even if they are numbers.
    weights : str, optional
        A column that says how much each row counts. n and q are then in units of weight.
    weight_kind : {"frequency", "relative"}, optional
        By default whole weights are frequencies, which repeat a row, and any others are relative.
    intercept : bool
    q : int, optional
        The rank of the residual. The default is ⌊(n + p + 1)/2⌋, which gives the highest breakdown point.
    quantile : float, optional
        Sets q to ⌈quantile·n⌉ instead.
    estimator : str
        "lqs", "lms", "chebyshev", "lts", "ls", "s", "mm", "lad", "trimmed-absolute",
        "gini", "trimmed-differences" or "custom".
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
        Prove that no coefficients score lower by more than this share.
    cutoff : float
        Rows beyond this many scales are outliers.
    efficiency : float
        Of the MM estimate, relative to least squares on Gaussian noise. A lower one resists outliers better.
    cluster_errors : str, optional
        A column within whose values the errors may be correlated.
    small_sample : bool
        Whether the MM estimate's errors are corrected for each row's leverage. Without it they are lmrob's.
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
    encoding, delimiter, decimal : str, optional
        For CSV files, where detection is not enough.
    sheet : str or int, optional
        A workbook's sheet, by name or by number from 1. The default is the first that holds a table.
    date_format : str, optional
        For dates in text files that can be read two ways: such as "%d/%m/%Y", or "dmy", "mdy" or "ymd".

    Returns
    -------
    FitResult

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
    options = options_from({name: value for name, value in locals().items() if name != "data"})
    control = Control(options.time_limit)
    with control.catching_interrupt():
        result = run_fit(data, options, control)
    warn_of(control)
    return result


def _scorer(
    model: FitResult | GroupFits,
    source: Source,
    use: str | None,
    cutoff: float | None,
    interval: float | None,
    control: Control,
) -> scoring.Scorer:
    if isinstance(model, FitResult):
        return scoring.Scorer.of(model, source, use, cutoff, control.tell, interval)
    from lqs_scale.groups.scoring import GroupScorer

    return GroupScorer.of_groups(GroupTable(model.table), source, use, cutoff, control, interval)


def predict(result: FitResult | GroupFits, data: Any, use: str | None, interval: float | None) -> Any:
    source = open_for(result, data, TextFormat(), control := Control())
    scorer = _scorer(result, source, use, None, interval, control).without_target()
    columns = scorer.in_memory(source, control.warn)
    warn_of(control)
    return columns["prediction"] if interval is None else as_table(columns)


def summary(result: FitResult | GroupFits, verbose: bool) -> str:
    from lqs_scale.report import text

    return text.summary(result, verbose) if isinstance(result, FitResult) else text.of_groups(GroupTable(result.table))


def notebook_table(result: FitResult) -> str:
    from lqs_scale.report.html import fragment

    return fragment(result)


def plots(result: FitResult, data: Any, cutoff: float | None) -> list[Any]:
    from lqs_scale.report import diagnostics, plots

    source = open_for(result, data, TextFormat(), control := Control())
    warn_of(control)
    return plots.plots(result, diagnostics.diagnose(result, source, cutoff))


def load(path: str | PathLike[str]) -> FitResult | GroupFits:
    """Read a model file or a groups file that this or any earlier release wrote. It holds no code.

    Parameters
    ----------
    path : path
        A local path or an s3:// URI.

    Returns
    -------
    FitResult or GroupFits

    Examples
    --------
    >>> import lqs_scale
    >>> data = {"x": [1, 2, 3, 4, 5, 6, 7, 8], "y": [2.1, 3.9, 6.2, 7.8, 10.1, 11.9, 14.2, 50]}
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     lqs_scale.fit(data).save(f"{folder}/model.json")
    ...     lqs_scale.load(f"{folder}/model.json").features
    ['x']
    """
    location = locate(path)
    if read_bytes(location, 4) == b"PAR1":
        return GroupFits(groups_file.read(location))
    return model_file.parse(read_bytes(location, model_file.MAX_BYTES + 1), location.text)


def score(
    model: FitResult | GroupFits | str | PathLike[str],
    data: Any,
    out: str | PathLike[str],
    *,
    use: str | None = None,
    interval: float | None = None,
    cutoff: float | None = None,
    overwrite: bool = False,
    prefix: str = "",
    ray: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    date_format: str | None = None,
    control: Control | None = None,
) -> scoring.ScoreSummary:
    """Write `data` to the Parquet folder `out`, adding `prediction`, and `residual` and `is_outlier` if it can.

    Parameters
    ----------
    model : FitResult, GroupFits or path
        With groups, each row gets its own group's model.
    data : path, frame, table, dict or Ray Dataset
        As for `fit`. Features are matched by name.
    out : path
        The folder appears whole or not at all.
    use : {"lqs", "refit", "mm"}, optional
        The fit behind `prediction` and `residual`; with "mm", behind `is_outlier` too. The default is the
        estimator's own fit, or "mm" if there is an `interval`.
    interval : float, optional
        Adds `prediction_low` and `prediction_high`, which cover this share of new clean rows.
    cutoff : float, optional
        Rows beyond this many scales are outliers. The default is the model's.
    overwrite : bool
    prefix : str
        Goes before the names of the new columns.
    ray, encoding, delimiter, decimal, sheet, date_format : str, optional
        As for `fit`.
    control : Control, optional
        Receives the notes and warnings.

    Returns
    -------
    ScoreSummary
        The counts `rows`, `without_prediction`, `outliers`, `unseen`, `unseen_groups` and `failed_groups`.

    Examples
    --------
    >>> import lqs_scale
    >>> data = {"x": [1, 2, 3, 4, 5, 6, 7, 8], "y": [2.1, 3.9, 6.2, 7.8, 10.1, 11.9, 14.2, 50]}
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     lqs_scale.score(lqs_scale.fit(data), data, f"{folder}/scores").rows
    8
    """
    heard = control or Control()
    result, protected = (model, []) if isinstance(model, FitResult | GroupFits) else (load(model), [locate(model).path])
    source = open_for(result, data, TextFormat(encoding, delimiter, decimal, sheet, date_format), heard)
    scorer = _scorer(result, source, use, cutoff, interval, heard)
    check_folder(locate(out), overwrite, [*protected, *(path for path, _, _ in source.files)])
    summary = scorer.summary(scoring.score(scorer, source, locate(out), prefix, ray), heard.warn)
    if control is None:
        warn_of(heard)
    return summary
