"""Arrow's columns as numbers and as levels."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from lqs_scale.core.errors import InputError
from lqs_scale.core.problem import Array
from lqs_scale.data import dates
from lqs_scale.data.dates import PERIOD
from lqs_scale.model.naming import Labels, stored_forms

_MOST_VALUES = 2**21
"""Model values made at a time: 16 MB, however many levels the columns expand into."""


def is_numeric(kind: pa.DataType) -> bool:
    """Whether a column of this type holds numbers. Booleans count."""
    return is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def is_text(kind: pa.DataType) -> bool:
    """Whether it holds text or categories."""
    is_string = pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind)
    return is_string or pa.types.is_dictionary(kind)


def is_date(kind: pa.DataType) -> bool:
    """Whether it holds dates, moments or durations."""
    return pa.types.is_date(kind) or pa.types.is_timestamp(kind) or pa.types.is_duration(kind)


def is_moment(kind: pa.DataType) -> bool:
    """Whether it holds points in time: dates, timestamps or pandas's periods."""
    is_period = getattr(kind, "extension_name", None) == PERIOD
    return pa.types.is_date(kind) or pa.types.is_timestamp(kind) or is_period


def is_integer(kind: pa.DataType) -> bool:
    """Whether it holds whole numbers. Booleans count."""
    return pa.types.is_integer(kind) or pa.types.is_boolean(kind)


def special_kind(kind: pa.DataType) -> str | None:
    """The name of a type that a database does not read as it reads other numbers or moments."""
    if pa.types.is_float32(kind) or pa.types.is_float16(kind):
        return f"float{kind.bit_width}"
    if pa.types.is_boolean(kind):
        return "boolean"
    return "duration" if pa.types.is_duration(kind) else None


def is_usable(kind: pa.DataType, as_levels: bool) -> bool:
    """Whether a model can read it: as numbers, or else `as_levels`."""
    return is_numeric(kind) or pa.types.is_null(kind) or (as_levels and not pa.types.is_nested(kind))


def numbers(column: pa.Array) -> Array:
    """The column as float64, with NaN for null. The result may be a read-only view."""
    if is_text(column.type) and not pa.types.is_dictionary(column.type):
        from lqs_scale.data.cells import stored_numbers  # Its imports are slow.

        column = stored_numbers(column)
    if pa.types.is_decimal(column.type):
        # The direct cast can be an ulp off the nearest float; the one through text is not.
        column = column.cast(pa.string())
    if not pa.types.is_float64(column.type):
        column = column.cast(pa.float64(), safe=False)
    if isinstance(column, pa.Array) and len(column) and not column.null_count:
        # `to_numpy` would make every worker import pandas.
        return np.from_dlpack(column)
    return column.to_numpy(zero_copy_only=False)


def require_complete(table: pa.Table) -> None:
    """Refuse a table with a missing or infinite value, in the words that scikit-learn expects."""
    for name, column in zip(table.column_names, table.columns, strict=True):
        if column.null_count or (pa.types.is_floating(column.type) and not np.isfinite(numbers(column)).all()):
            raise InputError(f"Input X contains NaN or infinity in {name!r}; drop or impute those rows")


