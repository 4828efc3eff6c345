"""A fitted panel's effects, ready to be looked up."""

import numpy as np

from lqs_scale.core.errors import InputError, option, unknown
from lqs_scale.data.grouping.levels import LevelTable
from lqs_scale.data.source import folded
from lqs_scale.design.encoding import level_keys
from lqs_scale.model.absorbed import Absorbed, Effects


def lookups(absorbed: Absorbed) -> tuple[Effects, ...]:
    """The effects of each factor, sorted by the hashes of its levels."""
    found = []
    for factor in absorbed.factors:
        table = LevelTable.unpacked(factor.table, factor.columns)
        keys = level_keys(table.levels, factor.columns)
        composes = len(np.unique(keys)) == len(keys)
        if not composes:
            keys = level_keys(table.levels, factor.columns, composes=False)
        order = np.argsort(keys)
        scale_factors = None if table.scale_factors is None else table.scale_factors[order]
        found.append(Effects(keys[order], table.effects[order], table.balances[order], scale_factors, composes))
    return tuple(found)


def table_of(absorbed: Absorbed | None, name: str) -> LevelTable:
    """The table of levels and effects of the factor with this name."""
    if absorbed is None:
        raise InputError(f"this model has no absorbed factors, and so no effects; fit it with {option('absorb')}")
    factors = {factor.name: factor for factor in absorbed.factors}
    alike = {folded(own): factor for own, factor in factors.items()}
    factor = factors.get(name) or alike.get(folded(str(name)))
    if factor is None:
        raise unknown("absorbed factor", str(name), factors)
    return LevelTable.unpacked(factor.table, factor.columns)
