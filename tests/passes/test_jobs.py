"""The jobs' kernels against plain NumPy, on a matrix and on features that stay in their own buffers."""

import numpy as np
import pyarrow as pa
import pytest

from lqs_scale.core.accumulator import accumulated
from lqs_scale.core.blocks import Block
from lqs_scale.estimators.mm.bisquare import S_LOSS, Bisquare
from lqs_scale.inference.equations import Equations, ScaleEquation
from lqs_scale.inference.sums import EquationsJob
from lqs_scale.kernels.columns import ColumnArrays, are_complete
from lqs_scale.model.weights import Weights
from lqs_scale.numerics.rank import first_whitening
from lqs_scale.passes.moments import MomentsJob
from tests import samples

CASES = [
    (p, collinear, form) for p in (1, 2, 7, 33) for collinear in (False, True) for form in (np.array, ColumnArrays)
]


def rows(p, collinear, form):
    generator = np.random.default_rng(p)
    xt = np.vstack([np.ones(700), 1000 + generator.normal(size=(p - 1, 700))])
    if collinear and p > 2:
        xt[2] = xt[1] + 1e-4 * xt[2]
    y = xt.sum(axis=0) + generator.standard_t(2, 700)
    w = generator.integers(1, 4, 700).astype(float)
    return Block(form(list(xt)), y, w, np.arange(700)), first_whitening(xt, y, w, True), generator


def assert_close(found, expected):
    assert np.abs(found - expected).max() <= 1e-9 * np.abs(expected).max()


@pytest.mark.parametrize(("p", "collinear", "form"), CASES)
def test_the_sums_of_the_equations(p, collinear, form):
    block, whitening, generator = rows(p, collinear, form)
    gamma, s_gamma = whitening.from_user(np.ones(p)) + 0.01 * generator.normal(size=(2, p))
    equations = Equations(whitening, Bisquare(4.0), gamma, 0.8, ScaleEquation(S_LOSS, 0.2, s_gamma, 0.7))
    assert bool(len(equations.coordinates.standardisation.mixing)) == (collinear and p > 2)
    sums = accumulated(EquationsJob(equations, Weights("w", "relative")), block)

    x, y = whitening.rows(block.xt, block.y)
    w, u, v = block.w, (y - gamma @ x) / 0.8, (y - s_gamma @ x) / 0.7
    fit, scale = Bisquare(4.0).at(u), S_LOSS.at(v)
    excess, k, centred = scale.rho - 0.2, w * fit.weight, (block.y - whitening.y_centre) / whitening.scale
    assert_close(sums.score, x @ (w * fit.psi))
    assert_close(sums.score_by_scale, x @ (w * fit.psi_prime * u))
    assert_close(sums.hessian, x * (w * fit.psi_prime) @ x.T)
    assert_close(sums.meat, x * (w * fit.psi) ** 2 @ x.T)
    assert_close(sums.loss, w @ fit.rho)
    assert_close(sums.of_scale.score, x @ (w * scale.psi))
    assert_close(sums.of_scale.score_times_excess, x @ (w**2 * excess * fit.psi))
    assert_close(sums.of_scale.loss, w @ scale.rho)
    assert_close(sums.of_scale.slope, w @ (scale.psi * v))
    assert_close(sums.of_scale.second_derivative, w @ ((scale.psi + scale.psi_prime * v) * v))
    assert_close(sums.of_scale.excess_squared, w**2 @ excess**2)
    assert_close(
        np.array(list(vars(sums.goodness).values())), np.array([k.sum(), k @ centred, k @ centred**2, k @ u**2])
    )


@pytest.mark.parametrize(("p", "collinear", "form"), CASES)
def test_the_moments_of_the_rows_near_a_fit(p, collinear, form):
    block, whitening, _ = rows(p, collinear, form)
    moments = accumulated(MomentsJob(whitening, np.ones(p), 1.0, doubt=1.5), block)
    r = block.y - block.xt.sum(axis=0)
    z = np.vstack([whitening.rows(block.xt, block.y)[0], r / whitening.scale])
    kept = block.w * (np.abs(r) <= 1)
    assert_close(moments.gram, z * kept @ z.T)
    assert (moments.kept, moments.total) == (kept.sum(), block.w.sum())
    doubtful = np.flatnonzero((np.abs(r) > 1) & (np.abs(r) <= 1.5))
    assert np.array_equal(moments.doubtful.block().xt, block.xt[:, doubtful])


def test_incomplete_rows_are_found_though_a_sum_overflows():
    lines = [np.array([1e308, 1e308, 0, 0, 0]), np.array([0, 0, np.nan, -np.inf, 0])]
    block = Block(ColumnArrays(lines), np.array([0, np.inf, 0, 0, 0]), np.ones(5), np.arange(5))
    assert are_complete(block).tolist() == [True, False, False, False, True]


@pytest.mark.parametrize("gaps", [False, True])
def test_a_fit_from_arrows_buffers_is_the_fit_from_copies(gaps, small_memory, monkeypatch):
    data = samples.synthetic(20_000, 5)[0]
    if gaps:
        data = data.set_column(0, "x1", pa.array(data["x1"].to_numpy().astype("f4"), mask=np.arange(20_000) % 9 == 0))
    copied = samples.fit(data, clusters=[10], node_limit=1)
    monkeypatch.setattr("lqs_scale.passes.reader._IN_PLACE_FROM_VALUES", 0)
    monkeypatch.setattr("lqs_scale.passes.decoding.encode", None)
    monkeypatch.setattr("lqs_scale.fitting.pipeline.advise", lambda *all: None)
    in_place = samples.fit(data, clusters=[10], node_limit=1)
    assert (in_place.n, in_place.inference.inliers) == (copied.n, copied.inference.inliers)
    assert in_place.beta() == pytest.approx(copied.beta(), rel=1e-9)
    assert in_place.quoted.standard_errors == pytest.approx(copied.quoted.standard_errors, rel=1e-9)
