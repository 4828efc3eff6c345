"""Files that are damaged or change under the reader, and outputs that would replace an input."""

import os

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import lqs_scale
from lqs_scale.core.options import TextFormat
from lqs_scale.data.formats.opening import open_source
from tests import samples

DATA = samples.synthetic(500, 2)[0]
PLAIN = {"compression": "none", "use_dictionary": False}


def test_a_flipped_bit_is_caught_by_the_page_checksum(tmp_path):
    pq.write_table(DATA, path := tmp_path / "a.parquet", write_page_checksum=True, **PLAIN)
    content = bytearray(path.read_bytes())
    content[content.index(np.float64(DATA["y"][250].as_py()).tobytes())] ^= 1
    path.write_bytes(content)
    with pytest.raises(lqs_scale.InputError, match=r"a\.parquet.*damaged"):
        samples.fit(path, estimator="mm")


def test_a_file_rewritten_at_the_same_size_is_named(tmp_path):
    pq.write_table(DATA, path := tmp_path / "a.parquet", **PLAIN)
    os.utime(path, (1e9, 1e9))
    size, source = path.stat().st_size, open_source(path, TextFormat(), print)
    pq.write_table(DATA.take(pa.array(range(499, -1, -1))), path, **PLAIN)
    assert path.stat().st_size == size
    with pytest.raises(lqs_scale.InputError, match=r"a\.parquet' changed"):
        list(source.shards[0].batches(["y"]))


@pytest.mark.parametrize(("data", "out"), [("real", "link"), ("link", "real"), ("real/a.parquet", "other/../real")])
def test_overwrite_spares_an_input_by_whatever_route(tmp_path, data, out):
    for name in ("real", "other"):
        (tmp_path / name).mkdir()
    (tmp_path / "link").symlink_to("real")
    pq.write_table(DATA, tmp_path / "real/a.parquet")
    with pytest.raises(lqs_scale.InputError, match="would replace"):
        lqs_scale.score(samples.fit(DATA, estimator="mm"), tmp_path / data, tmp_path / out, overwrite=True)
    assert pq.read_table(tmp_path / "real").equals(DATA)
