"""The `export` command."""

from typing import Annotated

import typer
from typer import Option

from lqs_scale.cli.terminal import Model, Use
from lqs_scale.core.errors import InputError


def export(
    model: Model,
    table: Annotated[str, Option("--from", help="The table or view to score, such as shop.sales.")],
    dialect: Annotated[str, Option(help="duckdb, sqlite, postgres, spark, bigquery or snowflake.")] = "duckdb",
    use: Use = None,
    target: Annotated[bool, Option(help="Whether the table has the target, and so gets residuals.")] = True,
    prefix: Annotated[str, Option(help="Put this before the new columns' names.")] = "",
) -> None:
    """Print one SELECT that scores a table inside its database."""
    from lqs_scale.api.group_result import GroupFits
    from lqs_scale.api.models import load
    from lqs_scale.sql.query import select

    result = load(model)
    if isinstance(result, GroupFits):
        raise InputError(
            f"{model!r} holds many groups' fits, which one SELECT cannot hold; use score, or export one group in "
            "Python, as load(path)[key].to_sql(...)"
        )
    # As bytes, so that no name or level is respelt for the terminal.
    typer.echo(select(result, table, dialect, use, target, prefix).encode())
