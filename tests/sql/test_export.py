"""The exported SELECT against `score`. LQS_SQL_ENGINES names the databases to run it on."""

import os
import tempfile
from dataclasses import replace
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import sqlglot
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from pyarrow import csv

import lqs_scale
from lqs_scale.sql.dialects import DIALECTS
from tests import samples
from tests.sql.engines import ENGINES, TABLE

pytestmark = pytest.mark.filterwarnings("ignore::lqs_scale.LqsWarning")
NAME = 'it\'s "a" `b`; -- \\ %s\n'
LEVELS = ["O'Brien", 'say "x"', "back\\slash\\", "'); DROP TABLE t; --", "${spark.app.name}", "é\n%_", "007", "1"]


def rows(n, seed):
    random = np.random.default_rng(seed)
    moments = [datetime(2023, 1, 1) + timedelta(seconds=int(s)) for s in random.integers(0, 7e7, n)]
    instants = [moment.replace(tzinfo=UTC) for moment in moments]
    x = random.normal(size=n)
    return {
        "y": 5 + x + random.standard_t(2, n),
        "x": x,
        "z": random.uniform(0.5, 3, n),
        "i": random.integers(-3, 9, n),
        "j": random.integers(0, 4, n),
        "flag": random.random(n) < 0.4,
        "g": random.choice(["a", "b", "c"], n),
        "h": random.choice(LEVELS, n),
        NAME: random.normal(size=n),
        "day": [date(2024, 2, 27) + timedelta(days=int(d)) for d in random.integers(0, 5, n)],
        "at": moments,
        "berlin": pa.array(instants, pa.timestamp("us", "Europe/Berlin")),
        "india": pa.array(instants, pa.timestamp("us", "+05:30")),
        "wait": [timedelta(hours=7 * int(h)) for h in random.integers(0, 6, n)],
        "dose": random.choice(np.float32([0.1, 0.7, 2, -999.9, 1.2345679e8]), n),
        "price": pa.array([Decimal(int(k)) / 20 for k in random.integers(1, 5, n)], pa.decimal128(6, 2)),
        "tiny": random.integers(-2, 2, n).astype(np.int8),
        "huge": 2**62 + random.integers(0, 3, n),
        "later": pa.array([one + timedelta(days=9000) for one in instants], pa.timestamp("us", "America/New_York")),
    }


def with_gaps(table):
    """Each column gets nulls, and some get values that no fitted row had."""
    odd = {"x": [np.nan, np.inf, 0.0, 9.0], "z": [0.0, -1.0, -np.inf], "y": [np.nan, -1.0], "j": [7], "g": ["new"]}
    random = np.random.default_rng(2)
    columns = {}
    for field in table.schema:
        values = table[field.name].to_pylist()
        for value in [None, None, *odd.get(field.name, ())]:
            values[random.integers(len(values))] = value
        columns[field.name] = pa.array(values, field.type)
    return pa.table(columns)


FITTED = pa.table(rows(400, 0))
SCORED = with_gaps(pa.table(rows(120, 1))).append_column("id", [np.arange(120)])


@pytest.fixture(scope="module", params=os.environ.get("LQS_SQL_ENGINES", "duckdb sqlite").split())
def engine(request):
    with ENGINES[request.param]() as run:
        yield request.param, run


def assert_scores_alike(engine, model, table=SCORED, use=None, prefix="", target=True):
    dialect, run = engine
    with tempfile.TemporaryDirectory() as folder:
        lqs_scale.score(model, table, Path(folder, "scores"), use=use, prefix=prefix)
        expected = pq.read_table(Path(folder, "scores"))
    found = run(table, model.to_sql(TABLE, dialect, **({"use": use} if use else {}), target=target, prefix=prefix))
    assert list(found) == expected.column_names
    if "id" in found:
        # A join may change the order of the rows.
        found = {name: [values[k] for k in np.argsort(found["id"])] for name, values in found.items()}
    for name in expected.column_names[len(table.schema) :]:
        wanted = expected[name].to_pylist()
        assert [value is None for value in found[name]] == [value is None for value in wanted]
        assert np.array(found[name], float) == pytest.approx(np.array(wanted, float), rel=1e-9, abs=1e-9, nan_ok=True)
    assert expected.column(len(table.schema)).null_count < len(table)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ 1",
        f"y ~ h + `{NAME.replace('`', '``')}`",
        "log(y) ~ log(z) + sqrt(x) + I(i / j) + flag + offset(2 * z)",
        "y ~ log2(z) + log10(i) + log1p(x) + log(j + 1, 3) + exp(x) + abs(x) + sin(x) + cos(pi * z)",
        "y ~ I(z^x) + I(x^2) + I(i^-1) + I(x^j) + I(x > z) + I(i == 2) + exp(-1 / j) + I(log(j) < 0.5)",
        "y ~ bs(x, 6) + bs(z, 3, degree=1) + bs(j, 8, degree=2) + poly(i, 9) + poly(`day`, 2)",
        "y ~ I((x + z) * (i * j)) + I(x - (z - i)) + I((x + 1) / (z / 2))",
        "y ~ poly(x, 20) + poly(z, 3, raw=TRUE)",
        "y ~ g * C(j) * x + bs(z, 4):poly(x, 2):g - 1",
        "y ~ C(flag) + C(day) + C(wait) + C(i / 3) + C(g, ref='b')",
        "y ~ at + day + wait + year(at) + month(at) + weekday(at) + hour(at) + I(hour(day) + weekday(day))",
        "y ~ berlin + hour(berlin) + weekday(india) + I(hour(india) * month(berlin))",
        "y ~ C(dose) + C(price) + C(tiny) + C(huge) + hour(later)",
    ],
)
def test_every_kind_of_term(engine, formula):
    assert_scores_alike(engine, samples.fit(FITTED, formula=formula, estimator="ls"))


