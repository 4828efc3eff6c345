"""The `score` command."""

import json
from dataclasses import asdict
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
    TableVersion,
    Threads,
    Where,
    as_flags,
    reporting_control,
)
from lqs_scale.core.errors import CheckFailed, printable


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
    where: Where = None,
    table_version: TableVersion = None,
    partition_by: Annotated[list[str] | None, Option(help="A,B,... whose values become folders.")] = None,
    overwrite_partitions: Annotated[
        bool, Option("--overwrite-partitions", help="Replace only the partitions that the data has rows of.")
    ] = False,
    format: Annotated[str, Option(help="parquet, or delta for one commit to a Delta table.")] = "parquet",
    only_outliers: Annotated[bool, Option("--only-outliers", help="Write only the rows that are flagged.")] = False,
    scaled_residual: Annotated[
        bool, Option("--scaled-residual", help="Add the residual over the row's own scale.")
    ] = False,
    max_unscored: Annotated[
        float | None, Option(help="Publish nothing if a larger share of the rows has no prediction.")
    ] = None,
    max_outliers: Annotated[float | None, Option(help="Publish nothing if a larger share is outliers.")] = None,
    require_target: Annotated[
        bool, Option("--require-target", help="Publish nothing if the target is lacking.")
    ] = False,
    as_json: Annotated[bool, Option("--json", help="Print the counts as JSON.")] = False,
    ray: Ray = "auto",
    threads: Threads = None,
    encoding: Encoding = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    date_format: DateFormat = None,
) -> None:
    """Write the data with a prediction for every row and, given the target, its residual and outlier flag."""
    settings = {name: value for name, value in locals().items() if name != "as_json"}
    for name in ("keep", "partition_by"):
        settings[name] = parsed_columns(name, settings[name])
    from lqs_scale.api import models

    with reporting_control() as control:
        control.on_stage("Scoring")
        try:
            summary = models.score(**settings, control=control)
        except CheckFailed as failure:
            if as_json:
                counts = asdict(failure.summary) if failure.summary else {}
                typer.echo(json.dumps(counts | {"written": 0, "failure": as_flags(failure.template)}, indent=2))
            raise
    if as_json:
        typer.echo(json.dumps(asdict(summary) | {"failure": None}, indent=2))
        return
    flagged = "" if summary.outliers is None else f", {summary.outliers} outliers"
    if summary.outside is not None:
        flagged = f", {summary.outside} outside the outermost quantiles"
    missing = f"{summary.without_prediction} without a prediction"
    if summary.unseen_groups or summary.failed_groups:
        missing += f" ({summary.unseen_groups} in unseen groups, {summary.failed_groups} in groups with no fit)"
    if summary.inestimable:
        missing += f" ({summary.inestimable} that the model cannot estimate)"
    only = ", which alone were written" if only_outliers else ""
    typer.echo(printable(f"Scored {summary.rows} rows into {out}: {missing}{flagged}{only}."))
