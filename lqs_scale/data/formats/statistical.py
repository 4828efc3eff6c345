"""Stata, SPSS and SAS files, read whole. Declared missing values are missing, and value labels are levels."""

import codecs
import io
import posixpath
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyreadstat

from lqs_scale.core.errors import InputError, first_line, option
from lqs_scale.core.options import TextFormat
from lqs_scale.core.problem import Array
from lqs_scale.data.formats.display_formats import TimeFormat, time_format_of
from lqs_scale.data.source import ColumnHints, Source, table_source
from lqs_scale.data.storage.paths import Location, read_bytes
from lqs_scale.model.naming import is_number

_READERS = {"dta": "dta", "sav": "sav", "zsav": "sav", "por": "por", "sas7bdat": "sas7bdat", "xpt": "xport"}
_FAILURES = (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError, OverflowError)

_EVERY_BYTE = "ISO-8859-1"
"""The library takes only iconv's names of encodings. Under this one it passes any byte on, for Python to decode."""


class _Column(NamedTuple):
    values: pa.Array
    note: str | None = None


class _Parsed(NamedTuple):
    """A file's columns as they are stored, and what it says of them."""

    columns: dict[str, list[Any]]
    metadata: Any
    decode: Callable[[Any], Any] = lambda value: value
    """Turns a name, a label or a cell into its true text. It leaves other values as they are."""


def read(location: Location, options: TextFormat, note: Callable[[str], None], request: ColumnHints) -> Source:
    """One file as a source."""
    stem, _, ending = location.path.rpartition(".")
    reader = _READERS[ending.lower()]
    columns, metadata, decode = parsed = _parse(location, reader, options.encoding, note)
    label_sets = _label_sets(parsed) | (_catalogue(location, stem, options, note) if reader == "sas7bdat" else {})
    found = {}
    for stored_name, stored in columns.items():
        name = decode(stored_name)
        values = [None if value == "" or value != value else decode(value) for value in stored]
        time_format = time_format_of(metadata.original_variable_types.get(stored_name), reader)
        if time_format and metadata.readstat_variable_types[stored_name] != "string":
            found[name] = _times(name, np.array(values, float), time_format, request)
        else:
            labels = label_sets.get(metadata.variable_to_label.get(stored_name), {})
            found[name] = _labelled(name, values, labels, request)
    table = pa.table({name: column.values for name, column in found.items()})
    column_notes = {name: column.note for name, column in found.items() if column.note}
    return replace(table_source(table, repr(location.text)), column_notes=column_notes)


def _times(name: str, values: Array, time_format: TimeFormat, request: ColumnHints) -> _Column:
    as_stored = pa.array(values, from_pandas=True)
    if request.is_code(name) or (request.is_number(name) and not request.may_be_date(name)):
        note = f"column {name!r} is formatted as a {time_format.kind}, but is read as the stored numbers"
        return _Column(as_stored, note)
    seconds = time_format.seconds_of(values)
    impossible = values[np.isinf(seconds)]
    if len(impossible) and request.is_passthrough(name):
        return _Column(as_stored)
    notes = []
    if time_format.period:
        notes.append(f"each {time_format.period} in column {name!r} is read as its first day, so a slope is per day")
    if len(impossible):
        some = f"{len(impossible)} values of column {name!r}, such as {impossible[0]:.15g},"
        notes.append(f"{some} are no {time_format.kind}, and count as missing")
    return _Column(time_format.array(seconds), "; ".join(notes))


def _labelled(name: str, values: list[Any], labels: dict[Any, str], request: ColumnHints) -> _Column:
    present = set(values) - {None} if labels else set()
    # Labels that are numerals, as years may be, could themselves be the numbers that a model knows.
    if request.is_code(name) and not all(is_number(labels[value]) for value in present & labels.keys()):
        return _Column(pa.array(values))
    # Where only a few values have a label, as in 99 "top-coded", the column is still a quantity.
    if present and (request.is_category(name) or (present <= labels.keys() and not request.is_number(name))):
        return _Column(pa.array(list(map(_level_names(labels, present).get, values))))
    note = f"column {name!r} is read by its values, not by their labels; name it in {option('categorical')} to use them"
    return _Column(pa.array(values), note if present & labels.keys() else None)


def _parse(location: Location, reader: str, encoding: str | None, note: Callable[[str], None]) -> _Parsed:
    content = read_bytes(location)
    settings = {"output_format": "dict"} | ({} if reader == "sas7bcat" else {"disable_datetime_conversion": True})
    parse = partial(getattr(pyreadstat, f"read_{reader}"), **settings)
    remedy = f"save it again, or set {option('encoding')}"
    try:
        if reader == "por":
            return _Parsed(*parse(io.BytesIO(content)))
        if encoding and not _is_python_codec(encoding):
            return _Parsed(*parse(io.BytesIO(content), encoding=encoding))
        if not encoding:
            with suppress(*_FAILURES):
                return _Parsed(*parse(io.BytesIO(content)))
        columns, metadata = parse(io.BytesIO(content), encoding=_EVERY_BYTE)
    except _FAILURES as error:
        raise InputError(f"cannot read {location.text!r} ({first_line(error)}); {remedy}") from error
    if not encoding:
        note(
            f"the character set of {location.text!r} is unknown or not the one that it names, so its text is read as "
            f"UTF-8 or else cp1252; if names or levels look wrong, set {option('encoding')}"
        )
    return _Parsed(columns, metadata, partial(_decoded, encoding, location.text))


def _is_python_codec(encoding: str) -> bool:
    with suppress(LookupError):
        "".encode(encoding)
        return True
    return False


def _decoded(encoding: str | None, file: str, value: Any) -> Any:
    if not isinstance(value, str):
        return value
    raw = value.encode(_EVERY_BYTE)
    try:
        # A cell of fixed width may end in the middle of a letter.
        return codecs.getincrementaldecoder(encoding or "utf-8")().decode(raw, final=encoding is None)
    except UnicodeError as error:
        if encoding:
            raise InputError(
                f"cannot read {file!r} as {encoding!r} ({first_line(error)}); set {option('encoding')}"
            ) from error
        return raw.decode("cp1252", "backslashreplace")


def _label_sets(parsed: _Parsed) -> dict[str, dict[Any, str]]:
    decode = parsed.decode
    return {
        name: {decode(value): decode(label) for value, label in labels.items()}
        for name, labels in parsed.metadata.value_labels.items()
    }


def _catalogue(
    location: Location, stem: str, options: TextFormat, note: Callable[[str], None]
) -> dict[str, dict[Any, str]]:
    """The value labels of a SAS file, which lie in a catalogue file beside the data."""
    for path in (f"{stem}.sas7bcat", posixpath.join(posixpath.dirname(stem), "formats.sas7bcat")):
        if location.filesystem.get_file_info(path).is_file:
            return _label_sets(_parse(Location(location.filesystem, path, path), "sas7bcat", options.encoding, note))
    return {}


def _level_names(labels: dict[Any, str], present: set[Any]) -> dict[Any, str]:
    """The level name of each value that is present. Two values with one label stay two levels."""
    uses = Counter(labels.values())
    codes = {value: f"{value:.15g}" if isinstance(value, float) else str(value) for value in present}
    for value in present & labels.keys():
        label = labels[value]
        codes[value] = label if uses[label] == 1 else f"{label} ({codes[value]})"
    return codes