@pytest.mark.parametrize("use", [None, "refit", "mm"])
def test_each_fit_of_a_model(engine, use):
    assert_scores_alike(engine, samples.fit(FITTED, "y", ["x", "g", "flag"], method="search"), use=use, prefix="new ")


@pytest.mark.parametrize(
    "options",
    [
        {"weights": "z", "weight_kind": "precision", "estimator": "mm"},
        {"missing": {"i": [0, -1], "g": ["c"], "y": [-1]}, "estimator": "mm"},
        {"missing": {"dose": [-999.9, 123456789], "price": [0.15], "tiny": [-1]}, "estimator": "ls"},
        {"estimator": "quantile", "tau": 0.9},
    ],
)
def test_options_that_change_the_scores(engine, options):
    assert_scores_alike(engine, samples.fit(FITTED, formula="y ~ x + i + g + dose + price + tiny", **options))


@pytest.mark.parametrize("taus", [[0.5], [0.025, 0.45, 0.46, 0.5, 0.9]])
def test_several_quantiles_are_sorted_as_score_sorts_them(engine, taus):
    model = samples.fit(FITTED, formula="log(y) ~ x * g + z + offset(z)", estimator="quantile", tau=taus)
    assert_scores_alike(engine, model)
    for dialect in DIALECTS:
        assert sqlglot.parse_one(model.to_sql(TABLE, dialect), read=dialect).named_selects[1].startswith("prediction_q")


def test_rows_that_the_fit_says_nothing_about(engine):
    fitted = FITTED.to_pandas().query("not (g == 'b' and j == 2)").assign(z=lambda frame: 2 * frame["j"] + 1.0)
    model = samples.fit(fitted, formula="y ~ g * C(j) + z", estimator="ls")
    assert len(model.aliased) == 2
    table = SCORED.drop_columns("z").append_column("z", [np.tile([1.0, 3, 5, 7], 30)])
    assert_scores_alike(engine, model, table)


KEYS = ["h", "j", "flag", "day", "wait", "dose", "price", "huge"]


@pytest.mark.parametrize("factors", [*KEYS, "g:dose + h", "g + j + tiny"])
def test_a_panels_effects_are_joined(engine, factors):
    assert_scores_alike(engine, samples.fit(FITTED, formula=f"y ~ x + log(z) | {factors}", estimator="ls"))


def test_a_panel_with_unlinked_levels_own_scales_and_precisions(engine):
    fitted = FITTED.to_pandas().query("(i < 3) == (j < 2)").assign(treated=lambda frame: frame.flag & (frame.i > 5))
    fitted["y"] += 20 * fitted.treated * np.sin(np.arange(len(fitted)))
    model = samples.fit(fitted, formula="y ~ x + treated | i + j", weights="z", weight_kind="precision")
    assert model.absorbed.connected_sets == 2 and "scale_factor" in model.to_sql("t")
    assert_scores_alike(engine, model, SCORED.append_column("treated", SCORED["flag"]))


def test_a_panel_at_several_quantiles(engine):
    assert_scores_alike(engine, samples.fit(FITTED, formula="y ~ x | g + j", estimator="quantile", tau=[0.2, 0.7]))


