"""Columns that a typed format stores as text, only because some of their numbers are marked as missing."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from lqs_scale.core.errors import listing, option
from lqs_scale.data.cells import MISSING_NUMBER, NUMBER_AS_STORED, count, matches, trimmed
from lqs_scale.data.chunks import is_text
from lqs_scale.data.source import ColumnHints, Shard, Source, head_of

_MOST_ROWS_EXAMINED = 1_000_000
"""Unless a mark was declared. One that comes later is found among the levels, and draws a warning."""


def with_marked_numbers(source: Source, request: ColumnHints) -> Source:
    """The source, in which a column of text counts as numbers if it holds numbers, marks and nothing else.

    Without a mark it stays text, unless the model needs numbers there.
    """
    errors = dict(source.column_errors)
    found = {}
    for name in _suspects(source, request):
        marks, has_numbers, stray = _examined(source.shards, name, request)
        if has_numbers and not any(marks) and stray is None and source.before_filter:
            # A filter that leaves out the marked rows must not make the rest a category.
            marks += marks_among_numbers(source.before_filter, name, request)
        is_meant_as_numbers = has_numbers and (any(marks) or request.is_number(name))
        if stray is None and (is_meant_as_numbers or request.has_fitted_numbers(name)):
            found[name] = marks
            errors.pop(name, None)
        elif stray and has_numbers and (request.is_number(name) or name in source.mixed_columns):
            errors[name] = stray_among_numbers(name, stray)
    notes = {name: note_on_marks(name, tuple(filter(None, marks))) for name, marks in found.items() if any(marks)}
    return replace(
        source,
        digit_columns=source.digit_columns | found.keys(),
        mixed_columns=source.mixed_columns - found.keys(),
        column_errors=errors,
        column_notes=source.column_notes | notes,
        missing_marks=source.missing_marks | found,
        named_as_categories=request.categories,
    )


def marks_among_numbers(shards: Sequence[Shard], name: str, request: ColumnHints) -> tuple[str, ...]:
    """The marks in a column of text. There are none unless it holds numbers, marks and nothing else."""
    marks, has_numbers, _ = _examined(shards, name, request)
    return marks if has_numbers and any(marks) else ()


def stray_among_numbers(name: str, text: str) -> str:
    """The error for a text that is neither a number nor a known mark."""
    return (
        f"column {name!r} holds {text[:40]!r} among numbers; if that stands for a missing value, give "
        f"{option('missing', {name: [text[:40]]})}, and else correct it, or name the column in {option('categorical')}"
    )


def note_on_marks(name: str, marks: tuple[str, ...]) -> str:
    """What was guessed of such a column."""
    return f"column {name!r} is read as numbers, with {listing(marks)} for a missing value"


def _suspects(source: Source, request: ColumnHints) -> Iterator[str]:
    """The columns of plain text that the model may read as features. Looking at others would fetch them for nothing."""
    for name, kind in source.kinds.items():
        is_plain_text = is_text(kind) and not pa.types.is_dictionary(kind) and name not in source.gaps
        is_faulty = name in source.column_errors and name not in source.mixed_columns
        if not is_plain_text or is_faulty or request.is_category(name) or request.is_key(name):
            continue
        may_be_skipped = request.dates is None and not (source.in_memory or request.is_number(name))
        if request.marks_of(name) or (request.is_named(name) and not may_be_skipped):
            yield name


def _examined(shards: Sequence[Shard], name: str, request: ColumnHints) -> tuple[tuple[str, ...], bool, str | None]:
    """The marks in a column's first rows, whether any holds a number, and the first text that is neither.

    The empty text is listed among the marks, but alone it does not make a column one of numbers.
    """
    declared = pa.array(request.marks_of(name), pa.string())
    must_find_a_mark = len(declared) and not request.is_number(name)
    marks: dict[str, None] = {}
    has_numbers = False
    rows = 0
    for shard in shards:
        for batch in head_of(shard, _MOST_ROWS_EXAMINED).batches([name]):
            if name not in batch.schema.names:
                break
            cells = trimmed(pc.unique(batch.column(name).cast(pa.string())).drop_null())
            is_number = matches(cells, NUMBER_AS_STORED)
            has_numbers |= bool(count(is_number))
            words = cells.filter(pc.invert(is_number))
            is_mark = pc.or_(pc.is_in(pc.utf8_lower(words), pa.array(MISSING_NUMBER)), pc.is_in(words, declared))
            if count(is_mark) < len(words):
                return (), has_numbers, words.filter(pc.invert(is_mark))[0].as_py()
            marks |= dict.fromkeys(words.to_pylist())
            rows += len(batch)
            if rows >= _MOST_ROWS_EXAMINED and (any(marks) or not must_find_a_mark):
                return tuple(marks), has_numbers, None
    return tuple(marks), has_numbers, None
