"""Absorbed factors: categories with an effect for each level, which are fitted but are no terms of the model."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array

_ODD_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
"""Keeps the pair (a, b) apart from (b, a)."""
BALANCE_TOLERANCE = 1e-6
"""Balances that add up to less than this count as cancelling. They are of size 1."""


@dataclass(frozen=True, kw_only=True)
class AbsorbedFactor:
    """One factor of a fitted panel."""

    columns: list[str]
    """Several make an interaction."""
    levels: int
    mostly_rejected: int
    """The levels in which over half of the rows are outliers."""
    table: str = field(repr=False)
    """A Parquet file in base 64, with a row for each level: its values, its effect and its balance.

    If some levels have a scale of their own, a last column has each level's factor on the scale.
    """

    @property
    def name(self) -> str:
        """As a formula spells it."""
        return factor_name(self.columns)


@dataclass(frozen=True, kw_only=True)
class SparseTerm:
    """A term, or an absorbed factor, that changes within few levels of the inner factor or in few of their pairs."""

    name: str
    inner_factor: str
    levels: int
    """The levels within which it changes. They decide its coefficient."""
    kept: int
    """Those in which it still changes once the outliers are left out."""
    scale_factor: float
    """Their scale is at least so many times that of the other levels."""


@dataclass(frozen=True, kw_only=True)
class Absorbed:
    """What a fitted panel has besides its coefficients."""

    factors: list[AbsorbedFactor]
    singletons: int
    """The rows that were dropped for being alone in a level."""
    connected_sets: int
    """The sets of levels that no row links."""
    free_effects: int
    """The degrees of freedom that the effects take."""
    sparse_terms: list[SparseTerm] | None = None
    """Only an MM fit has any. None in a model of format 3."""
    noisy_levels: dict[str, float] | None = None
    """The levels of the smaller factors that have a scale of their own, each with its factor on the scale."""
    least_squares: dict[str, float] | None = None
    """The coefficients of least squares, beside a robust fit. None also where they overflow."""


class Effects(NamedTuple):
    """One factor's effects, in the order of their levels' keys.

    The balances are a change of all effects that moves no fitted row. So a row's effects have a known sum only if
    its levels' balances cancel.
    """

    keys: Array
    effects: Array
    balances: Array
    scale_factors: Array | None = None
    composes: bool = True
    """False for a model of format 3 that fitted two forms of one accent apart. Its levels are matched as spelt."""

    def places(self, keys: Array) -> Array:
        """Each key's place, or −1 for one that is not known."""
        places = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return np.where(self.keys[places] == keys, places, -1)


def factor_name(columns: Sequence[str]) -> str:
    """Such as firm, or state:year."""
    return ":".join(columns)


def joint_keys(hashes: Sequence[Array]) -> Array:
    """One hash for each row's combination of values. It is 0 where any of theirs is, which means missing."""
    keys = hashes[0]
    for more in hashes[1:]:
        joined = (keys * _ODD_MULTIPLIER + more) | np.uint64(1 << 63)
        keys = np.where((keys == 0) | (more == 0), np.uint64(0), joined)
    return keys
