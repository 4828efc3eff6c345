import datetime
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import lqs_scale
from lqs_scale import Control, InputError
from lqs_scale.api.group_fits import run_group_fits
from lqs_scale.core.options import Options
from lqs_scale.fitting import pipeline
from lqs_scale.groups import each
from tests.groups.shops import alone, essence, fit_groups, shops

MM = {"estimator": "mm"}


@pytest.mark.parametrize(
    "settings",
    [
        {"features": ["x", "z"], "seed": 3},
        {"features": ["x", "z"], "estimator": "lts"},
        {"features": ["x", "z"], "cluster_errors": "till", **MM},
        {"features": ["x", "z"], "weights": "count"},
        {"features": ["x", "z"], "weights": "trust", **MM},
        {"features": ["x", "z"], "constraints": ["x <= 1.5"]},
        {"features": ["x"], "method": "exact", "quantile": 0.7},
        {"formula": "y ~ poly(x, 2) + z + zone", **MM},
    ],
    ids=lambda settings: "-".join(settings),
)
def test_each_group_gets_the_fit_that_it_gets_alone(settings):
    data, rng = shops([40, 90, 60]), np.random.default_rng(1)
    zones = np.array([*"abcde"])[data["shop"].to_numpy() + rng.integers(0, 3, 190)]
    more = {"zone": zones, "count": rng.integers(1, 4, 190), "trust": rng.random(190), "till": rng.integers(0, 20, 190)}
    data = pa.table(data.to_pydict() | more)
    fits = fit_groups(data, **settings)
    assert list(fits) == [0, 1, 2]
    for key, row in zip(fits, fits.table.to_pylist(), strict=True):
        result = fits[key]
        assert essence(result) == alone(data, key, **settings)
        assert (row["n"], row["objective"], row["scale"]) == (result.n, result.objective, result.inference.scale)
        assert [row[f"coef_{term}"] for term in ["intercept", *result.coefficients]] == result.beta().tolist()
        if mm := result.inference.mm:
            assert (row["mm_z"] if "z" in result.features else None) == mm.coefficients.get("z")
            assert row["se_intercept"] == mm.standard_errors[0]
    if "formula" in settings:
        assert [fits[key].levels["zone"] for key in fits] == [[*"abc"], [*"bcd"], [*"cde"]]
        assert fits.table["coef_zone[e]"].is_valid().to_pylist() == [False, False, True]


@pytest.fixture
def small_buckets(monkeypatch):
    """Sort in many runs on disk, and count a group of over 500 rows as large."""
    monkeypatch.setattr("lqs_scale.data.grouping.partition.BUCKET_VALUES", 1500)
    monkeypatch.setattr("lqs_scale.data.grouping.partition._RUN_VALUES", 2000)


def test_the_layout_of_the_files_changes_nothing(tmp_path, request):
    data = shops([50, 700, *[40] * 20])
    expected = fit_groups(data, **MM).table
    assert np.allclose(expected["coef_x"], np.arange(22), atol=0.1)
    backwards = data.sort_by([("shop", "descending")])
    for k in range(3):
        pq.write_table(backwards.slice(k * 600, 600), tmp_path / f"{k}.parquet", row_group_size=77)
    pq.write_to_dataset(data, tmp_path / "hive", partition_cols=["shop"], use_threads=False)
    for _ in ("in memory", "on disk"):
        for source in (data, backwards, tmp_path / "*.parquet", tmp_path / "hive"):
            found = fit_groups(source, threads=1, **MM).table
            assert found.drop_columns("shop").equals(expected.drop_columns("shop"))
            assert found["shop"].to_pylist() == list(range(22))
        request.getfixturevalue("small_buckets")


@pytest.mark.parametrize("estimator", ["lqs", "mm"])
def test_a_group_too_large_for_memory_is_fitted_in_passes(small_buckets, small_memory, estimator):
    data = shops([60, 20_000, 60])
    fits = fit_groups(data, estimator=estimator)
    assert fits[1].passes > fits[0].passes == 1
    assert essence(fits[1]) == alone(data, 1, estimator=estimator)


@pytest.mark.parametrize(
    "keys",
    [
        pa.array(["", "null", None]),
        pa.array(["a", "b", None]).dictionary_encode(),
        pa.array([2**63, 2**63 + 1, None], pa.uint64()),
        pa.array([False, True, None]),
        pa.array([-0.5, 0.25, None], pa.float32()),
        pa.array([Decimal("1.10"), Decimal("2.00"), None]),
        pa.array([datetime.date(1, 1, 1), datetime.date(2020, 2, 29), None]),
        pa.array([0, 1, None], pa.timestamp("ms", "Asia/Kolkata")),
        pa.array([b"\x00", b"\xff", None]),
    ],
    ids=lambda keys: str(keys.type),
)
def test_keys_keep_their_types_and_null_is_one(keys, tmp_path):
    data = shops([30] * 3, keys)
    fit_groups(data, **MM).save(tmp_path / "groups.parquet")
    fits = lqs_scale.load(tmp_path / "groups.parquet")
    assert (fits.table["shop"].type, list(fits)) == (keys.type, keys.to_pylist())
    assert [round(fits[key].coefficients["x"]) for key in keys.to_pylist()] == [0, 1, 2]
    assert np.median(np.abs(fits.predict(data) - data["y"].to_numpy())) < 0.2


