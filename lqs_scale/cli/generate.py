"""The `generate` command."""

from typing import Annotated

import typer
from typer import Option

from lqs_scale.cli.terminal import reporting_control
from lqs_scale.core.errors import InputError, printable


def generate(
    out: Annotated[str, typer.Argument(help="The Parquet file to write.")],
    n: Annotated[int, Option("--n", help="Rows.")],
    p: Annotated[int, Option("--p", help="Features.")],
    outliers: Annotated[float, Option(help="The share of rows to corrupt.")] = 0.4,
    kind: Annotated[str, Option(help="A: outliers in x1. B: half in x1, half in y.")] = "B",
    seed: Annotated[int, Option(help="The same seed gives the same rows.")] = 0,
    outliers_first: Annotated[bool, Option("--outliers-first", help="Put the outliers in the first rows.")] = False,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the file if it exists.")] = False,
) -> None:
    """Write one of the paper's synthetic data sets. Every true slope is 1, and the intercept is 0."""
    from lqs_scale.data.storage.paths import check_destination, locate
    from lqs_scale.data.synthetic import Family

    family = Family(n, p, outliers, kind.upper(), seed, outliers_first)
    location = locate(out)
    check_destination(location)
    if not overwrite and location.filesystem.get_file_info(location.path).size:
        raise InputError(f"{out!r} already exists; pass --overwrite to replace it, or name another file")
    with reporting_control() as control:
        control.on_stage("Generating")
        family.write(location)
    typer.echo(printable(f"Wrote {n} rows of {p} features and y to {out}."))
