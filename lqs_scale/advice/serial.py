"""The advice to use serial errors, where a table has one time column and the residuals are correlated along it."""

import math
import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lqs_scale.advice.excerpt import where_the_bytes_are
from lqs_scale.advice.remedies import carried_over, rewritten
from lqs_scale.core.errors import InputError
from lqs_scale.core.options import Options
from lqs_scale.core.problem import Array, predict
from lqs_scale.data.chunks import Chunk, is_integer, is_moment, is_numeric, is_text
from lqs_scale.data.source import Shard, Source, head_of
from lqs_scale.design.columns import needed_columns
from lqs_scale.model.record import Advice, FitRecord, as_vector
from lqs_scale.model.terms import Design
from lqs_scale.numerics.spread import NORMAL_MEDIAN_SIZE
from lqs_scale.passes.decoding import block_of
from lqs_scale.passes.rows import Rows

_NAME_OF_A_TIME = re.compile(r"t|yr|qtr|year|quarter|month|week|day|period|datetime|(.*[_. ])?(time|date|timestamp)")
_MAY_BE_A_DURATION = re.compile(r"t|(.*[_. ])?time")
_MOST_ROWS = 50_000
"""Of larger data only the first rows are read, since neighbours in time are seldom both in a sample."""
_MOST_CANDIDATES = 5
_MOST_PARTS_OF_A_YEAR = 53
_FEWEST_PERIODS = 30
_LEAST_CORRELATION = 0.3
_LEAST_CORRELATION_ALONG_A_COUNTER = 0.6
"""A table's order is often by kind of row, which gives some correlation too."""
_LEAST_SIGNIFICANCE = 3.5
"""In standard errors of a correlation, which are 1/√T."""
_OUTLIER_SCALES = 5.0


def with_serial_errors(other: Advice | None, rows: Rows, record: FitRecord, options: Options) -> Advice | None:
    """The other advice, if any, joined by this one where it applies."""
    found = _correlated_along(rows, record)
    if found is None:
        return other
    is_time = "" if found.is_time else f"if {found.column!r} stands for time, "
    text = (
        f"The residuals have a correlation of {found.correlation:.2f} from one value of {found.column!r} to the next, "
        f"so {is_time}these errors are too small. Serial errors allow for that."
    )
    settings = carried_over(options) | {"serial_errors": found.column}
    settings.pop("bootstrap", None)
    formula = rewritten(rows.design, {})
    if other is None:
        return Advice(cause="serial", column=found.column, text=text, formula=formula, options=settings)
    return replace(other, text=f"{other.text} {text}", formula=other.formula or formula, options=settings)


class _Found(NamedTuple):
    column: str
    correlation: float
    is_time: bool
    """Whether its type or its name leaves no doubt of that."""


def _correlated_along(rows: Rows, record: FitRecord) -> _Found | None:
    quoted = record.quoted
    if quoted is None or rows.clusters or rows.count < _FEWEST_PERIODS or rows.control.stopped:
        return None
    source = rows.reader.source
    columns, are_times = _candidates(source, rows.design)
    if not columns:
        return None
    beta = as_vector(quoted, rows.design.whole)[rows.design.kept]
    y, residuals, *times = _first_rows(rows, _Reading(rows.design, beta, columns))
    place = (
        _finest(times) if are_times else next((k for k, time in enumerate(times) if _counts_the_rows(time, y)), None)
    )
    if place is None:
        return None
    column = columns[place]
    correlation, periods = _autocorrelation(times[place], residuals)
    least = _LEAST_CORRELATION if are_times else _LEAST_CORRELATION_ALONG_A_COUNTER
    if correlation <= least or correlation * math.sqrt(periods) <= _LEAST_SIGNIFICANCE:
        return None
    is_certain = is_moment(source.kinds[column]) or (are_times and not _MAY_BE_A_DURATION.fullmatch(column.lower()))
    return _Found(column, correlation, is_certain)


