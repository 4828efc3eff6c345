import numpy as np
import pyarrow as pa
import pytest

from lqs_scale.data.source import TableShard
from lqs_scale.model.terms import Design
from lqs_scale.passes.decoding import blocks


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("hole", [7.0, None, np.nan, -np.inf])
def test_blocks_hold_the_complete_rows_of_sliced_chunked_and_cast_columns(intercept, hole):
    n = 90_001
    a, b, y = np.arange(n) / 3, np.arange(n, dtype=np.int32) % 11, np.arange(n, dtype=np.float32)
    holed = pa.chunked_array([a[:50_000], pa.array([hole], pa.float64()), a[50_001:]])
    shard = TableShard(pa.table({"y": y, "b": b, "a": holed, "c": b > 4}).slice(3), 100)
    a[50_000] = np.nan if hole is None else hole
    kept = np.flatnonzero(np.isfinite(a))[3:]
    expected = np.array([np.ones(n), a, b, b > 4])[1 - intercept :, kept]

    found = list(blocks(shard, Design("y", ("a", "b", "c"), intercept), all_complete=False))
    assert np.array_equal(np.hstack([block.xt for block in found]), expected)
    assert np.array_equal(np.hstack([block.take(np.arange(len(block.y))).xt for block in found]), expected)
    assert np.array_equal(np.hstack([block.y for block in found]), y[kept])
    assert np.array_equal(np.hstack([block.position for block in found]), kept + 97)
    assert sum(block.dropped for block in found) == (hole != 7)
    with pytest.raises(IndexError):
        found[0].take(np.array([len(found[0].y)]))
