"""Judging a model on new rows."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from lqs_scale.api.models import Model, applicable
from lqs_scale.api.prediction import scorer_for
from lqs_scale.api.sources import a_record_of, open_for, ray_for, taus_of
from lqs_scale.api.warning import warn_of
from lqs_scale.core.control import Control
from lqs_scale.core.errors import InputError
from lqs_scale.core.options import RunOptions, Selection, TextFormat
from lqs_scale.runtime.choice import runtimes
from lqs_scale.scoring.batch import named_columns
from lqs_scale.scoring.wanted import Wanted

if TYPE_CHECKING:
    import pandas as pd


def evaluate(
    model: Model,
    data: Any,
    by: str | Sequence[str] | None = None,
    against: Model | None = None,
    where: str | None = None,
    *,
    table_version: int | None = None,
    use: str | None = None,
    cutoff: float | None = None,
    ray: str | None = None,
    threads: int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    date_format: str | None = None,
    control: Control | None = None,
) -> "pd.DataFrame":
    """How well a model fits any number of rows that have the target. The medians are exact, and weights are not used.

    Parameters
    ----------
    model : FitResult, QuantileFits, GroupFits or path
    data : path, list of paths, frame, table, stream, dict or Ray Dataset
        As for `fit`.
    by : str or list of str, optional
        Columns by whose values the rows are judged apart. Null is a value like any other.
    against : FitResult, QuantileFits, GroupFits or path, optional
        A second model. Its columns follow, with `against_` before their names.
    where, table_version, ray, threads, encoding, delimiter, decimal, sheet, date_format : optional
        As for `fit`.
    use, cutoff, control : optional
        As for `score`.

    Returns
    -------
    pandas.DataFrame
        Indexed by `by`, or with the one row "all": `rows`, `unscored`, `median_residual`, `median_absolute_residual`
        and `outlier_share`; and for a quantile `share_below` and `mean_loss`. Its `attrs["all"]` holds the same figures
        for all rows together. A figure that no row gives is NaN. Several quantiles get a row for each, with `tau`
        as the last level of the index, and the column `share_outside`; `attrs["all"]` then goes by τ.

    Examples
    --------
    >>> import lqs_scale
    >>> data = {"x": [1, 2, 3, 4, 5, 6, 7, 8], "y": [2.1, 3.9, 6.2, 7.8, 10.1, 11.9, 14.2, 50]}
    >>> lqs_scale.evaluate(lqs_scale.fit(data), data, where="x > 4")["outlier_share"].to_dict()
    {'all': 0.25}
    """
    from lqs_scale.report.frames import evaluation_frame
    from lqs_scale.scoring.evaluation import Contender, evaluated

    heard = control or Control()
    wanted = Wanted(use, cutoff)
    run = RunOptions(ray=ray, threads=threads)
    models = [applicable(one) for one in (model, against) if one is not None]
    text = TextFormat(encoding, delimiter, decimal, sheet, date_format)
    source = open_for(models, data, text, heard, Selection(where, table_version))
    if not source.rows:
        raise InputError(f"{source.name} has no rows; give data with rows in it")
    records = list(map(a_record_of, models))
    taus = taus_of(models[0])
    if taus_of(models[-1]) != taus:
        raise InputError("models of several quantiles compare only at the same τ; fit both so, or evaluate each alone")
    contenders = []
    for one, record in zip(models, records, strict=True):
        scorer = scorer_for(one, source, wanted, heard)
        if not scorer.has_target:
            raise InputError(f"{source.name} lacks the target {record.target!r}, so there is nothing to judge; add it")
        contenders += Contender.all_of(scorer, record.tau)
    if records[0].target != records[-1].target:
        heard.warn(
            f"the models predict {records[0].target!r} and {records[-1].target!r}, so their residuals differ in kind"
        )
    keys = named_columns(by or (), source.schema.names)
    with runtimes(ray_for(source, run.ray, heard), run.threads, heard) as available:
        evaluation = evaluated(
            contenders, source, keys, available.local if source.in_memory else available.pick(), heard
        )
    if control is None:
        warn_of(heard)
    return evaluation_frame(evaluation, taus)
