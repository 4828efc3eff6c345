"""How the pool hands out tasks and gives back actors, on an imitation of Ray whose nodes have several CPUs."""

import sys
from collections import Counter
from concurrent.futures import Future
from queue import SimpleQueue
from types import SimpleNamespace

import pytest

from lqs_scale.runtime import actors
from lqs_scale.runtime.actors import ActorPool, TaskSpec


class Actor:
    """Takes a CPU of the first node that has one. Its tasks end when the test says so."""

    def __init__(self, cluster):
        self.cluster = cluster
        used = Counter(actor.node for actor in cluster.actors)
        self.node = next((node for node, cpus in cluster.cpus.items() if used[node] < cpus), None)
        self.ready = SimpleNamespace(remote=lambda: self.call(None))
        self.task = SimpleNamespace(remote=lambda shared, task: self.call(task.item))
        cluster.actors.append(self)

    def call(self, item):
        answer = Future()
        if self.node and self.node not in self.cluster.cpus:
            answer.set_exception(RuntimeError("the node is gone"))
        elif item is not None:
            self.cluster.running[item] = self.node, answer
        elif self.node:
            answer.set_result(self.node)
        return SimpleNamespace(future=lambda: answer)


class Cluster:
    """Stands for the module `ray`, and for the clock."""

    exceptions = SimpleNamespace(ObjectLostError=LookupError)

    def __init__(self, monkeypatch, **cpus):
        self.cpus = cpus
        self.actors = []
        self.running = {}
        self.sent = []
        self.now = 0.0
        monkeypatch.setitem(sys.modules, "ray", self)
        monkeypatch.setattr(actors, "time", SimpleNamespace(monotonic=lambda: self.now))
        self.pool = ActorPool(SimpleQueue(), self.sent.append, None)

    def remote(self, **options):
        return lambda kind: SimpleNamespace(remote=lambda home: Actor(self))

    def kill(self, actor):
        self.actors.remove(actor)

    def cluster_resources(self):
        return {"CPU": sum(self.cpus.values())}

    available_resources = cluster_resources

    def settle(self, seconds=0.0):
        self.now += seconds
        self.pool.take(("tick",))
        while not self.pool.inbox.empty():
            self.pool.take(self.pool.inbox.get())

    def run(self, numbers, key=lambda number: None):
        for number in numbers:
            self.pool.inbox.put(("run", number, TaskSpec("task", number, 5, [], 0, key(number))))
        self.settle()

    def finish(self, numbers):
        """The nodes that ran them."""
        nodes = []
        for number in numbers:
            node, answer = self.running.pop(number)
            answer.set_result(b"")
            nodes.append(node)
            self.settle()
        return nodes


def test_a_task_survives_the_loss_of_a_node_with_many_idle_actors(monkeypatch):
    cluster = Cluster(monkeypatch, healthy=1, lost=8)
    cluster.run(range(9))
    cluster.finish(range(9))
    del cluster.cpus["lost"]
    cluster.run([9])
    assert cluster.finish([9]) == ["healthy"]
    assert not [message for message in cluster.sent if message[0] == "lost"]


def test_idle_and_pending_actors_go_while_one_task_runs(monkeypatch):
    cluster = Cluster(monkeypatch, first=2, second=2)
    cluster.run(range(10))
    cluster.finish(range(1, 10))
    cluster.settle(5)
    assert len(cluster.actors) == 10
    cluster.settle(30)
    assert [actor.node for actor in cluster.actors] == ["first"]


@pytest.fixture
def read_once(monkeypatch):
    cluster = Cluster(monkeypatch, first=2, second=2)
    cluster.run(range(4), key=lambda number: f"shard {number}")
    return cluster, cluster.finish(range(4))


def test_a_later_pass_goes_to_the_nodes_that_have_the_bytes(read_once):
    cluster, nodes = read_once
    cluster.settle(60)
    assert len(cluster.actors) == 2
    cluster.run([10, 11], key=lambda number: f"shard {number - 10}")
    assert cluster.finish([10, 11]) == nodes[:2] == ["first", "first"]
    cluster.settle(400)
    assert not cluster.actors


def test_the_bytes_of_a_lost_node_are_read_by_another(read_once):
    cluster, _ = read_once
    del cluster.cpus["first"]
    cluster.run([10], key=lambda number: "shard 0")
    assert cluster.finish([10]) == ["second"]
