"""Marks among numbers, unusual types of column, JSON, and clocks after 2037."""

import gzip
import json
import uuid
import warnings
from datetime import datetime
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import lqs_scale
from lqs_scale.data import dates
from tests import samples

pytestmark = pytest.mark.filterwarnings("ignore::lqs_scale.LqsWarning")
LEVEL = np.arange(240) % 8
X = np.random.default_rng(0).normal(size=240).round(1)
PLAIN = pd.DataFrame({"x": X, "c": LEVEL, "y": 2 * X + LEVEL + np.sin(np.arange(240))})
FORMATS = {
    "frame": lambda frame, path: frame,
    "csv": lambda frame, path: frame.to_csv(path, index=False) or path,
    "parquet": lambda frame, path: frame.astype({"x": str}).to_parquet(path) or path,
    "feather": lambda frame, path: frame.astype({"x": str}).to_feather(path) or path,
    "jsonl": lambda frame, path: frame.to_json(path, orient="records", lines=True, double_precision=15) or path,
    "xlsx": lambda frame, path: frame.to_excel(path, index=False) or path,
    "dta": lambda frame, path: frame.astype({"x": str}).to_stata(path, write_index=False) or path,
}


def marked(kind, mark, is_marked, folder):
    return FORMATS[kind](PLAIN.assign(x=PLAIN.x.astype(object).mask(is_marked, mark)), folder / f"data.{kind}")


def said_by(call):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        return call(), " ".join(str(one.message) for one in seen)


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize(("mark", "missing"), [("..", None), (":", None), ("(D)", ["(D)"]), ("x", {"x": ["x"]})])
def test_marked_rows_are_left_out_of_a_fit_and_a_score(kind, mark, missing, tmp_path):
    is_marked = PLAIN.index % 5 < 3
    data = marked(kind, mark, is_marked, tmp_path)
    model, said = said_by(lambda: lqs_scale.fit(data, formula="y ~ x | c", estimator="ls", missing=missing))
    expected = samples.fit(PLAIN[~is_marked], formula="y ~ x | c", estimator="ls")
    assert model.coefficients == pytest.approx(expected.coefficients) and repr(mark) in said
    np.testing.assert_allclose(model.predict(data), np.where(is_marked, np.nan, expected.predict(PLAIN)))
    groups = lqs_scale.fit_groups(data, "c", formula="y ~ x", estimator="ls", missing=missing)
    np.testing.assert_array_equal(np.isnan(groups.predict(data)), is_marked)


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize("share", [0.1, 0.7])
def test_an_unknown_mark_is_named_with_the_option_that_takes_it(kind, share, tmp_path):
    data = marked(kind, "(D)", PLAIN.index % 10 < 10 * share, tmp_path)
    try:
        _, said = said_by(lambda: lqs_scale.fit(data, formula="y ~ x", estimator="ls"))
    except lqs_scale.InputError as error:
        said = str(error)
    assert "missing={'x': ['(D)']}" in said


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_a_category_that_was_asked_for_keeps_its_marks(kind, tmp_path):
    data = FORMATS[kind](PLAIN.assign(x=np.where(LEVEL, LEVEL.astype(str), "..")), tmp_path / f"data.{kind}")
    model, said = said_by(lambda: lqs_scale.fit(data, formula="y ~ C(x)", estimator="ls"))
    assert ".." in model.levels["C(x)"] and not said


def test_text_of_digits_without_a_mark_stays_a_category():
    assert "c" in samples.fit(PLAIN.astype({"c": str}), formula="y ~ c", estimator="ls", missing=[".."]).levels


@pytest.mark.parametrize("kind", ["frame", "parquet", "jsonl"])
@pytest.mark.parametrize(
    ("spelt", "marks", "remedy"),
    [
        ("{}", ["(D)", "(L)"], "missing={'x': ['(D)', '(L)']}"),
        ("{}", [""], "inside I()"),
        ("{}.5", [None], "inside I()"),
        ("{},000.5", [".."], "convert the column"),
        ("−{}%", [".."], "convert the column"),
        ("{} p", [":"], "convert the column"),
    ],
)
def test_numbers_in_text_are_never_silently_a_category(kind, spelt, marks, remedy, tmp_path):
    text = [*marks, *(spelt.format(level + 1) for level in LEVEL[len(marks) :])]
    frame = PLAIN.assign(x=text)
    data = frame if marks == [None] else FORMATS[kind](frame, tmp_path / f"data.{kind}")
    _, said = said_by(lambda: lqs_scale.fit(data, formula="y ~ x", estimator="ls"))
    assert remedy in said
    if remedy == "inside I()":
        found = samples.fit(data, formula="y ~ I(x)", estimator="ls").coefficients["I(x)"]
        x = pd.to_numeric(frame.x[1:])
        assert found == pytest.approx(np.polyfit(x, frame.y[1:], 1)[0])


