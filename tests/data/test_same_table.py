"""One table, written in every format and storage type, gives one fit and one set of scores."""

import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from deltalake import write_deltalake

import lqs_scale
from tests import samples
from tests.groups.shops import fit_groups

pytestmark = pytest.mark.filterwarnings("ignore::lqs_scale.LqsWarning")
ROWS = 90
DAYS = pd.DatetimeIndex(["2023-12-31", "2024-02-29", "2024-07-01"])


def cast(*kinds):
    return [lambda values, kind=kind: pa.array(values).cast(kind) for kind in kinds]


def decimals(places):
    return lambda values: pa.array([round(Decimal(str(value)), places) for value in values], pa.decimal128(20, places))


def printed(spell):
    return lambda values: pa.array([spell(value) for value in values])


def category(values):
    return pa.array(values).dictionary_encode()


def zoned(zone):
    return lambda values: pa.array(pd.DatetimeIndex(values).tz_localize("UTC").tz_convert(zone))


STAMPS = [pa.timestamp(unit) for unit in ("s", "ms", "ns")]
STORAGES = {
    "codes": (
        [1, 20, 300],
        [
            *cast(pa.int16(), pa.uint64(), pa.float32(), pa.float64(), pa.string()),
            decimals(2),
            category,
            printed("{}.0".format),
        ],
    ),
    "long codes": ([10**10, 2 * 10**10 + 1, -(10**15)], [*cast(pa.int64(), pa.float64()), decimals(1), printed(str)]),
    "doses": (
        [0.1, 1.0, 2.7],
        [*cast(pa.float64(), pa.float32()), decimals(2), printed(str), printed(lambda dose: float(np.float32(dose)))],
    ),
    "days": (
        list(DAYS),
        [*cast(*STAMPS, pa.date32()), zoned("UTC"), printed(str), printed(lambda day: str(day.date()))],
    ),
    "moments": (
        list(DAYS + dt.timedelta(hours=23, minutes=30)),
        [*cast(*STAMPS), zoned("Asia/Kolkata"), zoned("America/New_York"), printed(pd.Timestamp.isoformat)],
    ),
    "durations": (
        [dt.timedelta(hours=hours) for hours in (1, 24, 50)],
        [*cast(pa.duration("s"), pa.duration("ns")), printed(lambda span: str(pd.Timedelta(span)))],
    ),
    "flags": (
        [False, True],
        [*cast(pa.bool_(), pa.int8(), pa.string()), printed(str), printed(lambda flag: str(flag).upper())],
    ),
    "months": (list(DAYS.to_period("M")), [lambda values: pa.array(pd.PeriodIndex(values).array), printed(str)]),
}


def table_with(values, seed):
    """y = 2x + 10i, where k is to hold the i-th of the values."""
    generator = np.random.default_rng(seed)
    which = generator.permutation(np.arange(ROWS) % len(values))
    x = generator.integers(0, 4096, ROWS) / 64
    y = 2 * x + 10 * which + generator.integers(-64, 64, ROWS) / 256
    return pa.table({"x": x, "y": y}), [values[i] for i in which]


def models_of(data):
    levels = samples.fit(data, formula="y ~ x + C(k)", estimator="ls", cluster_errors="k")
    return levels, fit_groups(data, "k", "y", ["x"], estimator="ls")


@pytest.mark.parametrize("kind", STORAGES)
def test_a_model_of_one_storage_type_scores_every_other(kind):
    values, storages = STORAGES[kind]
    table, column = table_with(values, 0)
    tables = [table.append_column("k", store(column)) for store in storages]
    expected = [model.predict(tables[0]) for model in models_of(tables[0])]
    assert np.abs(expected - table["y"].to_numpy()).max() < 0.5
    for fitted in tables:
        for model, right in zip(models_of(fitted), expected, strict=True):
            for scored in tables:
                assert model.predict(scored) == pytest.approx(right, abs=1e-9), (fitted["k"][0], scored["k"][0])


