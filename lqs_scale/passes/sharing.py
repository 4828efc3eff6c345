"""Sharing passes: a job that can wait rides on the next pass that anything else makes."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Generic

from lqs_scale.core.blocks import Block
from lqs_scale.core.tally import Found, Job, tally_of

RunJobs = Callable[[list[Job[Any]]], list[Any]]
"""Makes one pass, and returns each job's tally."""


@dataclass(eq=False)
class Deferred(Generic[Found]):
    """The tally of a job that may not have run yet."""

    job: Job[Found]
    queue: "JobQueue"
    tally: Found | None = None

    def result(self) -> Found:
        """The tally. Unless the job has ridden on a pass already, this makes one, for all the jobs that wait."""
        if self.tally is None:
            self.queue.serve(self)
        assert self.tally is not None
        return self.tally

    def cancel(self) -> None:
        """The tally is no longer wanted, so no pass need carry the job."""
        if self in self.queue.waiting:
            self.queue.waiting.remove(self)


@dataclass
class JobQueue:
    """The jobs that wait for a pass."""

    run: RunJobs
    held: Block | None
    """All rows, if they are in memory. There is then nothing to share, and a job runs only when it is asked for."""
    waiting: list[Deferred[Any]] = field(default_factory=list)

    def add(self, job: Job[Found]) -> Deferred[Found]:
        """Let the job wait."""
        deferred = Deferred(job, self)
        if self.held is None:
            self.waiting.append(deferred)
        return deferred

    def serve(self, wanted: Deferred[Any]) -> None:
        """Give this job its tally, and with it all the others that wait."""
        if self.held is not None:
            wanted.tally = tally_of(wanted.job, self.held)
            return
        riders = self.waiting
        self.waiting = []
        for rider, tally in zip(riders, self.run([rider.job for rider in riders]), strict=True):
            rider.tally = tally
