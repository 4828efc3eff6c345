import signal

import numpy as np
import pyarrow.parquet as pq
import pytest

import lqs_scale
from lqs_scale.estimators.quantile import band, preprocessing
from tests import samples
from tests.estimators.quantile.oracle import least_loss, loss

HARD = ["smooth", "whole numbers", "mostly zero", "all discrete", "rare levels", "sorted", "wild"]


def fit(data, tau, **settings):
    return samples.fit(data, estimator="quantile", tau=tau, **settings)


def hard(kind, n, seed=0):
    random = np.random.default_rng(seed)
    x = np.c_[np.ones(n), random.normal(size=(n, 3))]
    if kind == "all discrete":
        x = np.round(x)
    elif kind == "rare levels":
        x[:, 2:] = random.permutation(n)[:, None] // [3, 40] == 1
    y = x @ [1, 2, -1, 0.5] + random.standard_t(2, n) * (1 + np.abs(x[:, 1]))
    if kind in ("whole numbers", "all discrete"):
        y = np.round(y)
    elif kind == "mostly zero":
        y = np.where(random.random(n) < 0.15 + 0.2 * (x[:, 1] > 0), np.abs(y), 0.0)
    elif kind == "wild":
        y[:20] = 1e6
        x[20:25, 1] = 1e4
    order = np.argsort(y) if kind == "sorted" else np.arange(n)
    return x[order], y[order]


def assert_is_optimal(result, x, y, tau, w=1.0):
    assert result.status == "optimal"
    assert result.objective == pytest.approx(loss(x, y, result.beta(), tau, w), rel=1e-11, abs=1e-10)
    assert result.objective == pytest.approx(least_loss(x, y, tau, w), rel=1e-9, abs=1e-10)
    assert result.lower_bound == pytest.approx(result.objective, rel=1e-9, abs=1e-10)


@pytest.mark.parametrize("kind", samples.KINDS)
@pytest.mark.parametrize("tau", [0.001, 0.25, 0.5, 0.999])
def test_small_instances_match_a_linear_program_in_any_order_of_the_rows(kind, tau):
    for n, p in ((8, 2), (16, 4), (120, 5)):
        x, y = samples.small(kind, n, p, 0)
        result = fit(samples.table(x, y), tau)
        assert_is_optimal(result, x, y, tau)
        assert fit(samples.table(x[::-1], y[::-1]), tau, seed=5).beta() == pytest.approx(result.beta(), abs=1e-8)


@pytest.mark.parametrize("kind", HARD)
@pytest.mark.parametrize("tau", [0.001, 0.5, 0.999])
def test_every_path_finds_the_same_optimum(kind, tau, request, monkeypatch):
    x, y = hard(kind, 16_000)
    in_memory = fit(samples.table(x, y), tau)
    assert_is_optimal(in_memory, x, y, tau)
    request.getfixturevalue("small_memory")
    in_passes = fit(samples.table(x, y), tau)
    monkeypatch.setattr("lqs_scale.estimators.quantile.solving.band_room", lambda p: 400)
    with_little_room = fit(samples.table(x, y), tau)
    for result in (in_passes, with_little_room):
        assert result.status == "optimal"
        assert result.beta() == pytest.approx(in_memory.beta(), rel=1e-8, abs=1e-8)


@pytest.mark.parametrize("kind", HARD)
@pytest.mark.parametrize("tau", [0.02, 0.5])
def test_many_terms_match_a_linear_program(kind, tau):
    """They begin with the interior point method."""
    x, y = hard(kind, 600)
    x = np.c_[x, np.random.default_rng(1).integers(3, size=(600, 20))]
    assert_is_optimal(fit(samples.table(x, y), tau), x, y, tau)


@pytest.mark.parametrize("errors", [0.05, 0.3])
def test_a_band_that_is_too_narrow_costs_passes_and_not_the_optimum(errors, small_memory, monkeypatch):
    x, y = hard("smooth", 16_000)
    usual = fit(samples.table(x, y), 0.3)
    monkeypatch.setattr(preprocessing, "_BAND_ERRORS", errors)
    monkeypatch.setattr(preprocessing, "_EXTRA_ROWS_PER_TERM", 0)
    narrow = fit(samples.table(x, y), 0.3)
    assert usual.passes == 3 < narrow.passes
    assert narrow.status == "optimal" and narrow.beta() == pytest.approx(usual.beta(), rel=1e-9)


def test_a_fit_that_is_stopped_claims_no_proof(small_memory):
    x, y = hard("smooth", 16_000)
    result = fit(samples.table(x, y), 0.3, time_limit=1e-9)
    assert (result.status, result.stopped) == ("feasible", "time limit")
    assert result.lower_bound <= least_loss(x, y, 0.3) < result.objective
    assert result.objective == pytest.approx(loss(x, y, result.beta(), 0.3))


