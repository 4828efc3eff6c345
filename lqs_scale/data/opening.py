"""Whatever the user hands over, as a `Source`."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Any

import pyarrow as pa

from lqs_scale.core.errors import InputError, first_line, listing
from lqs_scale.core.options import TextFormat
from lqs_scale.data.parquet import parquet_source
from lqs_scale.data.source import Source, TableShard, table_source
from lqs_scale.data.storage import list_files, locate, read_bytes

_PARQUET = re.compile(r"\.(parquet|parq|pq)$|^[^.]*$", re.IGNORECASE)
_TEXT = re.compile(r"\.(csv|tsv|tab)(\.gz)?$", re.IGNORECASE)


def open_source(data: Any, text: TextFormat, note: Callable[[str], None], as_text: Sequence[str] = ()) -> Source:
    """`as_text` names the columns of a CSV file that stay text even if they look like numbers."""
    if isinstance(data, str | PathLike):
        return _open_path(data, text, note, as_text)
    if type(data).__module__.startswith("ray.data"):
        return _dataset_source(data)
    return table_source(as_table(data), "the data")


def as_table(data: Any) -> pa.Table:
    library = type(data).__module__.partition(".")[0]
    try:
        if library == "pandas" and hasattr(data, "columns"):
            return pa.Table.from_pandas(data.rename(columns=str), preserve_index=False)
        if library == "polars":
            return data.lazy().collect().to_arrow()
        if isinstance(data, dict) or hasattr(data, "__arrow_c_stream__"):
            return pa.table(data)
    except (pa.ArrowException, ValueError, TypeError) as error:
        raise InputError(f"cannot read the data ({first_line(error)}); give each column one name and type") from error
    raise InputError(
        f"cannot read a {type(data).__name__}; give a path, a pandas or polars frame, an Arrow table "
        "or a Ray Dataset, or use LQSRegressor for arrays"
    )


def _open_path(path: Any, text: TextFormat, note: Callable[[str], None], as_text: Sequence[str]) -> Source:
    location = locate(path)
    root, found = list_files(location)
    files = [info for info in found if info.size]
    if not files:
        raise InputError(f"{location.text!r} is empty; give a file with rows in it")
    if found[0].path == location.path:
        name, start = found[0].base_name, read_bytes(location, 4)
        is_parquet = start == b"PAR1" or bool("." in name and _PARQUET.search(name))
    else:
        named = [info for info in files if _PARQUET.search(info.base_name)]
        texts = [info for info in files if _TEXT.search(info.base_name)]
        is_parquet = not texts or any("." in info.base_name for info in named)
        chosen = (named if is_parquet else texts) or files
        if paths := sorted({info.path for info in files} - {info.path for info in chosen}):
            note(f"ignoring files of another kind: {listing(paths, 3)}")
        files = chosen
    if is_parquet:
        return parquet_source(location, root, files)
    from lqs_scale.data.text_table import text_source

    return text_source(location, files, text, note, as_text)


@dataclass(frozen=True)
class _BlockShard:
    reference: Any
    first: int

    def batches(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        from lqs_scale.runtime.on_ray import fetch

        yield from TableShard(as_table(fetch(self.reference)), self.first).batches(columns)


def _dataset_source(dataset: Any) -> Source:
    """A Ray Dataset is materialised in the cluster's object store, and its blocks are the shards."""
    dataset, shards, position = dataset.materialize(), [], 0
    for bundle in dataset.iter_internal_ref_bundles():
        for reference, metadata in zip(bundle.block_refs, bundle.metadata, strict=True):
            shards += [_BlockShard(reference, position)] * (metadata.num_rows > 0)
            position += metadata.num_rows
    if not shards:
        raise InputError("the Ray Dataset has no rows; give one that has")
    first = dataset.take_batch(1000, batch_format="pyarrow").schema
    return Source("the Ray Dataset", first, position, shards, in_memory=False)
