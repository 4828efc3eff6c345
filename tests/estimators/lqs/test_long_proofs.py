"""A long proof as a job: its choice of tree, its progress and its checkpoint. And the search where q is near p."""

import logging
import re
import shutil
import subprocess
import sys
import time

import numpy as np
import pyarrow.parquet as pq
import pytest

import lqs_scale
from lqs_scale.api.fits import run_fit
from lqs_scale.core.control import Control
from lqs_scale.core.options import Options
from lqs_scale.core.problem import Problem
from lqs_scale.estimators.lqs.exact.bases import BasisTree
from lqs_scale.estimators.lqs.exact.boxes import BoxTree
from lqs_scale.estimators.lqs.exact.profiles import ProfileTree
from lqs_scale.estimators.lqs.exact.progress import duration
from lqs_scale.estimators.lqs.exact.rows import RowTree
from lqs_scale.estimators.lqs.exact.tree import NodeBatch
from lqs_scale.estimators.lqs.exact.tree_size import tree_size
from lqs_scale.estimators.lqs.search.random_bases import search_bases
from lqs_scale.runtime.threads import Threads
from tests import samples
from tests.estimators.lqs.test_exact import prove

EXACT = {"method": "exact", "intercept": False}
LQS = "lqs_scale.estimators.lqs"


@pytest.fixture
def soon_long(monkeypatch):
    """Make a proof count as long almost at once."""
    monkeypatch.setattr(f"{LQS}.long_proofs._SECONDS_BEFORE_COMPARING", 0.05)
    monkeypatch.setattr(f"{LQS}.long_proofs._SAMPLES_PER_SECOND", 500)
    monkeypatch.setattr(f"{LQS}.exact.progress._FIRST_ESTIMATE_SECONDS", 0.0)


class Interrupting(Control):
    """Presses Ctrl-C once the proof has reported so many rounds."""

    def __init__(self, rounds=np.inf):
        super().__init__(on_stage=self.hear)
        self.rounds, self.lines = rounds, []

    def hear(self, stage):
        self.lines += [stage] * ("% done" in stage)
        if len(self.lines) >= self.rounds:
            self.interrupt()


@pytest.mark.parametrize(
    ("tree_of", "n", "p", "q"),
    [
        (RowTree.of, 30, 5, 13),
        (BasisTree.of, 30, 6, 11),
        (lambda problem, beta: BoxTree.of(problem), 200, 3, 110),
        (lambda problem, beta: ProfileTree.of(problem), 1000, 3, 550),
    ],
    ids=["rows", "bases", "boxes", "profiles"],
)
def test_the_estimate_of_a_tree_is_near_the_nodes_that_the_search_visits(tree_of, n, p, q):
    x, y = samples.small("general", n, p, 0)
    problem, beta = Problem.of(x.T, y - x @ np.arange(1, p + 1), q), np.zeros(p)
    cutoff = 0.9 * prove(problem, tree_of).objective
    tree = tree_of(problem, beta)
    tasks, visited = tree.roots(), 0
    while len(tasks):
        step = tree.explore(NodeBatch(tasks, cutoff, beta, 1.0))
        tasks, visited = step.leftover, visited + step.nodes
    assert visited > 1000
    assert 1 / 3 < tree_size(tree, tree.roots(), cutoff, beta, 150).nodes / visited < 3


def test_a_long_proof_switches_to_bases_and_reaches_the_same_optimum(monkeypatch, request):
    data = samples.synthetic(32, 9, outliers=0.5)[0]
    monkeypatch.setattr(f"{LQS}.long_proofs._SECONDS_BEFORE_COMPARING", np.inf)
    by_rows = samples.fit(data, q=14, **EXACT)
    request.getfixturevalue("soon_long")
    explored = []
    explore = BasisTree.explore
    monkeypatch.setattr(BasisTree, "explore", lambda tree, order: explored.append(1) or explore(tree, order))
    by_bases = samples.fit(data, q=14, **EXACT)
    assert explored and by_rows.status == by_bases.status == "optimal"
    assert by_bases.objective == pytest.approx(by_rows.objective, rel=1e-7)


def test_the_share_done_rises_and_python_logs_it(soon_long, caplog, monkeypatch):
    # The size of an estimate's sample would depend on the machine's speed.
    monkeypatch.setattr(f"{LQS}.exact.progress._FEWEST_SAMPLES", 200)
    monkeypatch.setattr(f"{LQS}.exact.progress._MOST_SAMPLES", 200)
    data, control = samples.synthetic(38, 9, outliers=0.5)[0], Interrupting()
    run_fit(data, Options.of(q=13, **EXACT), control)
    shares = [int(re.search(r"the optimum: (\d+)% done, about \d+ \w+ left", line)[1]) for line in control.lines]
    assert min(shares) < 20 and shares[-1] > 50
    with caplog.at_level(logging.INFO, "lqs_scale"):
        samples.fit(data, q=13, **EXACT)
    assert "% done" in caplog.text


def test_an_estimate_that_is_far_too_low_costs_no_weaker_bound(soon_long, monkeypatch):
    data = samples.synthetic(1000, 6)[0]
    options = Options.of(method="search", gap=0.001, time_limit=600)

    def gap_after_some_rounds(seconds_left):
        monkeypatch.setattr(f"{LQS}.exact.progress._Forecast._work_left", lambda forecast, prover: seconds_left)
        control = Interrupting(rounds=20)
        control.time_limit = options.run.time_limit
        return run_fit(data, options, control).gap

    assert gap_after_some_rounds(0.01) == gap_after_some_rounds(10_000) < 1


