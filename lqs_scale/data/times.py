"""A column that says when each row was observed, as numbers that rise with time."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lqs_scale.core.errors import InputError
from lqs_scale.core.problem import Array
from lqs_scale.data import dates

_PART_OF_A_YEAR = r"^(?P<year>\d{4})(?:[-/: ]?[HQMWhqmw]|[-/: ])(?P<part>\d\d?)$"
"""Such as 2024Q1, 2024-W05 or 2024-01."""
_NUMBER = r"^[-+]?\d+(?:\.\d+)?$"


def times_in(values: pa.Array, column: str) -> Array:
    """Numbers as they are, dates in days, and periods by their place in the calendar. A null becomes NaN."""
    if isinstance(values.type, pa.BaseExtensionType):
        values = values.storage
    if pa.types.is_dictionary(values.type):
        values = values.dictionary_decode()
    kind = values.type
    if pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind):
        return _of_text(pc.utf8_trim_whitespace(values.cast(pa.string())), column)
    if pa.types.is_time(kind):
        return _floats(values.cast(pa.time64("ns")).cast(pa.int64()))
    if pa.types.is_temporal(kind) and not pa.types.is_interval(kind):
        return dates.days(values)
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind) or pa.types.is_null(kind):
        return _floats(values)
    raise InputError(f"column {column!r} holds {kind}, which is no time; convert it to numbers or dates")


def _of_text(text: pa.Array, column: str) -> Array:
    text = pc.if_else(pc.equal(text, ""), None, text)
    if _all_match(text, _NUMBER):
        return _floats(text)
    if _all_match(text, _PART_OF_A_YEAR):
        found = pc.extract_regex(text, _PART_OF_A_YEAR)
        return 100 * _floats(pc.struct_field(found, "year")) + _floats(pc.struct_field(found, "part"))
    return dates.days(dates.from_iso(text, column))


def _all_match(text: pa.Array, pattern: str) -> bool:
    return pc.all(pc.match_substring_regex(text, pattern), min_count=0).as_py()


def _floats(values: pa.Array) -> Array:
    return np.asarray(values.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))
