"""Sharing passes: a job that can wait is deferred, and runs in the next pass that is made for any reason."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from lqs_scale.core.accumulator import Found, Job, accumulated
from lqs_scale.core.blocks import Block

RunJobs = Callable[[list[Job[Any]]], list[Any]]
"""Makes one pass, and returns each job's accumulator."""
R = TypeVar("R")
Steps = Generator["Deferred[Any]", None, R]
"""A generator of several passes. It defers its jobs, yields one of them, and is resumed once they have run."""


@dataclass(eq=False)
class Deferred(Generic[Found]):
    """The accumulator of a job that may not have run yet."""

    job: Job[Found]
    queue: "JobQueue"
    accumulator: Found | None = None

    def result(self) -> Found:
        """The job's accumulator. If the job has not run yet, this makes a pass for all the jobs that wait."""
        if self.accumulator is None:
            self.queue.serve(self)
        assert self.accumulator is not None
        return self.accumulator

    def cancel(self) -> None:
        """Take the job out of the queue, since its result is no longer wanted."""
        if self in self.queue.waiting:
            self.queue.waiting.remove(self)


@dataclass
class JobQueue:
    """The jobs that wait for a pass."""

    run: RunJobs
    held: Block | None
    """All rows, if they are in memory. There is then nothing to share, and a job runs only when it is asked for."""
    waiting: list[Deferred[Any]] = field(default_factory=list)
    ongoing: "list[Ongoing[Any]]" = field(default_factory=list)

    def add(self, job: Job[Found]) -> Deferred[Found]:
        """Defer a job to the next pass."""
        deferred = Deferred(job, self)
        if self.held is None:
            self.waiting.append(deferred)
        return deferred

    def serve(self, wanted: Deferred[Any]) -> None:
        """Run this job, and in the same pass all the others that wait."""
        if self.held is not None:
            wanted.accumulator = accumulated(wanted.job, self.held)
            return
        scheduled = self.waiting
        self.waiting = []
        for deferred, accumulator in zip(scheduled, self.run([deferred.job for deferred in scheduled]), strict=True):
            deferred.accumulator = accumulator
        for work in list(self.ongoing):
            work.advance()


class Ongoing(Generic[R]):
    """A computation of several passes, which advances by one step after every pass that is made."""

    def __init__(self, steps: Steps[R], queue: JobQueue) -> None:
        assert queue.held is None
        self._steps = steps
        self._queue = queue
        queue.ongoing.append(self)
        self.advance()

    def advance(self) -> None:
        """Resume the computation until it needs another pass or is done."""
        try:
            self._awaited = next(self._steps)
        except StopIteration as done:
            self._value: R = done.value
            self._queue.ongoing.remove(self)

    def result(self) -> R:
        """The computation's value, after making the passes that it still needs."""
        while self in self._queue.ongoing:
            self._awaited.result()
        return self._value

    def cancel(self) -> None:
        """Abandon the computation, and cancel the job that it waits for."""
        if self in self._queue.ongoing:
            self._queue.ongoing.remove(self)
            self._awaited.cancel()
