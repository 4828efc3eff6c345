import numpy as np
import pytest

from lqs_scale.core.accumulator import accumulated
from lqs_scale.core.blocks import Block
from lqs_scale.core.problem import Problem
from lqs_scale.estimators.lqs.aggregation.assignment import clusters_of
from lqs_scale.estimators.lqs.aggregation.balancing import _Splitter
from lqs_scale.estimators.lqs.aggregation.representatives import Clusters, Representatives
from lqs_scale.numerics.rank import first_whitening
from lqs_scale.passes.sampling import merge_duplicates
from tests import oracles, samples


def represent(x, y, counts, sample_rows=None):
    """The representatives at each count, and every row's cluster as the pass over all rows finds it."""
    rows = Block(np.ascontiguousarray(x.T), y, np.ones(len(y)), np.arange(len(y)))
    seen = merge_duplicates(rows.take(np.arange(sample_rows or len(y))))
    whitening = first_whitening(seen.xt, seen.y, seen.w, True)
    sample = Problem.of(seen.xt, seen.y, seen.w.sum() // 2, seen.w)
    clusters = Clusters.of(sample, whitening, counts, 4.0, sample_rows is not None, 0)
    accumulator = accumulated(clusters.job, rows)
    return clusters.representatives(accumulator, len(y) // 2), clusters_of(
        clusters.job.space, clusters.job.forest, rows.xt, y
    )


def heavy_tailed(n):
    generator = np.random.default_rng(0)
    return np.c_[np.ones(n), generator.standard_cauchy((n, 2))], 1e9 * generator.standard_cauchy(n) ** 3


def one_row_mostly(n):
    x, y = samples.small("general", n, 3, 0)
    x[::3], y[::3] = x[0], y[0]
    return x, y


@pytest.mark.parametrize("counts", [[20, 50, 100], [40, 45, 90]])
@pytest.mark.parametrize("sample_rows", [None, 60_000])
@pytest.mark.parametrize(
    "make",
    [lambda n: samples.synthetic(n, 5)[1:], lambda n: samples.small("ties", n, 3, 0), heavy_tailed, one_row_mostly],
)
def test_clusters_are_balanced_and_d_is_the_largest_distance(make, sample_rows, counts):
    n = 100_000 if sample_rows else 5000
    x, y = make(n)
    aggregations, labels = represent(x, y, counts, sample_rows)
    for count, representatives, label in zip(counts, aggregations, labels, strict=True):
        z, label = np.c_[x, y], np.unique(label, return_inverse=True)[1]
        assert representatives.problem.total == n
        assert np.array_equal(np.bincount(label), representatives.problem.w)
        assert representatives.problem.n >= count
        for cluster in np.flatnonzero(representatives.problem.w > 1.5 * n / representatives.problem.n):
            assert len(np.unique(z[label == cluster], axis=0)) == 1
        centres = np.c_[representatives.problem.xt.T, representatives.problem.y]
        assert representatives.distance == pytest.approx(np.linalg.norm(z - centres[label], axis=1).max())


def test_distinct_rows_give_exactly_the_counts_asked_for():
    aggregations, _ = represent(*samples.synthetic(5000, 5)[1:], [50, 100, 200])
    assert [representatives.problem.n for representatives in aggregations] == [50, 100, 200]


def test_doubling_the_count_splits_clusters_without_mixing_them():
    _, labels = represent(*samples.synthetic(20_000, 5)[1:], [50, 100, 200])
    assert np.unique(labels, axis=1).shape[1] == 200


def test_the_papers_2d_is_no_bound_and_the_corrected_one_is():
    x, y = np.c_[np.ones(4), [-0.1, 0.1, -0.09, 0.11]], np.array([0, 0, 1.0, 1])
    representatives = Representatives(Problem.of([[1, 1], [0, 0.01]], [0, 1], 4, [2, 2]), 0.1, np.array([0, 0, 1, 1]))
    aggregated_optimum = np.array([0.0, 100.0])
    assert representatives.problem.objective(aggregated_optimum) == 0
    loss = oracles.quantile(x, y, aggregated_optimum, 4) - oracles.chebyshev(x, y)[0]
    reported = representatives.loss(aggregated_optimum, True, 0.0, (np.zeros(2), np.ones(2)))
    assert loss == pytest.approx(9.5)
    assert reported.two_d == pytest.approx(0.2)
    assert loss <= reported.corrected_bound < 10.2


@pytest.mark.parametrize("seed", range(12))
def test_the_corrected_bound_holds_against_brute_force(seed):
    x, y = samples.small(samples.KINDS[seed % 4], 24, 2, seed)
    settings = {"clusters": [4 + seed], "formulations": "big-m", "warm_start": False, "polish": False, "box": 30}
    result = samples.fit(samples.table(x, y), **settings)
    loss = result.objective - oracles.lqs_by_vertices(x, y, result.q)
    assert -1e-9 <= loss <= result.aggregation.corrected_bound
    assert result.aggregation.total_weight == 24


def test_with_fewer_rows_than_clusters_each_stands_for_itself():
    x, y = samples.small("general", 15, 2, 0)
    result = samples.fit(samples.table(x, y), method="aggregate")
    assert (result.aggregation.clusters, result.aggregation.D) == (15, 0)
    assert result.objective == pytest.approx(oracles.lqs_by_vertices(x, y, result.q))


def test_one_split_too_many_does_not_set_off_more():
    """Each extra cluster lowers the mean, and halving can chase a cap of 1.2 times the mean down to single rows."""
    sizes = np.r_[2401, np.linspace(790, 1195, 48).astype(int)]
    cells = np.split(np.arange(sizes.sum()), np.cumsum(sizes)[:-1])
    # The first cell is just light enough for two clusters, but cannot be cut evenly.
    cap = 1200.6 * 50 / sizes.sum()
    splitter = _Splitter(np.arange(float(sizes.sum()))[:, None], np.ones(sizes.sum()), cells, cap, sampled=True)
    splitter.grow(50, 0, None)
    assert splitter.clusters == 51
