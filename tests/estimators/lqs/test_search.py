import numpy as np
import pyarrow as pa
import pytest

from lqs_scale import InputError
from lqs_scale.core.problem import Problem
from lqs_scale.data.synthetic import Family
from lqs_scale.estimators.lqs.search.polish import polish
from lqs_scale.search.concentration import concentrate
from tests import oracles, samples


def search(x, y, **settings):
    return samples.fit(samples.table(x, y), method="search", **settings)


def test_many_starts_in_the_decoys_basin_do_not_crowd_out_the_clean_one():
    """A first slope of 0 scores nearly as well as the truth here, and better before the polish."""
    for seed in range(20):
        result = samples.fit(samples.synthetic(10_001, 20, seed=seed)[0], q=6001, intercept=False, method="search")
        assert result.coefficients["x1"] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_reaches_the_chebyshev_fit_of_the_clean_rows(seed):
    data, x, y = samples.synthetic(2001, 10, seed=seed)
    clean = next(Family(2001, 10, seed=seed).chunks())[1]
    result = samples.fit(data, q=1201, intercept=False, method="search")
    assert result.objective <= oracles.chebyshev(x[clean, 1:], y[clean])[0] * (1 + 1e-9)
    assert result.objective == pytest.approx(oracles.quantile(x[:, 1:], y, result.beta(), 1201), rel=1e-12)


@pytest.mark.parametrize("rotated", [False, True])
def test_beats_the_true_coefficients_with_fifty_features(rotated):
    _, x, y = samples.synthetic(8001, 50)
    truth = oracles.quantile(x, y, np.r_[0, np.ones(50)], 4026)
    if rotated:
        x[:, 1:] = x[:, 1:] @ np.linalg.qr(np.random.default_rng(0).normal(size=(50, 50)))[0]
    assert search(x, y).objective <= truth


@pytest.mark.parametrize("size", [1e3, 1e12, 1e300])
@pytest.mark.parametrize("where", ["x", "y", "both"])
def test_45_percent_gross_outliers_do_not_move_the_fit(size, where):
    generator = np.random.default_rng(1)
    x = np.c_[np.ones(2000), generator.normal(size=(2000, 5))]
    y = x @ np.arange(6.0) + 0.1 * generator.normal(size=2000)
    if where != "y":
        x[:900, 3] += size * (1 + generator.random(900))
    if where != "x":
        y[:900] -= size * (1 + generator.random(900))
    result = search(x, y)
    assert result.beta() == pytest.approx(np.arange(6), abs=0.08)
    assert result.to_json()


