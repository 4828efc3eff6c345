import numpy as np
import pytest

from lqs_scale.core.accumulator import accumulated
from lqs_scale.core.blocks import Block
from lqs_scale.passes.sampling import SampleJob
from lqs_scale.passes.sharing import JobQueue, Ongoing
from lqs_scale.runtime.base import InProcess
from tests import samples

BLOCK = Block(np.ones((1, 3)), np.arange(3.0), np.full(3, 2.0), np.arange(3))


@pytest.fixture
def passes():
    return []


@pytest.fixture
def run(passes):
    def one_pass(jobs):
        passes.append([job.seed for job in jobs])
        return [accumulated(job, BLOCK) for job in jobs]

    return one_pass


def test_waiting_jobs_ride_on_the_next_pass_unless_they_are_cancelled(run, passes):
    queue = JobQueue(run, held=None)
    first, cancelled, second = (queue.add(SampleJob(1.0, seed)) for seed in range(3))
    cancelled.cancel()
    assert not passes
    assert second.result().weight == first.result().weight == 6
    assert queue.add(SampleJob(1.0, 3)).result().rows == 3
    assert passes == [[0, 2], [3]]


def test_rows_in_memory_need_no_pass(run, passes):
    assert JobQueue(run, held=BLOCK).add(SampleJob(1.0, 0)).result().weight == 6
    assert not passes


def steps(queue, seeds):
    weights = []
    for seed in seeds:
        waiting = queue.add(SampleJob(1.0, seed))
        yield waiting
        weights.append(waiting.result().weight)
    return weights


def test_work_of_several_passes_takes_a_step_with_each_pass(run, passes):
    queue = JobQueue(run, held=None)
    ongoing, cancelled = Ongoing(steps(queue, [10, 11, 12]), queue), Ongoing(steps(queue, [20, 21]), queue)
    queue.add(SampleJob(1.0, 0)).result()
    cancelled.cancel()
    queue.add(SampleJob(1.0, 1)).result()
    assert ongoing.result() == [6, 6, 6]
    assert passes == [[10, 20, 0], [11, 1], [12]]


@pytest.mark.parametrize(("settings", "count"), [({"estimator": "mm"}, 3), ({"method": "search"}, 3)], ids=str)
def test_the_mm_estimate_and_its_clusters_add_few_passes(settings, count, monkeypatch):
    monkeypatch.setattr("lqs_scale.passes.sampling.sample_size", lambda p: 20_000)
    data = samples.synthetic(60_000, 5)[0]
    assert samples.fit(data, **settings).passes == count
    clustered = data.append_column("firm", [np.arange(len(data)) % 50])
    assert samples.fit(clustered, cluster_errors="firm", **settings).passes == count + 1


def test_very_many_shards_are_added_up_by_the_workers(small_memory, monkeypatch):
    data = samples.synthetic(60_000, 2)[0].append_column("zone", [["a", "b", "c"] * 20_000])
    apart = samples.fit(data, estimator="mm")
    tasks, usual = [], InProcess.map
    monkeypatch.setattr("lqs_scale.passes.reader._ENOUGH_TASKS", 3)
    monkeypatch.setattr(InProcess, "map", lambda *all: tasks.append(len(all[-1])) or usual(*all))
    joined = samples.fit(data, estimator="mm")
    # The advice then draws its excerpt from the nine shards themselves.
    assert tasks == [3] * apart.passes + [9]
    assert (joined.inference.inliers, joined.beta()) == (
        apart.inference.inliers,
        pytest.approx(apart.beta(), rel=1e-10),
    )
