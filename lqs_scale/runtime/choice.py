"""What the option `ray` means."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from lqs_scale.core.control import Control
from lqs_scale.core.errors import option
from lqs_scale.runtime.base import Cluster, InProcess, Runtime
from lqs_scale.runtime.threads import Threads


@dataclass(frozen=True)
class Runtimes:
    """The runtimes that one call may use."""

    local: InProcess
    ray: Cluster | None
    """Started on first use."""
    asked_for: bool
    """Whether the user named a Ray, rather than merely allowing one."""
    joins_cluster: bool

    def pick(self, needs_ray: bool = False) -> Runtime:
        """Ray if there is one and it was asked for or is needed; otherwise this process."""
        return self.ray if self.ray is not None and (needs_ray or self.asked_for) else self.local


def cluster_address(setting: str | None, control: Control) -> str | None:
    """The cluster to join: "" for the one this process is already on, None for none."""
    if setting != "off" and "ray" in sys.modules and sys.modules["ray"].is_initialized():
        return ""
    if setting == "auto":
        setting = os.environ.get("RAY_ADDRESS") or None
        if setting and setting.lower().startswith(("http://", "https://")):
            control.note(
                "RAY_ADDRESS names a dashboard, which only takes jobs, so this runs on this machine; to use the "
                f"cluster, submit a job with jobs/submit.py, or give the head's HOST:PORT in {option('ray')}"
            )
            return None
    return None if setting in (None, "off", "local") else setting


@contextmanager
def runtimes(setting: str | None, threads: int | None, control: Control) -> Iterator[Runtimes]:
    """Open the runtimes that the option `ray` allows.

    `setting` is None in Python's default: in-process, unless Ray is initialised already.
    """
    address = cluster_address(setting, control)
    with Threads(threads) as pool:
        local = InProcess(pool)
        if address is None and setting in (None, "off"):
            yield Runtimes(local, None, False, False)
            return
        from lqs_scale.runtime.on_ray import OnRay

        with OnRay(address, local, control.warn) as ray:
            yield Runtimes(local, ray, address is not None or setting == "local", address is not None)
