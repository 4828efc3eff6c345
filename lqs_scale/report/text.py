"""A result as plain text, for the terminal and for `FitResult.summary`."""

from collections.abc import Callable

from rich.cells import cell_len

from lqs_scale.core.errors import printable, spelt
from lqs_scale.groups.table import GroupTable
from lqs_scale.model.quantiles import QuantileRecord
from lqs_scale.model.record import FitRecord
from lqs_scale.report import groups, quantiles, wording


def summary(result: FitRecord, verbose: bool, command: str | None = None, spell: Callable[[str], str] = spelt) -> str:
    """All that `fit` prints. `command` is the next step, and `spell` writes options, as the command line has them."""
    blocks = [
        wording.what_was_fitted(result),
        _table(wording.coefficient_rows(result)),
        [*wording.about_the_errors(result), *wording.about_the_default(result, spell)],
        wording.about_the_fit(result),
        wording.advice(result, command),
        [wording.about_the_solver(result)],
    ]
    if verbose:
        blocks += [_table(wording.candidate_rows(result)), wording.solver_details(result)]
    return _joined(blocks)


def of_quantiles(record: QuantileRecord, command: str | None = None) -> str:
    """All that `fit` prints of several quantiles."""
    blocks = [
        quantiles.what_was_fitted(record),
        *map(_table, quantiles.coefficient_tables(record)),
        quantiles.about_the_errors(record),
        quantiles.verdict(record),
        wording.advice(quantiles.advised_fit(record), command),
    ]
    return _joined(blocks)


def of_groups(table: GroupTable) -> str:
    """All that `fit` prints of a fit by groups."""
    tables = (rows for rows in (groups.spread_rows(table), groups.outlier_rows(table, 5)) if len(rows) > 1)
    messages = [f"{line[0].upper()}{line[1:]}." for line in groups.messages(table)]
    return _joined([groups.outcomes(table), *map(_table, tables), messages])


def _joined(blocks: list[list[str]]) -> str:
    return "\n\n".join("\n".join(map(printable, lines)) for lines in blocks if lines)


def _table(rows: list[list[str]]) -> list[str]:
    """The lines of a table whose first column is aligned to the left, and the others to the right."""
    rows = [list(map(printable, row)) for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for name, *cells in rows:
        padded = (" " * (2 + width - cell_len(cell)) + cell for cell, width in zip(cells, widths[1:], strict=True))
        lines.append((name + " " * (widths[0] - cell_len(name)) + "".join(padded)).rstrip())
    return lines