def test_a_proof_of_days_says_so_at_once_and_only_once(soon_long):
    control, alerts = Interrupting(rounds=12), []
    control.on_alert = alerts.append
    result = run_fit(samples.synthetic(200, 14)[0], Options.of(q=60, polish=False, **EXACT), control)
    assert result.stopped == "interrupt" and len(alerts) == 1
    assert re.search("would take .* (days|years)", alerts[0])


@pytest.mark.parametrize(
    ("seconds", "text"),
    [(0.1, "about 2 seconds"), (119, "about 119 seconds"), (3 * 3600, "about 3 hours"), (1e30, "over 1,000 years")],
)
def test_durations(seconds, text):
    assert duration(seconds) == text


@pytest.mark.parametrize(
    ("n", "p", "settings"),
    [(38, 9, {"q": 13, **EXACT}), (70, 8, EXACT), (1000, 3, {"method": "search", "gap": 1e-4})],
    ids=["bases", "rows", "boxes"],
)
def test_a_proof_in_many_pieces_does_the_work_of_one_and_reaches_its_result(n, p, settings, soon_long, tmp_path):
    pq.write_table(samples.synthetic(n, p, outliers=0.1)[0], path := tmp_path / "data.parquet")
    watched = Interrupting()
    whole = run_fit(path, Options.of(**settings), watched)
    options = Options.of(**settings, checkpoint=str(tmp_path / "saved"))
    pieces = []
    while not pieces or pieces[-1].stopped:
        pieces.append(run_fit(path, options, Interrupting(1 + len(watched.lines) // 3)))
        assert len(pieces) < 12 and pieces[-1].lower_bound <= whole.objective
    assert len(pieces) > 1
    assert pieces[-1].objective == pytest.approx(whole.objective, rel=1e-4 if "gap" in settings else 1e-7)
    assert pieces[-1].lower_bound == pytest.approx(whole.lower_bound, rel=2e-4)
    again = Interrupting()
    assert run_fit(path, options, again).lower_bound == pytest.approx(pieces[-1].lower_bound) and not again.lines


KILLED = f"""
import sys, lqs_scale, {LQS}.exact.saving as saving
saving._SECONDS_BETWEEN_SAVES = 0.0
lqs_scale.fit(sys.argv[1], q=14, checkpoint=sys.argv[2], **{EXACT})
"""


def test_a_killed_proof_resumes_on_ray_and_a_damaged_one_is_redone(tmp_path):
    pq.write_table(samples.synthetic(40, 9, outliers=0.5)[0], path := tmp_path / "data.parquet")
    folder = tmp_path / "saved"
    with subprocess.Popen([sys.executable, "-c", KILLED, path, folder]) as process:
        while process.poll() is None and not any(folder.glob("*-proof-*.npz")):
            time.sleep(0.01)
        process.kill()
    assert process.returncode < 0
    damaged = shutil.copytree(folder, tmp_path / "damaged")
    next(damaged.glob("*-proof-*.npz")).write_bytes(b"PK")
    with pytest.warns(lqs_scale.LqsWarning, match="resuming"):
        resumed = lqs_scale.fit(path, q=14, checkpoint=str(folder), ray="local", **EXACT)
    redone = samples.fit(path, q=14, checkpoint=str(damaged), **EXACT)
    assert resumed.status == redone.status == "optimal"
    assert resumed.objective == pytest.approx(redone.objective, rel=1e-7)


def test_a_proof_that_rounding_defeats_says_so():
    """About one mixture of these columns in ten defeats the proof. Which ones do depends on the processor."""
    table = samples.real("MASS", "birthwt").sample(30, random_state=0)
    x = table[["age", "lwt", "smoke", "ht", "ui", "ftv"]].to_numpy(float)

    def fit_exactly(features):
        data = samples.table(np.c_[np.ones(30), features], table["bwt"].to_numpy(float))
        return samples.fit(data, q=12, method="exact")

    optimum = fit_exactly(x).objective
    for seed in range(300):
        result = fit_exactly(x @ np.random.default_rng(seed).normal(size=(6, 6)))
        assert result.lower_bound <= optimum * (1 + 1e-9)
        if result.status != "optimal":
            break
    assert result.status == "feasible"
    assert any("rounding" in text for text in result.warnings)


def planted(n, p, q, seed):
    """q rows within 0.001 of one plane, among rows of pure noise."""
    generator = np.random.default_rng(seed)
    x, y = generator.normal(size=(n, p)), 3 * generator.normal(size=n)
    y[:q] = x[:q].sum(axis=1) + generator.uniform(-1e-3, 1e-3, q)
    return x, y


@pytest.mark.parametrize("seed", range(3))
def test_random_bases_find_a_planted_fit_whatever_the_threads(seed):
    x, y = planted(40, 9, 15, seed)
    problem = Problem.of(x.T, y, 15)
    with Threads(1) as one, Threads(2) as two:
        found = [search_bases(problem, np.zeros(9), 0.6, 0, threads, Control()) for threads in (one, two)]
    assert problem.objective(found[0]) <= 1e-3
    np.testing.assert_array_equal(*found)


def test_the_search_draws_bases_where_q_is_near_p():
    x, y = planted(55, 10, 16, 0)
    result = samples.fit(samples.table(np.c_[np.ones(55), x], y), q=16, intercept=False, method="search")
    assert result.objective <= 1e-3
