"""Workbooks, the files of statistics packages, Feather, and table formats."""

import csv
import json
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from deltalake import DeltaTable, write_deltalake

import lqs_scale
from lqs_scale import InputError
from tests import samples

pytestmark = pytest.mark.filterwarnings("ignore::lqs_scale.LqsWarning")
_, _X, _Y = samples.synthetic(60, 1)
FRAME = pd.DataFrame({"x": _X[:, 1], "shop": ["north", "south", "west"] * 20, "y": _Y})


def fitted(data, **settings):
    result = samples.fit(data, features=["x", "shop"], estimator="ls", **settings)
    return pytest.approx({"n": result.n, "intercept": result.intercept, **result.coefficients}, rel=1e-9)


@pytest.fixture(scope="module")
def expected():
    return fitted(FRAME).expected


@pytest.mark.parametrize("ending", ["xlsx", "ods"])
def test_a_workbook_with_a_cover_a_title_units_and_a_total(tmp_path, expected, ending):
    rows = [["Sales", None, None, None], [None] * 4, [None, "x", "shop", "y"], [None, "kg", None, "EUR"]]
    rows += [[None, *row] for row in FRAME.to_numpy().tolist()] + [[None, "Total", None, _Y.sum()]]
    with pd.ExcelWriter(path := tmp_path / f"a.{ending}") as book:
        pd.DataFrame([["Read me"], ["Made in May"]]).to_excel(book, sheet_name="Cover", header=False, index=False)
        pd.DataFrame(rows).to_excel(book, sheet_name="Data", header=False, index=False)
        FRAME[:30].to_excel(book, sheet_name="Half", index=False)
    assert fitted(path) == expected
    assert "reading sheet 'Data'" in " ".join(samples.fit(path).warnings)
    assert samples.fit(path, sheet="half").n == samples.fit(path, sheet=3).n == 30
    with pytest.raises(InputError, match="did you mean 'Data'"):
        samples.fit(path, sheet="Dat")


def test_numbers_among_text_cells_keep_their_digits(tmp_path):
    small = FRAME.assign(x=FRAME.x * 1e-9)
    mixed = small.astype({"x": object}).assign(key=["1.10", "1.1"] * 30)
    mixed.loc[0, "x"], mixed.loc[1, "x"] = f" {small.x[0]:.25f} ", "-"
    mixed.to_excel(tmp_path / "a.xlsx", index=False)
    assert fitted(tmp_path / "a.xlsx") == fitted(small.drop(index=1)).expected
    lqs_scale.score(samples.fit(small), tmp_path / "a.xlsx", tmp_path / "out")
    assert pq.read_table(tmp_path / "out")["key"].to_pylist() == mixed["key"].tolist()