@pytest.mark.parametrize("by", [*KEYS, ["g", "flag"]], ids=str)
def test_groups_are_joined_and_null_is_a_key(engine, by):
    fitted = pa.concat_tables([FITTED, *[SCORED.drop_columns("id")] * 4])
    assert_scores_alike(engine, lqs_scale.fit_groups(fitted, by, formula="y ~ x + i", estimator="ls"))


@pytest.mark.parametrize(
    ("formula", "settings", "use"),
    [
        ("y ~ poly(x, 2) + g * C(tiny) + offset(z)", {"estimator": "ls"}, None),
        ("y ~ x", {"method": "search"}, "refit"),
        ("y ~ x:g", {"estimator": "quantile", "tau": [0.25, 0.75]}, None),
    ],
)
def test_groups_whose_designs_differ(engine, formula, settings, use):
    assert_scores_alike(engine, lqs_scale.fit_groups(FITTED, "h", formula=formula, **settings), use=use)


def test_tables_that_are_written_give_what_inlined_ones_do(tmp_path):
    model = samples.fit(FITTED, formula="y ~ x | h + dose:g", estimator="ls")
    with duckdb.connect() as connection:
        connection.register("sales", SCORED)
        query = model.to_sql("sales", tables=tmp_path)
        for path in tmp_path.iterdir():
            connection.register(path.stem, pq.read_table(path))
        written, inlined = (connection.sql(one).order("id").df().prediction for one in (query, model.to_sql("sales")))
    assert "VALUES" not in query and written.notna().any()
    np.testing.assert_allclose(written, inlined)
    for dialect in DIALECTS:
        assert sqlglot.parse_one(model.to_sql("sales", dialect), read=dialect).named_selects[1] == "prediction"


def test_marks_among_numbers_that_are_stored_as_text(engine):
    text = [["..", "x", str(value)][min(k % 9, 2)] for k, value in enumerate(FITTED["x"].to_pylist())]
    table = pa.table({"y": FITTED["y"], "x": text})
    model = samples.fit(table, formula="y ~ x", missing=["x"], estimator="ls")
    assert_scores_alike(engine, model, table)
    assert_scores_alike(engine, model, pa.table({"y": [1.0] * 6, "x": [":", "N/A", "", " .. ", "\\N", "1.5"]}))


def test_an_empty_text_among_numbers_is_null(engine):
    table = pa.table({"y": FITTED["y"], "x": ["", *map(str, FITTED["x"].to_pylist()[1:])]})
    assert_scores_alike(engine, samples.fit(table, formula="y ~ I(x)", estimator="ls"), table)


def test_sqlite_does_not_take_a_mark_for_zero():
    model = samples.fit(FITTED, formula="y ~ x", estimator="ls")
    with ENGINES["sqlite"]() as run:
        assert_scores_alike(("sqlite", run), model, pa.table({"y": [1.0] * 5, "x": ["..", "", "0", "-1.5e3", " 2"]}))


def test_a_table_that_has_predictions_already_gets_the_right_residuals():
    model = samples.fit(FITTED, formula="y ~ x", estimator="ls")
    with duckdb.connect() as connection:
        connection.register("t", FITTED.append_column("prediction", FITTED["z"]))
        found = connection.sql(model.to_sql("t")).df()
    np.testing.assert_allclose(found.residual, model.augment(FITTED).residual)


