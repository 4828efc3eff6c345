"""A Parquet file's footer, which says where its columns lie. That of a file in a store is fetched only once."""

import re
from collections.abc import Sequence

import pyarrow as pa
import pyarrow.parquet as pq

from lqs_scale.data.storage.ranges import Range

_MAGIC = b"PAR1"
_TRAILER_BYTES = 8
"""A file ends with the footer's length in four bytes, and the magic word."""
_SHORTEST_GUESS = 2**12
_LONGEST_GUESS = 2**18
_WRITERS_THAT_COUNT_SHORT = re.compile(r"parquet-mr(?! version (1\.([3-9]|\d\d)|[2-9]))")
_PADDING_BYTES = 100
"""Early versions left a header out of a chunk's size (PARQUET-816), so Arrow reads this much beyond it."""


def read_footer(stream: pa.NativeFile) -> bytes:
    """The footer, as the content of a Parquet file that lacks its data. One request usually fetches it."""
    size = stream.size()
    guess = min(max(size // 100, _SHORTEST_GUESS), _LONGEST_GUESS, size)
    tail = stream.read_at(guess, size - guess)
    length = int.from_bytes(tail[-_TRAILER_BYTES : -len(_MAGIC)], "little") + _TRAILER_BYTES
    if not tail.endswith(_MAGIC) or length > size:
        # Arrow says what is wrong with it.
        return tail
    if length > guess:
        tail = stream.read_at(length - guess, size - length) + tail
    return _MAGIC + tail[-length:]


def column_ranges(
    metadata: pq.FileMetaData, row_groups: Sequence[int], columns: Sequence[str], size: int
) -> list[list[Range]]:
    """For each of these row groups, the bytes of these columns and of what is nested in them. `size` is the file's."""
    nested = tuple(f"{name}." for name in columns)
    paths = [metadata.schema.column(leaf).path for leaf in range(metadata.num_columns)]
    leaves = [leaf for leaf, path in enumerate(paths) if path in columns or path.startswith(nested)]
    groups = map(metadata.row_group, row_groups)
    padding = _PADDING_BYTES if _WRITERS_THAT_COUNT_SHORT.match(metadata.created_by or "") else 0
    return [[_range_of(group.column(leaf), padding, size) for leaf in leaves] for group in groups]


def _range_of(chunk: pq.ColumnChunkMetaData, padding: int, size: int) -> Range:
    start = chunk.data_page_offset
    if chunk.has_dictionary_page and 0 < chunk.dictionary_page_offset < start:
        start = chunk.dictionary_page_offset
    return Range(start, min(start + chunk.total_compressed_size + padding, size))
