"""Sharing passes: a job that can wait rides on the next pass that anything else makes."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from lqs_scale.core.accumulator import Found, Job, accumulated
from lqs_scale.core.blocks import Block

RunJobs = Callable[[list[Job[Any]]], list[Any]]
"""Makes one pass, and returns each job's accumulator."""
R = TypeVar("R")
Steps = Generator["Deferred[Any]", None, R]
"""Work of several passes. It sets out its jobs, yields one of them, and is resumed once they have their accumulators."""


@dataclass(eq=False)
class Deferred(Generic[Found]):
    """The accumulator of a job that may not have run yet."""

    job: Job[Found]
    queue: "JobQueue"
    accumulator: Found | None = None

    def result(self) -> Found:
        """The accumulator. Unless the job has ridden on a pass already, this makes one, for all the jobs that wait."""
        if self.accumulator is None:
            self.queue.serve(self)
        assert self.accumulator is not None
        return self.accumulator

    def cancel(self) -> None:
        """The accumulator is no longer wanted, so no pass need carry the job."""
        if self in self.queue.waiting:
            self.queue.waiting.remove(self)


@dataclass
class JobQueue:
    """The jobs that wait for a pass."""

    run: RunJobs
    held: Block | None
    """All rows, if they are in memory. There is then nothing to share, and a job runs only when it is asked for."""
    waiting: list[Deferred[Any]] = field(default_factory=list)
    followers: "list[Ongoing[Any]]" = field(default_factory=list)

    def add(self, job: Job[Found]) -> Deferred[Found]:
        """Let the job wait."""
        deferred = Deferred(job, self)
        if self.held is None:
            self.waiting.append(deferred)
        return deferred

    def serve(self, wanted: Deferred[Any]) -> None:
        """Give this job its accumulator, and with it all the others that wait."""
        if self.held is not None:
            wanted.accumulator = accumulated(wanted.job, self.held)
            return
        riders = self.waiting
        self.waiting = []
        for rider, accumulator in zip(riders, self.run([rider.job for rider in riders]), strict=True):
            rider.accumulator = accumulator
        for follower in list(self.followers):
            follower.advance()


class Ongoing(Generic[R]):
    """Work of several passes, which takes a step with every pass that anything makes."""

    def __init__(self, steps: Steps[R], queue: JobQueue) -> None:
        assert queue.held is None
        self._steps = steps
        self._queue = queue
        queue.followers.append(self)
        self.advance()

    def advance(self) -> None:
        """Go on until it waits for a pass, or is done."""
        try:
            self._awaited = next(self._steps)
        except StopIteration as done:
            self._value: R = done.value
            self._queue.followers.remove(self)

    def result(self) -> R:
        """Its value, after the passes that it still needs."""
        while self in self._queue.followers:
            self._awaited.result()
        return self._value

    def cancel(self) -> None:
        """Its value is no longer wanted."""
        if self in self._queue.followers:
            self._queue.followers.remove(self)
            self._awaited.cancel()