@pytest.mark.parametrize("levels", [["18-24", "25-64", "65+", "unknown"], ["1", "2", "3", "4"], ["0", "1", "a", "b"]])
def test_an_ordinary_category_draws_no_note(levels):
    data = PLAIN.assign(c=np.take(levels, LEVEL % 4))
    assert not said_by(lambda: lqs_scale.fit(data, formula="y ~ x + c", estimator="ls"))[1]


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize("mark", ["..", "(D)"])
def test_a_filter_takes_a_mark_for_null(kind, mark, tmp_path):
    data = marked(kind, mark, LEVEL == 0, tmp_path)
    for where, chosen in (("x > -1", X > -1), ("x > '-1'", X > -1), ("x IS NOT NULL", True), ("c > 0", True)):
        model = samples.fit(data, formula="y ~ x", where=where, missing=["(D)"], estimator="ls")
        expected = samples.fit(PLAIN[(LEVEL > 0) & chosen], formula="y ~ x", estimator="ls")
        assert model.coefficients == pytest.approx(expected.coefficients) and not model.rows_dropped


def test_a_filter_compares_marked_columns_as_numbers_and_a_mark_as_text(tmp_path):
    data = PLAIN.assign(a=np.where(LEVEL, 5 * LEVEL, 0).astype(str), b=np.where(LEVEL == 7, ":", "9"))
    data.replace({"a": {"0": ".."}}).to_parquet(tmp_path / "data.parquet")
    for where, levels in (("a > b", 5), ("a <> '..' AND a < 12", 2), ("a = '..'", 1)):
        assert samples.fit(tmp_path / "data.parquet", formula="y ~ x", where=where, estimator="ls").n == 30 * levels


WIDE = [2**100 + int(k) for k in LEVEL]
TYPES = {
    "uuid": pa.array([uuid.UUID(int=2**127 + k).bytes for k in WIDE], pa.uuid()),
    "bytes": pa.array([bytes([125 + k]) for k in LEVEL]),
    "float16": pa.array((LEVEL / 10).astype(np.float16)),
    "decimal32": pa.array([Decimal(int(k)) / 10 for k in LEVEL], pa.decimal32(3, 1)),
    "decimal64": pa.array([Decimal(int(k)) / 10 for k in LEVEL], pa.decimal64(12, 1)),
    "int128": pl.Series(WIDE, dtype=pl.Int128),
    "uint128": pl.Series([2**127 + k for k in WIDE], dtype=pl.UInt128),
}


@pytest.mark.parametrize("kind", TYPES)
@pytest.mark.parametrize("in_a_file", [False, True])
def test_any_type_gives_what_whole_numbers_give(kind, in_a_file, tmp_path):
    columns = {"x": X, "c": TYPES[kind], "y": PLAIN.y.to_numpy()}
    data = pl.DataFrame(columns) if "128" in kind else pa.table(columns)
    if in_a_file:
        data.write_parquet(tmp_path / "d.parquet") if "128" in kind else pq.write_table(data, tmp_path / "d.parquet")
        data = tmp_path / "d.parquet"
    for settings in (
        {"formula": "y ~ x + C(c)"},
        {"formula": "y ~ x | c"},
        {"formula": "y ~ x", "cluster_errors": "c"},
    ):
        found, expected = (samples.fit(one, estimator="ls", **settings) for one in (data, PLAIN))
        np.testing.assert_allclose(found.tidy().loc["x"].standard_error, expected.tidy().loc["x"].standard_error)
        np.testing.assert_allclose(found.predict(data), expected.predict(PLAIN))
    found, expected = (lqs_scale.fit_groups(one, "c", formula="y ~ x", estimator="ls") for one in (data, PLAIN))
    np.testing.assert_allclose(found.predict(data), expected.predict(PLAIN))


