"""Passes over the rows. The same jobs run on shards anywhere, or on one block held in memory."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from lqs_scale.core.design import Design
from lqs_scale.core.rows import Block, Job, Tally
from lqs_scale.data.encoding import blocks
from lqs_scale.data.source import Shard, Source
from lqs_scale.kernels.draws import uniforms
from lqs_scale.runtime.base import Runtime
from lqs_scale.runtime.checkpoint import Checkpoint, digest

_SAVE_EVERY = 30.0


@dataclass
class Passes:
    """The `Scan` of a fit."""

    source: Source
    design: Design
    runtime: Runtime
    on_stage: Callable[[str], None]
    checkpoint: Checkpoint | None
    held: Block | None = None
    """All rows, once they are known to fit in memory."""
    count: int = 0
    _queue: list[tuple[Job, list[Tally]]] = field(default_factory=list)
    meanwhile: Runtime | None = None
    """Takes the first passes, if they begin while `runtime` is still starting. Their results are the same."""
    all_complete: bool = False
    """Set once a pass has dropped no row."""

    @property
    def available(self) -> Runtime:
        return self.meanwhile if self.meanwhile and self.runtime.starting else self.runtime

    def __call__(self, job: Job) -> Callable[[], Tally]:
        slot: list[Tally] = []
        self._queue.append((job, slot))

        def result() -> Tally:
            if not slot:
                queue, self._queue = self._queue, []
                for (_, waiting), tally in zip(queue, self._run([job for job, _ in queue]), strict=True):
                    waiting.append(tally)
            return slot[0]

        return result

    def _run(self, jobs: list[Job]) -> list[Tally]:
        done, tallies = 0, [Tally() for _ in jobs]
        if self.held is not None:
            for job, tally in zip(jobs, tallies, strict=True):
                job.visit(self.held, tally)
            return tallies
        self.count += 1
        shards, saved_at = self.source.shards, time.monotonic()
        key = digest([jobs, [shard.first for shard in shards]]) if self.checkpoint else ""
        if self.checkpoint:
            done, tallies = self.checkpoint.load_pass(key, len(jobs))
        # Shards are combined in order, so that sums round alike however the work was spread.
        for found in (
            self.available.map(_visit, (self.design, jobs, self.all_complete), shards[done:])
            if done < len(shards)
            else ()
        ):
            for tally, part in zip(tallies, found, strict=True):
                tally.absorb(part)
            done += 1
            self.on_stage(f"Pass {self.count} over the data: {done} of {len(shards)} shards")
            if self.checkpoint and (done == len(shards) or time.monotonic() > saved_at + _SAVE_EVERY):
                self.checkpoint.save_pass(key, done, tallies)
                saved_at = time.monotonic()
        return tallies


def load_kernels() -> None:
    """The first kernel that a process runs takes a third of a second, which a worker can spend ahead."""
    uniforms(0, np.arange(1))


def _visit(work: tuple[Design, list[Job], bool], shard: Shard) -> list[Tally]:
    design, jobs, all_complete = work
    tallies = [Tally() for _ in jobs]
    with np.errstate(over="ignore", invalid="ignore"):
        for block in blocks(shard, design, all_complete):
            for job, tally in zip(jobs, tallies, strict=True):
                job.visit(block, tally)
    for tally in tallies:
        for key in tally.rows:
            tally.joined(key)
    return tallies
