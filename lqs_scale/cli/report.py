"""The `report` command."""

from typing import Annotated, Any

import typer

from lqs_scale.cli.terminal import (
    Cutoff,
    DateFormat,
    Decimal,
    Delimiter,
    Encoding,
    Model,
    Sheet,
    TableVersion,
    Use,
    Where,
    reporting_control,
)
from lqs_scale.core.errors import InputError, printable
from lqs_scale.core.options import Selection, TextFormat


def report(
    model: Model,
    out: Annotated[str, typer.Option(help="The HTML file to write.")],
    data: Annotated[
        list[str] | None, typer.Argument(help="The table to draw. Groups or several quantiles need none.")
    ] = None,
    where: Where = None,
    table_version: TableVersion = None,
    use: Use = None,
    cutoff: Cutoff = None,
    encoding: Encoding = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    date_format: DateFormat = None,
) -> None:
    """Write one self-contained HTML page of coefficients, diagnostics and the worst rows, or one of groups."""
    from lqs_scale.api.evaluation import evaluate
    from lqs_scale.api.group_result import GroupFits
    from lqs_scale.api.models import load
    from lqs_scale.api.quantile_result import QuantileFits
    from lqs_scale.api.sources import open_for
    from lqs_scale.data.storage.paths import check_destination, locate, write_text
    from lqs_scale.groups.table import GroupTable
    from lqs_scale.report import groups_page, page, quantiles_page

    result = load(model)
    location = locate(out)
    check_destination(location, inputs=[locate(path).path for path in (model, *(data or ()))])
    with reporting_control() as control:
        control.on_stage("Drawing the report")
        text_format = TextFormat(encoding, delimiter, decimal, sheet, date_format)
        if isinstance(result, GroupFits):
            if data or (cutoff, use, where, table_version) != (None,) * 4:
                control.note(
                    "a report of groups is drawn from the groups file alone, with the outliers that its fit counted"
                )
            text = groups_page.render(GroupTable(result.table))
        elif isinstance(result, QuantileFits):
            reading: dict[str, Any] = vars(text_format) | {"where": where, "table_version": table_version}
            found = evaluate(result, data, use=use, cutoff=cutoff, control=control, **reading) if data else None
            text = quantiles_page.render(result, found)
        elif not data:
            raise InputError("the report of one model needs data to draw; give it after the model file")
        else:
            source = open_for(result, data, text_format, control, Selection(where, table_version))
            text = page.render(result, source, cutoff, use)
        write_text(location, text)
    typer.echo(printable(f"Wrote {out}."))
