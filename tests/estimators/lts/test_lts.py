import numpy as np
import pytest

from tests import oracles, samples


@pytest.mark.parametrize("solver", ["highs", "gurobi"])
@pytest.mark.parametrize("method", ["mip", "search"])
@pytest.mark.parametrize("h", [5, 7, 9])
def test_trimmed_squares_equal_brute_force(solver, method, h):
    x, y = samples.small("general", 9, 2, 6)
    settings = {"estimator": "lts", "q": h} if h < 9 else {"estimator": "ls"}
    result = samples.fit(samples.table(x, y), method=method, solver=solver, warm_start=False, **settings)
    assert result.objective == pytest.approx(oracles.lts_by_subsets(x, y, h), rel=1e-7)
    assert result.lower_bound == pytest.approx(result.objective if method == "mip" or h == 9 else 0, rel=1e-4)


@pytest.mark.parametrize("estimator", ["lts", "ls"])
def test_squares_out_of_core_match_those_in_memory(estimator, request):
    data, x, y = samples.synthetic(40_000, 3)
    held = samples.fit(data, estimator=estimator)
    request.getfixturevalue("small_memory")
    result = samples.fit(data, estimator=estimator)
    assert result.objective == pytest.approx(np.sort((y - x @ result.beta()) ** 2)[: result.q].sum(), rel=1e-10)
    assert result.objective == pytest.approx(held.objective, rel=1e-4)