@pytest.mark.parametrize("kind", ["codes", "long codes", "doses", "days", "flags"])
def test_files_that_store_a_column_in_different_types_share_its_values(kind, tmp_path):
    values, storages = STORAGES[kind]
    table, column = table_with(values, 1)
    parts = [table.append_column("k", store(column)) for store in storages]
    parts = [part for part in parts if not (kind == "flags" and pa.types.is_integer(part["k"].type))]
    for number, part in enumerate(parts):
        pq.write_table(part, tmp_path / f"{number}.parquet")
    levels, groups = models_of(tmp_path)
    assert len(levels.levels["C(k)"]) == levels.quoted.clusters == len(groups) == len(values)
    for model in (levels, groups):
        assert np.abs(model.predict(tmp_path) - np.tile(table["y"], len(parts))).max() < 0.5


def hive(write):
    def by_folders(frame, path):
        for (code, day), part in frame.groupby(["code", "day"]):
            (folder := path / f"code={code}/day={day.date()}").mkdir(parents=True)
            write(part.drop(columns=["code", "day"]), folder / f"0{path.suffix}")

    return by_folders


def to_csv(frame, path):
    frame.to_csv(path, index=False)


def to_feather(frame, path):
    frame.reset_index(drop=True).to_feather(path)


def to_sheet(frame, path):
    frame.to_excel(path, index=False)


WRITERS = {
    "a.parquet": pd.DataFrame.to_parquet,
    "polars.parquet": lambda frame, path: pl.from_pandas(frame).write_parquet(path),
    "int96.parquet": lambda frame, path: frame.to_parquet(path, use_deprecated_int96_timestamps=True),
    "a.csv": to_csv,
    "floats.csv.gz": lambda frame, path: to_csv(frame.astype({"code": float}), path),
    "a.tsv": lambda frame, path: frame.to_csv(path, sep="\t", index=False),
    "polars.csv": lambda frame, path: pl.from_pandas(frame).write_csv(path),
    "a.feather": to_feather,
    "a.xlsx": to_sheet,
    "a.ods": to_sheet,
    "a.dta": lambda frame, path: frame.to_stata(path, write_index=False, convert_dates={"day": "td"}),
    "a.sav": pyreadstat.write_sav,
    "a.xpt": pyreadstat.write_xport,
    "delta": lambda frame, path: write_deltalake(path, frame),
    "hive.parquet": hive(pd.DataFrame.to_parquet),
    "hive.csv": hive(to_csv),
    "hive.feather": hive(to_feather),
}


def random_frame(seed):
    generator = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": generator.integers(-(2**20), 2**20, ROWS) / 2**10})
    frame["code"] = generator.choice(generator.choice(10**5, 3, replace=False), ROWS)
    frame["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(
        generator.choice(generator.choice(2000, 4, False), ROWS), "D"
    )
    frame["flag"] = generator.random(ROWS) < 0.5
    frame["town"] = generator.choice(["Bern", "Sankt Gallen", "Zug"], ROWS)
    frame["y"] = generator.integers(0, 2**12, ROWS) / 2**8 + frame.x + 5 * frame.flag
    return frame


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_fit_and_the_same_scores(name, seed, tmp_path):
    frame, path = random_frame(seed), tmp_path / name
    WRITERS[name](frame, path)
    fits = [
        lambda data: samples.fit(data, formula="y ~ x + C(code) + day + flag + town", estimator="ls"),
        lambda data: samples.fit(data, formula="y ~ x + code + C(day) + C(flag)", estimator="ls"),
        lambda data: fit_groups(data, ["day", "flag"], "y", ["x"], estimator="ls"),
    ]
    for fit in fits:
        of_frame, of_file = fit(frame), fit(path)
        expected = of_frame.predict(frame)
        assert np.isfinite(expected).all() and of_file.predict(frame) == pytest.approx(expected, abs=1e-7)
        for model in (of_frame, of_file):
            lqs_scale.score(model, path, tmp_path / "out", overwrite=True)
            scored = pq.read_table(tmp_path / "out").sort_by("x")
            assert scored["prediction"].to_numpy() == pytest.approx(expected[np.argsort(frame.x)], abs=1e-7)
