"""Batch scoring: every input row is written out once, with its new columns."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from lqs_scale.core.errors import InputError, listing, option
from lqs_scale.data.formats import output
from lqs_scale.data.source import Shard, Source
from lqs_scale.data.storage.paths import Location
from lqs_scale.runtime.choice import runtimes
from lqs_scale.scoring.scorer import ScoreCounts, Scorer

_RAY_FROM_CELLS = 100_000_000
"""Below this, threads finish before a private Ray would have started."""


class _Work(NamedTuple):
    scorer: Scorer
    names: list[str]
    """Of the input's columns."""
    schema: Any
    """Of the output."""
    folder: output.Parts


def write_scores(scorer: Scorer, source: Source, out: Location, prefix: str, ray: str | None) -> ScoreCounts:
    """Write one Parquet part for each shard. The folder appears whole or not at all."""
    added = {prefix + name: kind for name, kind in scorer.kinds.items()}
    if taken := [name for name in added if name in source.schema.names]:
        raise InputError(f"the data already has a column {listing(taken)}; give the new columns a {option('prefix')}")
    schema = output.extended_schema(source.schema, added)
    is_large = source.rows * len(source.schema) >= _RAY_FROM_CELLS
    # The folder is entered first so that it is cleared away last, once no worker is left to write to it.
    with output.new_folder(out) as folder, runtimes(ray, None) as available:
        if not source.shards:
            output.write_part(folder, 0, schema, [])
        runtime = available.local if source.in_memory else available.pick(needs_ray=is_large)
        work = _Work(scorer, source.schema.names, schema, folder)
        return sum(runtime.map(_score_part, work, list(enumerate(source.shards))), ScoreCounts())


def _score_part(work: _Work, part: tuple[int, Shard]) -> ScoreCounts:
    number, shard = part
    counts = ScoreCounts()

    def batches() -> Iterator[Any]:
        for cells in work.scorer.runs(shard.batches(work.names)):
            yield output.extended(cells.batch, work.schema, work.scorer.columns(cells, counts))

    output.write_part(work.folder, number, work.schema, batches())
    return counts
