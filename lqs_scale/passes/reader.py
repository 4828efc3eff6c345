"""Passes over the rows of a source, wherever its shards are read."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lqs_scale.core.accumulator import Accumulator, Job
from lqs_scale.data.source import Shard, Source
from lqs_scale.model.terms import Design
from lqs_scale.passes.decoding import blocks
from lqs_scale.runtime.base import R, Runtime
from lqs_scale.runtime.checkpoint import Checkpoint, digest
from lqs_scale.runtime.objects import ObjectRef, cache_key_of, inputs_of, ray_objects_of

_SECONDS_BETWEEN_SAVES = 30.0
"""At most this much of a pass has to be repeated after a restart."""
_IN_PLACE_FROM_VALUES = 20_000_000
"""From this size, features are read in Arrow's buffers. That compiles the kernels again, which must be repaid."""
_ENOUGH_TASKS = 2000
_MOST_SHARDS_PER_TASK = 16
"""A task costs the driver a few milliseconds. This many full shards keep a worker busy a thousand times as long."""


@dataclass(frozen=True)
class _CoalescedShards:
    """Neighbouring shards as one, so that the worker adds up what they hold."""

    shards: Sequence[Shard]

    @property
    def first(self) -> int:
        return self.shards[0].first

    @property
    def inputs(self) -> list[ObjectRef]:
        return [ref for shard in self.shards for ref in inputs_of(shard)]

    @property
    def ray_objects(self) -> list[Any]:
        return [one for shard in self.shards for one in ray_objects_of(shard)]

    @property
    def cache_key(self) -> str | None:
        return cache_key_of(self.shards[0])

    def batches(self, columns: Sequence[str]) -> Iterator[Any]:
        for shard in self.shards:
            yield from shard.batches(columns)


@dataclass
class Reader:
    """Reads a source as often as it is asked to, and counts how often."""

    source: Source
    runtime: Runtime
    on_stage: Callable[[str], None]
    checkpoint: Checkpoint | None = None
    meanwhile: Runtime | None = None
    """Runs the passes that begin while `runtime` is still starting, with the same results."""
    passes: int = 0

    @cached_property
    def _shards(self) -> Sequence[Shard]:
        """The source's shards, with neighbours coalesced if there are very many.

        That depends on their number alone, so the sums do not depend on the cluster.
        """
        shards = self.source.shards
        size = min(math.ceil(len(shards) / _ENOUGH_TASKS), _MOST_SHARDS_PER_TASK)
        if size <= 1:
            return shards
        return [_CoalescedShards(shards[first : first + size]) for first in range(0, len(shards), size)]

    def map(self, function: Callable[[Any, Shard], R], shared: Any, skip: int = 0) -> Iterator[R]:
        """One pass. Results come in the shards' order, so that sums round alike however the work was spread."""
        self.passes += 1
        shards = self._shards
        runtime = self.meanwhile if self.meanwhile and self.runtime.starting else self.runtime
        for done, found in enumerate(runtime.map(function, shared, shards[skip:]), skip + 1):
            self.on_stage(f"Pass {self.passes} over the data: {done} of {len(shards)} shards")
            yield found

    def run(self, design: Design, jobs: Sequence[Job[Any]], all_complete: bool = False) -> list[Any]:
        """One pass that gives each job's accumulator. `all_complete` says that an earlier pass dropped no row."""
        shards = self._shards
        accumulators = [job.empty() for job in jobs]
        done = 0
        if self.checkpoint:
            key = digest([design, jobs, [shard.first for shard in shards]])
            done, accumulators = self.checkpoint.load_pass(key, accumulators)
        in_place = self.source.rows * design.p >= _IN_PLACE_FROM_VALUES
        save_at = time.monotonic() + _SECONDS_BETWEEN_SAVES
        for found in self.map(_visit, _Work(design, jobs, all_complete, in_place), done):
            accumulators = [earlier + later for earlier, later in zip(accumulators, found, strict=True)]
            done += 1
            if self.checkpoint and (done == len(shards) or time.monotonic() > save_at):
                self.checkpoint.save_pass(key, done, accumulators)
                save_at = time.monotonic() + _SECONDS_BETWEEN_SAVES
        return accumulators


class _Work(NamedTuple):
    design: Design
    jobs: Sequence[Job[Any]]
    all_complete: bool
    in_place: bool


def _visit(work: _Work, shard: Shard) -> list[Accumulator]:
    """Run all the jobs on one shard, and return their accumulators."""
    jobs = work.jobs
    accumulators = [job.empty() for job in jobs]
    with np.errstate(over="ignore", invalid="ignore"):
        for block in blocks(shard, work.design, work.all_complete, work.in_place):
            for job, accumulator in zip(jobs, accumulators, strict=True):
                job.add(block, accumulator)
    return accumulators
