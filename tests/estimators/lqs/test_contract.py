"""Every formulation on every solver against brute force. The solves are cold, so no heuristic can do their work."""

from functools import cache

import numpy as np
import pytest

from lqs_scale import InputError, LqsError, SolverError
from lqs_scale.core.control import Control
from lqs_scale.core.options import FORMULATIONS as NAMES
from lqs_scale.core.problem import Problem
from lqs_scale.estimators.lqs.formulations.table import FORMULATIONS
from lqs_scale.mip.regression import Instance
from lqs_scale.mip.solving import MipJob, solve_mip
from tests import oracles, samples

PAIRS = [
    (name, solver) for name in NAMES for solver in ("highs", "gurobi") if (name, solver) != ("strong-duality", "highs")
]
every_pair = pytest.mark.parametrize(("name", "solver"), PAIRS)


def cold(x, y, name, solver, **settings):
    data = samples.table(x, y, **({"w": settings.pop("w")} if "w" in settings else {}))
    settings |= {"weights": "w"} if "w" in data.column_names else {}
    return samples.fit(data, method="mip", formulations=name, solver=solver, warm_start=False, polish=False, **settings)


@every_pair
@pytest.mark.parametrize("kind", ["general", "ties", "duplicates", "collinear"])
def test_equals_brute_force_at_every_q(name, solver, kind):
    n = 5 if name == "sorting" else 7
    x, y = samples.small(kind, n, 2, 1)
    for q in range(3, n + 1):
        result = cold(x, y, name, solver, q=q, box=200)
        assert result.objective == pytest.approx(oracles.lqs_by_vertices(x, y, q), abs=2e-6)
        assert result.status == "optimal"
        assert result.bound_scope == "box" or result.inference.exact_fit


@every_pair
def test_whole_weights_equal_repeated_rows(name, solver):
    x, y = samples.small("general", 4 if name == "sorting" else 6, 2, 2)
    w = np.array([2, 1, 1, 2, 5, 3])[: len(y)]
    for q in range(w.sum() - 1, 4, -2):
        expected = oracles.lqs_by_vertices(x.repeat(w, 0), y.repeat(w), q)
        assert cold(x, y, name, solver, w=w, q=q, box=200).objective == pytest.approx(expected, abs=2e-6)


@cache
def constrained(n):
    x, y = samples.small("general", n, 3, 3)
    a, b = np.array([[0, -1, 0], [0, 1, 1], [0, 1, -1], [0, -1, 1], [0, -1, -1]]), np.array([-0.5, 2, 2, 2, 2])
    return x, y, oracles.lqs_by_subsets(x, y, n - 1, None, a, b)[0]


@every_pair
def test_side_constraints_equal_brute_force(name, solver):
    x, y, optimum = constrained(5 if name == "sorting" else 7)
    result = cold(x, y, name, solver, q=len(y) - 1, constraints="x1 >= 0.5", l1=2)
    assert result.objective == pytest.approx(optimum, abs=2e-6)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("weighted", [False, True])
def test_the_warm_start_is_feasible_in_the_model(name, weighted):
    x, y = samples.small("ties", 8, 2, 0)
    problem = Problem.of(x.T, y, 6, np.arange(8) % 3 + 1.0 if weighted else None)
    model = FORMULATIONS[name].build(Instance(problem, np.array([0.5, 1.0]), 10.0))
    matrix, limits, equal = model.linear_rows()
    excess = matrix @ model.start - limits
    assert excess.max() < 1e-9 and np.abs(excess[equal]).max(initial=0) < 1e-9
    assert (model.lower <= model.start).all() and (model.start <= model.upper + 1e-12).all()
    assert all((model.at_start(a) * model.at_start(b) == 0).all() for a, b in model.exclusions)
    for left, right, total in model.bilinear:
        assert model.at_start(left) @ model.at_start(right) == pytest.approx(model.at_start(total)[0])
    assert model.at_start(model.objective)[0] == pytest.approx(problem.objective(np.array([0.5, 1.0])))


@pytest.mark.parametrize("solver", ["highs", "gurobi"])
def test_a_solution_on_the_edge_widens_the_box(solver):
    x, y = samples.small("general", 9, 2, 0)
    y = y + 20 * x[:, 1]
    outcome = solve_mip(
        MipJob("big-m", FORMULATIONS["big-m"].build, Instance(Problem.of(x.T, y, 8), np.zeros(2), 1.0), solver),
        Control(),
    )
    assert outcome.box > 20
    assert outcome.upper_bound == pytest.approx(oracles.lqs_by_vertices(x, y, 8))
    assert outcome.lower_bound == pytest.approx(outcome.upper_bound, rel=1e-5)
    assert 0 < outcome.seconds_to_best <= outcome.seconds


@pytest.mark.parametrize("name", ["bm", "indicator", "strong-duality"])
def test_native_constraints_need_no_box(name):
    x, y = samples.small("general", 7, 2, 4)
    result = cold(x, y, name, "gurobi", q=5)
    assert (result.status, result.bound_scope) == ("optimal", "global")
    assert result.objective == pytest.approx(oracles.lqs_by_vertices(x, y, 5), abs=2e-6)


def test_k_sum_without_its_valid_inequality():
    x, y = samples.small("general", 7, 2, 4)
    result = cold(x, y, "k-sum", "highs", q=5, valid_inequality=False)
    assert result.objective == pytest.approx(oracles.lqs_by_vertices(x, y, 5), abs=2e-6)


def test_the_portfolio_takes_every_weighted_formulation_and_fits_the_small_licence():
    names = [name for name in NAMES if name != "sorting"]
    data = samples.synthetic(5000, 2)[0]
    result = samples.fit(data, formulations=names, clusters=[12], solver="gurobi", node_limit=50)
    assert [(c.formulation, c.error) for c in result.candidates if c.source == "mip"] == [(n, None) for n in names]


def test_refusals_name_the_remedy():
    data = samples.synthetic(1500, 2)[0]
    with pytest.raises(InputError, match="no weighted form"):
        samples.fit(data, formulations="sorting")
    with pytest.raises(SolverError, match="solver='gurobi'"):
        samples.fit(data, formulations="strong-duality", solver="highs")
    with pytest.raises(InputError, match="at most 150"):
        samples.fit(data, method="mip", formulations="sorting")
    with pytest.raises(LqsError, match=r"size-limited Gurobi licence.*solver='highs'"):
        samples.fit(data, method="mip", solver="gurobi")


@pytest.mark.parametrize("solver", ["highs", "gurobi"])
@pytest.mark.parametrize("leverage", [1, 1e3, 1e8])
def test_no_cold_bound_is_above_the_optimum_however_badly_scaled(solver, leverage):
    claims = []
    for seed in range(105, 113):
        generator = np.random.default_rng(seed)
        x = np.c_[np.ones(13), generator.uniform(0, 10, 13), generator.normal(size=13)]
        y = 1 + 2 * x[:, 1] + generator.normal(0, 0.1, 13) + 50 * (np.arange(13) < 3)
        x[:2, 1] *= leverage
        optimum = samples.fit(samples.table(x, y), method="exact").objective
        try:
            result = cold(x, y, "indicator" if solver == "gurobi" else "big-m", solver)
        except LqsError:
            continue
        assert result.lower_bound <= optimum * (1 + 1e-6)
        assert result.gap < 1e-5 or any("solver's bound" in warning for warning in result.warnings)
        claims.append(result.status)
    assert set(claims) & {1: {"optimal"}, 1e3: {"optimal", "feasible"}, 1e8: {"feasible"}}[leverage]
