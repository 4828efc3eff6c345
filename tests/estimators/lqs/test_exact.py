import numpy as np
import pytest

from lqs_scale.core.control import Control
from lqs_scale.core.problem import Constraints, Problem
from lqs_scale.estimators.lqs.exact import proving
from lqs_scale.estimators.lqs.exact.boxes import BoxTree
from lqs_scale.estimators.lqs.exact.rows import TOLERANCE, RowTree
from lqs_scale.kernels.constraints import nearest_feasible
from lqs_scale.runtime.base import InProcess
from lqs_scale.runtime.threads import Threads
from tests import oracles, samples

TREES = {
    "rows": lambda problem, start: RowTree.of(problem, start),
    "plain": lambda problem, start: RowTree.of(problem, start, pigeonhole=False, discard=False),
    "interrupted": lambda problem, start: RowTree(*list(vars(RowTree.of(problem, start)).values())[:3], quantum=1e-9),
}


def prove(problem, tree, gap=TOLERANCE, start=None, seconds=5.0):
    """From a poor start and with no polish, so that the tree itself has to find the optimum."""
    start = nearest_feasible(problem.constraints, np.zeros(problem.p) if start is None else start)

    def improve(found, objective):
        return (found, problem.objective(found)) if problem.objective(found) < objective else None

    with Threads(1) as threads:
        prover = proving.Prover(start, problem.objective(start), improve, InProcess(threads), Control(), 1e-10)
        built = tree(problem, start)
        prover.run([proving.GapSchedule(lambda: built, iter([gap]))], gap, seconds)
    return prover


@pytest.mark.parametrize("kind", samples.KINDS)
@pytest.mark.parametrize("tree", TREES)
def test_rows_equal_brute_force_at_every_q(kind, tree):
    for seed, (n, p) in enumerate([(9, 1), (12, 2), (21, 2), (14, 3), (11, 4)] * 2):
        x, y = samples.small(kind, n, p, seed)
        for q in range(p + 1, n + 1):
            prover = prove(Problem.of(x.T, y, q), TREES[tree])
            assert prover.reached(TOLERANCE)
            assert prover.objective == pytest.approx(oracles.lqs_by_vertices(x, y, q), rel=1e-7, abs=1e-8)


@pytest.mark.parametrize("kind", samples.KINDS)
@pytest.mark.parametrize("fractional", [False, True])
def test_rows_with_weights_and_constraints_equal_brute_force(kind, fractional):
    for seed in range(4):
        generator = np.random.default_rng(seed)
        x, y = samples.small(kind, 8, 2 + seed % 2, seed)
        w = generator.integers(1, 5, 8) / (4 if fractional else 1)
        a, b = generator.normal(size=(2, x.shape[1])), generator.random(2)
        constraints = (
            Constraints.none(x.shape[1])._replace(a=a, b=b).substitute(np.zeros(x.shape[1]), np.eye(x.shape[1]))
        )
        q = np.floor(0.7 * w.sum())
        prover = prove(Problem.of(x.T, y, q, w, constraints), TREES["rows"])
        assert prover.reached(TOLERANCE)
        assert (a @ prover.beta <= b + 1e-8).all()
        assert prover.objective == pytest.approx(oracles.lqs_by_subsets(x, y, q, w, a, b)[0], rel=1e-6, abs=1e-7)


@pytest.mark.parametrize("kind", samples.KINDS)
@pytest.mark.parametrize("slope", [0, 1e4])
def test_boxes_never_bound_above_brute_force(kind, slope):
    for seed, (n, p) in enumerate([(30, 1), (40, 2), (25, 3)] * 2):
        x, y = samples.small(kind, n, p, seed)
        y, q = y + slope * x[:, -1], n * 3 // 5
        optimum = oracles.lqs_by_vertices(x, y, q)
        for gap in (0.05, TOLERANCE):
            prover = prove(Problem.of(x.T, y, q), lambda problem, start: BoxTree.of(problem), gap, seconds=0.1)
            assert prover.bound <= optimum * (1 + 1e-9) + 1e-9
            assert prover.reached(gap) or slope or kind != "general"


