"""Iceberg tables, whose files pyiceberg plans.

Plain Parquet files are read as any others are, on a cluster too. Where rows were deleted from files or columns were
renamed, pyiceberg reads the rows itself, as a stream.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import reduce
from typing import Any

import pyarrow as pa

from lqs_scale.core.errors import InputError, first_line, listing, option
from lqs_scale.data.chunks import is_text
from lqs_scale.data.formats.parquet import Reading, TableLog, parquet_source
from lqs_scale.data.formats.table_formats import EXPORT, ICEBERG, iceberg_metadata, tables_around
from lqs_scale.data.source import Source
from lqs_scale.data.storage import remote
from lqs_scale.data.storage.paths import Location, file_infos, locate, read_bytes

_BY_ITS_CATALOG = "name its current metadata file, or in Python give the table that its catalog loads"
_VERSION = re.compile(r"v?(\d+)")
_SETTINGS_OF_A_STORE = ("s3.", "gcs.", "adls.", "client.")
_OUR_SETTINGS = ("s3.region", "s3.endpoint")
_PREDICATES = {"less": "LessThan", "less_equal": "LessThanOrEqual"}
_PREDICATES |= {"greater": "GreaterThan", "greater_equal": "GreaterThanOrEqual"}


def is_a_table(location: Location) -> bool:
    """Whether the path names the folder of an Iceberg table, or one of its metadata files."""
    if location.path.endswith(".metadata.json"):
        return True
    has_metadata = bool(iceberg_metadata(location.filesystem, location.path))
    return has_metadata and tables_around(location.filesystem, location.path, []).get(location.path) == ICEBERG


def opened(location: Location, note: Callable[[str], None]) -> Any:
    """The table of pyiceberg that the path names."""
    try:
        from pyiceberg.table import StaticTable
    except ImportError as error:
        remedy = "to read it, pip install 'lqs-scale[iceberg]'"
        raise InputError(f"{location.text!r} is an Iceberg table; {remedy}") from error
    path = location.path if location.path.endswith(".metadata.json") else _current_metadata(location, note)
    if location.is_local:
        uri = path
        settings = {}
    elif location.filesystem.type_name == "s3" and not location.has_settings:
        uri = f"s3://{path}"
        settings = dict(zip(_OUR_SETTINGS, (location.filesystem.region, remote.endpoint()), strict=True))
    else:
        raise InputError(
            f"{location.text!r} is an Iceberg table, whose path is read only on a disk or as a plain s3:// URI; "
            "in Python give the table that its catalog loads"
        )
    with _reporting(repr(location.text)):
        return StaticTable.from_metadata(uri, {name: value for name, value in settings.items() if value})


def _current_metadata(location: Location, note: Callable[[str], None]) -> str:
    """Only a catalog knows which is current. Without one, a hint in the folder decides, or else the highest number."""
    files = iceberg_metadata(location.filesystem, location.path)
    matches = {info.path: _VERSION.match(info.base_name) for info in files}
    numbered = {path: int(found[1]) for path, found in matches.items() if found}
    hint = location.child("metadata/version-hint.text")
    has_hint = location.filesystem.get_file_info(hint.path).is_file
    hinted = _VERSION.match(read_bytes(hint, 1000).decode(errors="replace").strip()) if has_hint else None
    wanted = int(hinted[1]) if hinted else max(numbered.values(), default=None)
    candidates = [path for path, number in numbered.items() if number == wanted]
    if len(candidates) != 1:
        raise InputError(f"cannot tell the current version of the Iceberg table {location.text!r}; {_BY_ITS_CATALOG}")
    if not hinted:
        note(f"took {candidates[0]!r} for the Iceberg table's current version; to be sure, {_BY_ITS_CATALOG}")
    return candidates[0]


@contextmanager
def _reporting(name: str) -> Iterator[None]:
    """The exceptions of pyiceberg have no common base."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"cannot read the Iceberg table {name} ({first_line(error)}); {EXPORT}") from error


