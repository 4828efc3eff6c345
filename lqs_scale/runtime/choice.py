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
    """The places that one call may use."""

    local: InProcess
    ray: Runtime | None
    """Started on first use."""
    asked_for: bool
    """Whether the user named a Ray, rather than merely allowing one."""
    joins_cluster: bool

    def pick(self, needs_ray: bool = False) -> Runtime:
        """Ray if there is one and it was asked for or is needed; otherwise this process."""
        return self.ray if self.ray is not None and (needs_ray or self.asked_for) else self.local


def cluster_address(setting: str | None) -> str | None:
    """The cluster to join: "" for the one this process is already on, None for none."""
    if setting != "off" and "ray" in sys.modules and sys.modules["ray"].is_initialized():
        return ""
    if setting == "auto":
        setting = os.environ.get("RAY_ADDRESS") or None
    return None if setting in (None, "off", "local") else setting


@contextmanager
def runtimes(setting: str | None, threads: int | None) -> Iterator[Runtimes]:
    """Open the runtimes that the option `ray` allows.

    `setting` is None in Python's default: in-process, unless Ray is initialised already.
    """
    address = cluster_address(setting)
    with Threads(threads) as pool:
        if address is None and setting in (None, "off"):
            yield Runtimes(InProcess(pool), None, False, False)
            return
        from lqs_scale.runtime.on_ray import OnRay

        with OnRay(address, threads) as ray:
            yield Runtimes(InProcess(pool), ray, address is not None or setting == "local", address is not None)
