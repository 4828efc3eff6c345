"""The `score` command."""

from typing import Annotated

import typer
from typer import Option

from lqs_scale.cli.spelling import parsed_columns
from lqs_scale.cli.terminal import (
    Cutoff,
    Data,
    DateFormat,
    Decimal,
    Delimiter,
    Encoding,
    Model,
    Ray,
    Sheet,
    reporting_control,
)
from lqs_scale.core.errors import printable


def score(
    model: Model,
    data: Data,
    out: Annotated[str, Option(help="The folder of Parquet files to write.")],
    use: Annotated[
        str | None,
        Option(
            help="lqs (the estimator's own fit), refit or mm. Default: that of `fit --use`; "
            "else lqs, or with --interval the fit that has errors."
        ),
    ] = None,
    interval: Annotated[
        float | None, Option(help="Add a prediction interval with this coverage, such as 0.95.")
    ] = None,
    interval_kind: Annotated[str, Option(help="row, for a new row; or mean, for the mean of such rows.")] = "row",
    robustness_weights: Annotated[
        bool, Option("--robustness-weights", help="Add the weight that the estimate gives each row.")
    ] = False,
    cutoff: Cutoff = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the folder if it exists.")] = False,
    prefix: Annotated[str, Option(help="Put this before the new columns' names.")] = "",
    keep: Annotated[
        list[str] | None, Option(help="Carry only these columns of the data, as A,B. Default: all.")
    ] = None,
    ray: Ray = "auto",
    encoding: Encoding = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    date_format: DateFormat = None,
) -> None:
    """Write the data with a prediction for every row and, given the target, its residual and outlier flag."""
    settings = dict(locals())
    settings["keep"] = parsed_columns("keep", keep)
    from lqs_scale.api import models

    with reporting_control() as control:
        control.on_stage("Scoring")
        summary = models.score(**settings, control=control)
    flagged = "" if summary.outliers is None else f", {summary.outliers} outliers"
    missing = f"{summary.without_prediction} without a prediction"
    if summary.unseen_groups or summary.failed_groups:
        missing += f" ({summary.unseen_groups} in unseen groups, {summary.failed_groups} in groups with no fit)"
    if summary.inestimable:
        missing += f" ({summary.inestimable} that the model cannot estimate)"
    typer.echo(printable(f"Scored {summary.rows} rows into {out}: {missing}{flagged}."))
