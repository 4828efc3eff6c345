"""Stata, SPSS and SAS files, read whole. Declared missing values are missing, and value labels are levels."""

import io
import posixpath
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import pyarrow as pa
import pyreadstat

from lqs_scale.core.errors import InputError, first_line, option
from lqs_scale.core.options import TextFormat
from lqs_scale.data.source import Request, Source, table_source
from lqs_scale.data.storage.paths import Location, read_bytes

_READERS = {"dta": "dta", "sav": "sav", "zsav": "sav", "por": "por", "sas7bdat": "sas7bdat", "xpt": "xport"}


def read(location: Location, options: TextFormat, note: Callable[[str], None], request: Request) -> Source:
    """One file as a source."""
    stem, _, ending = location.path.rpartition(".")
    reader = _READERS[ending.lower()]
    settings = {"encoding": options.encoding} if options.encoding and reader != "por" else {}
    columns, about = _parsed(location, reader, output_format="dict", **settings)
    labels_by_format = about.value_labels | (_catalogue(location, stem) if reader == "sas7bdat" else {})
    arrays = {}
    remarks = {}
    for name, stored in columns.items():
        values = [None if value == "" or value != value else value for value in stored]
        labels = labels_by_format.get(about.variable_to_label.get(name), {})
        present = set(values) - {None} if labels else set()
        # Where only a few values have a label, as in 99 "top-coded", the column is still a quantity.
        if present and (request.is_category(name) or (present <= labels.keys() and not request.is_number(name))):
            values = list(map(_level_names(labels, present).get, values))
        elif present & labels.keys():
            remedy = f"name it in {option('categorical')} to use them"
            remarks[name] = f"column {name!r} is read by its values, not by their labels; {remedy}"
        arrays[name] = pa.array(values)
    return replace(table_source(pa.table(arrays), repr(location.text)), remarks=remarks)


def _parsed(location: Location, reader: str, **settings: Any) -> Any:
    try:
        return getattr(pyreadstat, f"read_{reader}")(io.BytesIO(read_bytes(location)), **settings)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError, OverflowError) as error:
        remedy = f"save it again, or set {option('encoding')}"
        raise InputError(f"cannot read {location.text!r} ({first_line(error)}); {remedy}") from error


def _catalogue(location: Location, stem: str) -> dict[str, dict[Any, str]]:
    """SAS keeps value labels in a file of their own, beside the data."""
    for path in (f"{stem}.sas7bcat", posixpath.join(posixpath.dirname(stem), "formats.sas7bcat")):
        if location.filesystem.get_file_info(path).is_file:
            return _parsed(Location(location.filesystem, path, path), "sas7bcat", output_format="dict")[1].value_labels
    return {}


def _level_names(labels: dict[Any, str], present: set[Any]) -> dict[Any, str]:
    """Two values with one label stay two levels."""
    uses = Counter(labels.values())
    codes = {value: f"{value:.15g}" if isinstance(value, float) else str(value) for value in present}
    for value in present & labels.keys():
        label = labels[value]
        codes[value] = label if uses[label] == 1 else f"{label} ({codes[value]})"
    return codes
