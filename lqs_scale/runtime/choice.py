"""What the option `ray` means."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from lqs_scale.runtime.base import InProcess, Runtime
from lqs_scale.runtime.threads import Threads


@dataclass(frozen=True)
class Runtimes:
    local: InProcess
    ray: Runtime | None
    """Started on first use."""
    asked_for: bool
    """Whether the user named a Ray, rather than merely allowing one."""
    joins_cluster: bool

    def pick(self, needs_ray: bool = False) -> Runtime:
        return self.ray if self.ray is not None and (needs_ray or self.asked_for) else self.local


def ray_is_initialised() -> bool:
    return "ray" in sys.modules and sys.modules["ray"].is_initialized()


def cluster_address(setting: str | None) -> str | None:
    """The cluster to join: "" for the one this process is already on, None for none."""
    if setting != "off" and ray_is_initialised():
        return ""
    if setting == "auto":
        return _named_by_environment()
    return None if setting in (None, "off", "local") else setting


def _named_by_environment() -> str | None:
    address = os.environ.get("RAY_ADDRESS")
    return None if address in (None, "", "local") else address


@contextmanager
def runtimes(setting: str | None, threads: int | None) -> Iterator[Runtimes]:
    """`setting` is None in Python's default: in-process, unless Ray is initialised already."""
    address = cluster_address(setting)
    with Threads(threads) as pool:
        if address is None and setting in (None, "off"):
            yield Runtimes(InProcess(pool), None, False, False)
            return
        from lqs_scale.runtime.on_ray import OnRay

        with OnRay(address, threads) as ray:
            yield Runtimes(InProcess(pool), ray, address is not None or setting == "local", address is not None)
