"""Notes and progress on stderr, and the flags that several commands share."""

import ast
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated

import typer
from rich.console import Console
from rich.text import Text

from lqs_scale.cli.spelling import words_of
from lqs_scale.core.control import Control
from lqs_scale.core.errors import printable, spelt

Data = Annotated[
    list[str], typer.Argument(help="A table: one or more files, folders, quoted globs or s3://, gs:// or abfs:// URIs.")
]
Where = Annotated[str | None, typer.Option(help="Use only the rows that match, such as \"day >= '2024-01-31'\".")]
TableVersion = Annotated[
    int | None, typer.Option(help="A Delta table's version, or an Iceberg table's snapshot. Default: the current one.")
]
Threads = Annotated[int | None, typer.Option(help="Cores to use on this machine. Default: all.")]
Model = Annotated[str, typer.Argument(help="A model file or a groups file, written by `fit --out`.")]
Ray = Annotated[str, typer.Option(help="auto, local, off, or a cluster's HOST:PORT.")]
Cutoff = Annotated[float | None, typer.Option(help="Flag rows beyond this many scales. Default: the model's.")]
Use = Annotated[
    str | None,
    typer.Option(help="lqs (the estimator's own fit), refit or mm. Default: that of `fit --use`, else lqs."),
]
Encoding = Annotated[str | None, typer.Option(help="CSV: the text encoding. Default: detected.")]
Delimiter = Annotated[str | None, typer.Option(help="CSV: one character, or 'tab'. Default: detected.")]
Decimal = Annotated[str | None, typer.Option(help="CSV: the decimal mark, '.' or ','. Default: detected.")]
DateFormat = Annotated[str | None, typer.Option(help="Such as %d/%m/%Y, or dmy, mdy or ymd. Default: detected.")]
Sheet = Annotated[str | None, typer.Option(help="Workbooks: a name, or a number from 1. Default: the first table.")]


def as_flags(template: str) -> str:
    """A message with its options spelt as the command line's flags."""

    def flag(name: str, value: str) -> str:
        if name == "missing" and value:
            return shlex.join(words_of(name, ast.literal_eval(value)))
        name = {"constraints": "constraint"}.get(name, name).replace("_", "-")
        if value == "False":
            return f"--no-{name}"
        if value in ("", "True"):
            return f"--{name}"
        return f"--{name} " + value.strip("'")

    return spelt(template, flag)


def say(message: str) -> None:
    """Print one line on stderr."""
    print(printable(message), file=sys.stderr, flush=True)


@contextmanager
def reporting_control(time_limit: float | None = None) -> Iterator[Control]:
    """A control that prints its messages. A terminal shows each stage, and a log the progress of long ones."""
    control = Control(
        time_limit,
        on_note=lambda message: say(f"note: {message}"),
        on_warning=lambda message: say(f"warning: {message}"),
        spell=as_flags,
        on_alert=lambda message: say(f"warning: {message}"),
    )
    if not sys.stderr.isatty():
        control.on_progress = lambda message: say(f"note: {message}")
        yield control
        return
    with Console(stderr=True).status("Reading") as status:
        control.on_stage = lambda stage: status.update(Text(stage))
        yield control
