"""A column's values as levels, keys and clusters. `model.naming` says which values are one."""

import json
from contextlib import suppress
from unicodedata import normalize
from uuid import UUID

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lqs_scale.core.problem import Array
from lqs_scale.data.dates import PERIOD, TICKS_PER_SECOND
from lqs_scale.data.storage.paths import reporting
from lqs_scale.model import naming
from lqs_scale.model.naming import MISSING, Labels

_TEXTS_HASHED_AT_ONCE = 10_000
"""Hashing takes several words for each byte, and so many texts' words stay in cache."""
_BYTES_OF_A_UUID = 16
_TEXT_TYPES = (pa.types.is_string, pa.types.is_large_string, pa.types.is_string_view, pa.types.is_null)
_BYTES_TYPES = (pa.types.is_binary, pa.types.is_large_binary, pa.types.is_fixed_size_binary, pa.types.is_binary_view)


def holds_text(kind: pa.DataType) -> bool:
    """Whether the values are text, as opposed to typed ones. A category is judged by its values."""
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    kind = kind.storage_type if isinstance(kind, pa.BaseExtensionType) else kind
    return any(is_kind(kind) for is_kind in (*_TEXT_TYPES, *_BYTES_TYPES))


def as_text(values: pa.Array, column: str) -> pa.Array:
    """The values as Arrow prints them, with null for NaN and infinity."""
    with reporting("use as a category the column", column, "convert it to text"):
        values = values.dictionary_decode() if pa.types.is_dictionary(values.type) else values
        if pa.types.is_floating(values.type):
            values = pc.if_else(pc.is_finite(values), values, None)
        return _bytes_as_text(values) if _holds_bytes(values.type) else values.cast(pa.string())


def _holds_bytes(kind: pa.DataType) -> bool:
    kind = kind.storage_type if isinstance(kind, pa.BaseExtensionType) else kind
    return any(is_kind(kind) for is_kind in _BYTES_TYPES)


def _bytes_as_text(values: pa.Array) -> pa.Array:
    """UUIDs in their usual form. Other bytes are text if they are UTF-8; else a UUID if there are 16; else in hex."""
    are_uuids = getattr(values.type, "extension_name", None) == "arrow.uuid"
    values = values.storage if isinstance(values.type, pa.BaseExtensionType) else values
    if not are_uuids:
        with suppress(pa.ArrowInvalid):
            return values.cast(pa.string())

    def name(value: bytes) -> str:
        if not are_uuids:
            with suppress(UnicodeDecodeError):
                return value.decode()
        return str(UUID(bytes=value)) if len(value) == _BYTES_OF_A_UUID else f"0x{value.hex()}"

    encoded = values.cast(pa.binary()).dictionary_encode()
    return pa.array(map(name, encoded.dictionary.to_pylist()), pa.string()).take(encoded.indices)


def labels_of(values: pa.Array, field: pa.Field) -> Labels:
    """The distinct values of a column, and each row's place among them."""
    texts, places = _distinct(values, field)
    printed = texts.to_pylist()
    return Labels(printed, places, None if holds_text(field.type) else _value_names(printed, field))


def hashes_of(values: pa.Array, field: pa.Field, composes: bool = True) -> Array:
    """64 bits for each row's value, the same in every process and every storage type; and 0 where it is missing.

    With `composes`, an accent is the same whether it is part of its letter or a mark of its own.
    """
    if pa.types.is_float64(values.type) and _are_whole(values):
        # Naming each value in Python would take far longer.
        values = values.cast(pa.int64())
        field = field.with_type(pa.int64())
    texts, places = _distinct(values, field)
    if holds_text(field.type):
        texts = meanings(_composed(texts) if composes else texts)
    elif not pa.types.is_integer(field.type) or period_frequency(field):
        texts = meanings(pa.array(_value_names(texts.to_pylist(), field), pa.string()))
    hashes = [
        _hashes(texts.slice(first, _TEXTS_HASHED_AT_ONCE)) for first in range(0, len(texts), _TEXTS_HASHED_AT_ONCE)
    ]
    # MISSING is −1, and so picks the last entry.
    return np.concatenate([*hashes, np.zeros(1, np.uint64)])[places]