@pytest.mark.parametrize("dialect", DIALECTS)
def test_the_size_grows_in_step_with_the_quantiles_and_the_filled_cells(dialect):
    def size(data, formula, **settings):
        return len(samples.fit(data, formula=formula, **settings).to_sql("t", dialect))

    few, many = (size(FITTED, "y ~ x", estimator="quantile", tau=np.linspace(0.2, 0.8, k).tolist()) for k in (3, 12))
    assert many < 4.5 * few
    sizes = []
    for plants in (6, 18):
        plant, step = np.divmod(np.arange(30 * plants) // 10, 3)
        data = {"a": plant.astype(str), "b": (plant + step).astype(str), "y": np.sin(np.arange(len(plant)))}
        sizes.append(size(data, "y ~ a * b", estimator="ls"))
    assert sizes[1] < 5 * sizes[0]


def test_a_query_past_the_limit_draws_a_warning():
    firm = np.arange(20_000) // 2
    model = samples.fit(
        {"firm": firm, "x": np.sin(np.arange(20_000)), "y": np.cos(firm)}, formula="y ~ x | firm", estimator="ls"
    )
    with pytest.warns(lqs_scale.LqsWarning, match="bigquery takes 256,000 in a view; give `tables`"):
        model.to_sql("t", "bigquery")


def test_a_table_without_the_target_and_a_thousand_terms(engine):
    table = pa.table({f"x{j}": [j % 7, 1.5] for j in range(999)})
    terms = {name: 1 / number for number, name in enumerate(table.column_names, 1)}
    model = replace(samples.fit(FITTED, "y", ["x"], estimator="ls"), features=list(terms), coefficients=terms)
    assert_scores_alike(engine, model, table, target=False)


@pytest.mark.parametrize("name", ["format_1/lts", "format_2/formula"])
def test_released_models(engine, name):
    path = Path(__file__).parents[1] / "released" / name
    table = csv.read_csv(path.with_name("data.csv"), convert_options=csv.ConvertOptions(strings_can_be_null=True))
    assert_scores_alike(engine, lqs_scale.load(path.with_suffix(".json")), table)


NUMBERS = st.recursive(
    st.sampled_from(["x", "z", "i", "j", "flag", "year(at)", "2", "dose", "price", "tiny"]),
    lambda inner: (
        st.builds("{}({})".format, st.sampled_from(["log", "sqrt", "abs", "log1p", "log10"]), inner)
        | st.builds("({} {} {})".format, inner, st.sampled_from(["+", "-", "*", "/", ">", "<="]), inner)
    ),
    max_leaves=3,
)
FACTORS = st.one_of(
    NUMBERS.map("I({})".format),
    st.builds("{}({}, 3)".format, st.sampled_from(["bs", "poly"]), st.sampled_from(["x", "log(z)", "i"])),
    st.sampled_from(["g", "h", "C(j)", "C(flag)", "weekday(at)", "wait", "C(dose)", "C(price)", "C(tiny)", "C(huge)"]),
)


@settings(max_examples=30)
@given(terms=st.lists(st.lists(FACTORS, min_size=1, max_size=2).map(":".join), min_size=1, max_size=3))
def test_any_formula(engine, terms):
    try:
        model = samples.fit(FITTED, formula=f"y ~ {' + '.join(terms)}", estimator="ls")
    except lqs_scale.InputError:
        assume(False)
    assert_scores_alike(engine, model)


@pytest.mark.parametrize("dialect", DIALECTS)
def test_names_and_levels_stay_text_in_every_dialect(dialect):
    formula = f"y ~ h + `{NAME.replace('`', '``')}` + at + wait + hour(berlin) + weekday(india) + log10(z)"
    text = samples.fit(FITTED, formula=formula, estimator="ls").to_sql('a b."c.d;"', dialect)
    (query,) = sqlglot.parse(text, dialect)
    assert NAME in {column.name for column in query.find_all(sqlglot.exp.Column)}
    assert set(LEVELS) - {"${spark.app.name}"} <= {literal.name for literal in query.find_all(sqlglot.exp.Literal)}
    assert dialect == "bigquery" or [part.name for part in query.find(sqlglot.exp.Table).parts] == ["a b", "c.d;"]


def test_names_that_differ_only_in_capitals_need_a_database_that_minds_them():
    x, other, third, y = np.random.default_rng(0).normal(size=(4, 30))
    twins = samples.fit({"p95": x, "P95": other, "y": y}, estimator="ls")
    assert '"P95"' in twins.to_sql("t", "postgres")
    with pytest.raises(lqs_scale.InputError, match="duckdb ignores capitals"):
        twins.to_sql("t")
    with pytest.raises(lqs_scale.InputError, match="reads a column 'Prediction'"):
        samples.fit({"Prediction": third, "y": y}, estimator="ls").to_sql("t")


def test_the_command_and_what_it_refuses(tmp_path):
    model = samples.fit(FITTED, formula="y ~ h", estimator="ls")
    model.save(tmp_path / "model.json")
    done = samples.run("export", tmp_path / "model.json", "--from", "shop.sales", "--dialect", "PostgreSQL")
    assert done.stdout == model.to_sql("shop.sales", "postgres") + "\n"
    groups = Path(__file__).parents[1] / "released/format_2/groups.parquet"
    assert "LEFT JOIN" in samples.run("export", groups, "--from", "t", "--tables", tmp_path / "new").stdout
    assert pq.read_table(tmp_path / "new/t_fits.parquet").num_rows
    with pytest.raises(lqs_scale.InputError, match="did you mean 'sqlite'"):
        model.to_sql("t", "sqllite")
    with pytest.raises(lqs_scale.InputError, match="names no table"):
        model.to_sql("a..b")
    with pytest.raises(lqs_scale.InputError, match="too deeply nested"):
        samples.fit(FITTED, formula=f"y ~ {'sqrt(' * 30}z{')' * 30}", estimator="ls").to_sql("t")
