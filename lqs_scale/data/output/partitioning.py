"""Splitting rows by the values of some columns, which then become the names of folders."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from lqs_scale.core.errors import InputError, option
from lqs_scale.core.problem import Array
from lqs_scale.data.chunks import is_numeric, is_text, joinable_type
from lqs_scale.data.labels import as_text

Key = tuple[str | None, ...]
"""A partition's values as its folders spell them. Null and the empty text are both None, as they are in Hive."""
_UNFIT_FOR_A_FOLDER = re.compile(r"^$|^[._]|[/\\=%\x00-\x1f]")


def check_keys(schema: pa.Schema, by: Sequence[str]) -> None:
    """Refuse columns that can name no folder."""
    for name in by:
        if _UNFIT_FOR_A_FOLDER.search(name):
            raise InputError(f"readers would skip or misread folders that are named after {name!r}; rename the column")
        kind = joinable_type(schema.field(name).type)
        if not (is_numeric(kind) or is_text(kind) or pa.types.is_date(kind) or pa.types.is_timestamp(kind)):
            raise InputError(f"cannot partition by {name!r}, which holds {kind}; convert it to text, numbers or dates")
    if len(by) == len(schema):
        raise InputError(f"{option('partition_by')} leaves no column for the files; name fewer")


def by_partition(batch: pa.RecordBatch, by: Sequence[str]) -> Iterator[tuple[Key, Array]]:
    """Each partition that has any of these rows, with the places of those in their order."""
    spelt = [_spelt(batch.column(name), name) for name in by]
    numbers = np.zeros(len(batch), np.int64)
    for texts, places in spelt:
        if len(texts) > 1:
            numbers = np.unique(numbers * len(texts) + places, return_inverse=True)[1]
    order = np.argsort(numbers, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1) if len(batch) else ():
        yield tuple(texts[places[rows[0]]] for texts, places in spelt), rows


def _spelt(values: pa.Array, name: str) -> tuple[list[str | None], Array]:
    """A column's distinct texts, and each row's place among them."""
    values = values.cast(joinable_type(values.type))
    if pa.types.is_timestamp(values.type):
        # Readers take a moment without a zone for UTC.
        values = values.cast(pa.timestamp(values.type.unit))
    encoded = values.dictionary_encode(null_encoding="encode")
    texts = [text or None for text in as_text(encoded.dictionary, name).to_pylist()]
    if pa.types.is_timestamp(values.type):
        texts = [text.rstrip("0").rstrip(".") if text and "." in text else text for text in texts]
    numbers = {text: number for number, text in enumerate(dict.fromkeys(texts))}
    return list(numbers), np.array([numbers[text] for text in texts], np.int64)[encoded.indices.to_numpy()]
