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
    hypotheses: Annotated[
        list[str] | None,
        Argument(
            help="Equations such as 'x1 = x2', or the names of columns. For several quantiles: the slopes to compare."
        ),
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print the test as JSON.")] = False,
) -> None:
    """Test linear hypotheses jointly, on the estimate that has errors. No data is needed."""
    from lqs_scale.api.group_result import GroupFits
    from lqs_scale.api.models import load
    from lqs_scale.api.quantile_result import QuantileFits
    from lqs_scale.report.testing import about_a_test

    result = load(model)
    if isinstance(result, GroupFits):
        raise InputError(
            f"{model!r} holds many groups' fits; test one in Python, as load(path)[key].test(...), or with "
            "test_equal() if it has several quantiles"
        )
    if isinstance(result, QuantileFits):
        test = result.test_equal(hypotheses or None)
    elif hypotheses:
        test = result.test(hypotheses)
    else:
        raise InputError("there is nothing to test; give an equation such as 'x1 = x2', or the name of a column")
    if as_json:
        typer.echo(json.dumps(asdict(test), indent=2))
    else:
        typer.echo("\n".join(map(printable, about_a_test(result, hypotheses or [], test))))
