import numpy as np
import pytest

from lqs_scale.core.problem import Problem
from lqs_scale.estimators.lqs.exact import profile_kernel, profiles
from lqs_scale.estimators.lqs.exact.boxes import BoxTree
from lqs_scale.estimators.lqs.exact.leaves import leaves_of
from lqs_scale.estimators.lqs.exact.profile_table import profiles_for, tabulate
from lqs_scale.estimators.lqs.exact.profiles import ProfileTree
from lqs_scale.estimators.lqs.exact.rows import TOLERANCE
from lqs_scale.estimators.lqs.exact.tree import NodeBatch
from tests import oracles, samples
from tests.estimators.lqs.test_exact import prove


def rows_near_a_fit(kind, n, p, seed, intercept=True):
    """z = (−x, residual), and weights. Odd seeds get heavy tails and fractional weights."""
    generator = np.random.default_rng(seed)
    x, y = samples.small(kind, n, p, seed)
    z, w = np.vstack([-x.T, y - x @ np.arange(1.0, p + 1)]), np.ones(n)
    if not intercept:
        z[0] = generator.normal(size=n)
    if seed % 2:
        z[1:, ::7] *= np.abs(generator.standard_cauchy(len(w[::7]))) ** 3
        z[-2, 5], w = 1e60, generator.integers(1, 9, n) / 4
    return z, w


def inside(box, generator, shrink):
    """A box within this one, often in a corner of it."""
    centre, half = np.split(box, 2)
    own = half * shrink
    return np.r_[centre + (half - own) * np.clip(generator.uniform(-2, 2, len(half)), -1, 1), own]


@pytest.mark.parametrize("kind", samples.KINDS)
@pytest.mark.parametrize(("intercept", "has_extents"), [(True, False), (False, False), (True, True)])
def test_a_table_never_counts_less_than_a_hyperplane_covers(kind, intercept, has_extents):
    tight = 0
    for seed in range(8):
        generator, p = np.random.default_rng(seed), 2 + seed % 5
        z, w = rows_near_a_fit(kind, 1500, p, seed, intercept)
        extents = generator.random(z.shape) * 0.02 * (np.arange(p + 1) > 0)[:, None] if has_extents else None
        moved = z + extents * generator.choice([-1, 1], z.shape) if has_extents else z
        leaves = leaves_of(w, z, extents, (1, 7, 60)[seed % 3])
        table, workspace = profiles_for(leaves), profile_kernel.workspace_for(leaves)
        roots = BoxTree.of(Problem.of(-z[:-1], z[-1], 1), clusters=False).roots()
        for trial in range(40):
            box, t = roots[trial // 2 % len(roots) if trial % 2 else -1].copy(), generator.uniform(0.2, 1.5)
            if trial % 4 == 0:
                box[p + 1 :] *= 0.05
            box = inside(box, generator, 10 ** generator.uniform(-3, 0) * generator.uniform(0.2, 1, p + 1))
            tabulate(leaves, box, t, table)
            lanes = int(table.state[2])
            for shrink in (0, 0.3, 1):
                piece = inside(box, generator, np.r_[1 if lanes > 1 else shrink, np.full(p, shrink)])
                profile_kernel._weigh(table, piece, workspace)
                for lane in generator.integers(0, lanes, 6):
                    plane = inside(piece, generator, 0)[: p + 1]
                    if lanes > 1:
                        plane[0] = box[0] - box[p + 1] + (lane + generator.integers(2)) * table.state[3]
                    covered = w @ (np.abs(plane @ moved) <= t * plane[-1])
                    assert workspace.covered[lane] >= covered * (1 - 1e-5)
                    tight += 100 < workspace.covered[lane] < 1.02 * covered
    assert tight > 20


def prove_by_profiles(x, y, q, leaves, gap):
    """The budget is estimated from the work done, not read from the clock. It is several times what any proof needs."""
    return prove(Problem.of(x.T, y, q), lambda problem, _: ProfileTree.of(problem, leaves), gap, seconds=2.0)


@pytest.mark.parametrize("kind", samples.KINDS)
@pytest.mark.parametrize("slope", [0, 1e4])
def test_profiles_prove_the_optimum_of_brute_force(kind, slope, monkeypatch):
    monkeypatch.setattr(profiles, "_ROWS_WORTH_A_TABLE", 0.1)
    # With a leaf for each row, a steep optimum takes very many boxes. So do the last digits where optima are tied.
    most_leaves = 2 if slope else 25
    least_gap = 1e-3 if kind in ("ties", "dummies") else TOLERANCE
    for seed, (n, p, leaves) in enumerate([(40, 2, 1), (40, 2, 6), (25, 3, 2), (25, 3, most_leaves)]):
        x, y = samples.small(kind, n, p, seed)
        y = y + slope * x[:, -1]
        q = n * 3 // 5
        if kind == "dummies":
            # Nothing can be proved unless every q rows hold all the levels.
            q = n - np.unique(x, axis=0, return_counts=True)[1].min() + 1
        optimum = oracles.lqs_by_vertices(x, y, q)
        for gap in (0.05, least_gap):
            prover = prove_by_profiles(x, y, q, leaves, gap)
            assert prover.reached(gap)
            assert prover.bound <= optimum * (1 + 1e-9) + 1e-9
            assert prover.bound >= optimum * (1 - gap) - 1e-9


def test_profiles_claim_no_bound_if_a_dummy_is_constant_on_q_rows(monkeypatch):
    monkeypatch.setattr(profiles, "_ROWS_WORTH_A_TABLE", 0.1)
    x, y = samples.small("dummies", 40, 2, 0)
    prover = prove_by_profiles(x, y, 20, 6, 0.05)
    assert prover.nodes > 0
    assert prover.bound == 0


@pytest.mark.parametrize("intercept", [True, False])
def test_profiles_and_rows_find_the_same_optimum(intercept):
    for seed in range(4):
        z, w = rows_near_a_fit("general", 6000, 3, seed, intercept)
        problem = Problem.of(-z[:-1].clip(-1e6, 1e6), z[-1], int(0.55 * w.sum()), w)
        start = np.full(3, 0.3)
        by_profiles = prove(problem, lambda problem, _: ProfileTree.of(problem), start=start, seconds=20)
        by_rows = prove(problem, lambda problem, _: BoxTree.of(problem, clusters=False), start=start, seconds=20)
        assert by_profiles.reached(TOLERANCE) and by_rows.reached(TOLERANCE)
        assert by_profiles.objective == pytest.approx(by_rows.objective, rel=1e-7)


@pytest.mark.parametrize("beta", [[0.5, 0.3], [40, -2], [-1, 700], [3e3, 2e3]])
def test_a_better_fit_far_from_the_incumbent_is_found(beta):
    generator = np.random.default_rng(0)
    x = np.c_[np.ones(5000), generator.normal(size=5000)]
    y = np.r_[x[:2501] @ beta + generator.uniform(-0.5, 0.5, 2501), generator.normal(size=2499) * 0.1]
    problem = Problem.of(x.T, y, 2501)
    tree = ProfileTree.of(problem)
    outcome = tree.explore(NodeBatch(tree.roots(), 0.5, np.zeros(2), 5.0))
    while len(outcome.leftover) and outcome.found is None and outcome.floor:
        outcome = tree.explore(NodeBatch(outcome.leftover, 0.5, np.zeros(2), 5.0))
    assert outcome.floor > 0
    assert outcome.found is not None
    assert problem.objective(outcome.found) < 0.5
