"""The shuffle on an imitation of a cluster, which keeps objects in a dict."""

from itertools import count

import numpy as np
import pytest

from lqs_scale.core.control import Control
from lqs_scale.data import source
from lqs_scale.data.grouping.shuffle import Shuffled
from lqs_scale.runtime import shuffling
from lqs_scale.runtime.objects import ObjectRef, TaskOutput
from tests.groups.shops import shops


class Cluster:
    def __init__(self):
        self.objects = {}
        self._numbers = count()

    def map(self, function, shared, items):
        return (function(shared, item) for item in items)

    def keep(self, function, shared, items):
        for item, expected in items:
            value, outputs = function(shared, item)
            assert len(outputs) == expected
            made = {(next(self._numbers), 0): output for output in outputs}
            self.objects |= made
            yield value, [ObjectRef(key, fetch=lambda ref: self.objects[ref.object_id]) for key in made]

    def forget(self, refs):
        for ref in refs:
            self.objects.pop(ref.object_id, None)


@pytest.mark.parametrize(("shards", "partitions"), [(1, 1), (256, 3), (257, 1), (700, 10), (3000, 25)])
def test_each_partition_gets_its_part_of_every_shard_in_few_objects(shards, partitions):
    def split(_, shard):
        return TaskOutput(-shard, [(shard, partition) for partition in range(partitions)])

    cluster = Cluster()
    values, parts = zip(*shuffling.shuffle(cluster, split, None, range(shards), partitions), strict=True)
    assert values == tuple(-shard for shard in range(shards))
    assert [[part.read() for part in own] for own in parts] == [split(None, shard).outputs for shard in range(shards)]
    assert len(cluster.objects) <= 256 * partitions


def test_small_groups_share_bundles_and_keep_their_rows(monkeypatch):
    monkeypatch.setattr(source, "shard_rows", lambda total: 1000)
    monkeypatch.setattr(shuffling, "_MOST_OBJECTS_PER_PARTITION", 4)
    data = shops([30] * 640)
    cluster = Cluster()
    shuffled = Shuffled(source.table_source(data, "shops"), ["shop"], ["x", "y"], cluster, Control())
    tasks = [range(first, first + 4) for first in range(0, 640, 4) if first != 100]
    shuffled.arrange(tasks)
    assert len(cluster.objects) < len(tasks) / 8
    for task in tasks:
        for shop, rows in zip(task, shuffled.bundle(task).tables(), strict=True):
            assert rows.equals(data.filter(np.array(data["shop"]) == shop).select(["x", "y"]))
