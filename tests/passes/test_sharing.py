import numpy as np
import pytest

from lqs_scale.core.blocks import Block
from lqs_scale.core.tally import tally_of
from lqs_scale.passes.sampling import SampleJob
from lqs_scale.passes.sharing import JobQueue

BLOCK = Block(np.ones((1, 3)), np.arange(3.0), np.full(3, 2.0), np.arange(3))


@pytest.fixture
def passes():
    return []


@pytest.fixture
def run(passes):
    def one_pass(jobs):
        passes.append([job.seed for job in jobs])
        return [tally_of(job, BLOCK) for job in jobs]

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
