"""Batch scoring: every input row is written out once, with its new columns."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from lqs_scale.core.control import Control
from lqs_scale.core.cores import available_cores
from lqs_scale.core.errors import InputError, listing, option, unknown
from lqs_scale.core.lists import split_names
from lqs_scale.core.options import RunOptions
from lqs_scale.core.problem import Array
from lqs_scale.data.output.columns import extended, extended_schema
from lqs_scale.data.output.destination import Destination
from lqs_scale.data.output.parts import PartFiles, Written, write_part
from lqs_scale.data.source import Shard, Source, matching_name
from lqs_scale.data.text import hive
from lqs_scale.runtime.choice import runtimes
from lqs_scale.runtime.objects import ray_objects_of
from lqs_scale.scoring.checks import Checks
from lqs_scale.scoring.scorer import ScoreCounts, Scorer, ScoreSummary

_SPARE_THREADS = 1
"""While one waits for its file to reach the disk or the store, the others have the cores."""

Names = Sequence[str] | str | None
"""Columns, as a list or as a text with commas."""


class Layout(NamedTuple):
    """Which rows and columns are written, and in which folders."""

    prefix: str = ""
    keep: Names = None
    partition_by: Names = None
    only_outliers: bool = False


class Run(NamedTuple):
    """What a run of `score` needs besides the model and the data."""

    destination: Destination
    layout: Layout
    checks: Checks
    options: RunOptions
    lineage: dict[str, str]
    """It goes into the metadata of every file."""
    inputs: Sequence[str]
    """Files that must not be replaced, besides the data's."""


class _Work(NamedTuple):
    """What a worker needs to score any shard."""

    scorer: Scorer
    names: list[str]
    """The input's columns that are read."""
    parts: PartFiles
    only_outliers: bool


class _NumberedShard(NamedTuple):
    number: int
    shard: Shard

    @property
    def ray_objects(self) -> list[Any]:
        return ray_objects_of(self.shard)


def write_scores(scorer: Scorer, source: Source, run: Run, control: Control) -> ScoreSummary:
    """Score each shard into files of its own, judge the counts, and only then publish the files."""
    layout = run.layout
    run.checks.judge_columns(scorer, source)
    if layout.only_outliers:
        scorer.require_flags(option("only_outliers", True))
    added = {layout.prefix + name: kind for name, kind in scorer.kinds.items()}
    by = _partition_columns(run, source, list(added))
    kept = source.schema.names if layout.keep is None else named_columns(layout.keep, source.schema.names)
    kept = list(dict.fromkeys([*kept, *(name for name in by if name not in added)]))
    if taken := [name for name in added if name in kept]:
        raise InputError(f"the data already has a column {listing(taken)}; give the new columns a {option('prefix')}")
    schema = extended_schema(source.schema, kept, added, run.lineage)
    names = list(dict.fromkeys([*kept, *scorer.needed])) or source.schema.names[:1]
    inputs = [*run.inputs, *source.other_inputs, *(file.path for file in source.files)]
    staging = run.destination.staging(schema, by, inputs, bool(run.checks), control.warn)
    ray = run.options.ray
    threads = run.options.threads or (None if ray == "local" else available_cores() + _SPARE_THREADS)

    # The staging is entered first so that it is cleared away last, once no worker is left to write to it.
    with staging as (parts, publish):
        counts = ScoreCounts()
        written = [] if source.shards else write_part(parts, 0, [])
        with runtimes(ray, threads, control) as available:
            runtime = available.local if source.in_memory else available.pick()
            shards = [_NumberedShard(*numbered) for numbered in enumerate(source.shards)]
            for of_shard, files in runtime.map(_score_shard, _Work(scorer, names, parts, layout.only_outliers), shards):
                counts += of_shard
                written += files
        summary = replace(scorer.summary(counts, control.warn), written=sum(file.rows for file in written))
        run.checks.judge(summary, scorer, control.warn)
        publish(written)
    return summary


def _partition_columns(run: Run, source: Source, added: list[str]) -> list[str]:
    known = list(dict.fromkeys([*source.schema.names, *added]))
    in_the_path = [key for path in source.lineage.data for key in hive.keys_of(f"{path}/") if key not in known]
    by = named_columns(run.layout.partition_by or (), list(dict.fromkeys([*known, *in_the_path])))
    if lacking := [name for name in by if name not in known]:
        raise InputError(
            f"the key {listing(lacking)} is part of the data's path, and so no column; "
            f"name the folder above, and choose the partition by {option('where')}"
        )
    if run.destination.overwrite_partitions and set(by) & set(added):
        raise InputError(
            f"a rerun may move a row to another partition of {listing(set(by) & set(added))} and leave its old copy; "
            f"partition by the data's own columns, or give {option('overwrite', True)}"
        )
    return by


def named_columns(given: Sequence[str] | str, known: Sequence[str]) -> list[str]:
    """The distinct columns that a list names. A text is one column's name, or else several with commas."""
    if isinstance(given, str):
        given = [given] if matching_name(given, known) else split_names(given)
    found = []
    for name in map(str, given):
        column = matching_name(name, known)
        if column is None:
            raise unknown("column", name, known)
        found.append(column)
    return list(dict.fromkeys(found))


def _score_shard(work: _Work, numbered: _NumberedShard) -> tuple[ScoreCounts, list[Written]]:
    counts = ScoreCounts()

    def rows() -> Iterator[tuple[Any, Array | None]]:
        for chunk in work.scorer.chunks(numbered.shard.batches(work.names)):
            columns = work.scorer.columns(chunk, counts)
            flags = dict(zip(work.scorer.kinds, columns, strict=True))["is_outlier"] if work.only_outliers else None
            yield extended(chunk.batch, work.parts.schema, columns), flags and flags.values

    written = write_part(work.parts, numbered.number, rows())
    return counts, written