@pytest.mark.parametrize(("n", "method"), [(60, "exact"), (1500, "search")])
def test_affine_and_regression_equivariance(n, method):
    _, x, y = samples.synthetic(n, 5)
    generator = np.random.default_rng(0)
    matrix, shift = generator.normal(size=(6, 6)), generator.normal(size=6)
    matrix[:, 0] = np.eye(6)[0]
    settings = {"method": method, "q": n * 3 // 5}
    plain = samples.fit(samples.table(x, y), **settings)
    moved = samples.fit(samples.table(x @ matrix, -3 * y + x @ shift), **settings)
    assert moved.objective == pytest.approx(3 * plain.objective, rel=1e-7)
    assert matrix @ moved.beta() == pytest.approx(-3 * plain.beta() + shift, abs=1e-5)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("n", "settings"),
    [(200, {"method": "exact"}), (3000, {"method": "search", "q": 1800}), (300, {"method": "search"})],
)
@pytest.mark.parametrize(("scales", "offsets"), [([1e-6, 1e6, 1, 1, 1], 0), (1, [1e9, 0, -1e9, 0, 0])])
def test_scales_and_offsets_give_the_same_fit(scales, offsets, n, settings, seed):
    _, x, y = samples.synthetic(n, 5, seed=seed)
    plain = samples.fit(samples.table(x, y), **settings)
    x[:, 1:] = x[:, 1:] * scales + offsets
    odd = samples.fit(samples.table(x, y), **settings)
    assert odd.objective == pytest.approx(plain.objective, rel=1e-6)
    assert odd.beta()[1:] * scales == pytest.approx(plain.beta()[1:], rel=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_rounding_at_an_offset_moves_the_search_at_most_to_a_neighbouring_optimum(seed):
    """Adding 10⁹ rounds the data in its eighth digit, and this problem has many nearly equal optima."""
    _, x, y = samples.synthetic(3000, 5, seed=seed)
    assert search(x + np.eye(6)[1] * 1e9, y).objective == pytest.approx(search(x, y).objective, rel=1e-3)


def test_the_answer_does_not_depend_on_the_threads():
    data = samples.synthetic(800, 12)[0]
    one, two = (samples.fit(data, method="search", threads=threads, seed=5) for threads in (1, 2))
    assert one.coefficients == two.coefficients


@pytest.mark.parametrize(
    ("package", "item", "target", "features", "best_known"),
    [
        ("MASS", "Boston", "medv", None, 1.552),
        ("robustbase", "NOxEmissions", "LNOx", ["LNOxEm", "sqrtWS"], 0.333976),
        ("ggplot2", "diamonds", "price", ["carat", "cut", "color", "clarity"], 236.5273),
        ("nycflights13", "flights", "arr_delay", ["dep_delay", "distance", "air_time", "hour"], 8.111125),
    ],
)
def test_real_data_reaches_the_best_known_value(package, item, target, features, best_known):
    assert samples.fit(samples.real(package, item), target, features, method="search").objective <= best_known * 1.001


@pytest.mark.parametrize("method", ["search", "aggregate"])
@pytest.mark.parametrize("out_of_core", [False, True])
def test_constraints_hold_and_cost_no_more_than_they_must(method, out_of_core, request):
    if out_of_core:
        request.getfixturevalue("small_memory")
    data, x, y = samples.synthetic(20_000, 5)
    rules = ["x2 + x3 <= 1.8", "x4 = 1.1", "0 <= intercept <= 0.5"]
    result = samples.fit(data, constraints=rules, method=method, clusters=[20])
    beta = result.beta()
    assert beta[2] + beta[3] <= 1.8 + 1e-9 and beta[4] == 1.1 and 0 <= beta[0] <= 0.5
    assert result.objective <= oracles.quantile(x, y, np.array([0, 1, 0.9, 0.9, 1.1, 1]), result.q)


@pytest.mark.parametrize(("norm", "order"), [("l1", 1), ("l2", 2), ("linf", np.inf)])
def test_balls_bind_alike_in_every_method(norm, order):
    x, y = samples.small("general", 12, 3, 0)
    methods = [
        {"method": "exact"},
        {"method": "search"},
        *({"method": "mip", "solver": s} for s in ("highs", "gurobi")),
    ]
    results = [samples.fit(samples.table(x, y), q=10, warm_start=False, **{norm: 1.5}, **m) for m in methods]
    for result in results:
        assert np.linalg.norm(result.beta()[1:], order) == pytest.approx(1.5, rel=1e-8)
        assert result.objective == pytest.approx(results[0].objective, rel=1e-5)


def test_infeasible_constraints_are_refused():
    data = samples.synthetic(100, 2)[0]
    for settings in ({"constraints": ["x1 >= 1", "x2 >= 1", "x1 + x2 <= 1"]}, {"constraints": "x1 >= 2", "l2": 1}):
        with pytest.raises(InputError, match="infeasible"):
            samples.fit(data, **settings)


def test_a_rare_level_gets_its_own_coefficient():
    generator = np.random.default_rng(0)
    x, level = generator.normal(size=20_000), np.array(["common"] * 19_994 + ["rare"] * 6)
    y = 2 * x + 50 * (level == "rare") + 0.1 * generator.normal(size=20_000)
    result = samples.fit(pa.table({"x": x, "g": level, "y": y}), features=["x", "g"], method="search")
    assert result.coefficients["g[rare]"] == pytest.approx(50, abs=0.3)


@pytest.mark.parametrize(
    "plane", [[0] * 9, [7.5] + [0] * 8, [0, 0, 1] + [0] * 6, [3, 1, 0, 0, -1, 0, 0, 0, 0], [0] + [1] * 8]
)
def test_the_exact_fits_that_ties_make_likely_are_tried(plane, monkeypatch):
    """The other starts are taken away, so only those fits can find the plane."""
    generator = np.random.default_rng(0)
    x = np.c_[np.ones(2000), generator.lognormal(size=(2000, 8))]
    y = x @ plane + generator.normal(size=2000) * (np.arange(2000) % 100 < 49)
    monkeypatch.setattr("lqs_scale.search.starts.robust_starts", lambda *rest: [np.full(9, 50.0)])
    result = search(x, y, polish=False)
    assert result.inference.exact_fit and result.beta() == pytest.approx(plane, abs=1e-9)


@pytest.mark.parametrize(
    ("package", "item", "target", "best_known"),
    [("DAAG", "spam7", "bang", 1e-12), ("stevedata", "Lipset59", "wbgdp2011est", 1936734481.71)],
)
def test_tables_with_ties_and_skew_are_solved_by_every_seed(package, item, target, best_known):
    data = samples.real(package, item)
    assert max(samples.fit(data, target, method="search", seed=seed).objective for seed in range(6)) <= best_known


def test_effort_follows_the_evidence():
    easy = samples.fit(samples.synthetic(3000, 6)[0], method="search", q=1800)
    hard = samples.fit(samples.synthetic(400, 14, outliers=0)[0], method="search")
    assert 3 <= easy.agreement.agreed <= easy.agreement.starts == 4 < hard.agreement.starts
    assert f"{hard.agreement.agreed} of {hard.agreement.starts} starts agreed" in hard.summary()


def test_kernels_return_a_usable_fit_once_they_are_told_to_stop():
    _, x, y = samples.synthetic(500, 40)
    going, stopped = (Problem.of(x.T, y, 270, stop=np.array([flag], np.uint8)) for flag in (0, 1))
    start = np.r_[0, np.full(40, 1.1)]
    assert going.objective(polish(going, start)) < going.objective(polish(stopped, start)) <= going.objective(start)
    assert concentrate(going, np.array([start]), 9) < concentrate(stopped, np.array([start]), 9)