def test_keys_in_a_csv_file_are_not_merged_as_numbers(tmp_path):
    shops([30] * 4, pa.array(["007", "07", "1.1", "1.10"])).to_pandas().to_csv(path := tmp_path / "a.csv", index=False)
    fits = fit_groups(path, **MM)
    assert list(fits) == ["007", "07", "1.1", "1.10"]
    assert fits.predict(path).tolist() == fits.predict(shops([30] * 4, pa.array(list(fits)))).tolist()


def test_keys_that_look_alike_are_fitted_apart_with_a_warning():
    with pytest.warns(lqs_scale.LqsWarning, match="keys that differ only in .*: 'North' and 'north '"):
        assert len(lqs_scale.fit_groups(shops([30] * 3, pa.array(["North", "north ", None])), "shop", **MM)) == 3


def test_two_keys_of_which_one_is_named_like_a_column_of_the_result():
    data = shops([30] * 4)
    group = data["shop"].to_numpy()
    data = data.drop_columns("shop").append_column("status", [group // 2])
    data = data.append_column("odd", [np.where(group % 2, np.nan, 0.0)])
    fits = fit_groups(data, ["status", "odd"], **MM)
    assert list(fits) == [(0, 0.0), (0, None), (1, 0.0), (1, None)]
    assert fits.table.column_names[:2] == ["key_status", "odd"]
    assert round(fits[1, np.nan].coefficients["x"]) == 3
    assert np.median(np.abs(fits.predict(data) - data["y"].to_numpy())) < 0.2


def test_an_odd_group_stops_no_other(monkeypatch):
    frame = shops([40, 2, 1, 40, 40, 41]).to_pandas()
    frame.loc[frame.shop == 3, "z"] = 7.0
    frame.loc[frame.shop == 4, "y"] = np.nan
    usual = pipeline.solve_rows
    monkeypatch.setattr(pipeline, "solve_rows", lambda rows, *rest: 1 / 0 if rows.n == 41 else usual(rows, *rest))
    with pytest.warns(lqs_scale.LqsWarning) as heard:
        fits = lqs_scale.fit_groups(frame, "shop", "y", ["x", "z"])
    assert [error is None for error in fits.table["error"].to_pylist()] == [True, False, False, True, False, False]
    assert (fits[0].aliased, fits[3].aliased, fits.table["se_z"][3].as_py()) == ([], ["z"], None)
    assert "2 fitted" in fits.summary() and "4 failed" in fits.summary()
    assert sum("no fit in 2 groups, such as shop=1" in str(warning.message) for warning in heard) == 1
    with pytest.raises(InputError, match="shop=5 has no fit: the solve failed"):
        fits[5]
    with pytest.raises(KeyError):
        fits[6]


@pytest.mark.parametrize(
    ("by", "settings", "message"),
    [
        ("shpo", {}, "shop"),
        ([], {}, "names no column"),
        ("shop", {"constraints": ["nothing >= 0"]}, "nothing"),
        ("shop", {"sed": 1}, "seed"),
        ("list", {}, "convert it"),
    ],
)
def test_a_mistake_that_is_no_groups_fault_is_one_error(by, settings, message):
    with pytest.raises(InputError, match=message):
        fit_groups(shops([10, 10]).append_column("list", [[[1]] * 20]), by, **settings)


@pytest.mark.parametrize("cause", ["interrupt", "time limit"])
def test_a_stopped_run_says_so_and_goes_on_from_its_checkpoint(cause, tmp_path, monkeypatch, small_buckets):
    pq.write_table(shops([*[30] * 8, 600]), path := tmp_path / "data.parquet")
    expected, walks, usual = fit_groups(path, **MM).table, [], each.run_pipeline
    monkeypatch.setattr(each, "run_pipeline", lambda *all, **more: walks.append(1) or usual(*all, **more))

    def stop(stage):
        if stage.startswith("Fitted 5 "):
            control.interrupted = cause == "interrupt"
            control.started -= 1000 * (cause == "time limit")

    control, options = Control(1000, stop), Options.of(checkpoint=str(tmp_path / "saved"), time_limit=1000, **MM)
    part = run_group_fits(path, ["shop"], options, None, control)
    assert part.table["status"].to_pylist()[4:] == ["feasible"] + ["not reached"] * 4
    assert f"4 not reached ({cause})" in part.summary() and cause in part.table["error"][8].as_py()
    with pytest.raises(InputError, match="checkpoint"):
        fit_groups(path, checkpoint=tmp_path / "saved", seed=1, **MM)
    assert fit_groups(path, checkpoint=tmp_path / "saved", **MM).table.equals(expected)
    assert len(walks) == 9


def test_a_group_that_ran_out_of_memory_is_tried_again_on_resuming(tmp_path, monkeypatch):
    pq.write_table(shops([30, 41, 2, 30]), path := tmp_path / "data.parquet")
    expected, walked, usual = fit_groups(path, **MM).table, [], each.run_pipeline

    def short_of_memory(source, *rest, **more):
        if source.rows == 41:
            raise MemoryError
        return usual(source, *rest, **more)

    monkeypatch.setattr(each, "run_pipeline", short_of_memory)
    assert "out of memory" in fit_groups(path, checkpoint=tmp_path / "saved", **MM).table["error"][1].as_py()
    monkeypatch.setattr(
        each, "run_pipeline", lambda source, *rest, **more: walked.append(source.rows) or usual(source, *rest, **more)
    )
    assert fit_groups(path, checkpoint=tmp_path / "saved", **MM).table.equals(expected)
    assert walked == [41]


def test_a_time_limit_too_short_for_any_group():
    fits = fit_groups(shops([30] * 3), time_limit=1e-9)
    assert fits.table.select(["n", "status"]).to_pylist() == [{"n": 30, "status": "not reached"}] * 3
