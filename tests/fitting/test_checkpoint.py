import json

import numpy as np
import pyarrow.parquet as pq
import pytest

import lqs_scale
from lqs_scale import InputError
from lqs_scale.mip import running as mips
from lqs_scale.passes import reader
from tests import samples

QUICK = {"method": "aggregate", "clusters": [15, 30], "formulations": ["big-m", "indicator"], "node_limit": 10}


class TestCheckpoint:
    @pytest.fixture
    def path(self, tmp_path, small_memory):
        pq.write_table(samples.synthetic(50_000, 5)[0], tmp_path / "data.parquet", row_group_size=5000)
        return tmp_path / "data.parquet"

    def test_resumes_where_it_was_cut_off(self, path, monkeypatch):
        visit, visits, limit = reader._visit, [], [np.inf]

        def counted(work, shard):
            if len(visits) >= limit[0]:
                raise KeyboardInterrupt
            visits.append(shard.first)
            return visit(work, shard)

        monkeypatch.setattr(reader, "_visit", counted)
        monkeypatch.setattr(reader, "_SECONDS_BETWEEN_SAVES", 0)
        expected, needed = samples.fit(path, threads=1, **QUICK), len(visits)
        settings = {"threads": 1, "checkpoint": str(path.parent / "saved"), **QUICK}
        visits.clear()
        limit[0] = needed - 3
        with pytest.raises(KeyboardInterrupt):
            samples.fit(path, **settings)
        limit[0] = np.inf
        monkeypatch.setattr(mips, "solve_mip", None)
        resumed = samples.fit(path, **settings)
        assert len(visits) == needed
        assert [c.objective for c in resumed.candidates] == [c.objective for c in expected.candidates]
        assert (resumed.coefficients, resumed.inference) == (expected.coefficients, expected.inference)

    def test_a_pass_saved_under_other_shards_is_done_again(self, path, monkeypatch):
        settings = {"method": "search", "checkpoint": str(path.parent / "saved")}
        monkeypatch.setattr("lqs_scale.data.formats.parquet_shard.shard_rows", lambda total: 20_000)
        samples.fit(path, **settings)
        monkeypatch.setattr("lqs_scale.data.formats.parquet_shard.shard_rows", lambda total: 5000)
        assert samples.fit(path, **settings).n == 50_000

    def test_one_of_format_1_is_redone(self, path):
        """Its manifest has a version and lacks later settings, and its entries have no prefix."""
        folder, settings = path.parent / "saved", {"method": "search", "checkpoint": str(path.parent / "saved")}
        expected, manifest = samples.fit(path, **settings), json.loads((folder / "checkpoint.json").read_text())
        old = {name: manifest[name] for name in ("data", "target", "seed", "method", "text")} | {"version": "0" * 32}
        (folder / "checkpoint.json").write_text(json.dumps(old))
        for entry in folder.glob("*.npz"):
            np.savez(folder / entry.name.partition("-")[2], done=10**6)
            entry.unlink()
        assert samples.fit(path, **settings).coefficients == expected.coefficients

    def test_refuses_other_settings_and_other_data(self, path):
        settings = {"method": "search", "checkpoint": str(path.parent / "saved")}
        samples.fit(path, **settings, time_limit=1e-3)
        with pytest.raises(InputError, match=r"other data or settings \(seed\)"):
            samples.fit(path, seed=1, **settings)
        pq.write_table(samples.synthetic(50_000, 5, seed=1)[0], path, row_group_size=5000)
        with pytest.raises(InputError, match=r"other data or settings \(data\)"):
            samples.fit(path, **settings)

    def test_a_finished_one_makes_way_for_the_next_night(self, path):
        folder = path.parent / "saved"
        settings = {"method": "search", "checkpoint": str(folder)}
        first = samples.fit(path, **settings)
        with pytest.warns(lqs_scale.LqsWarning, match="resuming from the checkpoint"):
            assert lqs_scale.fit(path, **settings).warnings == first.warnings
        entries = set(folder.glob("*.npz"))
        (folder / "notes.txt").write_text("mine")
        pq.write_table(samples.synthetic(40_000, 5, seed=1)[0], path, row_group_size=5000)
        assert samples.fit(path, **settings).coefficients == samples.fit(path, method="search").coefficients
        assert not entries & set(folder.iterdir()) and (folder / "notes.txt").exists()