@dataclass(frozen=True)
class Scan:
    """One snapshot of a table, without the files that the filter rules out."""

    table: Any
    scan: Any
    reading: Reading
    origin: str
    snapshot: int

    @property
    def name(self) -> str:
        """What messages call the table."""
        return repr(self.origin)

    @staticmethod
    def of(table: Any, reading: Reading, snapshot: int | None) -> "Scan":
        """`snapshot` is an id, or None for the current one."""
        origin = table.location()
        known = [one.snapshot_id for one in reversed(table.snapshots())]
        if not known or (snapshot is None and table.current_snapshot() is None):
            raise InputError(f"the Iceberg table {origin!r} has no rows; give one that has")
        if snapshot not in (None, *known):
            raise InputError(
                f"the Iceberg table {origin!r} has no snapshot {snapshot}; "
                f"choose {option('table_version')} from {listing(known, 5)}"
            )
        with _reporting(repr(origin)):
            scan = table.scan(snapshot_id=snapshot)
            if reading.row_filter:
                schema = scan.projection()
                condition = reading.row_filter.bound(schema.as_arrow(), {}, _possibly_marked(table, schema))
                # pyiceberg looks a filter's names up in the current schema, whatever the snapshot.
                if all(schema.find_field(name) in table.schema().fields for name in condition.columns):
                    scan = scan.filter(_predicate(condition, schema))
            return Scan(table, scan, reading, origin, scan.snapshot().snapshot_id)

    def as_files(self) -> Source | None:
        """The source of the Parquet files, unless only pyiceberg can read them rightly."""
        with _reporting(self.name):
            tasks = list(self.scan.plan_files())
            schema = self.scan.projection()
        if not tasks and self.reading.row_filter:
            raise self.reading.row_filter.nothing_matches(self.name)
        if formats := {task.file.file_format.name for task in tasks} - {"PARQUET", "ORC"}:
            raise InputError(f"the Iceberg table {self.name} has files in {listing(formats)}; {EXPORT}")
        are_plain = all(task.file.file_format.name == "PARQUET" and not task.delete_files for task in tasks)
        own_settings = [name for name in self.table.io.properties if name.startswith(_SETTINGS_OF_A_STORE)]
        is_ours = self.table.name()[0] == "static-table" or not own_settings
        if not (tasks and are_plain and is_ours and self._names_tell_the_columns(schema)):
            return None
        uris = sorted(re.sub("^s3[an]:", "s3:", re.sub("^file:/+", "/", task.file.file_path)) for task in tasks)
        location = locate(uris[0])
        prefix = uris[0].removesuffix(location.path)
        if not all(uri.startswith(prefix) for uri in uris):
            return None
        files = file_infos(location, [uri.removeprefix(prefix) for uri in uris])
        if lost := [info.path for info in files if not info.is_file]:
            raise InputError(f"the Iceberg table {self.name} lacks its file {lost[0]!r}; restore it")
        nulls = {field.name: pa.scalar(None, field.type) for field in schema.as_arrow()}
        return parquet_source(location, "", files, self.reading, TableLog({info.path: nulls for info in files}, {}))

    def as_a_stream(self) -> pa.RecordBatchReader:
        """The rows, as pyiceberg reads them."""
        with _reporting(self.name):
            return self.scan.to_arrow_batch_reader()

    def _names_tell_the_columns(self, schema: Any) -> bool:
        """Iceberg goes by ids. Names do as well if columns were only ever added, and a lacking one means null."""
        from pyiceberg.schema import index_by_name

        ids = index_by_name(schema).items()
        were_only_added = all(index_by_name(other).items() <= ids for other in self.table.schemas().values())
        has_defaults = any(field.initial_default is not None for field in schema.fields)
        return were_only_added and not has_defaults and self.table.name_mapping() is None


def _possibly_marked(table: Any, schema: Any) -> dict[str, tuple[str, ...]]:
    """Text may turn out to be numbers with marks, whose statistics mislead. A partition's key is taken as text."""
    keys = {table.schema().find_column_name(field.source_id) for field in table.spec().fields}
    return {field.name: () for field in schema.as_arrow() if is_text(field.type) and field.name not in keys}


def _predicate(condition: Any, schema: Any) -> Any:
    """A predicate of pyiceberg that holds of at least the rows of which the condition does."""
    from pyiceberg import expressions

    from lqs_scale.data.filtering.conditions import Among, Joined, Ordered

    if isinstance(condition, Joined):
        join = expressions.And if condition.needs_all else expressions.Or
        start = expressions.AlwaysTrue() if condition.needs_all else expressions.AlwaysFalse()
        return reduce(join, (_predicate(part, schema) for part in condition.parts), start)
    if isinstance(condition, Ordered):
        make: Any = getattr(expressions, _PREDICATES[condition.operator])
        values = pa.array([condition.limit])
    elif isinstance(condition, Among) and not condition.negated:
        make = expressions.In
        values = condition.values
    else:
        return expressions.AlwaysTrue()
    name = condition.operand.name
    kind = schema.as_arrow().field(name).type
    # pyiceberg takes only literals that are values of the column's own type.
    with suppress(ValueError, TypeError, NotImplementedError):
        stored = values.cast(kind)
        if is_text(kind) == is_text(values.type) and stored.cast(values.type).equals(values):
            literals = stored.to_pylist()
            predicate = make(name, literals[0] if isinstance(condition, Ordered) else literals)
            predicate.bind(schema)
            return predicate
    return expressions.AlwaysTrue()
