"""Files with one JSON object on each line, or one array of objects. They are read whole."""

import gzip
import json
import zlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from lqs_scale.core.errors import InputError, first_line, option
from lqs_scale.core.options import TextFormat
from lqs_scale.data.formats.frames import frame_source
from lqs_scale.data.source import ColumnHints, Source, table_source
from lqs_scale.data.storage.paths import Location, reporting
from lqs_scale.data.text.numbers import Profile, infer_converters
from lqs_scale.data.text.table import annotated

_GZIP = b"\x1f\x8b"
_MOST_BLOCK_BYTES = 2**30
_LARGEST_EXACT_FLOAT = 2.0**53
_ONE_OBJECT_A_ROW = "give one JSON object for each row, with a key for each column, as pandas's orient='records' does"


def read(location: Location, options: TextFormat, note: Callable[[str], None], request: ColumnHints) -> Source:
    """One file as a source. A key that an object lacks is missing there."""
    name = repr(location.text)
    text = _text(location, options.encoding)
    table = _by_arrow(text)
    source = frame_source(_by_python(text, name)) if table is None else table_source(table, name)
    if source.rows == 1 and all(map(pa.types.is_nested, source.schema.types)):
        raise InputError(f"{name} is one object that holds whole columns; {_ONE_OBJECT_A_ROW}")
    return _with_dates(replace(source, name=name), options, request)


def _text(location: Location, encoding: str | None) -> str:
    with reporting("read", location.text, "check the path"), location.filesystem.open_input_file(location.path) as file:
        content = file.read()
    try:
        content = gzip.decompress(content) if content.startswith(_GZIP) else content
        return str(content.decode(encoding or json.detect_encoding(content)).removeprefix("\ufeff"))
    except (UnicodeError, LookupError) as error:
        raise InputError(f"cannot read {location.text!r} ({first_line(error)}); give {option('encoding')}") from error
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{location.text!r} is damaged ({first_line(error)}); write it again") from error


def _by_arrow(text: str) -> pa.Table | None:
    """The table by Arrow's quick reader, unless a key changes its type, a number loses digits or the text is faulty."""
    with suppress(pa.ArrowException, UnicodeError):
        content = text.encode()
        blocks = pyarrow.json.ReadOptions(block_size=min(len(content) + 1, _MOST_BLOCK_BYTES))
        table = pyarrow.json.read_json(pa.BufferReader(content), blocks)
        if any(pa.types.is_timestamp(kind) for kind in table.schema.types):
            # Arrow would take some texts for timestamps, and drop their zones.
            kinds = [
                field.with_type(pa.string()) if pa.types.is_timestamp(field.type) else field for field in table.schema
            ]
            as_text = pyarrow.json.ParseOptions(explicit_schema=pa.schema(kinds))
            table = pyarrow.json.read_json(pa.BufferReader(content), blocks, as_text)
        floats = [column for column in table.columns if pa.types.is_floating(column.type)]
        if not any(pc.any(pc.greater(pc.abs(column), _LARGEST_EXACT_FLOAT)).as_py() for column in floats):
            return table
    return None


def _by_python(text: str, name: str) -> dict[str, list[Any]]:
    if text.lstrip().startswith("["):
        rows = _parsed(text, 0, name)
    else:
        rows = [_parsed(line, before, name) for before, line in enumerate(text.split("\n")) if line.strip()]
    if not (rows and all(isinstance(row, dict) for row in rows) and any(rows)):
        raise InputError(f"{name} is no table; {_ONE_OBJECT_A_ROW}")
    keys = dict.fromkeys(key for row in rows for key in row)
    return {key: [row.get(key) for row in rows] for key in keys}


def _parsed(text: str, lines_before: int, name: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        line = lines_before + getattr(error, "lineno", 1)
        cause = getattr(error, "msg", first_line(error))
        raise InputError(f"line {line} of {name} is not JSON ({cause}); mend or delete that line") from error


def _with_dates(source: Source, options: TextFormat, request: ColumnHints) -> Source:
    """JSON has no type for dates, so text is read as dates by the rules of CSV."""
    batches = [batch for shard in source.shards for batch in shard.batches(source.schema.names)]
    table = pa.Table.from_batches(batches, source.schema)
    names = [field.name for field in table.schema if pa.types.is_string(field.type) and request.may_be_date(field.name)]
    cells = {name: table[name].combine_chunks().fill_null("") for name in names if name not in source.mixed_columns}
    profiles = {name: Profile.of(raw, name, request, options.date_format) for name, raw in cells.items()}
    converters = infer_converters(profiles, request, options, semicolons=False)
    dated = {name: converter for name, converter in converters.items() if converter.date_format}
    if not dated:
        return source
    columns = {name: dated[name].values(cells[name]) if name in dated else table[name] for name in table.column_names}
    found = annotated(table_source(pa.table(columns), source.name), dated)
    return replace(found, column_errors=source.column_errors, mixed_columns=source.mixed_columns)
