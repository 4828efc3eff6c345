"""The option `where`, held to DuckDB; and what it leaves unread."""

import datetime as dt
from decimal import Decimal

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import write_deltalake

import lqs_scale
from lqs_scale import InputError
from lqs_scale.core.options import Selection, TextFormat
from lqs_scale.data.formats.opening import open_source
from lqs_scale.data.text import table as text_table
from tests import samples

ROWS = 240
DAY = dt.date(2024, 2, 27)
NOON = dt.datetime(2024, 2, 27, 12)
COLUMNS = {
    "small": (pa.int8(), [-128, -1, 0, 3, 127], ["-128", "-0.5", "0", "3", "3.0", "2.5", "127", "1000", "-1000"]),
    "huge": (pa.uint64(), [0, 2**53, 2**53 + 1, 2**64 - 1], ["0", "-1", str(2**53), str(2**53 + 1), str(2**64 - 1)]),
    "real": (pa.float64(), [-np.inf, -0.0, 0.1, 0.3, 1e300], ["0", "0.1", "0.2", "-1e308", "1e300"]),
    "single": (pa.float32(), [-1.5, 0.0, 0.1, 0.3], ["0.1", "0.3", "0", "-1.5", "0.2"]),
    "money": (pa.decimal128(6, 2), list(map(Decimal, ["-1.25", "0", "1.10", "9999.99"])), ["1.1", "1.105", "-1.25"]),
    "the name": (pa.string(), ["", "B", "a", "it's", "é"], ["''", "'a'", "'it''s'", "'é'", "'b'"]),
    "flag": (pa.bool_(), [True, False], ["TRUE", "FALSE"]),
    "day": (
        pa.date32(),
        [DAY + dt.timedelta(k) for k in range(4)],
        ["'2024-02-28'", "DATE '2024-03-02' - 2", "DATE '2024-03-29' - INTERVAL 1 MONTH", "DATE '2024-03-01'"],
    ),
    "moment": (
        pa.timestamp("ms"),
        [NOON + dt.timedelta(hours=12 * k) for k in range(4)],
        ["'2024-02-28'", "TIMESTAMP '2024-02-28 12:00:00'", "TIMESTAMP '2024-02-28 12:00:00.0005'"],
    ),
    "key": (pa.int64(), [1, 2, 10], ["1", "2", "5", "10"]),
}
ALIKE = [("small", "key"), ("money", "small"), ("day", "moment"), ("real", "key")]


def random_table(random):
    """Some columns are sorted, so that statistics can decide."""
    columns = {"id": np.arange(ROWS)}
    for name, (kind, values, _) in COLUMNS.items():
        places = random.integers(-(random.random() < 0.7), len(values), ROWS)
        places = np.sort(places) if random.random() < 0.6 else places
        columns[name] = pa.array([None if k < 0 else values[k] for k in places], kind)
    return pa.table(columns)


def random_filter(random, depth=3):
    def pick(*choices):
        return choices[random.integers(len(choices))]

    if depth and random.random() < 0.7:
        left, right = (random_filter(random, depth - 1) for _ in range(2))
        return pick(f"NOT ({left})", f"({left}) AND ({right})", f"{left} OR {right}", f"{left} and not {right}")
    name = pick(*COLUMNS)
    a, b = ("NULL" if random.random() < 0.07 else pick(*COLUMNS[name][2]) for _ in range(2))
    operator, maybe_not = pick("=", "<>", "!=", "<", "<=", ">", ">="), pick("", "NOT ")
    return pick(
        f'"{name}" {operator} {a}',
        f'{a} {operator} "{name}"',
        f'"{name}" {maybe_not}IN ({a}, {b})',
        f'"{name}" {maybe_not}BETWEEN {a} AND {b}',
        f'"{name}" IS {maybe_not}NULL',
        pick("flag", f"flag IS {maybe_not}TRUE", "1 = 1", f" {operator} ".join(pick(*ALIKE))),
    )


def ids(data, where):
    try:
        source = open_source(data, TextFormat(), print, selection=Selection(where))
    except InputError as error:
        if not str(error).startswith("no rows of"):
            raise
        return []
    found = []
    for shard in source.shards:
        assert shard.first == len(found)
        found += [one for batch in shard.batches(["id"]) for one in batch["id"].to_pylist()]
    assert source.rows == len(found)
    return sorted(found)


