"""The time column of serial errors, as the keys of clusters. Each period is one cluster.

The keys are spread as evenly as any hashes, so they are counted and sampled as other clusters are. Unlike a hash, a key
can be turned back into its time.
"""

import numpy as np

from lqs_scale.core.problem import Array

_TOP_BIT = np.uint64(1 << 63)
_LOWER_BITS = np.uint64((1 << 63) - 1)
_MULTIPLIERS = (0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
"""Both are odd, so each has an inverse modulo 2⁶³."""


def period_keys(times: Array) -> Array:
    """A key for each time, or 0 where it is not finite. A time's last bit makes room for the mark of a present one."""
    # Adding 0 makes −0 equal to 0.
    bits = (times + 0.0).view(np.uint64) >> np.uint64(1)
    return np.where(np.isfinite(times), _mixed(bits, _MULTIPLIERS) | _TOP_BIT, np.uint64(0))


def times_of(keys: Array) -> Array:
    """The time of each key."""
    inverses = tuple(pow(multiplier, -1, 1 << 63) for multiplier in reversed(_MULTIPLIERS))
    return (_mixed(keys & _LOWER_BITS, inverses) << np.uint64(1)).view(np.float64)


def _mixed(bits: Array, multipliers: tuple[int, ...]) -> Array:
    """Fold and multiply in turn, on 63 bits. A fold is its own inverse."""
    for multiplier in multipliers:
        bits = (_folded(bits) * np.uint64(multiplier)) & _LOWER_BITS
    return _folded(bits)


def _folded(bits: Array) -> Array:
    return bits ^ (bits >> np.uint64(32))
