"""A result on the terminal."""

from rich.console import Console
from rich.table import Table
from rich.text import Text

from lqs_scale.cli.terminal import printable
from lqs_scale.model.result import FitResult
from lqs_scale.report import wording


def print_summary(result: FitResult) -> None:
    console = Console(highlight=False, markup=False, emoji=False)
    if not console.is_terminal:
        console.width = 200
    for line in wording.headline(result):
        console.print(printable(line), soft_wrap=True)
    for rows in (wording.coefficient_rows(result), wording.candidate_rows(result)):
        table = Table(box=None, pad_edge=False)
        for j, title in enumerate(rows[0]):
            table.add_column(title, justify="right" if j else "left", overflow="fold")
        for row in rows[1:]:
            table.add_row(*(Text(printable(cell)) for cell in row))
        console.print("", table)
    if lines := wording.aggregation_lines(result):
        console.print("\n" + "\n".join(lines), soft_wrap=True)
