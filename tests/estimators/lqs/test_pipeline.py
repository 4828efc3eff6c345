import numpy as np
import pytest

from lqs_scale import SolverError
from lqs_scale.estimators.lqs.search.band import BandJob
from lqs_scale.mip import running as mips
from lqs_scale.passes import histogram
from lqs_scale.search.trials import Trials
from tests import oracles, samples

QUICK = {"method": "aggregate", "clusters": [15, 30], "formulations": ["big-m", "indicator"], "node_limit": 10}


@pytest.mark.parametrize("solver", ["highs", "gurobi"])
def test_every_candidate_is_scored_and_the_best_is_kept(solver):
    data, x, y = samples.synthetic(3000, 5)
    result = samples.fit(data, solver=solver, **QUICK)
    solved = [(c.formulation, c.clusters, c.solver) for c in result.candidates if c.source == "mip"]
    assert solved == [(name, k, solver) for k in (15, 30) for name in ("big-m", "indicator")]
    assert all(c.objective <= c.raw_objective for c in result.candidates)
    assert result.objective == result.candidates[result.winner].objective
    assert result.objective == pytest.approx(min(c.objective for c in result.candidates), rel=1e-9)
    assert result.objective == pytest.approx(oracles.quantile(x, y, result.beta(), result.q), rel=1e-12)


def test_members_start_from_different_optima_and_one_boundary_model_follows(monkeypatch):
    jobs, solve = [], mips.solve_mip
    monkeypatch.setattr(mips, "solve_mip", lambda job, control: jobs.append(job) or solve(job, control))
    data = samples.synthetic(900, 9, outliers=0)[0]
    result = samples.fit(data, clusters=[10, 20], threads=1)
    assert len({job.instance.start.tobytes() for job in jobs[:4]}) > 2
    *earlier, boundary = result.candidates
    assert [c.source for c in result.candidates] == ["search", *["mip"] * 4, "boundary"]
    assert boundary.objective <= min(c.objective for c in earlier) * (1 + 1e-9)
    assert samples.fit(data, clusters=[10, 20], threads=2).coefficients == result.coefficients


def test_the_papers_pipeline_as_printed_has_no_search_and_no_polish():
    result = samples.fit(samples.synthetic(3000, 5)[0], warm_start=False, polish=False, **QUICK)
    assert all(c.source == "mip" and c.objective == c.raw_objective for c in result.candidates)


def test_a_failed_candidate_neither_fails_the_fit_nor_wins(monkeypatch):
    solve = mips.solve_mip

    def flaky(job, control):
        if job.formulation == "big-m":
            raise RuntimeError("out of luck")
        return solve(job, control)

    monkeypatch.setattr(mips, "solve_mip", flaky)
    result = samples.fit(samples.synthetic(3000, 5)[0], warm_start=False, **QUICK)
    assert [(c.error, c.objective) for c in result.candidates[::2]] == [("out of luck", None)] * 2
    assert result.candidates[result.winner].formulation == "indicator"
    assert "2 of 4 models failed" in result.warnings[0]


def test_an_expired_gurobi_licence(monkeypatch):
    import gurobipy

    from lqs_scale.solvers import gurobi

    def expired(*arguments, **settings):
        raise gurobipy.GurobiError(10009, "License expired 2020-01-01")

    monkeypatch.setattr(gurobipy, "Env", expired)
    monkeypatch.setattr(gurobi, "has_full_licence", gurobi.has_full_licence.__wrapped__)
    data = samples.synthetic(3000, 5)[0]
    assert samples.fit(data, **QUICK).candidates[1].solver == "highs"
    with pytest.raises(SolverError, match=r"expired.*solver='highs'"):
        samples.fit(data, solver="gurobi", **QUICK)


@pytest.mark.parametrize("method", ["aggregate", "search", "mip"])
def test_a_time_limit_returns_the_best_so_far(method):
    data, x, y = samples.synthetic(3000, 8)
    result = samples.fit(data, method=method, time_limit=1e-3)
    assert result.stopped == "time limit"
    assert result.objective == pytest.approx(oracles.quantile(x, y, result.beta(), result.q))


