"""Ordinary tables: dependent columns, weights, levels, large offsets, and saying what was left out."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, PolynomialFeatures, SplineTransformer

import lqs_scale
from lqs_scale import InputError, LQSRegressor, LqsWarning
from tests import oracles, samples

pytestmark = pytest.mark.filterwarnings("ignore::lqs_scale.LqsWarning")
_, X, Y = samples.synthetic(300, 3)
FRAME = samples.table(X, Y).to_pandas()


def search(data, *arguments, **settings):
    return samples.fit(data, *arguments, method="search", **settings)


@pytest.mark.parametrize(
    ("z", "message"),
    [
        (X[:, 1] - 2 * X[:, 3], "'z' is a combination of 'x1', 'x3'"),
        (1e9 + X[:, 2] / 3, "'z' is a combination of '(intercept)', 'x2'"),
        (7.1, "'z' is constant"),
        (0, "'z' is constant"),
    ],
)
def test_the_later_of_dependent_terms_is_left_out(z, message, tmp_path):
    result, plain = search(FRAME.assign(z=z)), search(FRAME)
    assert result.aliased == ["z"] and message in result.warnings[-1]
    assert (result.q, result.coefficients) == (plain.q, plain.coefficients | {"z": 0})
    assert result.inference.refit.approximate_standard_errors[-1] is None
    result.save(tmp_path / "model.json")
    assert lqs_scale.load(tmp_path / "model.json") == result
    assert result.plots(FRAME.assign(z=z))
    with pytest.raises(InputError, match="'z', which is aliased"):
        search(FRAME.assign(z=z), constraints="x1 + z <= 1")


def test_constraints_find_their_terms_past_an_aliased_one():
    result = search(FRAME.assign(z=1), "y", ["z", "x1", "x2", "x3"], constraints="x2 = 0.5", linf=2)
    assert result.coefficients["x2"] == 0.5


def test_dependence_is_judged_on_all_rows(small_memory):
    data, x, y = samples.synthetic(50_000, 2)
    frame = data.to_pandas().assign(
        twice=2 * x[:, 1], rare=np.arange(len(y)) == 4321, far=np.abs(y - x[:, 1:].sum(1)) > 500
    )
    result = search(frame, "y")
    assert result.aliased == ["twice"]
    columns = np.c_[x[:, :1], frame.drop(columns="y").to_numpy(float)]
    assert result.objective == pytest.approx(oracles.quantile(columns, y, result.beta(), result.q))


@pytest.mark.parametrize("step", [PolynomialFeatures(), SplineTransformer(), OneHotEncoder()])
def test_scikit_learns_transformers_with_their_defaults(step):
    x = np.arange(300.0)[:, None] % 6
    y = 1 + 2 * x[:, 0] + 0.05 * X[:, 2] / 10 + 50 * (np.arange(300) < 60)
    assert make_pipeline(step, LQSRegressor()).fit(x, y).predict([[3.0]]) == pytest.approx(7, abs=0.2)


def test_a_sparse_matrix_gives_the_dense_fit():
    assert np.array_equal(
        LQSRegressor().fit(sparse.csr_array(X[:, 1:]), Y).coef_, LQSRegressor().fit(X[:, 1:], Y).coef_
    )


@pytest.mark.parametrize("estimator", ["lqs", "lts"])
def test_relative_weights_are_free_of_their_scale(estimator):
    w = np.random.default_rng(0).uniform(0.5, 2, len(Y))
    first, *others = (
        search(FRAME.assign(w=w * c / w.sum()), weights="w", estimator=estimator) for c in (1, 4, 1e-9, 1e14)
    )
    assert (first.weight_kind, first.n, first.q, first.rows_used) == ("relative", 1, pytest.approx(152 / 300), 300)
    assert first.beta()[1:] == pytest.approx(1, abs=0.2)
    for other in others:
        assert (other.coefficients, other.inference.refit) == (first.coefficients, first.inference.refit)
    sizes = np.abs(Y - X @ first.beta())
    order = np.argsort(sizes)
    shares = np.diff(np.minimum(np.cumsum(w[order] / w.sum()), first.q - 1e-7), prepend=0)
    expected = sizes[order][shares > 0][-1] if estimator == "lqs" else shares @ sizes[order] ** 2
    assert first.objective == pytest.approx(expected, rel=1e-5)


def test_equal_relative_weights_are_no_weights_and_the_kind_can_be_chosen():
    plain = search(FRAME, q=180)
    for weight, settings in ((0.01, {}), (3, {"weight_kind": "relative"})):
        result = search(FRAME.assign(w=weight), weights="w", q=180 * weight, **settings)
        assert (result.coefficients, result.inference.refit) == (plain.coefficients, plain.inference.refit)
        assert (result.n, result.q) == pytest.approx((300 * weight, 180 * weight))
    assert search(FRAME.assign(w=3.0), weights="w").weight_kind == "frequency"
    assert search(FRAME.assign(w=0.5), weights="w", weight_kind="frequency").q == 77


def test_python_warns_once_of_what_it_left_out():
    frame = FRAME.assign(shop="a", note=[1, "see above"] * 150, blank=np.nan)
    frame.loc[:29, "x1"] = np.nan
    with pytest.warns(LqsWarning) as seen:
        result = lqs_scale.fit(frame, method="search")
    (warning,) = seen
    assert warning.filename == __file__
    assert all(word in str(warning.message) for word in ("'shop'", "'note'", "'blank'", "dropped 30 of 300"))
    assert result.skipped_columns == {"shop": "text", "note": "mixed types", "blank": "empty"}
    with pytest.raises(InputError, match="'note' holds 'see above' among numbers"):
        search(frame, features=["x1", "note"])


def test_the_default_target_is_the_last_column_of_numbers():
    assert search(FRAME.rename(columns={"y": "out"}).assign(remark="a")).target == "out"


def test_a_frames_index_is_no_feature():
    class Subclass(pd.DataFrame):
        pass

    frame = FRAME.assign(shop=["a", "b"] * 150).sample(frac=0.9, random_state=0)
    assert search(Subclass(frame)).features == search(frame.rename_axis("key")).features == ["x1", "x2", "x3"]
    model = LQSRegressor().fit(Subclass(frame[["x1", "shop"]].rename_axis("key")), frame.y)
    assert list(model.result_.coefficients) == ["x1", "shop[b]"]


def test_categories_of_intervals_and_numbers():
    frame = FRAME.assign(band=pd.cut(FRAME.x2, [-99, 0, 99]), size=pd.Categorical([1.5, 2, 10] * 100))
    model = LQSRegressor().fit(frame.drop(columns="y"), Y)
    assert model.result_.levels == {"band": ["(-99, 0]", "(0, 99]"], "size": ["1.5", "10", "2"]}
    assert np.isfinite(model.predict(frame.drop(columns="y"))).all()


@pytest.mark.parametrize("other", ["new york", "New  York", "NewYork", "New York.", "Ｎew York"])
def test_levels_that_look_alike_are_named(other):
    result = search(FRAME.assign(town=["New York", other, "Zürich", "Zu\u0308rich"] * 75), features=["x1", "town"])
    assert sorted(result.levels["town"]) == sorted(["New York", other, "Zürich"])
    assert repr(other) in result.warnings[0] and "'New York'" in result.warnings[0]


@pytest.mark.parametrize("method", ["search", "exact", "aggregate"])
@pytest.mark.parametrize("jitter", [0, 20])
def test_a_large_offset_neither_makes_nor_hides_an_exact_fit(method, jitter):
    generator = np.random.default_rng(0)
    sent, noise = generator.integers(0, 10**9, 300), generator.normal(0, jitter, 300).round().astype(int)
    noise[:50] += 5000
    near, far = (
        samples.fit({"x": sent + offset, "y": sent + offset + 300 + noise}, method=method, clusters=[10])
        for offset in (0, 17 * 10**14)
    )
    assert far.inference.exact_fit == (jitter == 0)
    assert far.inference.scale == pytest.approx(near.inference.scale, rel=0.05)
    assert far.inference.inliers == pytest.approx(near.inference.inliers, abs=3)


def test_integers_that_float64_rounds_are_said():
    assert "multiples of 256" in search({"x": 17 * 10**17 + 10**9 * np.arange(300), "y": Y}).warnings[-1]
