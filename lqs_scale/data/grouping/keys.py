"""The keys of groups: which there are, and to which one each row belongs. Null is a key, and NaN counts as null."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lqs_scale.core.errors import InputError
from lqs_scale.core.problem import Array
from lqs_scale.data.cells import MISSING as MISSING_WORDS
from lqs_scale.data.chunks import is_text, joinable_type
from lqs_scale.data.labels import holds_text, labels_of, meanings
from lqs_scale.data.source import Shard, rebatched
from lqs_scale.data.storage.paths import reporting
from lqs_scale.model.naming import UNSEEN, Known, merged, mismatch

_REMEDY = "convert it to text or to numbers"
_COUNTED_AT_ONCE = 2**21


def plain_type(kind: pa.DataType) -> pa.DataType:
    """The type in which values of this one can be compared and sorted."""
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    kind = kind.storage_type if isinstance(kind, pa.BaseExtensionType) else kind
    if pa.types.is_decimal(kind) and kind.bit_width < 128:
        return pa.decimal128(kind.precision, kind.scale)
    return {pa.string_view(): pa.string(), pa.null(): pa.string(), pa.float16(): pa.float32()}.get(kind, kind)


def _column(batch: pa.RecordBatch | pa.Table, name: str) -> pa.Array:
    values = batch.column(name)
    values = values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values
    return values.dictionary_decode() if pa.types.is_dictionary(values.type) else values


def _plain(batch: pa.RecordBatch | pa.Table, name: str, kind: pa.DataType) -> pa.Array:
    if name not in batch.schema.names:
        return pa.nulls(len(batch), kind)
    with reporting("group by the column", name, _REMEDY):
        values = _column(batch, name)
        if is_text(kind) and not holds_text(values.type):
            # Other files hold this key as text.
            labels = labels_of(values, batch.field(name))
            return pa.array([*labels.names, None], kind).take(labels.places % (len(labels.names) + 1))
        values = values.cast(plain_type(values.type))
        if pa.types.is_float32(values.type) and values.type != kind:
            # Widened directly, 0.1 would become 0.10000000149011612.
            values = values.cast(pa.string())
        values = values.cast(kind, safe=not pa.types.is_floating(kind))
        if not pa.types.is_floating(kind):
            return values
        # Adding 0 makes −0 equal to 0.
        return pc.if_else(pc.is_nan(values), None, pc.add(values, pa.scalar(0.0, kind)))


def _in_one_spelling(values: pa.ChunkedArray) -> pa.ChunkedArray:
    """Texts that stand for one value, as 1 and 1.0 do, all become the shortest."""
    if not is_text(values.type):
        return values
    distinct = pc.unique(values).drop_null()
    if len(meanings(distinct).unique()) == len(distinct):
        return values
    spellings = merged(distinct.to_pylist())
    return pa.array(spellings.values(), values.type).take(pc.index_in(values, pa.array(spellings, values.type)))


@dataclass(frozen=True)
class _KeyColumn:
    """The distinct values of one key, null included, and the way to find a batch's values among them."""

    field: pa.Field
    """The column's name, and the type that it had in the fitted data."""
    values: pa.Array
    """The distinct values, in the type that `plain_type` gives."""

    def places(self, batch: pa.RecordBatch) -> Array:
        """Each row's index among the values, or a negative number."""
        name = self.field.name
        if name in batch.schema.names and joinable_type(batch.field(name).type) != joinable_type(self.field.type):
            return self._by_name(_column(batch, name), batch.field(name))
        own = _plain(batch, name, self.values.type)
        places = np.array(pc.index_in(own, self.values).fill_null(UNSEEN))
        if (is_text(own.type) or pa.types.is_floating(own.type)) and (places < 0).any():
            places[places < 0] = self._by_name(own.filter(places < 0), pa.field(name, own.type))
        return places

    def _by_name(self, values: pa.Array, field: pa.Field) -> Array:
        labels = labels_of(values, field)
        of_labels = self._known.places(labels)
        if self._known.are_values:
            # A file of text spells a missing number in many ways.
            of_labels = [
                self._null if _is_null(text) else place for text, place in zip(labels.texts, of_labels, strict=True)
            ]
        # MISSING is −1, and so picks the last entry.
        return np.array([*of_labels, self._null])[labels.places]

    @cached_property
    def _null(self) -> int:
        return int(np.argmax(self.values.is_null())) if self.values.null_count else UNSEEN

    @cached_property
    def _known(self) -> Known:
        kind = joinable_type(self.field.type)
        labels = labels_of(
            self.values.cast(kind) if isinstance(kind, pa.BaseExtensionType) else self.values, self.field
        )
        names = [*labels.names, None]
        return Known([names[place] for place in labels.places.tolist()], labels.values is not None)

    def unseen(self, batch: pa.RecordBatch) -> str | None:
        """One of the batch's values that is not among these, in words."""
        rows = np.flatnonzero(self.places(batch) < 0)[:1]
        if not len(rows) or self.field.name not in batch.schema.names:
            return None
        here = labels_of(_column(batch, self.field.name).take(rows), batch.field(self.field.name)).names
        fitted = next((name for name in self._known.names if name is not None), "null")
        return mismatch(self.field.name, here[0] if here else "null", fitted)


def _is_null(text: str) -> bool:
    return text.strip().lower() in MISSING_WORDS