def test_a_uuid_finds_its_text_and_its_bytes():
    model = samples.fit(pa.table({"x": X, "c": TYPES["uuid"], "y": PLAIN.y}), formula="y ~ x | c", estimator="ls")
    expected = samples.fit(PLAIN, formula="y ~ x | c", estimator="ls").predict(PLAIN)
    for column in (list(map(str, TYPES["uuid"].to_pylist())), TYPES["uuid"].storage):
        np.testing.assert_allclose(model.predict(pa.table({"x": X, "c": column})), expected)


def test_a_period_is_a_groups_key_as_itself(tmp_path):
    months = pd.period_range("2023-10", periods=8, freq="M")
    data = PLAIN.assign(c=months[LEVEL])
    lqs_scale.fit_groups(data, "c", estimator="ls").save(path := tmp_path / "groups.parquet")
    fits = lqs_scale.load(path)
    assert list(fits) == list(months) and fits[months[1]].n == fits[months[1].ordinal].n == 30
    assert "2023-11" in fits and "2022-11" not in fits
    data.to_parquet(tmp_path / "data.parquet")
    data.astype({"c": str}).to_csv(tmp_path / "data.csv", index=False)
    for name in ("data.parquet", "data.csv"):
        samples.run("score", path, tmp_path / name, "--out", tmp_path / "scores", "--overwrite", check=True)
        np.testing.assert_allclose(pq.read_table(tmp_path / "scores")["prediction"], fits.predict(data))
    printed = samples.run("fit", tmp_path / "data.parquet", "--by", "c", "--estimator", "ls", "--json").stdout
    assert json.loads(printed)[0]["c"] == "2023-10"
    assert "2023-10" in samples.run("evaluate", path, tmp_path / "data.parquet", "--by", "c").stdout
    samples.run("report", path, tmp_path / "data.parquet", "--out", tmp_path / "report.html")
    assert "2023-10" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("zone", ["America/New_York", "Australia/Lord_Howe", "Asia/Kolkata", "UTC"])
def test_clocks_agree_with_pythons_in_any_year(zone):
    generator = np.random.default_rng(0)
    seconds = np.r_[generator.integers(2e9, 2.4e9, 2000), generator.integers(0, 2e11, 20)]
    moments = pa.array([*seconds.tolist(), None], pa.timestamp("s", zone))
    expected = [datetime.fromtimestamp(second, ZoneInfo(zone)).hour for second in seconds.tolist()]
    assert dates.calendar(moments, "hour", zone, "t").to_pylist() == [*expected, None]


def lines(rows):
    return "".join(json.dumps(row) + "\n" for row in rows)


ROWS = PLAIN.assign(day=[f"2024-01-{1 + k:02}T10:00:00+02:00" for k in LEVEL]).to_dict("records")


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("log.jsonl", lines(ROWS).encode()),
        ("log.ndjson.gz", gzip.compress(lines(ROWS).encode())),
        ("windows.jsonl", ("\n" + lines(ROWS)).replace("\n", "\r\n").encode("utf-8-sig")),
        ("wide.jsonl", lines(ROWS).encode("utf-16")),
        ("array.json", json.dumps(ROWS, indent=1).encode()),
        ("odd.jsonl", lines([{"x": 1, "more": {"a": 1}}, *({**row, "more": [2]} for row in ROWS)]).encode()),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_json_gives_the_fit_of_the_frame(name, content, tmp_path):
    (tmp_path / name).write_bytes(content)
    found = samples.fit(tmp_path / name, formula="y ~ x + day", estimator="ls").coefficients
    expected = samples.fit(PLAIN, formula="y ~ x + c", estimator="ls").coefficients
    assert list(found.values()) == pytest.approx(list(expected.values()))


def test_long_ids_in_json_stay_apart(tmp_path):
    (tmp_path / "log.jsonl").write_text(lines({**row, "c": 10**20 + row["c"]} for row in ROWS))
    assert len(samples.fit(tmp_path / "log.jsonl", formula="y ~ x | c", estimator="ls").effects("c")) == 8


@pytest.mark.parametrize(
    ("text", "error"),
    [(lines(ROWS) + '{"x": 1, "y', "line 241 .* not JSON"), ("[1]", "no table"), (PLAIN.to_json(), "orient")],
)
def test_faulty_json_is_named(text, error, tmp_path):
    (tmp_path / "log.jsonl").write_text(text)
    with pytest.raises(lqs_scale.InputError, match=error):
        samples.fit(tmp_path / "log.jsonl")
