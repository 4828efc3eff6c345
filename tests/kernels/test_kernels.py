import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from lqs_scale.core.blocks import Block
from lqs_scale.core.problem import Constraints, dense, order_statistic
from lqs_scale.kernels import chebyshev
from lqs_scale.kernels.constraints import nearest_feasible
from lqs_scale.kernels.dense import multiply_tile, normal_equations, scratch_for, select, tiles
from lqs_scale.kernels.ranges import split_rows_for_each
from tests import oracles, samples


@given(st.lists(st.tuples(st.integers(0, 9), st.integers(1, 4)), min_size=1, max_size=40), st.data())
def test_weighted_selection_equals_sorting_repeats(pairs, data):
    values, weights = (dense(column) for column in np.array(pairs).T)
    q = data.draw(st.integers(1, int(weights.sum())))
    expected = np.sort(values.repeat(weights.astype(int)))[q - 1]
    assert select(values, weights, float(q), np.empty(len(values)), np.empty(len(values))) == expected
    assert order_statistic(values, weights, q) == expected


@given(st.sampled_from(samples.KINDS), st.integers(1, 6), st.integers(0, 10**6), st.integers(0, 3))
def test_chebyshev_equals_the_lp_as_rows_are_added(kind, p, seed, constraints):
    x, y = samples.small(kind, 24, p, seed)
    generator = np.random.default_rng(seed)
    a, b = generator.normal(size=(constraints, p)), generator.random(constraints)
    constraints = Constraints.none(p)._replace(a=a, b=b).substitute(np.zeros(p), np.eye(p))
    state = np.empty((p + 3, p + 1))
    chebyshev.reset(state, np.zeros(p))
    for count in (1, p, p + 2, 24):
        scratch = np.empty(p + 1), np.empty(p + 1)
        status = chebyshev.solve(
            state, dense(x.T), y, np.arange(count), constraints, np.inf, *scratch, np.zeros(1, np.uint8)
        )
        expected = oracles.chebyshev(x[:count], y[:count], a, b)[0]
        assert status == chebyshev.SOLVED
        assert state[p + 1, p] == pytest.approx(expected, rel=1e-7, abs=1e-7)
        assert np.abs(y[:count] - x[:count] @ state[p + 1, :p]).max() == pytest.approx(expected, rel=1e-7, abs=1e-7)


@given(st.integers(1, 5), st.integers(1, 8), st.integers(0, 10**6))
def test_projection_equals_a_general_solver(p, count, seed):
    generator = np.random.default_rng(seed)
    a, b, point = generator.normal(size=(count, p)), generator.random(count), 3 * generator.normal(size=p)
    found = nearest_feasible(Constraints.none(p)._replace(a=a, b=b).substitute(np.zeros(p), np.eye(p)), point)
    inside = {"type": "ineq", "fun": lambda v: b - a @ v}
    expected = minimize(lambda v: ((v - point) ** 2).sum(), np.zeros(p), constraints=inside, tol=1e-13).x
    assert found == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("p", range(1, 10))
def test_splitting_rows_equals_numpy(p):
    generator, n = np.random.default_rng(p), 255 * p + 2
    xt, y, w = (generator.integers(-3, 4, shape) / 1.0 for shape in ((p, n), n, n))
    betas, ranges = generator.integers(1, 3, (3, p)) * 2.0, np.array([[2, 5], [0, 0], [4, np.inf]])
    xt[:, 1] = 1e308 * (-1) ** np.arange(p)
    found = split_rows_for_each(Block(xt, y, w + 4, np.arange(n)), betas, ranges)
    for k, (low, high) in enumerate(ranges):
        sizes = np.abs(y - betas[k] @ xt.clip(-9, 9))
        sizes[1] = np.inf
        rows, r = found.within(k)
        assert np.array_equal(rows, np.flatnonzero((sizes >= low) & (sizes <= high)))
        assert np.array_equal(np.abs(r), sizes[rows])
        below = sizes < low
        assert (found.below[k], found.squares[k]) == ((w + 4) @ below, (w + 4)[below] @ sizes[below] ** 2)


@pytest.mark.parametrize(("n", "m"), [(1, 1), (2, 5), (7, 7), (12, 12), (3, 13)])
def test_multiplying_a_tile_equals_numpy(n, m):
    generator, tile, out = np.random.default_rng(0), tiles(m), tiles(n)
    tile[:] = generator.normal(size=tile.shape)
    for matrix in (generator.normal(size=(n, m)), np.tril(generator.normal(size=(n, m)))):
        multiply_tile(matrix, tile, 77, out)
        assert out[:, :77] == pytest.approx(matrix @ tile[:, :77])


@pytest.mark.parametrize("p", [5, 40])
def test_cross_products_equal_numpy_with_and_without_blas(p):
    generator = np.random.default_rng(0)
    s = scratch_for(xt := generator.normal(size=(p, 3000)))
    s.rows[:], s.gram_weights[:], s.step_weights[:] = generator.permutation(3000), *generator.normal(size=(2, 3000))
    normal_equations(xt, 2500, s)
    some = xt[:, s.rows[:2500]]
    assert np.tril(s.gram) == pytest.approx(np.tril((some * s.gram_weights[:2500]) @ some.T))
    assert s.step == pytest.approx(some @ s.step_weights[:2500])