@dataclass(frozen=True)
class Keys:
    """The distinct keys. A key's row number is its group's number."""

    table: pa.Table
    """One row for each group, in plain types."""
    schema: pa.Schema
    """The names that the keys have in the data, and the types that they had in the fit."""

    @staticmethod
    def of(table: pa.Table, names: Sequence[str]) -> "Keys":
        """The keys of a groups file, for a table in which they have these names."""
        columns = [_plain(table, field.name, plain_type(field.type)) for field in table.schema]
        return Keys(pa.table(columns, list(names)), pa.schema(zip(names, table.schema.types, strict=True)))

    @staticmethod
    def counted(batches: Iterable[tuple[pa.RecordBatch | pa.Table, Array]], schema: pa.Schema) -> tuple["Keys", Array]:
        """The distinct keys in sorted order, and the number of rows of each. Each batch comes with its rows' counts."""
        if nested := [field for field in schema if pa.types.is_nested(field.type)]:
            raise InputError(f"cannot group by the column {nested[0].name!r}, which holds {nested[0].type}; {_REMEDY}")
        places = [str(k) for k in range(len(schema))]
        found = list[pa.Table]()

        def summed(tables: list[pa.Table]) -> pa.Table:
            totals = pa.concat_tables(tables).group_by(places, use_threads=False).aggregate([("n", "sum")])
            return totals.select([*places, "n_sum"]).rename_columns([*places, "n"])

        with reporting("group by", ", ".join(schema.names), _REMEDY):
            for batch, counts in batches:
                columns = [_plain(batch, field.name, plain_type(field.type)) for field in schema]
                found.append(pa.table([*columns, counts], [*places, "n"]))
                if sum(map(len, found)) > 2 * len(found[0]) + 2**19:
                    found[:] = [summed(found)]
            spelt = summed(found)
            whole = summed([pa.table(list(map(_in_one_spelling, spelt.columns)), spelt.column_names)])
            whole = whole.sort_by([(place, "ascending") for place in places])
        return Keys(whole.select(places).rename_columns(schema.names).combine_chunks(), schema), whole["n"].to_numpy()

    def texts(self) -> dict[str, list[str]]:
        """The distinct values of each column of text."""
        names = [field.name for field in self.table.schema if is_text(field.type)]
        return {name: pc.unique(self.table[name]).drop_null().to_pylist() for name in names}

    def typed(self) -> list[pa.Array]:
        """The columns, back in the types that the data has."""
        columns = [column.combine_chunks() for column in self.table.columns]
        for k, kind in enumerate(self.schema.types):
            if pa.types.is_dictionary(kind):
                columns[k] = columns[k].dictionary_encode()
            elif isinstance(kind, pa.BaseExtensionType) or pa.types.is_floating(kind):
                columns[k] = columns[k].cast(kind)
        return columns

    @cached_property
    def _index(self) -> tuple[list[tuple[_KeyColumn, Array]], Array]:
        """Each column, and the codes of the distinct keys up to it; and the group of each last code."""
        steps = []
        code = np.zeros(len(self.table), np.int64)
        for field, column in zip(self.schema, self.table.columns, strict=True):
            values = pc.unique(column)
            known, code = np.unique(code * len(values) + pc.index_in(column, values).to_numpy(), return_inverse=True)
            steps.append((_KeyColumn(field, values), known))
        return steps, np.unique(code, return_index=True)[1]

    def indexed(self) -> "Keys":
        """These keys with the index of `find_fitted` built, so that each worker need not build it again."""
        _ = self._in_plain_types._index
        return self

    def find(self, batch: pa.RecordBatch) -> Array:
        """Each row's group, or −1. The batch may store the keys in other types."""
        (steps, groups) = self._index
        code = np.zeros(len(batch), np.int64)
        seen = np.ones(len(batch), bool)
        for column, known in steps:
            place = column.places(batch)
            wanted = code * len(column.values) + place
            # Where every code occurs, as in the first column, each stands at its own place.
            at = np.maximum(wanted, 0) if known[-1] == len(known) - 1 else np.searchsorted(known, wanted)
            code = np.minimum(at, len(known) - 1)
            seen &= (place >= 0) & (known[code] == wanted)
        return np.where(seen, groups[code], -1)

    def find_fitted(self, batch: pa.RecordBatch) -> Array:
        """Each row's group, for rows that `counted` saw. They are cast as they were then, so none can be missed."""
        columns = [_plain(batch, field.name, field.type) for field in self.table.schema]
        return self._in_plain_types.find(pa.record_batch(columns, schema=self.table.schema))

    @cached_property
    def _in_plain_types(self) -> "Keys":
        return Keys(self.table, self.table.schema)

    def unseen(self, batch: pa.RecordBatch) -> str | None:
        """A value of the batch that no group has, beside one that a group has, in words."""
        return next(filter(None, (column.unseen(batch) for column, _ in self._index[0])), None)


def counted_in(key_fields: pa.Schema, shard: Shard) -> tuple[pa.Table, Array]:
    """A shard's distinct keys and their numbers of rows, as `Keys.counted` takes them."""
    batches = rebatched(shard.batches(key_fields.names), _COUNTED_AT_ONCE // len(key_fields))
    keys, counts = Keys.counted(((batch, np.ones(len(batch), np.int64)) for batch in batches), key_fields)
    return keys.table, counts


def fields(schema: pa.Schema, names: Sequence[str]) -> pa.Schema:
    """These columns of the schema, without any metadata."""
    return pa.schema([(name, schema.field(name).type) for name in names])
