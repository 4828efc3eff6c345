"""Which values are one level or key, and what the owner of a table declared."""

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lqs_scale
from lqs_scale import Control, InputError
from lqs_scale.data.labels import meanings
from lqs_scale.model.naming import UNSEEN, Known, Labels, meaning, value_name
from tests import samples
from tests.data.test_same_table import ROWS, table_with
from tests.groups.shops import fit_groups

pytestmark = pytest.mark.filterwarnings("ignore::lqs_scale.LqsWarning")


def frame_with(values, dtype=None):
    table, column = table_with(values, 0)
    return table.to_pandas().assign(k=pd.Series(column, dtype=dtype))


def fit(data, formula="y ~ x + C(k)", **settings):
    return samples.fit(data, formula=formula, estimator="ls", **settings)


def test_codes_in_text_stay_apart(tmp_path):
    codes = ["007", "7", "1.10", "1.1", "1e5", "100000"]
    frame_with(codes).to_csv(path := tmp_path / "a.csv", index=False)
    levels, groups = fit(path, cluster_errors="k"), fit_groups(path, "k", "y", ["x"])
    assert levels.levels["C(k)"] == list(groups) == sorted(codes) and levels.quoted.clusters == 6
    for model in (fit(frame_with(["7", "1.1"])), fit_groups(frame_with(["7", "1.1"]), "k", "y", ["x"])):
        assert pd.isna(model.predict({"x": [0] * 4, "k": ["007", "1.10", "7.0", "1.1"]})).tolist() == [1, 1, 0, 0]


@pytest.mark.parametrize(
    ("stored", "texts", "values", "places"),
    [
        (["1e+10", "2"], ["10000000000"], ["10000000000"], [0]),
        (["1.00", "1.10"], ["1.10", "1"], ["1.1", "1"], [1, 0]),
        (["1", "1.0"], ["1.0", "1"], None, [1, 0]),
        (["86400", "3600"], ["3600"], ["01:00:00"], [1]),
        (["2024-01-01 01:00:00.000000+0100"], ["2024-01-01"], ["2024-01-01"], [0]),
        (["1.10", "1.100", "007"], ["1.1", "7"], ["1.1", "7"], [UNSEEN, UNSEEN]),
    ],
)
def test_the_levels_of_released_models_are_found(stored, texts, values, places):
    assert Known(stored, are_values=False).places(Labels(texts, None, values)) == places


@given(st.lists(st.floats().map(repr) | st.datetimes().map(str) | st.text("-+.01eE: TZtrue", max_size=8), max_size=30))
def test_the_quick_search_for_other_spellings_misses_none(texts):
    assert meanings(pa.array(texts, pa.string())).to_pylist() == list(map(meaning, texts))


@given(st.lists(st.floats(width=32, allow_nan=False, allow_infinity=False), max_size=30))
def test_distinct_numbers_have_distinct_names(numbers):
    names = {value_name(text) for text in pa.array(numbers, pa.float32()).cast(pa.string()).to_pylist()}
    assert len(names) == len(set(numbers))


def test_a_score_that_matches_little_shows_a_value_from_each_side(tmp_path):
    data = frame_with(["coast", "hills"])
    for model in (fit(data), fit_groups(data, "k", "y", ["x"])):
        lqs_scale.score(model, data.assign(k=4), tmp_path / "out", overwrite=True, control=(control := Control()))
        assert all(word in control.warnings[0] for word in ("'4'", "'coast'", "labels"))
        few = data.assign(k=["moor", *data.k[1:]])
        lqs_scale.score(model, few, tmp_path / "out", overwrite=True, control=(control := Control()))
        assert control.warnings[0].endswith("get no prediction")


@pytest.mark.parametrize(
    "values", [[10, 20, 70], [0.5, 1.5], [False, True], list(pd.date_range("2024", periods=2))], ids=str
)
def test_a_category_is_one_in_parquet_too(values, tmp_path):
    data = frame_with(values, "category")
    data.to_parquet(tmp_path / "pandas.parquet")
    pq.write_table(pa.table(data).replace_schema_metadata(), tmp_path / "arrow.parquet")
    expected = fit(data, "y ~ x + k")
    assert len(expected.levels["k"]) == len(values)
    for path in tmp_path.glob("*.parquet"):
        assert fit(path, "y ~ x + k").coefficients == pytest.approx(expected.coefficients)