def test_boxes_and_rows_agree_where_brute_force_cannot_go():
    for seed in range(3):
        x, y = samples.small("general", 1100, 3, seed)
        problem = Problem.of(x.T, y - x @ [1, 2, 3], 900, np.random.default_rng(seed).integers(1, 3, 1100) / 1.0)
        by_boxes = prove(problem, lambda problem, start: BoxTree.of(problem))
        by_rows = prove(problem, TREES["rows"], start=by_boxes.beta + 0.01)
        assert by_boxes.reached(TOLERANCE) and by_rows.reached(TOLERANCE)
        assert by_boxes.objective == pytest.approx(by_rows.objective, rel=1e-7)


ALCOHOL = ["SAG", "V", "P", "RM", "Mass"]


@pytest.mark.parametrize(
    ("package", "item", "target", "settings", "optimum"),
    [
        ("robustbase", "alcohol", "logSolubility", {"features": ALCOHOL, "intercept": False, "q": 31}, 0.19575057),
        ("robustbase", "alcohol", "logSolubility", {"q": 31}, 0.15562546),
        ("robustbase", "hbk", "Y", {"intercept": False, "q": 45}, 0.58502786),
        ("robustbase", "hbk", "Y", {"intercept": False, "q": 60}, 0.81853795),
        ("datasets", "stackloss", "stack.loss", {}, 0.70238095),
        ("robustbase", "starsCYG", "log.light", {}, 0.26205882),
        ("robustbase", "wood", "y", {}, 0.00407043),
        ("robustbase", "telef", "Calls", {}, 0.086),
    ],
)
def test_the_default_method_proves_known_optima(package, item, target, settings, optimum):
    result = samples.fit(samples.real(package, item), target, **settings)
    assert (result.method, result.status, result.bound_scope) == ("exact", "optimal", "global")
    assert result.objective == pytest.approx(optimum, abs=6e-9)
    assert result.lower_bound == pytest.approx(optimum, rel=1e-5)


@pytest.mark.parametrize("kind", samples.KINDS)
def test_the_whole_fit_equals_brute_force(kind):
    for seed, (n, p) in enumerate([(15, 1), (16, 2), (18, 3), (13, 4), (110, 2)]):
        x, y = samples.small(kind, n, p, seed)
        for q in (p + 1, (n + p + 1) // 2, n):
            result = samples.fit(samples.table(x, y), method="exact", q=q)
            optimum = oracles.lqs_by_vertices(x, y, q)
            assert result.status == "optimal"
            assert result.objective == pytest.approx(optimum, rel=1e-7, abs=1e-9)
            assert result.lower_bound <= optimum + 1e-12


@pytest.mark.parametrize("kind", ["general", "ties", "duplicates", "collinear", "dummies"])
def test_agrees_with_a_cold_mip(kind):
    x, y = samples.small(kind, 18, 3, 8)
    data = samples.table(x, y, w=np.arange(18) % 3 + 1)
    exact = samples.fit(data, weights="w", q=27, method="exact")
    mip = samples.fit(data, weights="w", q=27, method="mip", solver="highs", warm_start=False, polish=False, box=100)
    assert exact.status == mip.status == "optimal"
    assert exact.objective == pytest.approx(mip.objective, rel=1e-6)


def test_a_time_limit_leaves_a_valid_bound():
    data, x, y = samples.synthetic(90, 12, outliers=0.5)
    samples.fit(data.slice(0, 20), method="exact")
    result = samples.fit(data, method="exact", q=30, intercept=False, time_limit=1.5)
    assert (result.status, result.stopped, result.bound_scope) == ("feasible", "time limit", "global")
    assert 0 <= result.lower_bound < result.objective
    assert result.objective == pytest.approx(oracles.quantile(x[:, 1:], y, result.beta(), 30))


def test_auto_falls_back_to_the_pipeline(monkeypatch):
    monkeypatch.setattr("lqs_scale.estimators.lqs.proofs.AUTO_SECONDS", 0.01)
    result = samples.fit(samples.synthetic(70, 9)[0], q=25, node_limit=1)
    assert (result.method, result.status) == ("aggregate", "feasible")
    assert {candidate.source for candidate in result.candidates} >= {"search", "exact", "mip"}
