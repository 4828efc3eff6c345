"""The exported SELECT against `score`. LQS_SQL_ENGINES names the databases to run it on."""

import os
import tempfile
from dataclasses import replace
from datetime import UTC, date, datetime, timedelta
from pathlib import Path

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
SCORED = with_gaps(pa.table(rows(120, 1)))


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
        {"estimator": "quantile", "tau": 0.9},
    ],
)
def test_options_that_change_the_scores(engine, options):
    assert_scores_alike(engine, samples.fit(FITTED, formula="y ~ x + i + g", **options))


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
    st.sampled_from(["x", "z", "i", "j", "flag", "year(at)", "2"]),
    lambda inner: (
        st.builds("{}({})".format, st.sampled_from(["log", "sqrt", "abs", "log1p", "log10"]), inner)
        | st.builds("({} {} {})".format, inner, st.sampled_from(["+", "-", "*", "/", ">", "<="]), inner)
    ),
    max_leaves=3,
)
FACTORS = st.one_of(
    NUMBERS.map("I({})".format),
    st.builds("{}({}, 3)".format, st.sampled_from(["bs", "poly"]), st.sampled_from(["x", "log(z)", "i"])),
    st.sampled_from(["g", "h", "C(j)", "C(flag)", "weekday(at)", "wait"]),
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
    assert "many groups' fits" in samples.run("export", groups, "--from", "t").stderr
    with pytest.raises(lqs_scale.InputError, match="many groups' fits"):
        lqs_scale.load(groups).to_sql("t")
    with pytest.raises(lqs_scale.InputError, match="panel's effects"):
        samples.fit(FITTED, formula="y ~ x | g", estimator="ls").to_sql("t")
    with pytest.raises(lqs_scale.InputError, match="did you mean 'sqlite'"):
        model.to_sql("t", "sqllite")
    with pytest.raises(lqs_scale.InputError, match="names no table"):
        model.to_sql("a..b")
    with pytest.raises(lqs_scale.InputError, match="too deeply nested"):
        samples.fit(FITTED, formula=f"y ~ {'sqrt(' * 30}z{')' * 30}", estimator="ls").to_sql("t")
