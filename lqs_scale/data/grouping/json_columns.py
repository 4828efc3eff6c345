"""Reading the same few fields out of many JSON texts at once, as columns."""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import json

from lqs_scale.core.problem import Array

_LEAST_BLOCK_BYTES = 2**20


class Alike(NamedTuple):
    """The texts that have the form of an example, and their fields as columns."""

    places: Array
    """The indices of the texts that have the example's form."""
    fields: Any
    """The example, with an array along those texts in place of each float."""


def read_alike(texts: pa.ChunkedArray, example: dict[str, Any]) -> Alike:
    """Parse the JSON texts that have the form of `example`.

    A text has that form if it has finite numbers for the example's floats, and equals it in its other values. An empty
    list is taken to be one of text, and keys that the example lacks are ignored. If some text cannot be parsed with the
    example's types, none counts as alike.
    """
    nothing = Alike(np.zeros(0, int), None)
    # A line break in JSON is always mere spacing.
    lines = pc.replace_substring(texts, "\n", " ") if pc.any(pc.ends_with(texts, "\n")).as_py() else texts
    lines = pc.binary_join_element_wise(lines, "", "\n").cast(pa.large_string()).combine_chunks()
    lengths = pc.binary_length(lines)
    block = max(_LEAST_BLOCK_BYTES, 2 * pc.max(lengths).as_py())
    try:
        table = json.read_json(
            pa.BufferReader(lines.buffers()[2][: pc.sum(lengths).as_py()]),
            json.ReadOptions(block_size=block),
            json.ParseOptions(pa.schema(_type_of(example)), unexpected_field_behavior="ignore"),
        )
    except pa.ArrowException:
        return nothing
    if len(table) != len(texts):
        return nothing
    found = table.to_struct_array().combine_chunks()
    places = np.flatnonzero(_is_alike(found, example))
    return Alike(places, _fields(found.take(places), example))


def _type_of(example: Any) -> pa.DataType:
    if isinstance(example, dict):
        return pa.struct({key: _type_of(value) for key, value in example.items()})
    if isinstance(example, list):
        return pa.list_(_type_of(example[0] if example else ""))
    return pa.scalar(example).type


def _is_alike(values: pa.Array, example: Any) -> Array:
    if isinstance(example, dict):
        masks = [_is_alike(pc.struct_field(values, k), value) for k, value in enumerate(example.values())]
        return np.logical_and.reduce([_mask(values.is_valid()), *masks])
    if isinstance(example, list):
        alike = _mask(pc.equal(values.value_lengths(), len(example)))
        of_that_length = values.filter(alike)
        masks = [_is_alike(pc.list_element(of_that_length, k), value) for k, value in enumerate(example)]
        alike[alike] = np.logical_and.reduce(masks)
        return alike
    return _mask(pc.is_finite(values) if isinstance(example, float) else pc.equal(values, example))


def _mask(values: pa.Array) -> Array:
    return np.array(values.fill_null(False))


def _fields(values: pa.Array, example: Any) -> Any:
    if isinstance(example, dict):
        return {key: _fields(values.field(k), value) for k, (key, value) in enumerate(example.items())}
    if isinstance(example, list):
        return [_fields(pc.list_element(values, k), value) for k, value in enumerate(example)]
    return values.to_numpy() if isinstance(example, float) else example
