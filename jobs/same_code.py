"""A short job that goes before one which ships no code. It checks that every node has the submitter's lqs-scale.

It imports nothing of the package, which a node may lack or have in any version.
"""

import hashlib
import importlib.util
import logging
import sys
from pathlib import Path

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

DIFFERS = 75
"""The exit status that asks for the package to be shipped with the job."""


def installed_digest() -> str | None:
    """A digest of the package that this process would import, or None if there is none."""
    found = importlib.util.find_spec("lqs_scale")
    if found is None or found.origin is None:
        return None
    folder = Path(found.origin).parent
    digest = hashlib.sha256()
    for name in sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*")):
        if name.endswith((".py", ".html")):
            digest.update(name.encode() + hashlib.sha256((folder / name).read_bytes()).digest())
    return digest.hexdigest()


def is_on_every_node(wanted: str) -> bool:
    """Whether this node and all others that are alive have the package with this digest."""
    if installed_digest() != wanted:
        return False
    ray.init(logging_level=logging.ERROR)
    ask = ray.remote(num_cpus=0)(installed_digest)
    own = ray.get_runtime_context().get_node_id()
    others = [node["NodeID"] for node in ray.nodes() if node["Alive"] and node["NodeID"] != own]
    answers = [
        ask.options(scheduling_strategy=NodeAffinitySchedulingStrategy(node, soft=True)).remote() for node in others
    ]
    return all(digest == wanted for digest in ray.get(answers))


if __name__ == "__main__":
    sys.exit(0 if is_on_every_node(sys.argv[1]) else DIFFERS)
