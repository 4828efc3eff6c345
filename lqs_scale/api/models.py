"""Loading a saved model, and scoring data with it."""

from collections.abc import Sequence
from os import PathLike
from typing import Any

from lqs_scale.api.group_result import GroupFits
from lqs_scale.api.prediction import scorer_for
from lqs_scale.api.result import FitResult
from lqs_scale.api.sources import open_for
from lqs_scale.api.warning import warn_of
from lqs_scale.core.control import Control
from lqs_scale.core.options import TextFormat
from lqs_scale.data.formats.output import check_folder
from lqs_scale.data.grouping import groups_file
from lqs_scale.data.storage.paths import locate, read_bytes
from lqs_scale.groups.table import GroupTable
from lqs_scale.model import file as model_file
from lqs_scale.scoring.batch import write_scores
from lqs_scale.scoring.scorer import ScoreSummary, Wanted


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
    return FitResult._of(model_file.parse(read_bytes(location, model_file.MAX_BYTES + 1), location.text))


def score(
    model: FitResult | GroupFits | str | PathLike[str],
    data: Any,
    out: str | PathLike[str],
    *,
    use: str | None = None,
    interval: float | None = None,
    interval_kind: str = "row",
    robustness_weights: bool = False,
    cutoff: float | None = None,
    overwrite: bool = False,
    prefix: str = "",
    keep: Sequence[str] | str | None = None,
    ray: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    date_format: str | None = None,
    control: Control | None = None,
) -> ScoreSummary:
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
        The fit behind `prediction` and `residual`; with "mm", behind `is_outlier` too. The default is the `use`
        that the model was fitted with. Without that it is the estimator's own fit, or with an `interval` the one that
        has errors.
    interval : float, optional
        Adds `prediction_low` and `prediction_high`, which cover this share of new clean rows.
    interval_kind : {"row", "mean"}
        With "mean", the interval is for the mean response of such rows instead.
    robustness_weights : bool
        Adds `robustness_weight`, which falls from 1 to 0 as the estimate that has errors stops counting the row.
    cutoff : float, optional
        Rows beyond this many scales are outliers. The default is the model's.
    overwrite : bool
    prefix : str
        Goes before the names of the new columns.
    keep : list of str, optional
        The only columns of `data` to carry. Those that are neither kept nor in the model are not read.
    ray, encoding, delimiter, decimal, sheet, date_format : str, optional
        As for `fit`.
    control : Control, optional
        Receives the notes and warnings.

    Returns
    -------
    ScoreSummary
        The counts `rows`, `without_prediction`, `outliers`, `unseen`, `unseen_groups`, `failed_groups` and
        `inestimable`.

    Examples
    --------
    >>> import lqs_scale
    >>> data = {"x": [1, 2, 3, 4, 5, 6, 7, 8], "y": [2.1, 3.9, 6.2, 7.8, 10.1, 11.9, 14.2, 50]}
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     lqs_scale.score(lqs_scale.fit(data), data, f"{folder}/scores").rows
    8
    """
    wanted = Wanted(use, cutoff, interval, interval_kind, bool(robustness_weights))
    text = TextFormat(encoding, delimiter, decimal, sheet, date_format)
    heard = control or Control()
    inputs = []
    if not isinstance(model, FitResult | GroupFits):
        inputs.append(locate(model).path)
        model = load(model)
    fitted = model if isinstance(model, FitResult) else GroupTable(model.table)
    source = open_for(fitted, data, text, heard)
    scorer = scorer_for(fitted, source, wanted, heard)
    check_folder(locate(out), overwrite, [*inputs, *(file.path for file in source.files)])
    counts = write_scores(scorer, source, locate(out), prefix, keep, ray, heard)
    summary = scorer.summary(counts, heard.warn)
    if control is None:
        warn_of(heard)
    return summary