def numbered(keys: Array) -> tuple[Array, Array]:
    """The distinct keys in rising order, and each one's place among them. Unlike `np.unique`, it sorts only those."""
    encoded = pa.array(keys).dictionary_encode()
    distinct = encoded.dictionary.to_numpy()
    order = np.argsort(distinct)
    ranks = np.empty(len(order), np.int32)
    ranks[order] = np.arange(len(order))
    return distinct[order], ranks[encoded.indices.to_numpy()]


def meanings(texts: pa.Array) -> pa.Array:
    """`naming.meaning` of each text."""
    may_change = pc.match_substring_regex(texts, naming.MAY_BE_RESPELT).fill_null(False)
    changed = [naming.meaning(text) for text in texts.filter(may_change).to_pylist()]
    return pc.replace_with_mask(texts, may_change, pa.array(changed, texts.type)) if changed else texts


def texts_if_any_are_alike(values: pa.Array, field: pa.Field) -> list[str]:
    """The distinct texts of a column; or none, if a quick look shows that no two are one word typed in two ways."""
    if not holds_text(field.type):
        return []
    texts = _composed(_distinct(values, field)[0])
    if pc.all(pc.string_is_ascii(texts)).as_py():
        bare = pc.ascii_rtrim(pc.ascii_lower(pc.replace_substring_regex(texts, r"[\s\x0b\x1c-\x1f]+", "")), ".")
        if pc.count_distinct(bare).as_py() == len(texts):
            return []
    return sorted(set(texts.to_pylist()))


def _composed(texts: pa.Array) -> pa.Array:
    """The texts in Unicode's form NFC."""
    may_change = pc.invert(pc.string_is_ascii(texts)).fill_null(False)
    changed = [normalize("NFC", text) for text in texts.filter(may_change).to_pylist()]
    return pc.replace_with_mask(texts, may_change, pa.array(changed, texts.type)) if changed else texts


def _distinct(values: pa.Array, field: pa.Field) -> tuple[pa.Array, Array]:
    # Integers are printed once for each value, not for each row.
    encoded = (values if pa.types.is_integer(values.type) else as_text(values, field.name)).dictionary_encode()
    return encoded.dictionary.cast(pa.string()), encoded.indices.fill_null(MISSING).to_numpy()


def _value_names(printed: list[str], field: pa.Field) -> list[str]:
    kind = field.type.value_type if pa.types.is_dictionary(field.type) else field.type
    if pa.types.is_duration(kind):
        nanoseconds = TICKS_PER_SECOND["ns"] // TICKS_PER_SECOND[kind.unit]
        return [naming.duration_name(int(count) * nanoseconds) for count in printed]
    if frequency := period_frequency(field):
        import pandas as pd  # Slow to import, and only its own type needs it.

        periods = pd.PeriodIndex.from_ordinals(list(map(int, printed)), freq=frequency)
        printed = list(map(str, periods))
    return list(map(naming.value_name, printed))


def period_frequency(field: pa.Field) -> str | None:
    """In a process that has not loaded pandas's types, a period is an integer whose field says what it is."""
    if getattr(field.type, "extension_name", None) == PERIOD:
        return field.type.freq
    metadata = field.metadata or {}
    if metadata.get(b"ARROW:extension:name") == PERIOD.encode():
        return json.loads(metadata[b"ARROW:extension:metadata"])["freq"]
    return None


def _are_whole(values: pa.Array) -> bool:
    return pc.all(pc.and_(pc.equal(pc.floor(values), values), pc.less(pc.abs(values), 2.0**53))).as_py()


def _hashes(text: pa.Array) -> Array:
    text = text.cast(pa.large_string())
    ends = np.frombuffer(text.buffers()[1], np.int64, len(text) + 1, 8 * text.offset)
    data = np.frombuffer(text.buffers()[2] or b"", np.uint8)[ends[0] : ends[-1]]
    ends = ends - ends[0]
    places = np.arange(len(data)) - ends[:-1].repeat(np.diff(ends))
    # Each byte is scrambled together with its place in the text, and a text's bytes are added up.
    totals = np.append(np.uint64(0), np.cumsum(_scrambled((256 * places + data + 1).astype(np.uint64))))
    return _scrambled(np.diff(totals[ends])) | np.uint64(1 << 63)


def _scrambled(z: Array) -> Array:
    """SplitMix64's mixing function."""
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))