@dataclass(frozen=True)
class Chunk:
    """An Arrow batch, read as a model's terms read their columns."""

    batch: pa.RecordBatch

    def __len__(self) -> int:
        return self.batch.num_rows

    def table(self) -> pa.Table:
        """The rows as a table."""
        return pa.Table.from_batches([self.batch])

    def numbers(self, column: str) -> Array:
        """A column as float64, with NaN for null."""
        return numbers(self.batch.column(column))

    def without(self, placeholders: Mapping[str, Sequence[float | str]]) -> "Chunk":
        """The same rows, with null in place of these values of these columns."""
        if not placeholders:
            return self
        import pyarrow.compute as pc  # Slow to import, and most fits do without it.

        names = self.batch.schema.names
        columns = self.batch.columns
        for name in placeholders.keys() & names:
            values = self.batch.column(name)
            if is_numeric(values.type):
                codes = [code for code in placeholders[name] if not isinstance(code, str)]
                stored = [form for code in codes for form in stored_forms(code, special_kind(values.type))]
                is_placeholder = np.isin(numbers(values), stored)
            else:
                texts = [code if isinstance(code, str) else f"{code:.15g}" for code in placeholders[name]]
                texts += [repr(code) for code in placeholders[name] if not isinstance(code, str)]
                given = pa.array(texts, pa.string())
                is_placeholder = pc.is_in(self._text(name), given)
                if is_text(values.type):
                    is_placeholder = pc.or_(is_placeholder, pc.is_in(pc.utf8_trim_whitespace(self._text(name)), given))
                values = self._text(name) if is_text(values.type) else values
            columns[names.index(name)] = pc.if_else(is_placeholder, None, values)
        return Chunk(pa.RecordBatch.from_arrays(columns, names))

    def labels(self, column: str) -> Labels:
        """The distinct values, and each row's place among them."""
        from lqs_scale.data.labels import labels_of  # Its imports are slow, and numeric columns do without them.

        return labels_of(self.batch.column(column), self.batch.field(column))

    def hashes(self, column: str, composes: bool = True) -> Array:
        """64 bits for each value, the same in every process; and 0 where it is missing. See `labels.hashes_of`."""
        from lqs_scale.data.labels import hashes_of

        return hashes_of(self.batch.column(column), self.batch.field(column), composes)

    def texts_if_any_are_alike(self, column: str) -> list[str]:
        """The column's distinct texts, unless a quick look shows that no two are one word typed in two ways."""
        from lqs_scale.data.labels import texts_if_any_are_alike

        return texts_if_any_are_alike(self.batch.column(column), self.batch.field(column))

    def is_present(self, column: str) -> Array:
        """For each row, whether it has a level in this column."""
        values = self.batch.column(column)
        return np.asarray((values if is_integer(values.type) else self._text(column)).is_valid())

    def take(self, rows: Array, columns: Sequence[str] | None = None) -> "Chunk":
        """The rows at these places, with all columns or those named."""
        return Chunk((self.batch if columns is None else self.batch.select(columns)).take(rows))

    def _text(self, column: str) -> pa.Array:
        from lqs_scale.data.labels import as_text

        return as_text(self.batch.column(column), column)

    def days(self, column: str) -> Array:
        """A duration in days, or a moment in days since 1970."""
        return dates.days(self._moments(column))

    def times(self, column: str) -> Array:
        """Numbers that rise with the time in this column, which may hold numbers, dates or periods."""
        from lqs_scale.data.times import times_in  # Its imports are slow, and most fits do without them.

        return times_in(self.batch.column(column), column)

    def calendar(self, column: str, part: str, zone: str | None) -> Array:
        """The year, the month, the weekday from 1 for Monday, or the hour."""
        return numbers(dates.calendar(self._moments(column), part, zone, column))

    def _moments(self, column: str) -> pa.Array:
        values = self.batch.column(column)
        return dates.from_iso(self._text(column), column) if is_text(values.type) else values


def joinable_type(kind: pa.DataType) -> pa.DataType:
    """A category becomes its values, since two runs of rows may differ in their dictionaries; and all text plain."""
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return pa.string() if is_text(kind) else kind


def joined(parts: list[Chunk], schema: pa.Schema, columns: list[str]) -> Chunk:
    """These columns of several runs of rows, under the common schema."""
    if len(parts) == 1:
        return parts[0]
    kinds = {name: joinable_type(schema.field(name).type) for name in columns}
    arrays = {name: [part.batch.column(name).cast(kind, safe=False) for part in parts] for name, kind in kinds.items()}
    return Chunk(pa.record_batch({name: pa.concat_arrays(some) for name, some in arrays.items()}))


def sliced(batches: Iterable[pa.RecordBatch], p: int) -> Iterator[Chunk]:
    """The rows in runs short enough for p model columns."""
    size = _MOST_VALUES // p
    for batch in batches:
        yield from (Chunk(batch.slice(start, size)) for start in range(0, batch.num_rows, size))
