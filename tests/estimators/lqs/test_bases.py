"""The search over bases, against brute force and against the search over rows."""

from fractions import Fraction
from itertools import combinations

import numpy as np
import pytest

from lqs_scale.core.problem import Constraints, Problem
from lqs_scale.estimators.lqs.exact.bases import BasisTree
from lqs_scale.estimators.lqs.exact.row_kernel import IN, OUT
from lqs_scale.estimators.lqs.exact.rows import TOLERANCE, RowTree
from lqs_scale.estimators.lqs.exact.tree import NodeBatch
from tests import oracles, samples
from tests.estimators.lqs.test_exact import prove


def finds_a_fit_below(problem, cutoff, seconds=1.0):
    """Whether the tree finds a fit, at a cutoff that no earlier find has to lead it to."""
    tree = BasisTree.of(problem, np.zeros(problem.p))
    tasks = tree.roots()
    while len(tasks):
        step = tree.explore(NodeBatch(tasks, cutoff, np.zeros(problem.p), seconds))
        if step.found is not None:
            return True
        tasks = step.leftover
    return False


@pytest.mark.parametrize("kind", samples.KINDS)
@pytest.mark.parametrize("seconds", [1.0, 0.0], ids=["whole", "interrupted"])
def test_it_finds_the_optimum_of_brute_force_and_nothing_below(kind, seconds):
    for seed, (n, p) in enumerate([(9, 1), (13, 2), (14, 3), (11, 4)]):
        x, y = samples.small(kind, n, p, seed)
        for q in range(p + 1, n + 1, 1 if seconds else 3):
            problem, optimum = Problem.of(x.T, y, q), oracles.lqs_by_vertices(x, y, q)
            assert finds_a_fit_below(problem, optimum * (1 + 1e-7) + 1e-8, seconds)
            assert optimum < 1e-7 or not finds_a_fit_below(problem, optimum * (1 - 1e-6), seconds)


@pytest.mark.parametrize("kind", samples.KINDS)
@pytest.mark.parametrize("weights", [[1, 2, 3, 4], [0.25, 0.5, 1.0], [1, 1, 1, 30]], ids=["whole", "parts", "heavy"])
def test_weights_and_constraints_equal_brute_force(kind, weights):
    for seed in range(4):
        generator = np.random.default_rng(seed)
        x, y = samples.small(kind, 8, 2 + seed % 2, seed)
        p, w = x.shape[1], generator.choice(weights, 8)
        a, b = generator.normal(size=(2, p)), generator.random(2)
        constraints = Constraints.none(p)._replace(a=a, b=b).substitute(np.zeros(p), np.eye(p))
        q = np.floor(0.6 * w.sum())
        prover = prove(Problem.of(x.T, y, q, w, constraints), BasisTree.of)
        assert prover.reached(TOLERANCE)
        assert prover.objective == pytest.approx(oracles.lqs_by_subsets(x, y, q, w, a, b)[0], rel=1e-6, abs=1e-7)


def determinant(rows):
    if len(rows) == 1:
        return rows[0][0]
    minors = ([row[:k] + row[k + 1 :] for row in rows[1:]] for k in range(len(rows)))
    return sum((-1) ** k * rows[0][k] * determinant(minor) for k, minor in enumerate(minors))


def exact_chebyshev_values(x, y):
    """The Chebyshev value of each p + 1 rows of full rank, |λᵀy| / ‖λ‖₁ with λᵀx = 0, in rational arithmetic."""
    x, y = [[Fraction(v) for v in row] for row in x], [Fraction(v) for v in y]
    values = {}
    for rows in combinations(range(len(y)), len(x[0]) + 1):
        weights = [(-1) ** k * determinant([x[j] for j in rows if j != i]) for k, i in enumerate(rows)]
        values[rows] = abs(sum(w * y[i] for w, i in zip(weights, rows, strict=True))) / sum(map(abs, weights))
    return values


def survivors_of(tree, cutoff):
    """The rows that each survivor of the tableaus includes, and those that it excludes."""
    tasks, n = list(tree.roots()), tree.problem.n
    while tasks:
        task = tasks.pop()
        if task[-1]:
            status = np.roll(task[:n], task[n])
            yield set(np.flatnonzero(status == IN)), set(np.flatnonzero(status == OUT))
        else:
            tasks += list(tree.branch(task, cutoff, np.zeros(tree.problem.p)).leftover)


@pytest.mark.parametrize("closeness", [1e-3, 1e-6, 1e-9, 1e-12, 1e-15])
@pytest.mark.parametrize("scaled", ["nothing", "columns", "rows"])
def test_rounding_loses_no_subset_of_nearly_dependent_rows(closeness, scaled):
    """Each of the best subsets is kept by some survivor, at a cutoff that is its exact value."""
    for seed in range(3):
        generator = np.random.default_rng(seed)
        n, p, q = 9, 3, 5
        x = generator.normal(size=(n, p))
        x[:6, 2] = x[:6, 0] - x[:6, 1] + closeness * generator.normal(size=6)
        x[6] = x[0] + closeness * generator.normal(size=p)
        y = x @ [1e3, -1e3, 5] + generator.normal(size=n)
        x *= {"nothing": 1, "columns": [1e-5, 1, 1e5], "rows": 10.0 ** generator.integers(-4, 5, (n, 1))}[scaled]
        values = exact_chebyshev_values(x, y)
        subsets = {rows: max(values[some] for some in combinations(rows, p + 1)) for rows in combinations(range(n), q)}
        tree = BasisTree(Problem.of(x.T, y, q))
        for rows in sorted(subsets, key=subsets.get)[:6]:
            survivors = survivors_of(tree, float(np.nextafter(float(subsets[rows]), np.inf)))
            assert any(included <= set(rows) and not excluded & set(rows) for included, excluded in survivors)


def test_the_tableaus_rule_out_nearly_every_basis():
    x, y = samples.small("general", 20, 4, 0)
    optimum = oracles.lqs_by_vertices(x, y, 8)
    assert 1 <= len(list(survivors_of(BasisTree(Problem.of(x.T, y, 8)), optimum * (1 + 1e-9)))) <= 5


@pytest.mark.parametrize("kind", ["general", "ties", "duplicates", "dummies", "gross"])
def test_it_agrees_with_the_search_over_rows_where_brute_force_cannot_go(kind):
    x, y = samples.small(kind, 34, 7, 1)
    problem = Problem.of(x.T, y, 16)
    by_rows, by_bases = prove(problem, RowTree.of), prove(problem, BasisTree.of)
    assert by_rows.reached(TOLERANCE) and by_bases.reached(TOLERANCE)
    assert by_bases.objective == pytest.approx(by_rows.objective, rel=1e-7, abs=1e-9)