def test_workbooks_that_would_fill_the_memory_are_refused(tmp_path):
    archive = zipfile.ZipFile(tmp_path / "a.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1)
    with archive, archive.open("xl/sharedStrings.xml", "w") as entry:
        entry.writelines([b" " * 2**24] * 33)
    with pytest.raises(InputError, match="limit of 512 MiB"):
        samples.fit(tmp_path / "a.xlsx")
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1000000"] = 1
    book.save(tmp_path / "b.xlsx")
    with pytest.raises(InputError, match="lie far out"):
        samples.fit(tmp_path / "b.xlsx")


@pytest.mark.parametrize("ending", ["sav", "dta"])
def test_value_labels_are_levels_and_declared_missing_values_are_missing(tmp_path, expected, ending):
    coded = FRAME.assign(shop=[1, 2, 3] * 20, age=np.arange(60) + 40)
    labels = {"shop": {1: "north", 2: "south", 3: "west"}, "age": {99: "99 or more"}}
    if ending == "sav":
        coded.loc[60], settings = [-999, 1, 0, 50], {"missing_ranges": {"x": [-999]}}
    else:
        coded, settings = coded.astype({"x": object}), {"missing_user_values": {"x": ["a"]}}
        coded.loc[60] = ["a", 1, 0, 50]
    getattr(pyreadstat, f"write_{ending}")(
        coded, path := tmp_path / f"a.{ending}", variable_value_labels=labels, **settings
    )
    assert fitted(path) == expected
    result = samples.fit(path, "y")
    assert (result.features, result.rows_dropped) == (["x", "age"], 1)
    assert samples.fit(path, "shop", ["age"]).n == 61


def test_sas_transport_and_feather(tmp_path, expected):
    pyreadstat.write_xport(FRAME, tmp_path / "a.xpt")
    (tmp_path / "parts").mkdir()
    FRAME[:25].to_feather(tmp_path / "parts/1.feather")
    FRAME[25:].reset_index(drop=True).to_feather(tmp_path / "parts/2.feather")
    assert fitted(tmp_path / "a.xpt") == expected
    assert fitted(tmp_path / "parts") == expected


@pytest.mark.parametrize("ending", ["xlsx", "ods", "dta", "sav", "sas7bdat", "feather"])
def test_a_damaged_file_is_named(tmp_path, ending):
    (tmp_path / f"a.{ending}").write_bytes(b"PK\x03\x04" * (ending in ("xlsx", "ods")) + bytes(range(256)))
    with pytest.raises(InputError, match=f"a.{ending}"):
        samples.fit(tmp_path / f"a.{ending}")


@pytest.fixture
def delta(tmp_path):
    """Overwritten, appended to with a new column, and deleted from. A partition's name needs escaping."""
    path, frame = tmp_path / "lake/table", FRAME.assign(part=["a b/%20", "007"] * 30)
    write_deltalake(path, frame.assign(y=-frame.y), partition_by=["part"])
    write_deltalake(path, pd.concat([frame[:40], frame[:5].assign(x=1e6)], ignore_index=True), mode="overwrite")
    write_deltalake(path, frame[40:].assign(later=1).reset_index(drop=True), mode="append", schema_mode="merge")
    DeltaTable(path).delete("x = 1000000")
    return path


def test_only_the_current_version_of_a_delta_table_is_read(delta, tmp_path):
    result = samples.fit(delta, "y", ["x", "part"], estimator="ls")
    assert (result.n, result.levels) == (60, {"part": ["007", "a b/%20"]})
    assert samples.fit(delta / "part=007", "y", ["x"]).n == 30
    assert samples.fit(f"{delta}/*/*.parquet", "y", ["x"]).n == 60
    lqs_scale.score(result, delta, tmp_path / "out")
    ours, theirs = pq.read_table(tmp_path / "out").sort_by("x"), DeltaTable(delta).to_pyarrow_table().sort_by("x")
    assert ours.select(theirs.column_names).to_pydict() == theirs.to_pydict()
    pq.write_table(pa.table(FRAME), delta.parent / "other.parquet")
    with pytest.raises(InputError, match="among other data"):
        samples.fit(delta.parent)


def test_delta_features_are_refused_only_where_they_change_the_files(tmp_path):
    write_deltalake(tmp_path / "mapped", FRAME, configuration={"delta.columnMapping.mode": "name"})
    with pytest.raises(InputError, match="column mapping"):
        samples.fit(tmp_path / "mapped")
    write_deltalake(path := tmp_path / "vectors", FRAME, configuration={"delta.enableDeletionVectors": "true"})
    assert samples.fit(path).n == len(FRAME)
    # The protocol's own example of a vector that is written into the log.
    vector = {"storageType": "i", "pathOrInlineDv": "^Bg9^0rr910000000000iXQKl0rr91000f55c8Xg0@@D72lkbi5=-{L"}
    change_files(path, lambda added: added | {"deletionVector": vector | {"sizeInBytes": 44, "cardinality": 6}})
    kept = FRAME.drop([3, 4, 7, 11, 18, 29])
    assert samples.fit(path, estimator="ls").coefficients == samples.fit(kept, estimator="ls").coefficients
    lqs_scale.score(samples.fit(FRAME), path, tmp_path / "out", where=f"x > {FRAME.x.median()}")
    assert pq.read_table(tmp_path / "out")["y"].to_pylist() == kept.y[kept.x > FRAME.x.median()].tolist()


def test_a_delta_table_at_a_version_and_by_its_own_types(delta):
    first = samples.fit(delta, "y", ["x"], estimator="ls", table_version=0)
    assert first.coefficients == pytest.approx(
        samples.fit(FRAME.assign(y=-FRAME.y), "y", ["x"], estimator="ls").coefficients
    )
    assert (first.lineage.table_version, samples.fit(delta, "y", ["x"]).lineage.table_version) == (0, 3)
    assert samples.fit(delta, "y", ["x"], where="part < '1'").n == 30
    with pytest.raises(InputError, match="its latest is 3"):
        samples.fit(delta, table_version=9)
    with pytest.raises(InputError, match="has no versions"):
        samples.fit(FRAME, table_version=0)


def change_files(table, change):
    (log,) = (table / "_delta_log").glob("*.json")
    entries = [json.loads(line) for line in log.read_text().splitlines()]
    log.write_text("\n".join(json.dumps({"add": change(one["add"])} if "add" in one else one) for one in entries))


@pytest.mark.parametrize("folder", ["table", "another table"])
@pytest.mark.parametrize("scheme", ["file://", "file:"])
def test_a_delta_log_may_name_its_files_by_uri(tmp_path, expected, folder, scheme):
    write_deltalake(table := tmp_path / "table", FRAME)
    (part,) = table.glob("*.parquet")
    (tmp_path / folder).mkdir(exist_ok=True)
    uri = part.rename(tmp_path / folder / part.name).as_uri().replace("file://", scheme)
    change_files(table, lambda added: added | {"path": uri})
    assert fitted(table) == expected


def test_deltas_instants_keep_their_zone_in_the_int96_form(tmp_path):
    data = pa.table(FRAME.assign(at=pd.date_range("2024-06-01", periods=60, freq="h", tz="UTC", unit="us")))
    write_deltalake(table := tmp_path / "table", data)
    (part,) = table.glob("*.parquet")
    pq.write_table(data, part, use_deprecated_int96_timestamps=True, store_schema=False)
    lqs_scale.score(samples.fit(FRAME), table, tmp_path / "out")
    assert pq.read_table(tmp_path / "out")["at"].to_pylist() == data["at"].to_pylist()


@pytest.mark.parametrize("row", [0, 59])
def test_a_very_long_cell_in_text(tmp_path, expected, row):
    outline = ["none"] * 60
    outline[row] = "1.5, " * 40_000
    FRAME.assign(outline=outline).to_csv(tmp_path / "a.csv", index=False)
    limit = csv.field_size_limit()
    assert fitted(tmp_path / "a.csv") == expected
    assert csv.field_size_limit() == limit


@pytest.mark.parametrize(
    ("marker", "name"), [("metadata/v1.metadata.json", "Iceberg"), (".hoodie/hoodie.properties", "Hudi")]
)
@pytest.mark.parametrize("part", ["", "data", "data/day=1", "data/*/*.parquet", "../*/data/*/*.parquet"])
def test_iceberg_and_hudi_are_refused_by_name(tmp_path, marker, name, part):
    tmp_path = tmp_path / "table"
    for path in (tmp_path / marker, tmp_path / "data/day=1/a.parquet"):
        path.parent.mkdir(parents=True)
    (tmp_path / marker).write_text(json.dumps({}))
    FRAME.to_parquet(tmp_path / "data/day=1/a.parquet")
    with pytest.raises(InputError, match=name):
        samples.fit(tmp_path / part)
