import os
import signal

import pytest
from hypothesis import settings

# No test may look for cloud credentials, or join a cluster that the shell happens to name.
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
for name in ("RAY_ADDRESS", "RAY_API_SERVER_ADDRESS"):
    os.environ.pop(name, None)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture
def small_memory(monkeypatch):
    """Make a few thousand rows count as too many to hold, and cut them into many shards."""
    monkeypatch.setattr("lqs_scale.passes.sampling.sample_size", lambda p: 4000)
    for module in ("data.source", "data.formats.parquet_shard"):
        monkeypatch.setattr(f"lqs_scale.{module}.shard_rows", lambda total: 7000)


@pytest.fixture
def ctrl_c():
    """Let Ctrl-C arrive as in a terminal. A suite that was started in the background ignores it."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)
