"""The `report` command."""

from typing import Annotated

import typer

from lqs_scale.cli.terminal import (
    Cutoff,
    DateFormat,
    Decimal,
    Delimiter,
    Encoding,
    Model,
    Sheet,
    Use,
    reporting_control,
)
from lqs_scale.core.errors import InputError, printable
from lqs_scale.core.options import TextFormat


def report(
    model: Model,
    out: Annotated[str, typer.Option(help="The HTML file to write.")],
    data: Annotated[str | None, typer.Argument(help="The table to draw. A groups file needs none.")] = None,
    use: Use = None,
    cutoff: Cutoff = None,
    encoding: Encoding = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    date_format: DateFormat = None,
) -> None:
    """Write one self-contained HTML page of coefficients, diagnostics and the worst rows, or one of groups."""
    from lqs_scale.api.models import load
    from lqs_scale.api.result import FitResult
    from lqs_scale.api.sources import open_for
    from lqs_scale.data.storage.paths import check_destination, locate, write_text
    from lqs_scale.groups.table import GroupTable
    from lqs_scale.report import groups_page, page

    result = load(model)
    location = locate(out)
    check_destination(location, inputs=[locate(path).path for path in (model, data) if path is not None])
    with reporting_control() as control:
        control.on_stage("Drawing the report")
        if not isinstance(result, FitResult):
            if (data, cutoff, use) != (None, None, None):
                control.note(
                    "a report of groups is drawn from the groups file alone, with the outliers that its fit counted"
                )
            text = groups_page.render(GroupTable(result.table))
        elif data is None:
            raise InputError("the report of one model needs data to draw; give it after the model file")
        else:
            source = open_for(result, data, TextFormat(encoding, delimiter, decimal, sheet, date_format), control)
            text = page.render(result, source, cutoff, use)
        write_text(location, text)
    typer.echo(printable(f"Wrote {out}."))
