"""How many cores this process may use."""

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path


def available_cores() -> int:
    """How many cores this process may run on, or its container's CPU quota if that is less."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, math.ceil(min(cores, cpu_quota())))


@cache
def cpu_quota(groups: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")) -> float:
    """The least quota of this process's control group and those above it, in CPUs. Infinity if there is none."""
    folders = [groups, groups / "cpu"]
    with suppress(OSError, ValueError):
        for line in membership.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers == "" or "cpu" in controllers.split(","):
                own = Path(path.lstrip("/"))
                folders += [groups / controllers / level for level in (own, *own.parents)]
    return min(_quota_in(folder) for folder in folders)


def _quota_in(folder: Path) -> float:
    """One control group's CPU quota. Version 2 has one file, and version 1 has two. "max" and −1 mean no quota."""
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):
            quota, period = (int(word) for name in names for word in (folder / name).read_text().split())
            if quota > 0 < period:
                return quota / period
    return math.inf
