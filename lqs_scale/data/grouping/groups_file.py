"""The groups file as Arrow and as Parquet. Its header is JSON in the table's metadata."""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field

import pyarrow as pa
import pyarrow.parquet as pq

from lqs_scale.core.errors import InputError
from lqs_scale.data.dates import load_pandas_types
from lqs_scale.data.storage.paths import Location, new_file, reporting
from lqs_scale.model.file import damaged, validated
from lqs_scale.model.groups import PREFIXES, Header, Outcome
from lqs_scale.model.terms import MAX_COEFFICIENTS

_METADATA = b"lqs_scale"
_NUMBER = pa.float64()
_TEXT = pa.string()
_COLUMNS = {"n": _NUMBER, "objective": _NUMBER, "status": _TEXT, "scale": _NUMBER, "outliers": _NUMBER}
_COLUMNS |= {"error": _TEXT, "warnings": _TEXT, "model_json": _TEXT}


@dataclass
class Builder:
    """Builds the groups file from runs of its rows, which may come in any order."""

    weighted: bool
    tables: dict[int, pa.Table] = field(default_factory=dict)
    terms: dict[str, tuple[int, int]] = field(default_factory=dict)
    """The first group that has each term, and the term's index there."""
    overflowed: bool = False
    """Whether the groups have more terms between them than get columns."""

    def add(self, first: int, outcomes: Sequence[Outcome]) -> None:
        """Add the rows of consecutive groups, the first of which has the number `first`."""
        kinds = _COLUMNS if self.weighted else _COLUMNS | {"n": pa.int64(), "outliers": pa.int64()}
        columns = {name: pa.array([getattr(one, name) for one in outcomes], kind) for name, kind in kinds.items()}
        first_positions: dict[str, tuple[int, int]] = {}
        for group, outcome in enumerate(outcomes, first):
            for j, term in enumerate(outcome.terms):
                first_positions.setdefault(term, (group, j))
        absent = (None,) * len(PREFIXES)
        for term, position in first_positions.items():
            if term not in self.terms and len(self.terms) == MAX_COEFFICIENTS:
                self.overflowed = True
                continue
            self.terms[term] = min(self.terms.get(term, position), position)
            for k, prefix in enumerate(PREFIXES):
                columns[prefix + term] = pa.array([one.terms.get(term, absent)[k] for one in outcomes], _NUMBER)
        self.tables[first] = pa.table(columns)

    def key_columns(self, by: Sequence[str]) -> list[str]:
        """The keys' names in the file, which must differ from those of its other columns."""
        taken = {*_COLUMNS, *(prefix + term for prefix in PREFIXES for term in self.terms)}
        names = []
        for name in by:
            while name in taken or name in names:
                name = f"key_{name}"
            names.append(name)
        return names

    def table(self, keys: Sequence[pa.Array], header: Header) -> pa.Table:
        """All the rows in the order of their groups, with these keys before them."""
        whole = pa.concat_tables([self.tables[first] for first in sorted(self.tables)], promote_options="default")
        terms = sorted(self.terms, key=self.terms.__getitem__)
        *before, warnings, model = _COLUMNS
        names = [*before, *(prefix + term for prefix in PREFIXES for term in terms), warnings, model]
        metadata = {_METADATA: json.dumps(asdict(header))}
        return pa.table([*keys, *whole.select(names).columns], [*header.key_columns, *names], metadata=metadata)


def header_of(table: pa.Table, name: str = "the table") -> Header:
    """The header of a table that is checked to be one of groups. `name` is what messages call it."""
    if _METADATA not in (table.schema.metadata or {}):
        raise InputError(
            f"{name!r} is a Parquet file, but not one of groups; give the model first and the data second, "
            "and keep a groups file as it was written"
        )
    header = validated(Header, table.schema.metadata[_METADATA], name)
    kinds = dict(zip(table.column_names, table.schema.types, strict=True))
    wanted = _COLUMNS | {
        name: _NUMBER for name in kinds if name.startswith(PREFIXES) and name not in header.key_columns
    }
    if not (
        len(table) > 0 < len(header.by) == len(header.key_columns)
        and len(kinds) == table.num_columns
        and set(header.key_columns) <= set(kinds)
        and all(kinds.get(name) in (kind, pa.int64() if kind == _NUMBER else kind) for name, kind in wanted.items())
    ):
        raise damaged(name, "its columns are not those of a groups file")
    return header


def read(location: Location) -> pa.Table:
    """A groups file, checked."""
    remedy = "it is damaged; fit and save it again"
    with reporting("read", location.text, remedy), location.filesystem.open_input_file(location.path) as stream:
        file = pq.ParquetFile(stream, page_checksum_verification=True)
        if load_pandas_types(file.schema_arrow):
            file = pq.ParquetFile(stream, page_checksum_verification=True)
        # Data that was given in the model's place may be of any size.
        table = file.read() if _METADATA in (file.schema_arrow.metadata or {}) else file.schema_arrow.empty_table()
    header_of(table, location.text)
    return table


def with_one_line_of_each_model(table: pa.Table, line: int) -> pa.Table:
    """The table with only this line of each `model_json`."""
    import pyarrow.compute as pc  # Slow to import, and most files do without it.

    try:
        lines = pc.list_element(pc.split_pattern(table["model_json"], "\n", max_splits=line + 1), line)
    except pa.ArrowInvalid as error:
        raise damaged("the groups file", "a model does not have a line for each quantile") from error
    return table.set_column(table.column_names.index("model_json"), "model_json", lines)


def write(table: pa.Table, location: Location) -> None:
    """Write a groups file, whole or not at all."""
    with new_file(location) as stream:
        stream.write(content_of(table))


def content_of(table: pa.Table) -> bytes:
    """The bytes of a groups file."""
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink, compression="zstd", row_group_size=2**14, write_page_checksum=True)
    return bytes(sink.getvalue())


def is_whole(location: Location) -> bool:
    """Whether a groups file is there, of a run that reached all its groups."""
    with suppress(OSError, InputError, pa.ArrowException), location.filesystem.open_input_file(location.path) as stream:
        header = (pq.read_schema(stream).metadata or {}).get(_METADATA)
        return header is not None and validated(Header, header, location.text).stopped is None
    return False
