"""Passes over the rows of a source, wherever its shards are read."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from lqs_scale.core.blocks import Job, Tally
from lqs_scale.data.source import Shard, Source
from lqs_scale.design.encoding import blocks
from lqs_scale.model.terms import Design
from lqs_scale.runtime.base import R, Runtime
from lqs_scale.runtime.checkpoint import Checkpoint, digest

_SAVE_EVERY = 30.0
"""Seconds of a pass that a restart may have to repeat."""


@dataclass
class Passes:
    """Reads a source as often as it is asked to, and counts how often."""

    source: Source
    runtime: Runtime
    on_stage: Callable[[str], None]
    checkpoint: Checkpoint | None = None
    meanwhile: Runtime | None = None
    """Takes the passes that begin while `runtime` is still starting. Their results are the same."""
    count: int = 0

    def map(self, function: Callable[[Any, Shard], R], shared: Any, skip: int = 0) -> Iterator[R]:
        """One pass. Results come in the shards' order, so that sums round alike however the work was spread."""
        self.count += 1
        runtime = self.meanwhile if self.meanwhile and self.runtime.starting else self.runtime
        for done, found in enumerate(runtime.map(function, shared, self.source.shards[skip:]), skip + 1):
            self.on_stage(f"Pass {self.count} over the data: {done} of {len(self.source.shards)} shards")
            yield found

    def run(self, design: Design, jobs: list[Job], all_complete: bool = False) -> list[Tally]:
        """`all_complete` says that an earlier pass dropped no row."""
        shards, saved_at, checkpoint = self.source.shards, time.monotonic(), self.checkpoint
        key = digest([design, jobs, [shard.first for shard in shards]]) if checkpoint else ""
        done, tallies = checkpoint.load_pass(key, len(jobs)) if checkpoint else (0, [Tally() for _ in jobs])
        for found in self.map(_visit, (design, jobs, all_complete), done):
            for tally, part in zip(tallies, found, strict=True):
                tally.absorb(part)
            done += 1
            if checkpoint and (done == len(shards) or time.monotonic() > saved_at + _SAVE_EVERY):
                checkpoint.save_pass(key, done, tallies)
                saved_at = time.monotonic()
        return tallies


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
