"""The `export` command."""

from typing import Annotated

import typer
from typer import Option

from lqs_scale.cli.terminal import Model, Use, reporting_control


def export(
    model: Model,
    table: Annotated[str, Option("--from", help="The table or view to score, such as shop.sales.")],
    dialect: Annotated[str, Option(help="duckdb, sqlite, postgres, spark, bigquery or snowflake.")] = "duckdb",
    use: Use = None,
    target: Annotated[bool, Option(help="Whether the table has the target, and so gets residuals.")] = True,
    prefix: Annotated[str, Option(help="Put this before the new columns' names.")] = "",
    tables: Annotated[
        str | None, Option(help="A folder for a panel's effects or the groups' fits. Default: the query holds them.")
    ] = None,
) -> None:
    """Print one SELECT that scores a table inside its database."""
    from lqs_scale.api.group_result import GroupFits
    from lqs_scale.api.models import load
    from lqs_scale.groups.table import GroupTable
    from lqs_scale.sql.query import Export, select

    result = load(model)
    record = GroupTable(result.table) if isinstance(result, GroupFits) else result
    with reporting_control() as control:
        query = select(record, Export(table, dialect, use, target, prefix, tables), control.warn)
    # As bytes, so that no name or level is respelt for the terminal.
    typer.echo(query.encode())
