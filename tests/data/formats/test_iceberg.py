"""Iceberg tables, against the rows that pyiceberg reads."""

import datetime as dt
import shutil
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
from pyiceberg.catalog.sql import SqlCatalog

import lqs_scale
from lqs_scale import InputError
from tests import samples

pytestmark = pytest.mark.filterwarnings("ignore:took .* current version:lqs_scale.LqsWarning")
DAYS = [dt.date(2024, 1, 1 + k % 3) for k in range(300)]
DATA = samples.synthetic(300, 2)[0].append_column("day", [DAYS]).append_column("id", [np.arange(300)])
MODEL = samples.fit(DATA, "y", ["x1"], estimator="ls")


@pytest.fixture
def table(tmp_path):
    """Its folder also holds rows that were overwritten, and rows that were deleted."""
    catalog = SqlCatalog("c", uri=f"sqlite:///{tmp_path}/catalog.db", warehouse=f"file://{tmp_path}/ice")
    catalog.create_namespace("shop")
    table = catalog.create_table("shop.sales", DATA.schema)
    with table.update_spec() as spec:
        spec.add_identity("day")
    table.append(DATA[:100])
    table.overwrite(DATA)
    table.delete("id < 30")
    yield table
    catalog.close()


def folder_of(table):
    return Path(table.location().removeprefix("file://"))


def scored(data, tmp_path, **settings):
    lqs_scale.score(MODEL, data, tmp_path / "out", overwrite=True, **settings)
    return (
        pq.read_table(tmp_path / "out").drop_columns(["prediction", "residual", "is_outlier"]).sort_by("id").to_pydict()
    )


def test_by_its_folder_its_metadata_file_or_as_an_object(table, tmp_path):
    for data in (folder_of(table), table.metadata_location, table):
        assert scored(data, tmp_path) == DATA[30:].to_pydict()
    first = table.snapshots()[0].snapshot_id
    assert scored(table, tmp_path, table_version=first) == DATA[:100].to_pydict()
    assert samples.fit(table, "y", ["x1"]).lineage.table_version == table.current_snapshot().snapshot_id
    with pytest.raises(InputError, match="has no snapshot 7"):
        samples.fit(table, table_version=7)


def test_renamed_and_reused_names_follow_the_ids(table, tmp_path):
    with table.update_schema() as schema:
        schema.rename_column("x2", "old")
    with table.update_schema() as schema:
        schema.add_column("x2", table.schema().find_type("x1"))
    found = scored(folder_of(table), tmp_path, where="id >= 200 AND day <> '2024-01-02'")
    expected = [row for row in DATA[200:].to_pylist() if row["day"].day != 2]
    assert (found["old"], set(found["x2"])) == ([row["x2"] for row in expected], {None})


def test_partitions_that_cannot_match_are_not_read(table, tmp_path):
    shutil.rmtree(folder_of(table) / "data/day=2024-01-03")
    assert len(scored(table, tmp_path, where="day IN ('2024-01-01', '2024-01-02') AND id >= 0.5")["id"]) == 180
    assert len(scored(table, tmp_path, where="day < DATE '2024-01-02'")["id"]) == 90
    with pytest.raises(InputError, match="lacks its file"):
        scored(table, tmp_path)


def test_its_files_are_neither_read_nor_replaced_as_plain_parquet(table, tmp_path):
    with pytest.raises(InputError, match="Iceberg table, which also hold deleted rows"):
        samples.fit(f"{tmp_path}/ice/*/*/data/*/*.parquet")
    for out in (folder_of(table) / "data/day=2024-01-01", folder_of(table), tmp_path / "ice"):
        with pytest.raises(InputError, match="would damage an Iceberg table"):
            lqs_scale.score(MODEL, DATA, out, overwrite=True)


def test_two_candidates_for_the_current_version_are_refused(table):
    current = Path(table.metadata_location.removeprefix("file://"))
    shutil.copy(current, current.with_name(f"{current.name[:5]}-other.metadata.json"))
    with pytest.raises(InputError, match="name its current metadata file"):
        samples.fit(folder_of(table))


def test_a_filter_on_an_old_snapshot_goes_by_the_names_of_its_time(table, tmp_path):
    snapshot = table.current_snapshot().snapshot_id
    for old, new in {"x2": "old", "id": "x2"}.items():
        with table.update_schema() as schema:
            schema.rename_column(old, new)
    found = scored(table, tmp_path, table_version=snapshot, where="x2 < 0 OR id = 31")
    assert found["id"] == [row["id"] for row in DATA[30:].to_pylist() if row["x2"] < 0 or row["id"] == 31]
    with pytest.raises(InputError, match=r"no rows of .* match"):
        scored(table, tmp_path, where="old > 1e9")
