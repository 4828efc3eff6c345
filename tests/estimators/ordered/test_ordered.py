import numpy as np
import pytest
from scipy.optimize import minimize

from lqs_scale import InputError
from tests import oracles, samples

RANK = np.arange(1, 8)
CASES = {
    "lad": ({"estimator": "lad"}, np.ones(7)),
    "chebyshev": ({"estimator": "chebyshev", "method": "mip"}, RANK == 7),
    "lms": ({"estimator": "lms", "method": "mip"}, RANK == 4),
    "trimmed above": ({"estimator": "trimmed-absolute", "q": 5}, RANK <= 5),
    "trimmed both ways": ({"estimator": "trimmed-absolute", "q": 5, "trim_low": 0.3}, (RANK > 2) & (RANK <= 5)),
    "gini": ({"estimator": "gini"}, 2 * (2 * RANK - 8)),
    "trimmed differences": ({"estimator": "trimmed-differences", "q": 5}, 2 * (2 * RANK - 6) * (RANK <= 5)),
    "rising": ({"lambdas": [0, 1, 1, 2, 2, 3, 5]}, np.array([0, 1, 1, 2, 2, 3, 5])),
    "wavy": ({"lambdas": [1, 3, 0, 2, 2, 1, 1]}, np.array([1, 3, 0, 2, 2, 1, 1])),
}
both_solvers = pytest.mark.parametrize("solver", ["highs", "gurobi"])


@both_solvers
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("kind", ["general", "ties", "duplicates"])
def test_equals_brute_force(case, kind, solver):
    settings, weights = CASES[case]
    x, y = samples.small(kind, 7, 2, 5)
    result = samples.fit(samples.table(x, y), solver=solver, warm_start=False, polish=False, **settings)
    assert result.objective == pytest.approx(np.sort(np.abs(y - x @ result.beta())) @ weights, abs=1e-9)
    assert result.objective == pytest.approx(oracles.ordered_by_vertices(x, y, weights), abs=1e-5)
    assert result.status == "optimal"
    assert result.bound_scope == "global" or case not in ("lad", "rising")


def test_gini_weights_give_the_differences_of_absolute_residuals():
    x, y = samples.small("general", 7, 2, 0)
    result = samples.fit(samples.table(x, y), estimator="gini")
    sizes = np.abs(y - x @ result.beta())
    assert result.objective == pytest.approx(np.abs(sizes[:, None] - sizes).sum())


@both_solvers
@pytest.mark.parametrize("squares", [[1, 1, 2, 2, 4], [2, 0, 3, 1, 1]])
def test_own_square_weights_equal_a_grid_search(solver, squares):
    x, y = samples.small("general", 5, 2, 7)

    def value(beta):
        sizes = np.sort(np.abs(y - beta @ x.T), axis=-1)
        return sizes**2 @ squares + sizes.sum(axis=-1)

    grid = np.mgrid[-6:8:0.05, -6:8:0.05].reshape(2, -1).T
    expected = minimize(value, grid[value(grid).argmin()], method="Nelder-Mead", tol=1e-10).fun
    result = samples.fit(samples.table(x, y), lambdas=[1] * 5, squares=squares, solver=solver, warm_start=False)
    assert result.objective == pytest.approx(expected, rel=1e-5)


def test_exact_only_estimators_refuse_large_data_and_bad_weights():
    data = samples.synthetic(30_000, 2)[0]
    for estimator, limit in (("gini", 100), ("trimmed-absolute", 200)):
        with pytest.raises(InputError, match=f"at most {limit} rows"):
            samples.fit(data, estimator=estimator)
    with pytest.raises(InputError, match="one for each of the 5"):
        samples.fit(data.slice(0, 5), lambdas=[1, 2])
    with pytest.raises(InputError, match="no minimum"):
        samples.fit(data.slice(0, 5), lambdas=[1, 1, 1, 1, -1])
