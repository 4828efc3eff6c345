"""Loading a saved model, and scoring data with it."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import asdict
from os import PathLike
from typing import Any

from lqs_scale.api.group_result import GroupFits
from lqs_scale.api.prediction import scorer_for
from lqs_scale.api.quantile_result import QuantileFits, result_of
from lqs_scale.api.result import FitResult
from lqs_scale.api.sources import Applicable, open_for, ray_for
from lqs_scale.api.warning import warn_of
from lqs_scale.core.control import Control
from lqs_scale.core.options import RunOptions, Selection, TextFormat
from lqs_scale.data.grouping import groups_file
from lqs_scale.data.output.destination import Destination
from lqs_scale.data.storage.paths import locate, read_bytes
from lqs_scale.groups.table import GroupTable
from lqs_scale.model import file as model_file
from lqs_scale.scoring.batch import Layout, Run, write_scores
from lqs_scale.scoring.checks import Checks
from lqs_scale.scoring.scorer import ScoreSummary
from lqs_scale.scoring.wanted import Wanted

_DIGEST_KEY = "lqs_scale.model_sha256"
_LINEAGE_KEY = "lqs_scale.lineage"

Fitted = FitResult | QuantileFits | GroupFits
Model = Fitted | str | PathLike[str]


def load(path: str | PathLike[str]) -> FitResult | QuantileFits | GroupFits:
    """Read a model file or a groups file that this or any earlier release wrote. It holds no code.

    Parameters
    ----------
    path : path
        A local path or an s3:// URI.

    Returns
    -------
    FitResult, QuantileFits or GroupFits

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
    return result_of(model_file.parse(read_bytes(location, model_file.MAX_BYTES + 1), location.text))


def score(
    model: Model,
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
    where: str | None = None,
    table_version: int | None = None,
    partition_by: Sequence[str] | str | None = None,
    overwrite_partitions: bool = False,
    format: str = "parquet",
    only_outliers: bool = False,
    scaled_residual: bool = False,
    max_unscored: float | None = None,
    max_outliers: float | None = None,
    require_target: bool = False,
    threads: int | None = None,
) -> ScoreSummary:
    """Write `data` to the Parquet folder `out`, adding `prediction`, and `residual` and `is_outlier` if it can.

    Parameters
    ----------
    model : FitResult, QuantileFits, GroupFits or path
        With groups, each row gets its own group's model. Several quantiles add a prediction for each, such as
        `prediction_q10`, and with the target `is_outside`.
    data : path, list of paths, frame, table, stream, dict or Ray Dataset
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
    where, table_version, ray, threads, encoding, delimiter, decimal, sheet, date_format : optional
        As for `fit`.
    control : Control, optional
        Receives the notes and warnings.
    partition_by : list of str, optional
        Columns whose values become folders, such as day=2024-01-31.
    overwrite_partitions : bool
        Replace only the partitions that the data has rows of, and keep the others.
    format : {"parquet", "delta"}
        A Delta table gets all the new files in one commit.
    only_outliers : bool
        Write only the rows that are flagged.
    scaled_residual : bool
        Adds `scaled_residual`: the residual of the fit that flags, over the row's own scale.
    max_unscored, max_outliers : float, optional
        The largest share of the rows that may lack a prediction, and of the judged rows that may be outliers.
    require_target : bool
        Whether every file must have the target, and some row a value of it.

    Returns
    -------
    ScoreSummary
        The counts `rows`, `without_prediction`, `outliers`, `unseen`, `unseen_groups`, `failed_groups`,
        `inestimable`, `with_target`, `judged`, `written` and `outside`, and the model's own
        `fitted_outlier_share`.

    Raises
    ------
    CheckFailed
        If one of the last three options is not met. Whatever `out` held is then still there.

    Examples
    --------
    >>> import lqs_scale
    >>> data = {"x": [1, 2, 3, 4, 5, 6, 7, 8], "y": [2.1, 3.9, 6.2, 7.8, 10.1, 11.9, 14.2, 50]}
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     lqs_scale.score(lqs_scale.fit(data), data, f"{folder}/scores").rows
    8
    """
    wanted = Wanted(use, cutoff, interval, interval_kind, bool(robustness_weights), bool(scaled_residual))
    text = TextFormat(encoding, delimiter, decimal, sheet, date_format)
    selection = Selection(where, table_version)
    checks = Checks(max_unscored, max_outliers, bool(require_target))
    destination = Destination(locate(out), format, bool(overwrite), bool(overwrite_partitions))
    heard = control or Control()
    fitted = applicable(model)
    source = open_for(fitted, data, text, heard, selection)
    scorer = scorer_for(fitted, source, wanted, heard)
    run = Run(
        destination=destination,
        layout=Layout(prefix, keep, partition_by, bool(only_outliers)),
        checks=checks,
        options=RunOptions(ray=ray_for(source, ray, heard), threads=threads),
        lineage={_DIGEST_KEY: _digest_of(model), _LINEAGE_KEY: json.dumps(asdict(source.lineage))},
        inputs=[] if isinstance(model, Fitted) else [locate(model).path],
    )
    summary = write_scores(scorer, source, run, heard)
    if control is None:
        warn_of(heard)
    return summary


def applicable(model: Model) -> Applicable:
    """The model as scoring takes it. A path is loaded."""
    loaded = model if isinstance(model, Fitted) else load(model)
    return GroupTable(loaded.table) if isinstance(loaded, GroupFits) else loaded


def _digest_of(model: Model) -> str:
    """The SHA-256 of the model's file, or of the file that `save` would write."""
    if isinstance(model, FitResult | QuantileFits):
        content = model.to_json().encode()
    else:
        content = groups_file.content_of(model.table) if isinstance(model, GroupFits) else read_bytes(locate(model))
    return hashlib.sha256(content).hexdigest()
