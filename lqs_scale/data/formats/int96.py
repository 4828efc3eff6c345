"""Timestamps in Parquet's old INT96 form, which holds both nanoseconds and the year 9999. Arrow's hold either."""

from collections.abc import Callable, Iterator

import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import fs

from lqs_scale.data.storage.paths import reporting

_MOST_MICROSECONDS = 2**63 // 1000 - 1
"""From 1970, that nanoseconds can count: the years 1677 to 2262."""


def _columns(file: pq.ParquetFile) -> list[str]:
    return [column.path for column in file.schema if column.physical_type == "INT96"]


def may_hold_nanoseconds(file: pq.ParquetFile) -> bool:
    """Whether the file has INT96 columns from a program that keeps nanoseconds.

    Spark, which writes most such files, has only microseconds.
    """
    by_spark = any(key.startswith(b"org.apache.spark") for key in file.metadata.metadata or ())
    return not by_spark and bool(_columns(file))


def fit_nanoseconds(filesystem: fs.FileSystem, paths: list[str], note: Callable[[str], None]) -> bool:
    """Whether these files can be read in nanoseconds, and lose something in microseconds."""
    far = fine = False
    for path in paths:
        with reporting("read", path), filesystem.open_input_file(path) as stream:
            files = [pq.ParquetFile(stream, coerce_int96_timestamp_unit=unit) for unit in ("us", "ns")]
            for batches in zip(*(file.iter_batches(columns=_columns(file)) for file in files), strict=True):
                for coarse, precise in zip(*(_counts(batch.to_struct_array()) for batch in batches), strict=True):
                    coarse = coarse.drop_null().to_numpy()
                    precise = precise.drop_null().to_numpy()
                    far |= bool((abs(coarse) > _MOST_MICROSECONDS).any())
                    fine |= bool((precise != coarse * 1000).any())
    if far and fine:
        note("some INT96 timestamps lie outside the years 1677 to 2262, so all are cut to whole microseconds")
    return fine and not far


def _counts(values: pa.Array) -> Iterator[pa.Array]:
    """The timestamps at any depth, as integers."""
    if pa.types.is_timestamp(values.type):
        yield values.cast(pa.int64())
    elif pa.types.is_nested(values.type):
        for child in values.flatten() if pa.types.is_struct(values.type) else [values.values]:
            yield from _counts(child)
