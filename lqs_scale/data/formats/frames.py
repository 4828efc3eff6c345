"""Tables that the caller holds already: frames, dicts, Arrow tables and Ray Datasets."""

import sys
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa

from lqs_scale.core.errors import InputError, first_line, option
from lqs_scale.data.formats.parquet import unify
from lqs_scale.data.formats.wide_integers import narrowed
from lqs_scale.data.source import Source, TableShard, check_names, pandas_metadata, table_source

_UNTYPED = (pa.ArrowException, OverflowError, TypeError, ValueError)


def is_instance(data: Any, library: str, *classes: str) -> bool:
    """Whether the data is of one of a library's classes.

    Subclasses count. A library that nobody has imported has no instances, and stays unloaded.
    """
    module = sys.modules.get(library)
    return module is not None and isinstance(data, tuple(getattr(module, name) for name in classes))


def frame_source(data: Any) -> Source:
    """A frame, a dict, an Arrow table or a Ray Dataset as a source."""
    if is_instance(data, "ray.data", "Dataset"):
        return _dataset_source(data)
    table, mixed = _converted(_as_columns(data), index=True)
    remedy = f"make its values all numbers, leave it out, or name it in {option('categorical')}"
    column_errors = {name: f"column {name!r} mixes values of different types; {remedy}" for name in mixed}
    return replace(table_source(table, "the data"), column_errors=column_errors, mixed_columns=frozenset(mixed))


def _as_columns(data: Any) -> Any:
    """A dict of single values is one row."""
    if not (isinstance(data, dict) and data):
        return data
    is_a_row = all(isinstance(value, str | bytes) or not isinstance(value, Iterable) for value in data.values())
    return {name: [value] for name, value in data.items()} if is_a_row else data


def as_table(data: Any) -> pa.Table:
    """A frame or a dict as an Arrow table, without the frame's index."""
    return _converted(data, index=False)[0]


def _converted(data: Any, index: bool) -> tuple[pa.Table, list[str]]:
    """The table, and the columns that had to be made text because they mix types."""
    try:
        if is_instance(data, "pandas", "DataFrame"):
            return _from_pandas(data, index)
        if is_instance(data, "polars", "DataFrame", "LazyFrame"):
            return narrowed(data.lazy()).collect().to_arrow(), []
        if isinstance(data, dict):
            texts = {name: _text_if_mixed(values) for name, values in data.items()}
            texts = {name: text for name, text in texts.items() if text is not None}
            return pa.table({str(name): values for name, values in (data | texts).items()}), list(map(str, texts))
        if hasattr(data, "__arrow_c_stream__"):
            return pa.table(data), []
    except InputError:
        raise
    except _UNTYPED as error:
        raise InputError(f"cannot read the data ({first_line(error)}); give each column one name and type") from error
    raise InputError(
        f"cannot read a {type(data).__name__}; give a path, a pandas or polars frame, an Arrow table "
        "or a Ray Dataset, or use LQSRegressor for arrays"
    )


def _from_pandas(data: Any, index: bool) -> tuple[pa.Table, list[str]]:
    pd = sys.modules["pandas"]
    mixed = []
    frame = pd.DataFrame(data).copy(deep=False)
    frame.columns = [str(name) for name in frame.columns]
    check_names(list(frame.columns), "the data")
    # A named index is how its owner joins results back. An unnamed one is only row numbers.
    keys = [name for name in frame.index.names if index and name is not None and str(name) not in frame.columns]
    for key in keys:
        frame[str(key)] = frame.index.get_level_values(key)
    for name, kind in frame.dtypes.items():
        if isinstance(kind, pd.SparseDtype):
            frame[name] = frame[name].sparse.to_dense()
        elif isinstance(kind, pd.CategoricalDtype):
            if isinstance(kind.categories, pd.IntervalIndex | pd.PeriodIndex) or _text_if_mixed(kind.categories):
                frame[name] = frame[name].map(str, na_action="ignore").astype("category")
        elif kind.kind in "Oc":
            text = _text_if_mixed(frame[name])
            if text is not None:
                frame[name] = pd.array(text, pd.ArrowDtype(pa.string()))
                mixed.append(name)
    table = pa.Table.from_pandas(frame, preserve_index=False)
    return table.replace_schema_metadata(pandas_metadata(table.schema, list(map(str, keys)))), mixed


def _text_if_mixed(values: Any) -> pa.Array | None:
    """The values as text, if they have no type in common."""
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return None
    try:
        pa.array(values, from_pandas=True)
    except _UNTYPED:
        if isinstance(values, str) or getattr(values, "ndim", 1) != 1:
            raise
        missing = getattr(sys.modules.get("pandas"), "isna", lambda value: value is None or value != value)
        return pa.array([None if missing(value) is True else str(value) for value in values], pa.string())
    return None


@dataclass(frozen=True)
class _BlockShard:
    reference: Any
    first: int

    @property
    def ray_objects(self) -> list[Any]:
        return [self.reference]

    def batches(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        from lqs_scale.runtime.on_ray import fetch

        block = as_table(fetch(self.reference))
        yield from TableShard(block, self.first).batches([name for name in columns if name in block.column_names])


def _dataset_source(dataset: Any) -> Source:
    """A Ray Dataset is materialised in the cluster's object store, and its blocks are the shards."""
    dataset = dataset.materialize()
    shards = []
    position = 0
    for bundle in dataset.iter_internal_ref_bundles():
        for reference, metadata in zip(bundle.block_refs, bundle.metadata, strict=True):
            if metadata.num_rows:
                shards.append(_BlockShard(reference, position))
            position += metadata.num_rows
    if not shards:
        raise InputError("the Ray Dataset has no rows; give one that has")
    found = dataset.map_batches(_schema_of_block, batch_format="pyarrow", batch_size=None).take_all()
    schemas = [pa.ipc.read_schema(pa.py_buffer(one)) for one in dict.fromkeys(row["schema"] for row in found)]
    kinds, column_errors, gaps = unify([("a block", schema) for schema in schemas])
    schema = schemas[0] if len(schemas) == 1 else pa.schema(kinds)
    return Source("the Ray Dataset", schema, position, shards, in_memory=False, column_errors=column_errors, gaps=gaps)


def _schema_of_block(block: pa.Table) -> pa.Table:
    """A block's serialised schema, since the blocks of one Dataset may differ. An empty block gives none."""
    return pa.table({"schema": pa.array([block.schema.serialize().to_pybytes()] if len(block) else [], pa.binary())})
