"""Tables that are computed as they are read: lazy frames, queries, datasets and readers of batches.

A fit makes several passes, and such a table may be costly to make again, come in another order, or come only once. So
it is read once. If it is large, it goes into a temporary Parquet file.
"""

import os
import secrets
import sys
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from lqs_scale.core.errors import InputError, first_line
from lqs_scale.data.formats.frames import is_instance
from lqs_scale.data.formats.wide_integers import narrowed
from lqs_scale.data.source import BATCH_ROWS, in_runs_of_bytes
from lqs_scale.data.storage import leases
from lqs_scale.data.storage.paths import reporting

HELD_BYTES = 2**27
"""A stream up to this size stays in memory."""
_GROUP_BYTES = 2**25
_NO_ROOM = "set TMPDIR to a folder with room for the table, or select fewer columns"


class Spool:
    """A private temporary file. It goes with the last reference to this, or with the process, however that ends."""

    def __init__(self) -> None:
        folder = Path(tempfile.gettempdir(), f"lqs-scale-rows-{secrets.token_hex(12)}")
        with suppress(OSError):
            leases.hold(folder)
        with reporting("make a folder in", str(folder.parent), _NO_ROOM):
            folder.mkdir(0o700, exist_ok=True)
        weakref.finalize(self, leases.remove, folder)
        self.path = str(folder / "rows.parquet")


def is_lazy(data: Any) -> bool:
    """Whether its rows may not be in memory."""
    is_held = isinstance(data, pa.Table | pa.RecordBatch)
    if is_held or is_instance(data, "pandas", "DataFrame", "Series") or is_instance(data, "polars", "DataFrame"):
        return False
    is_a_plan = is_instance(data, "polars", "LazyFrame") or is_instance(data, "pyarrow.dataset", "Dataset", "Scanner")
    return is_a_plan or hasattr(data, "__arrow_c_stream__")


def files_behind(data: Any) -> list[str]:
    """The files that it reads, as far as it tells. A query does not."""
    return list(data.files) if is_instance(data, "pyarrow.dataset", "FileSystemDataset") else []


def drained(data: Any) -> pa.Table | Spool:
    """All its rows: as a table if they are few, and else in a file."""
    if is_instance(data, "polars", "LazyFrame"):
        return _of_a_lazy_frame(data)
    schema, batches = _opened(data)
    held = []
    size = 0
    for batch in batches:
        held.append(batch)
        size += batch.nbytes
        if size > HELD_BYTES:
            return _spooled(schema, chain(_emptied(held), batches))
    return pa.Table.from_batches(held, schema)


def _opened(data: Any) -> tuple[pa.Schema, Iterator[pa.RecordBatch]]:
    def batches() -> Iterator[pa.RecordBatch]:
        try:
            yield from reader
        except Exception as error:
            raise _unreadable(error) from error

    try:
        reader = _reader_of(data)
    except Exception as error:
        raise _unreadable(error) from error
    return reader.schema, batches()


def _unreadable(error: Exception) -> InputError:
    """Any library may stand behind a stream, with exceptions of its own."""
    return InputError(f"cannot read the data ({first_line(error)}); check its query, and read a stream only once")


def _reader_of(data: Any) -> pa.RecordBatchReader:
    if is_instance(data, "pyarrow.dataset", "Dataset"):
        # By default a scan reads gigabytes ahead.
        datasets = sys.modules["pyarrow.dataset"]
        is_parquet = isinstance(getattr(data, "format", None), datasets.ParquetFileFormat)
        paged = datasets.ParquetFragmentScanOptions(pre_buffer=False, use_buffered_stream=True) if is_parquet else None
        ahead = {"batch_readahead": 1, "fragment_readahead": 1, "use_threads": False}
        data = data.scanner(batch_size=BATCH_ROWS, fragment_scan_options=paged, **ahead)
    return (
        data.to_reader() if is_instance(data, "pyarrow.dataset", "Scanner") else pa.RecordBatchReader.from_stream(data)
    )


def _emptied(batches: list[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    while batches:
        yield batches.pop(0)


def _spooled(schema: pa.Schema, batches: Iterator[pa.RecordBatch]) -> Spool:
    spool = Spool()
    settings = {"compression": "none", "use_dictionary": False, "write_statistics": False}
    with reporting("write", spool.path, _NO_ROOM), pq.ParquetWriter(spool.path, schema, **settings) as writer:
        for group in in_runs_of_bytes(batches, schema, _GROUP_BYTES):
            writer.write_table(group)
    return spool


def _of_a_lazy_frame(frame: Any) -> pa.Table | Spool:
    """The engine of polars keeps to bounded memory only if it writes the file itself."""
    polars = sys.modules["polars"]
    spool = Spool()
    try:
        with reporting("run the query into", spool.path, f"check its files, and {_NO_ROOM}"):
            narrowed(frame).sink_parquet(spool.path, compression="uncompressed", statistics=False)
    except polars.exceptions.PolarsError as error:
        raise _unreadable(error) from error
    metadata = pq.read_metadata(spool.path)
    # Repeated values take little room in the file.
    size = max(os.path.getsize(spool.path), 8 * metadata.num_rows * metadata.num_columns)
    return spool if size > HELD_BYTES else polars.read_parquet(spool.path, glob=False).to_arrow()
