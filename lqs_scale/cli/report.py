"""The `report` command."""

from typing import Annotated

import typer

from lqs_scale.cli.terminal import (
    Cutoff,
    Data,
    DateFormat,
    Decimal,
    Delimiter,
    Encoding,
    Model,
    Sheet,
    reporting_control,
)
from lqs_scale.core.errors import printable
from lqs_scale.core.options import TextFormat


def report(
    model: Model,
    data: Data,
    out: Annotated[str, typer.Option(help="The HTML file to write.")],
    cutoff: Cutoff = None,
    encoding: Encoding = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    date_format: DateFormat = None,
) -> None:
    """Write one self-contained HTML page of coefficients, diagnostics and the worst rows."""
    from lqs_scale import api
    from lqs_scale.data.storage import check_destination, locate, write_text

    result, location = api.load(model), locate(out)
    check_destination(location, inputs=[locate(model).path, locate(data).path])
    with reporting_control() as control:
        source = api.open_for(result, data, TextFormat(encoding, delimiter, decimal, sheet, date_format), control)
        from lqs_scale.report.page import render

        control.on_stage("Drawing the report")
        write_text(location, render(result, source, cutoff))
    typer.echo(printable(f"Wrote {out}."))
