import numpy as np
import pytest

from lqs_scale.estimators.lqs import proofs
from lqs_scale.search import starts
from tests import oracles, samples


@pytest.mark.parametrize("kind", samples.KINDS)
@pytest.mark.parametrize("cells", [2**6, 2**14])
def test_a_grid_never_bounds_above_brute_force(kind, cells, monkeypatch):
    """The rows pass for too many to hold, so the proof sees only the grid's cells."""
    monkeypatch.setattr("lqs_scale.passes.sampling.sample_size", lambda p: 50)
    monkeypatch.setattr(proofs, "_MOST_VALUES_AS_ROWS", 0)
    monkeypatch.setattr(proofs, "_GRID_CELLS", cells)
    for seed in range(3):
        x, y = samples.small(kind, 90, 2, seed)
        y = y + 1e5 * seed * x[:, 1]
        result = samples.fit(samples.table(x, y), method="search", gap=0.02)
        assert result.passes > 1
        assert result.lower_bound <= oracles.lqs_by_vertices(x, y, result.q) + 1e-9
        assert result.lower_bound > 0 or kind != "general" or cells < 100


@pytest.mark.parametrize("out_of_core", [False, True])
def test_a_bad_incumbent_is_replaced(out_of_core, monkeypatch, request):
    if out_of_core:
        request.getfixturevalue("small_memory")
        monkeypatch.setattr(proofs, "_MOST_VALUES_AS_ROWS", 0)
    data, x, y = samples.synthetic(12_000, 1)
    monkeypatch.setattr(starts, "robust_starts", lambda problem, *rest: [np.array([0.0, 0.0])])
    result = samples.fit(data, method="search", polish=False, gap=0.05)
    truth = oracles.quantile(x, y, np.array([0, 1]), result.q)
    assert result.candidates[0].objective > 1.3 * truth
    assert result.candidates[result.winner].source == "bound"
    assert 0.95 * result.objective <= result.lower_bound <= truth


def test_the_gap_asked_for_is_proved_with_weights_and_constraints():
    data, x, y = samples.synthetic(20_000, 2)
    w = np.random.default_rng(0).integers(0, 3, len(y))
    result = samples.fit(data.append_column("w", [w]), weights="w", constraints="x2 <= 0.8", method="search", gap=0.01)
    assert result.gap <= 0.01
    assert result.coefficients["x2"] <= 0.8
    assert result.lower_bound <= oracles.quantile(x.repeat(w, 0), y.repeat(w), np.array([0, 1, 0.8]), result.q)
    assert result.lower_bound > oracles.quantile(x.repeat(w, 0), y.repeat(w), np.array([0, 1, 1]), result.q)


def test_the_default_fit_proves_a_gap_for_few_coefficients():
    result = samples.fit(samples.synthetic(30_000, 2)[0], method="search")
    assert 0 < result.gap < 0.2


def test_the_default_fit_proves_a_gap_for_four_coefficients_out_of_core():
    data, x, y = samples.synthetic(600_000, 3)
    result = samples.fit(data, clusters=[10], node_limit=1)
    assert result.passes > 1
    assert 0 < result.lower_bound <= oracles.quantile(x, y, np.array([0, 1, 1, 1]), result.q)


def test_it_says_so_when_nothing_can_be_proved():
    wide = samples.fit(samples.synthetic(3000, 12)[0], method="search", gap=0.01)
    x, y = samples.small("dummies", 9000, 4, 0)
    flat = samples.fit(samples.table(x, y), method="search", gap=0.01)
    for result, cause in ((wide, "13 coefficients"), (flat, "same value on q rows")):
        assert (result.lower_bound, result.status) == (0, "feasible")
        assert cause in result.warnings[0]
