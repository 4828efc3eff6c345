"""The command line. Each command imports what it needs only when it runs, so `--help` is quick."""

import gc
import signal
import sys
from typing import Annotated

import typer

from lqs_scale.cli.compiling import compile_kernels
from lqs_scale.cli.evaluate import evaluate
from lqs_scale.cli.export import export
from lqs_scale.cli.fit import fit
from lqs_scale.cli.generate import generate
from lqs_scale.cli.help import GroupedHelp
from lqs_scale.cli.hypotheses import run_test
from lqs_scale.cli.report import report
from lqs_scale.cli.score import score
from lqs_scale.cli.terminal import as_flags, say
from lqs_scale.core.errors import CheckFailed, LqsError
from lqs_scale.core.version import VERSION

_CHECK_FAILED = 3

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
app.command(cls=GroupedHelp)(fit)
for command in (score, evaluate, export, report, generate):
    app.command()(command)
app.command("test", context_settings={"ignore_unknown_options": True})(run_test)
app.command("compile")(compile_kernels)


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"lqs-scale {VERSION}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Least Quantile of Squares regression: a fit that nearly half the rows cannot move."""


def main() -> None:
    """Run the command line, and turn the package's errors into one line and an exit status."""
    # Unwind on SIGTERM as on any exit, so that Ray stops and no draft is left behind.
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    # At its usual pace the cycle collector takes a fifth of the time of importing the libraries.
    gc.set_threshold(50_000)
    try:
        app(prog_name="lqs-scale")
    except LqsError as error:
        say(f"error: {as_flags(error.template)}")
        sys.exit(_CHECK_FAILED if isinstance(error, CheckFailed) else 1)
    except MemoryError:
        say("error: out of memory; use Parquet input, fewer features or a machine with more")
        sys.exit(1)
    finally:
        # Python would spend most of a second on its way out, tracing the objects of the libraries.
        gc.freeze()