@pytest.mark.parametrize("outliers_first", [False, True])
@pytest.mark.parametrize("settings", [{"method": "search"}, QUICK])
def test_out_of_core_is_exact_and_beats_the_truth(small_memory, outliers_first, settings):
    data, x, y = samples.synthetic(200_000, 5, outliers_first=outliers_first)
    result = samples.fit(data, **settings)
    assert result.objective == pytest.approx(oracles.quantile(x, y, result.beta(), result.q), rel=1e-12)
    assert result.objective <= oracles.quantile(x, y, np.r_[0, np.ones(5)], result.q)
    assert result.inference.inliers == (np.abs(y - x @ result.beta()) <= result.outlier_threshold()).sum()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("features", [3, 10])
def test_out_of_core_with_q_all_the_clean_rows(small_memory, features, seed):
    """Half of all samples hold less than their share of clean rows."""
    _, x, y = samples.synthetic(50_000, features, seed=seed, kind="A")
    noise = np.random.default_rng(seed).uniform(-1, 1, len(y))
    clean = x[:, 1] < 500
    y = np.where(clean, x[:, 1:].sum(axis=1) + noise, y)
    result = samples.fit(samples.table(x, y), method="search", q=30_000, seed=seed)
    assert result.objective == pytest.approx(oracles.chebyshev(x[clean], y[clean])[0], rel=1e-7)


@pytest.mark.parametrize(("most", "count"), [(120_000, 3), (0, 4)], ids=["collected at once", "after a histogram"])
def test_every_candidate_is_ranked_exactly(small_memory, monkeypatch, most, count):
    monkeypatch.setattr("lqs_scale.passes.ranking._MOST_COLLECTED_AT_ONCE", most)
    ranked, scored = [], Trials.scored

    def watched(trials, values):
        ranked.extend(zip(trials.unscored(), values, strict=True))
        return scored(trials, values)

    monkeypatch.setattr(Trials, "scored", watched)
    data, x, y = samples.synthetic(30_000, 6)
    result = samples.fit(data, **QUICK)
    assert result.passes == count
    assert len({value for _, value in ranked}) > 3
    for beta, value in ranked:
        assert value == pytest.approx(oracles.quantile(x, y, beta, result.q), rel=1e-12)


def test_a_thinned_sample_and_a_thin_band_take_four_passes_with_the_mm_estimate(small_memory, monkeypatch):
    monkeypatch.setattr("lqs_scale.estimators.lqs.estimator._WORKING_ROWS", 1500)
    aims, band = [], BandJob.band

    def watched(job, accumulator, sample, q):
        aims.append(
            job.objective * job.whitening.scale / oracles.quantile(x, y, job.whitening.to_user(job.gamma), int(q))
        )
        return band(job, accumulator, sample, q)

    monkeypatch.setattr(BandJob, "band", watched)
    data, x, y = samples.synthetic(1_000_000, 4)
    result = samples.fit(data, method="search")
    assert result.passes == 4
    assert result.objective <= oracles.quantile(x, y, np.r_[0, np.ones(4)], result.q)
    # The sample alone places the objective to about 3%.
    assert aims == [pytest.approx(1, abs=0.004)]


@pytest.mark.parametrize("collect", [0, 10**6])
@pytest.mark.parametrize("quantile", [0.01, 0.5, 0.83, 1.0])
def test_out_of_core_is_exact_when_most_residuals_tie(small_memory, monkeypatch, collect, quantile):
    monkeypatch.setattr(histogram, "MOST_COLLECTED", collect)
    x, y = samples.small("ties", 60_000, 2, 0)
    result = samples.fit(samples.table(x, y), method="search", quantile=quantile)
    assert result.objective == pytest.approx(oracles.quantile(x, y, result.beta(), result.q), rel=1e-12, abs=1e-14)


def test_chebyshev_out_of_core_equals_the_lp(small_memory):
    x, y = samples.small("general", 30_000, 3, 0)
    result = samples.fit(samples.table(x, y), estimator="chebyshev", method="search")
    assert result.objective == pytest.approx(oracles.chebyshev(x, y)[0], rel=1e-7)
