"""Batch scoring: every input row is written out once, with its new columns."""

from collections.abc import Iterator, Sequence
from itertools import starmap
from typing import Any, NamedTuple

from lqs_scale.core.control import Control
from lqs_scale.core.cores import available_cores
from lqs_scale.core.errors import InputError, listing, option
from lqs_scale.core.options import split_names
from lqs_scale.data.formats import output
from lqs_scale.data.source import Shard, Source
from lqs_scale.data.storage.paths import Location
from lqs_scale.runtime.choice import runtimes
from lqs_scale.runtime.objects import ray_objects_of
from lqs_scale.scoring.scorer import ScoreCounts, Scorer

_SPARE_THREADS = 1
"""While one waits for its file to reach the disk or the store, the others have the cores."""


class _Work(NamedTuple):
    """What a worker needs to score any shard."""

    scorer: Scorer
    names: list[str]
    """The input's columns that are read."""
    schema: Any
    """The output's Arrow schema."""
    folder: output.PartFiles


class _NumberedShard(NamedTuple):
    number: int
    shard: Shard

    @property
    def ray_objects(self) -> list[Any]:
        return ray_objects_of(self.shard)


def write_scores(
    scorer: Scorer,
    source: Source,
    out: Location,
    prefix: str,
    keep: Sequence[str] | str | None,
    ray: str | None,
    control: Control,
) -> ScoreCounts:
    """Write one Parquet file for each shard into the folder `out`, which appears whole or not at all.

    The files hold the input's columns named in `keep`, or all of them, and the new columns with `prefix` before them.
    """
    kept = _kept(source, keep)
    added = {prefix + name: kind for name, kind in scorer.kinds.items()}
    if taken := [name for name in added if name in kept]:
        raise InputError(f"the data already has a column {listing(taken)}; give the new columns a {option('prefix')}")
    schema = output.extended_schema(source.schema, kept, added)
    names = list(dict.fromkeys([*kept, *scorer.needed])) or source.schema.names[:1]
    threads = None if ray == "local" else available_cores() + _SPARE_THREADS
    # The folder is entered first so that it is cleared away last, once no worker is left to write to it.
    with output.new_folder(out) as folder, runtimes(ray, threads, control) as available:
        if not source.shards:
            output.write_part(folder, 0, schema, [])
        runtime = available.local if source.in_memory else available.pick()
        work = _Work(scorer, names, schema, folder)
        return sum(
            runtime.map(_score_shard, work, list(starmap(_NumberedShard, enumerate(source.shards)))), ScoreCounts()
        )


def _kept(source: Source, keep: Sequence[str] | str | None) -> list[str]:
    if keep is None:
        return source.schema.names
    if isinstance(keep, str):
        keep = [keep] if source.find(keep) else split_names(keep)
    return list(dict.fromkeys(map(source.column, keep)))


def _score_shard(work: _Work, numbered: _NumberedShard) -> ScoreCounts:
    number, shard = numbered
    counts = ScoreCounts()

    def batches() -> Iterator[Any]:
        for chunk in work.scorer.chunks(shard.batches(work.names)):
            yield output.extended(chunk.batch, work.schema, work.scorer.columns(chunk, counts))

    output.write_part(work.folder, number, work.schema, batches())
    return counts
