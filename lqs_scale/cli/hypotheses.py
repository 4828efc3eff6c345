"""The `test` command."""

import json
from dataclasses import asdict
from typing import Annotated

import typer
from typer import Argument, Option

from lqs_scale.cli.terminal import Model
from lqs_scale.core.errors import InputError, printable


def run_test(
    model: Model,
    hypotheses: Annotated[list[str], Argument(help="Equations such as 'x1 = x2', or the names of columns.")],
    as_json: Annotated[bool, Option("--json", help="Print the test as JSON.")] = False,
) -> None:
    """Test linear hypotheses jointly, on the estimate that has errors. No data is needed."""
    from lqs_scale.api.models import load
    from lqs_scale.api.result import FitResult
    from lqs_scale.report.testing import about_a_test

    result = load(model)
    if not isinstance(result, FitResult):
        raise InputError(f"{model!r} holds many groups' fits; test one in Python, as load(path)[key].test(...)")
    test = result.test(hypotheses)
    if as_json:
        typer.echo(json.dumps(asdict(test), indent=2))
    else:
        typer.echo("\n".join(map(printable, about_a_test(result, hypotheses, test))))