@pytest.mark.parametrize("seed", range(8))
def test_the_rows_are_those_that_duckdb_selects(seed, tmp_path, monkeypatch):
    monkeypatch.setattr("lqs_scale.data.formats.parquet_shard.shard_rows", lambda total: 50)
    random = np.random.default_rng(seed)
    table = random_table(random)
    pq.write_table(table, tmp_path / "a.parquet", row_group_size=20)
    pq.write_to_dataset(table, tmp_path / "hive", partition_cols=["key", "day"], row_group_size=10)
    database = duckdb.connect()
    database.register("given", table)
    database.execute("CREATE TABLE t AS FROM given")
    sizes = set()
    for _ in range(30):
        where = random_filter(random)
        expected = [one for (one,) in database.execute(f"SELECT id FROM t WHERE {where} ORDER BY id").fetchall()]
        sizes.add(len(expected))
        for data in (table, tmp_path / "a.parquet", tmp_path / "hive"):
            assert ids(data, where) == expected, (where, data)
    assert len(sizes) > 10


FRAME = pd.DataFrame(
    {"id": np.arange(600), "x": np.sin(np.arange(600)), "month": [f"{k // 50 + 1:02}" for k in range(600)]}
)
FRAME["y"] = 2 * FRAME.x + np.cos(FRAME.id) / 10


def test_partitions_that_cannot_match_are_not_even_opened(tmp_path):
    FRAME.to_parquet(tmp_path / "t", partition_cols=["month"])
    write_deltalake(tmp_path / "delta", FRAME, partition_by=["month"])
    for name in ("t", "delta"):
        next((tmp_path / name / "month=05").iterdir()).write_text("damaged")
        model = samples.fit(tmp_path / name, "y", ["x"], where="month BETWEEN 2 AND 3 AND id >= 60")
        assert model.n == 90
        assert lqs_scale.score(model, tmp_path / name, tmp_path / f"{name}-out", where="month = 2").rows == 50
        with pytest.raises(InputError, match="damaged"):
            samples.fit(tmp_path / name, "y", ["x"], where="month = 2 OR id < 5")


def test_row_groups_that_cannot_match_are_not_read(tmp_path):
    pq.write_table(pa.table(FRAME), path := tmp_path / "a.parquet", row_group_size=100)
    start = pq.read_metadata(path).row_group(5).column(0).dictionary_page_offset
    content = path.read_bytes()
    path.write_bytes(content[:start] + b"\xff" * 8 + content[start + 8 :])
    assert ids(path, "id BETWEEN 150 AND 420") == list(range(150, 421))
    with pytest.raises(InputError, match="cannot read"):
        ids(path, "id BETWEEN 150 AND 520")


def test_a_key_keeps_its_type_whatever_is_chosen(tmp_path):
    FRAME.assign(shop=["7", "online"] * 300).to_parquet(tmp_path / "t", partition_cols=["shop"])
    assert samples.fit(tmp_path / "t", "y", ["x", "shop"], where="shop = '7'").levels == {"shop": ["7"]}


