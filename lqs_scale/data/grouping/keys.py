"""The keys of groups: which there are, and to which one each row belongs. Null is a key, and NaN counts as null."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lqs_scale.core.errors import InputError
from lqs_scale.core.problem import Array
from lqs_scale.data.cells import is_text
from lqs_scale.data.formats.parquet import common_type
from lqs_scale.data.storage.paths import reporting

_REMEDY = "convert it to text or to numbers"


def plain_type(kind: pa.DataType) -> pa.DataType:
    """The type in which values of this one can be compared and sorted."""
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    kind = kind.storage_type if isinstance(kind, pa.BaseExtensionType) else kind
    return {pa.string_view(): pa.string(), pa.null(): pa.string(), pa.float16(): pa.float32()}.get(kind, kind)


def _plain(batch: pa.RecordBatch | pa.Table, name: str, kind: pa.DataType) -> pa.Array:
    if name not in batch.schema.names:
        return pa.nulls(len(batch), kind)
    with reporting("group by the column", name, _REMEDY):
        values = batch.column(name)
        values = values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values
        values = values.dictionary_decode() if pa.types.is_dictionary(values.type) else values
        values = values.cast(plain_type(values.type)).cast(kind, safe=not pa.types.is_floating(kind))
        if not pa.types.is_floating(kind):
            return values
        # Adding 0 makes −0 equal to 0.
        return pc.if_else(pc.is_nan(values), None, pc.add(values, pa.scalar(0.0, kind)))


@dataclass(frozen=True)
class Keys:
    """The distinct keys, whose places are the groups' numbers."""

    table: pa.Table
    """One row for each group, under the data's names and in plain types."""

    @staticmethod
    def counted(parts: Iterable[tuple[pa.RecordBatch | pa.Table, Array]], schema: pa.Schema) -> tuple["Keys", Array]:
        """The keys in sorted order, and the rows of each. In a part, each row stands for so many."""
        if nested := [field for field in schema if pa.types.is_nested(field.type)]:
            raise InputError(f"cannot group by the column {nested[0].name!r}, which holds {nested[0].type}; {_REMEDY}")
        places = [str(k) for k in range(len(schema))]
        found = list[pa.Table]()

        def merged() -> pa.Table:
            totals = pa.concat_tables(found).group_by(places, use_threads=False).aggregate([("n", "sum")])
            return totals.select([*places, "n_sum"]).rename_columns([*places, "n"])

        with reporting("group by", ", ".join(schema.names), _REMEDY):
            for batch, counts in parts:
                columns = [_plain(batch, field.name, plain_type(field.type)) for field in schema]
                found.append(pa.table([*columns, counts], [*places, "n"]))
                if sum(map(len, found)) > 2 * len(found[0]) + 2**19:
                    found[:] = [merged()]
            whole = merged().sort_by([(place, "ascending") for place in places])
        return Keys(whole.select(places).rename_columns(schema.names).combine_chunks()), whole["n"].to_numpy()

    def texts(self) -> dict[str, list[str]]:
        """The distinct values of each column of text."""
        names = [field.name for field in self.table.schema if is_text(field.type)]
        return {name: pc.unique(self.table[name]).drop_null().to_pylist() for name in names}

    def matching(self, schema: pa.Schema, tell: Callable[[str], None]) -> "Keys":
        """Under another table's names and types. Where the two have no type in common, keys are compared as text."""
        columns = []
        for own, field in zip(self.table.schema, schema, strict=True):
            kind = common_type(plain_type(own.type), plain_type(field.type))
            if kind is None:
                tell(f"the key {field.name!r} is {own.type} in the fit, {field.type} here; both are read as text")
                kind = pa.string()
            columns.append(_plain(self.table, own.name, kind))
        return Keys(pa.table(columns, schema.names))

    def typed(self, schema: pa.Schema) -> list[pa.Array]:
        """The columns, back in the types that the data has."""
        columns = [column.combine_chunks() for column in self.table.columns]
        for k, kind in enumerate(schema.types):
            if pa.types.is_dictionary(kind):
                columns[k] = columns[k].dictionary_encode()
            elif isinstance(kind, pa.BaseExtensionType) or pa.types.is_floating(kind):
                columns[k] = columns[k].cast(kind)
        return columns

    @cached_property
    def _index(self) -> tuple[list[tuple[pa.Array, Array]], Array]:
        """For each column its values, and the codes of the distinct keys up to it; and the group of each last code."""
        steps = []
        code = np.zeros(len(self.table), np.int64)
        for column in self.table.columns:
            values = pc.unique(column)
            known, code = np.unique(code * len(values) + pc.index_in(column, values).to_numpy(), return_inverse=True)
            steps.append((values, known))
        return steps, np.unique(code, return_index=True)[1]

    def indexed(self) -> "Keys":
        """The same, ready to `find`, so that each worker that is sent it need not get it ready."""
        _ = self._index
        return self

    def find(self, batch: pa.RecordBatch) -> Array:
        """Each row's group, or −1."""
        (steps, groups) = self._index
        code = np.zeros(len(batch), np.int64)
        seen = np.ones(len(batch), bool)
        for field, (values, known) in zip(self.table.schema, steps, strict=True):
            place = pc.index_in(_plain(batch, field.name, field.type), values).fill_null(-1).to_numpy()
            wanted = code * len(values) + place
            # Where every code occurs, as in the first column, each stands at its own place.
            at = np.maximum(wanted, 0) if known[-1] == len(known) - 1 else np.searchsorted(known, wanted)
            code = np.minimum(at, len(known) - 1)
            seen &= (place >= 0) & (known[code] == wanted)
        return np.where(seen, groups[code], -1)


def fields(schema: pa.Schema, names: Sequence[str]) -> pa.Schema:
    """These columns of the schema, without any metadata."""
    return pa.schema([(name, schema.field(name).type) for name in names])