@pytest.mark.parametrize("kind", ["frequency", "relative", "precision"])
@pytest.mark.parametrize("in_passes", [False, True])
def test_weights(kind, in_passes, request):
    if in_passes:
        request.getfixturevalue("small_memory")
    x, y = hard("smooth", 8000)
    w = np.tile([0.5, 1.5, 0.25, 1.75], 2000) * (4 if kind == "frequency" else 3)
    result = fit(samples.table(x, y, w=w), 0.8, weights="w", weight_kind=kind)
    assert_is_optimal(result, x, y, 0.8, np.sqrt(w) if kind == "precision" else w)


def test_lad_is_twice_the_median_at_any_size_and_flags_outliers():
    x, y = hard("smooth", 30_000)
    lad = samples.fit(samples.table(x, y), estimator="lad")
    assert lad.status == "optimal" and lad.objective == pytest.approx(np.abs(y - x @ lad.beta()).sum())
    assert lad.beta() == pytest.approx(fit(samples.table(x, y), 0.5).beta())
    assert lad.n - lad.inference.inliers == lad.augment(samples.table(x, y))["is_outlier"].sum() > 0


def test_side_constraints_keep_the_linear_program():
    x, y = hard("smooth", 200)
    result = fit(samples.table(x, y), 0.8, constraints=["x1 = 1"])
    assert (result.status, result.method, result.tau) == ("optimal", "mip", 0.8)
    assert result.objective == pytest.approx(least_loss(x[:, [0, 2, 3]], y - x[:, 1], 0.8))
    with pytest.raises(lqs_scale.InputError, match=r"under constraints .* at most 20000 rows"):
        fit(samples.table(*hard("smooth", 20_001)), 0.8, constraints=["x1 = 1"])


def test_a_checkpoint_spares_the_passes(tmp_path, small_memory):
    pq.write_table(samples.table(*hard("smooth", 16_000)), tmp_path / "data.parquet", row_group_size=2000)
    first = fit(tmp_path / "data.parquet", 0.9, checkpoint=str(tmp_path / "saved"))
    saved = {path: path.stat().st_mtime_ns for path in (tmp_path / "saved").glob("*.npz")}
    again = fit(tmp_path / "data.parquet", 0.9, checkpoint=str(tmp_path / "saved"))
    assert len(saved) == first.passes
    assert saved == {path: path.stat().st_mtime_ns for path in (tmp_path / "saved").glob("*.npz")}
    assert again.tidy().equals(first.tidy())


@pytest.mark.parametrize("fill", [1e20, -9.97e36, 1e200])
@pytest.mark.parametrize("places", [[0], [3, 9, 11]])
@pytest.mark.parametrize("in_passes", [False, True])
def test_a_fill_value_in_one_feature_acts_as_a_dummy(fill, places, in_passes, request):
    """The slope that fits those rows is too small to move any other."""
    if in_passes:
        request.getfixturevalue("small_memory")
    x, y = hard("smooth", 16_000)
    as_a_dummy = x.copy()
    as_a_dummy[:, 1] = np.isin(np.arange(len(y)), places)
    x[places, 1] = fill
    result = fit(samples.table(x, y), 0.9)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(least_loss(as_a_dummy, y, 0.9), rel=1e-9)
    assert any("as far out as" in warning for warning in result.warnings)


@pytest.mark.parametrize("fill", [1e9, 1e12, 1e20, -9.97e36])
@pytest.mark.parametrize("in_passes", [False, True])
def test_no_bound_is_above_a_fit_that_cancels_the_fill_values(fill, in_passes, request):
    if in_passes:
        request.getfixturevalue("small_memory")
    x, y = hard("smooth", 8000)
    x[3, 1:3] = fill
    with_opposite_slopes = np.c_[x[:, 0], x[:, 1] - x[:, 2], x[:, 3]]
    assert fit(samples.table(x, y), 0.9).lower_bound <= least_loss(with_opposite_slopes, y, 0.9)
    x[3, 2] = 0.0
    y[3] = fill
    with_the_slope_one = least_loss(x[:, [0, 2, 3]], y - x[:, 1], 0.9)
    assert fit(samples.table(x, y), 0.9).lower_bound <= with_the_slope_one


def test_ctrl_c_during_the_passes_is_recorded_and_warned_of(ctrl_c, small_memory, monkeypatch):
    add = band.BandsJob.add

    def interrupted_once(*arguments):
        monkeypatch.setattr(band.BandsJob, "add", add)
        signal.raise_signal(signal.SIGINT)
        add(*arguments)

    monkeypatch.setattr(band.BandsJob, "add", interrupted_once)
    x, y = hard("smooth", 16_000)
    with pytest.warns(lqs_scale.LqsWarning, match="stopped early"):
        result = lqs_scale.fit(samples.table(x, y), estimator="quantile", tau=0.3, threads=1)
    assert (result.stopped, result.status) == ("interrupt", "feasible")
    assert result.lower_bound <= least_loss(x, y, 0.3)