def _candidates(source: Source, design: Design) -> tuple[list[str], bool]:
    """The columns whose type, or else whose name, is that of a time. Without any, some that may count the rows."""
    excluded = {*design.variables.response.columns, *source.gaps, *source.column_errors, design.weights.column}
    kinds = {name: kind for name, kind in source.kinds.items() if name not in excluded}
    readable = [name for name, kind in kinds.items() if is_numeric(kind) or is_text(kind)]
    by_type = [name for name, kind in kinds.items() if is_moment(kind)]
    if times := by_type or [name for name in readable if _NAME_OF_A_TIME.fullmatch(name.lower())]:
        return (times if len(times) <= _MOST_CANDIDATES else []), True
    integers = [name for name, kind in kinds.items() if is_integer(kind) and name not in design.features]
    return (integers[:_MOST_CANDIDATES] if source.rows <= _MOST_ROWS else []), False


def _finest(times: list[Array]) -> int | None:
    """The place of the one with the most values, if the others tell the same time, as its year or its month do."""
    counts = [len(np.unique(time)) for time in times]
    place = int(np.argmax(counts))
    order = np.argsort(times[place])
    is_same_period = np.diff(times[place][order]) == 0
    for time, count in zip(times, counts, strict=True):
        steps = np.diff(time[order])
        if (np.abs(steps[is_same_period]) > 0).any() or ((steps < 0).any() and count > _MOST_PARTS_OF_A_YEAR):
            return None
    return place


class _Reading(NamedTuple):
    design: Design
    beta: Array
    columns: list[str]


def _first_rows(rows: Rows, reading: _Reading) -> Array:
    """An array row for the response, one for the residuals, and one for each of the columns."""
    source = rows.reader.source
    first = source.shards[0].first
    heads = [head_of(shard, _MOST_ROWS) for shard in source.shards if shard.first - first < _MOST_ROWS]
    found = where_the_bytes_are(source, rows.runtimes).map(_of_a_shard, reading, heads)
    return np.hstack([np.zeros((2 + len(reading.columns), 0)), *(part for parts in found for part in parts)])


def _of_a_shard(reading: _Reading, shard: Shard) -> list[Array]:
    parts = []
    left = _MOST_ROWS
    for batch in shard.batches(list(dict.fromkeys([*needed_columns(reading.design), *reading.columns]))):
        chunk = Chunk(batch.slice(0, left))
        block = block_of(chunk, reading.design, 0)
        times = [_times_if_any(chunk, name)[block.position] for name in reading.columns]
        parts.append(np.array([block.y, block.y - predict(block.xt, reading.beta), *times]))
        left -= len(chunk)
        if not left:
            break
    return parts


def _times_if_any(chunk: Chunk, column: str) -> Array:
    try:
        return chunk.times(column)
    except InputError:
        return np.full(len(chunk), np.nan)


def _counts_the_rows(values: Array, y: Array) -> bool:
    """Whether the values rise by 1 from most rows to the next, in a table that is not sorted by its response."""
    steps = np.diff(values)
    is_sorted_by_y = (np.diff(y) >= 0).all() or (np.diff(y) <= 0).all()
    return bool((steps > 0).all() and np.median(steps) == 1 and not is_sorted_by_y)


def _autocorrelation(times: Array, residuals: Array) -> tuple[float, int]:
    """The correlation of each period's mean residual with the next one's, and the number of periods.

    Gross outliers are left out. They would hide a correlation if they are scattered, and feign one if they gather.
    """
    sizes = np.abs(residuals - np.median(residuals))
    is_kept = np.isfinite(times) & (sizes <= _OUTLIER_SCALES * np.median(sizes) / NORMAL_MEDIAN_SIZE)
    _, periods = np.unique(times[is_kept], return_inverse=True)
    means = np.bincount(periods, residuals[is_kept]) / np.bincount(periods)
    if len(means) < _FEWEST_PERIODS:
        return 0.0, len(means)
    means -= means.mean()
    return float(means[1:] @ means[:-1] / (means @ means)), len(means)
