"""Counter-based random numbers: the same (seed, counter) gives the same draw on any thread or node."""

from enum import IntEnum
from functools import lru_cache

import numpy as np

from lqs_scale.core.problem import Array
from lqs_scale.kernels.jit import kernel


class Stream(IntEnum):
    """The parts of a fit that draw random numbers. Changing a value changes the fit that a seed gives."""

    SAMPLE = 0
    STARTS = 1
    RESTARTS = 2
    BAND = 3
    BAND_RESTARTS = 4
    CLUSTERS = 5
    TRIMMING = 6
    THINNING = 7
    S_ESTIMATE = 8
    RUNS = 9
    PANEL = 10
    QUANTILE = 11
    BOOTSTRAP = 12
    BASES = 13


@kernel
def uniform(seed: int, counter: int) -> float:
    """A draw from (0, 1), by the SplitMix64 mixing function (Steele, Lea and Flood, 2014)."""
    z = np.uint64(seed) * np.uint64(0xD1342543DE82EF95) + np.uint64(counter + 1) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (np.int64((z ^ (z >> np.uint64(31))) >> np.uint64(12)) + 0.5) * 2.0**-52


@kernel
def _draw_all(seed: int, counters: Array, out: Array) -> None:
    for i in range(len(counters)):
        out[i] = uniform(seed, counters[i])


def uniforms(seed: int, counters: Array) -> Array:
    """A draw from (0, 1) for each counter."""
    out = np.empty(len(counters))
    _draw_all(seed, counters, out)
    return out


def is_drawn(seed: int, positions: Array, chance: Array | float) -> Array:
    """Whether each row is in a sample that takes it with this chance. It depends on the row's position alone."""
    return uniforms(seed, positions) < chance


@lru_cache(1024)
def substream(seed: int, *path: int) -> int:
    """An independent seed for one part of the work."""
    return int(np.random.SeedSequence([seed, *path]).generate_state(1, np.uint64)[0] >> np.uint64(2))