@pytest.mark.parametrize("held", [0, 2**27])
def test_a_fit_of_a_csv_file_is_that_of_the_chosen_rows(tmp_path, monkeypatch, held):
    monkeypatch.setattr(text_table, "HELD_BYTES", held)
    days = pd.Timestamp("2024-01-13") + pd.to_timedelta(FRAME.id // 10, "D")
    FRAME.assign(day=days.dt.strftime("%d/%m/%Y")).to_csv(tmp_path / "a.csv", index=False)
    chosen = samples.fit(tmp_path / "a.csv", formula="y ~ x", estimator="mm", where="day >= '2024-02-01'")
    expected = samples.fit(FRAME[days >= "2024-02-01"], formula="y ~ x", estimator="mm")
    assert (chosen.n, chosen.coefficients) == (expected.n, pytest.approx(expected.coefficients))


def test_the_last_days_and_moments_with_a_zone():
    now = pd.Timestamp.now("Asia/Tokyo")
    frame = pd.DataFrame({"id": range(4), "at": [now - pd.Timedelta(days=days) for days in (40, 20, 2, -3)]})
    assert ids(frame, "at >= current_date - 30") == [1, 2, 3]
    assert ids(frame, "AT BETWEEN now() - INTERVAL '7 days' AND now()") == [2]
    assert ids(frame, f"at = '{frame['at'][1].isoformat()}'") == [1]


def test_nan_counts_as_null(tmp_path):
    pq.write_table(pa.table({"id": [0, 1, 2], "x": [1.0, np.nan, None]}), path := tmp_path / "a.parquet")
    assert [ids(path, where) for where in ("x > 0", "x <> 5", "x IS NULL")] == [[0], [0], [1, 2]]


def test_several_paths_are_one_table_with_their_folders_keys(tmp_path):
    FRAME.to_parquet(tmp_path / "t", partition_cols=["month"])
    paths = [tmp_path / "t/month=02", tmp_path / "t/month=03", f"{tmp_path}/t/month=03/*.parquet"]
    result = samples.fit(paths, formula="y ~ x + C(month)", estimator="ls")
    assert (result.n, len(result.levels["C(month)"]), result.lineage.data) == (100, 2, list(map(str, paths)))
    with pytest.raises(InputError, match="month=13"):
        samples.fit([*paths, tmp_path / "t/month=13"])


@pytest.mark.parametrize(
    ("where", "said"),
    [
        ("", "a condition in SQL"),
        ("x >", "cannot use"),
        ("x > 1; DROP TABLE t", "cannot use"),
        ("__import__('os').system('true')", "cannot use"),
        ("month LIKE '0%'", "cannot use"),
        ("id IN (SELECT 1)", "cannot use"),
        ("id > 2024-01-31", "dates go in single quotes"),
        ("(" * 5000 + "id = 1" + ")" * 5000, "cannot use"),
        ("id < 1e999999999", "cannot use"),
        ('month = "May"', "Text goes in single quotes"),
        ("mont = 1", "did you mean 'month'"),
        ("id = 'seven'", "cannot compare the column 'id'"),
        ("id < day", "compare columns of one kind"),
        ("id < 0", "no rows of the data match"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_filter_is_explained(where, said):
    with pytest.raises(InputError, match=said):
        samples.fit(FRAME.assign(day=DAY), where=where)


def test_an_empty_file_is_named_with_its_partition(tmp_path):
    FRAME.to_parquet(tmp_path / "t", partition_cols=["month"])
    next((tmp_path / "t/month=05").iterdir()).write_bytes(b"")
    with pytest.warns(lqs_scale.LqsWarning, match="1 file of no bytes.*'month=05/"):
        lqs_scale.fit(tmp_path / "t", "y", ["x"], estimator="ls")


@pytest.mark.parametrize("held", [0, 2**27])
def test_carried_text_is_compared_as_what_it_stands_for_and_stays_as_it_was(tmp_path, monkeypatch, held):
    monkeypatch.setattr(text_table, "HELD_BYTES", held)
    (tmp_path / "a.csv").write_text(
        "x;p;q;d;e\n1;9,50;10,00;31.01.2024;01.02.2024\n2;10,00;9,50;01.02.2024;31.01.2024\n"
    )
    model = samples.fit(FRAME, "y", ["x"])
    for where in ("p < q", "d < e", "q > '9.7'", "d = '2024-01-31'"):
        lqs_scale.score(model, tmp_path / "a.csv", tmp_path / "out", where=where, overwrite=True)
        assert pq.read_table(tmp_path / "out", columns=["p", "d"]).to_pylist() == [{"p": "9,50", "d": "31.01.2024"}]


def test_a_decimal_equals_the_float_that_is_nearest():
    tenths = [Decimal(k).scaleb(-1) for k in range(10)]
    table = pa.table({"id": range(10), "a": pa.array(tenths, pa.decimal128(9, 2)), "b": list(map(float, tenths))})
    assert ids(table, "a = b") == list(range(10))


def test_paths_of_two_formats_are_refused(tmp_path):
    FRAME.to_csv(tmp_path / "a.csv")
    FRAME.to_parquet(tmp_path / "b.parquet")
    with pytest.raises(InputError, match="different formats"):
        samples.fit([tmp_path / "a.csv", tmp_path / "b.parquet"])
