"""Workbooks as people make them."""

import datetime as dt

import openpyxl
import pyarrow as pa
import pytest

from lqs_scale import InputError
from lqs_scale.core.options import TextFormat
from lqs_scale.data.formats.opening import open_source
from lqs_scale.data.source import ColumnHints
from tests import samples

NUMBERS = [1.234, 1e-12 / 3, 1234.0, -7.125, 0.1 + 0.2, 9.0]
BODY = [[f"lot {i}", i * i % 7 + 0.5, 3 * i] for i in range(12)]


@pytest.fixture
def written(tmp_path):
    def write(rows, merges=()):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        for cell in (cell for row in book.active for cell in row if str(cell.value).startswith("#")):
            cell.data_type = "e"
        for cells in merges:
            book.active.merge_cells(cells)
        book.save(tmp_path / "a.xlsx")
        return tmp_path / "a.xlsx"

    return write


def read(path, **request):
    """The columns, and all that is said of them."""
    notes = []
    source = open_source(path, TextFormat(), notes.append, ColumnHints(**request))
    table = pa.Table.from_batches(batch for shard in source.shards for batch in shard.batches(source.schema.names))
    return table.to_pydict(), " ".join([*notes, *source.column_notes.values(), *source.column_errors.values()])


@pytest.mark.parametrize(
    ("cell", "value"),
    [("1,5", 1.5), ("1.234,5", 1234.5), (" 12 ", 12), ("007", 7), ("-", None), ("NA", None), (True, 1)]
    + [(error, None) for error in ("#NAME?", "#SPILL!", "#DIV/0!", "#CALC!", "#N/A")],
)
def test_number_cells_keep_their_values_beside_any_other(written, cell, value):
    columns, _ = read(written([["x", "y"], *([x, 1] for x in NUMBERS), [cell, 1]]))
    # The writer keeps sixteen digits.
    assert (columns["x"][:-1], columns["x"][-1]) == (pytest.approx(NUMBERS, rel=1e-15, abs=0), value)


@pytest.mark.parametrize("cell", ["1,500", "5%", "about 5"])
def test_a_text_cell_that_is_unclear_among_numbers_is_named(written, cell):
    path = written([["x", "y"], *([x, 2 * x] for x in NUMBERS), [cell, 1]])
    with pytest.raises(InputError, match=rf"'{cell}' in row 7 \(line 8"):
        samples.fit(path)


def test_durations_and_dates_beside_other_cells(written):
    day, hours = dt.datetime(2024, 1, 31), dt.timedelta(hours=6)
    rows = [["y", "took", "typed", "lost"], *[[1, hours, day, day]] * 3, [2, 0.25, "2024-01-31", 45322]]
    columns, said = read(written(rows), dates=None)
    assert (columns["took"], columns["typed"]) == ([hours] * 4, [day] * 4)
    assert "45322 among dates" in said


def test_cells_merged_down_count_for_each_row(written):
    rows = [["Yields"], [], ["lot", "x", "y"], *BODY]
    columns, said = read(written(rows, ["A1:C2", "A4:A9", "A10:A15"]))
    assert columns["lot"] == ["lot 0"] * 6 + ["lot 6"] * 6 and "merged" in said


@pytest.mark.parametrize(
    ("header", "merges", "names"),
    [
        ([["town", 2010, 2020]], [], ["town", "2010", "2020"]),
        ([[None, 2020, 2015]], [], ["rownames", "2020", "2015"]),
        ([["town", "Sales", None], [None, "low", "high"]], ["A1:A2", "B1:C1"], ["town", "low", "high"]),
        ([["town", "Sales", None], [None, 2010, 2020]], [], ["town", "2010", "2020"]),
        ([[None, "Sales", None], ["town", "low", "high"]], ["B1:C1"], ["town", "low", "high"]),
        ([["town", "x", "y"], [None, "kg", "m"]], [], ["town", "x", "y"]),
    ],
)
def test_headers(written, header, merges, names):
    columns, _ = read(written([*header, *BODY], merges))
    assert list(columns) == names
    assert [list(row) for row in zip(*columns.values(), strict=True)] == BODY


def test_names_that_repeat_under_two_groups_take_the_groups_names(written):
    rows = [["town", "Men", None, "Women", None], [None, "age", "pay", "age", "pay"], *([*row, 1, 2] for row in BODY)]
    columns, said = read(written(rows, ["A1:A2", "B1:C1", "D1:E1"]))
    assert list(columns) == ["town", "Men age", "Men pay", "Women age", "Women pay"] and "two rows" in said


@pytest.mark.parametrize(
    ("labels", "kept"),
    [
        (["Total", "Average"], 0),
        (["Mean", "SD", "Max"], 0),
        (["Min", "Max", "Median"], 0),
        (["Max"], 1),
        (["Max", "Total"], 1),
    ],
)
def test_summaries_at_the_foot_are_left_out_but_a_row_called_max_is_not(written, labels, kept):
    columns, said = read(written([["lot", "x", "y"], *BODY, *([label, 1, 2] for label in labels)]))
    assert len(columns["x"]) == len(BODY) + kept and ("left out" in said) == (kept < len(labels))


def test_a_row_of_sums_is_left_out_whatever_it_is_called(written):
    _, *numbers = zip(*BODY, strict=True)
    columns, said = read(written([["lot", "x", "y"], *BODY, [None, *map(sum, numbers)]]))
    assert len(columns["x"]) == len(BODY) and "line 14" in said


def test_na_among_words_is_a_level(written):
    path = written([["k", "x", "y"], *([["EU", "NA", "n/a"][i % 3], *row[1:]] for i, row in enumerate(BODY))])
    result = samples.fit(path, features=["x", "k"], estimator="ls")
    assert (result.levels["k"], result.n) == (["EU", "NA"], 8) and "'NA'" in result.warnings[0]
    assert samples.fit(path, features=["x", "k"], estimator="ls", missing={"k": "NA"}).n == 4
