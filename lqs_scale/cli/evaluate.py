"""The `evaluate` command."""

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
    Use,
    Where,
    reporting_control,
)


def evaluate(
    model: Model,
    data: Data,
    against: Annotated[str | None, Option(help="A second model, to be shown beside the first.")] = None,
    by: Annotated[list[str] | None, Option(help="A,B,... Also judge each group of rows with the same keys.")] = None,
    where: Where = None,
    table_version: TableVersion = None,
    use: Use = None,
    cutoff: Cutoff = None,
    ray: Ray = "auto",
    threads: Threads = None,
    encoding: Encoding = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    date_format: DateFormat = None,
    as_json: Annotated[bool, Option("--json", help="Print the figures as JSON.")] = False,
) -> None:
    """Judge a model, or two side by side, on rows that have the target."""
    settings = {name: value for name, value in locals().items() if name != "as_json"}
    settings["by"] = parsed_columns("by", by)
    from lqs_scale.api import evaluation
    from lqs_scale.report.evaluation import as_text, in_json

    with reporting_control() as control:
        frame = evaluation.evaluate(**settings, control=control)
    typer.echo(in_json(frame) if as_json else as_text(frame, [model, against] if against else [model]))