def test_a_model_that_took_a_category_for_a_number_still_scores_it(tmp_path):
    model = fit(data := frame_with([10, 20, 70]), "y ~ x + k")
    data.astype({"k": "category"}).to_parquet(tmp_path / "a.parquet")
    assert model.predict(tmp_path / "a.parquet") == pytest.approx(model.predict(data))


def test_periods_in_parquet_are_named_in_a_process_without_pandas(tmp_path):
    frame_with(list(pd.period_range("2024Q1", periods=2, freq="Q"))).to_parquet(path := tmp_path / "a.parquet")
    assert "C(k)[2024Q2]" in samples.run("fit", path, "--formula", "y ~ x + C(k)", "--estimator", "ls").stdout


@pytest.mark.parametrize("order", [["low", "medium", "high"], [5, 10, 20]], ids=str)
def test_the_note_on_an_ordered_category_gives_the_term_that_follows_it(order, tmp_path):
    data = frame_with(order, pd.CategoricalDtype(order, ordered=True))
    data.to_parquet(tmp_path / "a.parquet")
    for source in (data, tmp_path / "a.parquet"):
        (note,) = fit(source, "y ~ x + k").warnings
        term = note[note.index("C(") : note.index(")") + 1]
        followed = fit(source, f"y ~ x + {term}")
        (levels,) = followed.levels.values()
        assert (levels[0], followed.warnings) == (str(order[0]), [])


def test_a_boolean_that_holds_a_slope_at_zero_is_named():
    data = frame_with([False, True])
    assert "write C(k)" in fit(data, "y ~ k / x").warnings[0]
    assert fit(data, "y ~ k * x").warnings == fit(data, "y ~ C(k) / x").warnings == []


def test_a_level_without_weight_is_called_that():
    data = frame_with(["east", "north", "west"])
    data["w"] = (data.k != "east").astype(int)
    result = fit(data, weights="w")
    assert (result.rows_dropped, result.n) == (0, ROWS * 2 // 3)
    assert result.warnings == ["levels of 'C(k)' whose rows have no weight are left out: 'east'"]
    with pytest.raises(InputError, match="no weight"):
        fit(data, 'y ~ C(k, ref="east")', weights="w")


@pytest.mark.parametrize("ending", ["parquet", "csv"])
@pytest.mark.parametrize(
    ("folders", "terms", "rows"),
    [
        (["1", "2", "NULL"], ["k"], 60),
        (["01", "02", "__HIVE_DEFAULT_PARTITION__"], ["k"], 60),
        (["2024-03-01", "2024-03-02", "null"], ["k"], 60),
        (["2024-03-01 00%3A00%3A00", "2024-03-02 00%3A00%3A00"], ["k"], 90),
        (["EU", "NA", "NULL"], ["k[NA]"], 60),
        (["1", "2", "online"], ["k[2]", "k[online]"], 90),
    ],
)
def test_hive_folders_are_typed_as_cells_are(folders, terms, rows, ending, tmp_path):
    for value, part in frame_with(folders).groupby("k"):
        (tmp_path / f"k={value}").mkdir()
        getattr(part.drop(columns="k"), f"to_{ending}")(tmp_path / f"k={value}/0.{ending}", index=False)
    result = fit(tmp_path, "y ~ x + k")
    assert (list(result.coefficients), result.n) == (["x", *terms], rows)
    assert result.coefficients[terms[0]] == pytest.approx(10, abs=0.2)
    assert len(fit_groups(tmp_path, "k", "y", ["x"], estimator="ls")) == len(folders)


def test_levels_that_are_numbers_are_found_in_folders_with_more_digits(tmp_path):
    model = fit(data := frame_with(["1.5", "2"]))
    for value, part in data.groupby("k"):
        (tmp_path / f"k={float(value):.2f}").mkdir()
        part.drop(columns="k").to_parquet(tmp_path / f"k={float(value):.2f}/0.parquet")
    assert sorted(model.predict(tmp_path)) == pytest.approx(sorted(model.predict(data)))
