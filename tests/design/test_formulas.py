import json

import formulaic
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lqs_scale
from lqs_scale import InputError
from lqs_scale.api.sources import open_for
from lqs_scale.core.control import Control
from lqs_scale.core.options import TextFormat
from lqs_scale.data.chunks import Chunk
from lqs_scale.design.encoding import encode
from tests import samples

pytestmark = pytest.mark.filterwarnings("ignore::lqs_scale.LqsWarning")
_K = np.arange(1, 121)
# R can make the same table from these lines.
DATA = pd.DataFrame(
    {
        "x": 1 + _K * 37 % 101 / 10,
        "z": np.sin(_K),
        "u": _K * _K % 17 + 1.0,
        "f": np.array(list("abc"))[_K % 3],
        "g": np.array(list("pq"))[_K // 3 % 2],
        "h": np.array(list("mn"))[_K // 6 % 2],
        "y": 5 + np.cos(_K * _K) + _K % 3 + _K * 37 % 101 / 20,
    }
)
FROM_R = {
    "y ~ .": (8, 56.6228996647),
    "y ~ . - u - 1": (7, 57.0643733844),
    "y ~ f:g": (7, 349.172175808),
    "y ~ 0 + f:g": (6, 349.172175808),
    "y ~ x:f + g - 1": (5, 69.3207992516),
    "y ~ 0 + x + x:f + g": (5, 69.3207992516),
    "y ~ f + f:g": (6, 349.172175808),
    "y ~ f:g + f:h": (10, 347.710144203),
    "y ~ x:f + z:f": (7, 66.0307114844),
    "y ~ (f + g + x)^2": (10, 55.7708661875),
    "y ~ (f + g) / x": (10, 55.7101102707),
    "y ~ f / (x + z)": (9, 52.7427384286),
    "y ~ f * g * h - f:g": (12, 343.38446993),
    "y ~ (x + z):(f + g)": (9, 65.9098181738),
    "y ~ -1 + f * x + 1": (6, 56.1379864048),
    "y ~ x + (z - x)": (3, 129.912882081),
    "y ~ f:g:x + f:x": (7, 69.1189858925),
    "y ~ poly(x, 3) * g": (8, 128.103489391),
    "y ~ poly(x, 2) - 1": (2, 8935.49416699),
    "y ~ poly(x, 3, raw = TRUE) - 1": (3, 182.667181334),
    "y ~ bs(x, 6) + bs(z, df = 4, degree = 2)": (11, 124.369705333),
    "y ~ bs(u, 7) - 1": (7, 1005.51477154),
    "log(y) ~ log2(x) + log1p(u) + exp(z) + I(-z^2 / 2^-1) + abs(z) + offset(log10(u))": (6, 2.31511165823),
    "y - z ~ sin(2 * pi * x / 7) + cos(x) + I(x > 5 + z) + log(u, 3)": (5, 220.60387608),
}
"""For each formula, the columns of `model.matrix` and the residual sum of squares of `lm`, from R 4.2."""


def least_squares(formula, data=DATA, **settings):
    return samples.fit(data, formula=formula, estimator="ls", **settings)


def columns(result, data):
    (batch,) = open_for(result, data, TextFormat(), Control()).shards[0].batches(result.features)
    return encode(Chunk(batch), result.design)[0].T


@pytest.mark.parametrize("formula", FROM_R)
def test_spans_what_r_does(formula):
    result = least_squares(formula)
    assert (result.design.p, result.objective) == pytest.approx(FROM_R[formula], rel=1e-9)


@pytest.mark.parametrize(
    "terms",
    [
        "x * f",
        "f:g",
        "x + x:f",
        "(x + z + f)**2",
        "f / x",
        "0 + f + g",
        "f * g * x - f:g:x",
        "poly(x, 3) + log(u)",
        "bs(x, df=6):g + g",
        "I(x / u) + sqrt(u) + C(u)",
    ],
)
def test_spans_what_formulaic_does(terms):
    ours = columns(least_squares(f"y ~ {terms}"), DATA)
    theirs = formulaic.model_matrix(terms, DATA, context={"sqrt": np.sqrt}).to_numpy(float)
    assert len({np.linalg.matrix_rank(matrix) for matrix in (ours, theirs, np.c_[ours, theirs])}) == 1


def test_terms_are_named_as_typed_and_constraints_can_name_them():
    formula = 'log( y ) ~ log( X ) + poly(z, 2) + `a b`:C(f, ref = "b") + `a b` + offset(z / 10)'
    data = DATA.assign(**{"a b": DATA.u})
    result = samples.fit(data, formula=formula, method="search", constraints=["log(X) = 0.25", "poly(z, 2)[2] = 0.5"])
    assert list(result.coefficients) == [
        *("log(X)", "poly(z,2)[1]", "poly(z,2)[2]", "a b"),
        *('a b:C(f,ref="b")[a]', 'a b:C(f,ref="b")[c]'),
    ]
    assert (result.target, result.coefficients["log(X)"], result.coefficients["poly(z,2)[2]"]) == ("log(y)", 0.25, 0.5)
    sizes = np.abs(np.log(data.y) - result.predict(data))
    assert result.objective == pytest.approx(np.sort(sizes)[result.q - 1])


@pytest.mark.parametrize("estimator", ["lqs", "mm", "lad"])
def test_a_saved_formula_scores_one_row_as_it_does_many(tmp_path, estimator):
    result = samples.fit(
        DATA,
        formula="sqrt(y) ~ bs(x, 5) + poly(z, 2) + g:log(u) + offset(u / 99)",
        estimator=estimator,
        method="auto" if estimator == "lad" else "search",
    )
    result.save(tmp_path / "model.json")
    assert lqs_scale.load(tmp_path / "model.json") == result
    lqs_scale.score(tmp_path / "model.json", DATA.rename(columns=str.upper), tmp_path / "out")
    scored = pq.read_table(tmp_path / "out").to_pandas()
    assert scored.residual.to_numpy() == pytest.approx(np.sqrt(DATA.y) - scored.prediction)
    assert [result.predict(DATA[k : k + 1])[0] for k in (0, 7)] == pytest.approx(
        scored.prediction[[0, 7]].tolist(), rel=1e-14
    )
    assert np.isfinite(result.predict(DATA.assign(x=1e3))).all() and result.plots(DATA)


def test_in_passes_a_formula_costs_one_more_than_ready_made_columns(small_memory):
    data = samples.synthetic(30_000, 2, outliers=0)[0].to_pandas().assign(x1=lambda d: np.exp(d.x1 / 10))
    result = least_squares("y ~ log(x1) * x2 + bs(x2, 4)", data)
    whole = pd.concat([pd.DataFrame(columns(result, data[k : k + 6000])[:, 1:]) for k in range(0, 30_000, 6000)])
    plain = samples.fit(whole.reset_index(drop=True).assign(y=data.y), estimator="ls")
    assert (result.objective, result.passes) == (pytest.approx(plain.objective), plain.passes + 1)


def test_undefined_rows_are_dropped_and_counted_by_term():
    data = DATA.copy()
    data.loc[:2, "x"], data.loc[3:4, "u"], data.loc[5, "x"], data.loc[6, "y"] = 0, -1, np.nan, -1
    result = least_squares("log(y) ~ log(x) + sqrt(u)", data)
    assert (result.undefined, result.rows_dropped) == ({"log(y)": 1, "log(x)": 3, "sqrt(u)": 2}, 7)
    assert "'log(x)' on 3 rows" in result.warnings[0]
    assert np.isnan(result.predict(data)).sum() == 6


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ z + log(xx)", r"character 13 .*log\(»xx\).*did you mean 'x'"),
        ("y ~ lgo(x)", "did you mean 'log'"),
        ("y ~ x z", "operator such as . is missing"),
        ("y ~ (x + z", "to close the bracket"),
        ("y ~ x +", "should come here"),
        ("y x", "'~' is missing"),
        ("y ~ 2 * x", r"arithmetic goes in I\(\)"),
        ("y ~ y + x", "also a term"),
        ("y ~ log(f)", "'f' holds .*string"),
        ("y ~ log(poly(x, 2))", "a term of its own"),
        ("y ~ bs(x, 2)", "from 3 to"),
        ("y ~ poly(u, 12)", "too few distinct"),
        ("y ~ C(f, ref='bb')", "did you mean 'b'"),
        ("y ~ month(x)", "column of dates"),
        ("y ~ x:offset(z)", "offset"),
        ("y ~ __import__('os').system('true')", "character"),
        ("y ~ " + "(" * 500 + "x" + ")" * 500, "nested"),
        ("y ~ " + "-" * 5000 + "x", "nested"),
        ("y ~ " + "x + " * 5000 + "x", "at most"),
        ("y ~ bs(x,200):bs(z,200):bs(u,200)", "over the limit"),
        ("y ~ (" + "+".join(f"I(x+{k})" for k in range(30)) + ")^9", "over 1000 terms"),
    ],
    ids=lambda text: text[:30],
)
def test_a_mistake_is_pointed_at(formula, message):
    with pytest.raises(InputError, match=message):
        least_squares(formula)


@given(st.lists(st.sampled_from([*"xzf.01+-*:^/(),`~=", "log(", "I(", "C(", "poly(", "offset(", " ", "2"]), max_size=9))
def test_any_text_is_a_fit_or_a_clear_error(pieces):
    try:
        assert least_squares("y ~ " + "".join(pieces)).n > 0
    except InputError as error:
        assert "\n" not in str(error)


@pytest.mark.parametrize(
    "damage",
    [
        {"steps": [["call", "eval"]]},
        {"steps": [["column", "x"], ["call", "+"]]},
        {"learned": [1.0]},
        {"label": "other"},
        {"size": 10**9},
    ],
)
def test_a_damaged_formula_is_refused(tmp_path, damage):
    fields = json.loads(least_squares("y ~ bs(x, 4)").to_json())
    fields["formula"]["factors"][0] |= damage
    (tmp_path / "model.json").write_text(json.dumps(fields))
    with pytest.raises(InputError, match="damaged"):
        lqs_scale.load(tmp_path / "model.json")
