"""Linear changes of a table, whose effect on a fit is known exactly."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Change:
    """y becomes stretch·y + Σ added·x, and then each feature x becomes scale·x + shift."""

    stretch: float = 1.0
    added: dict[str, float] = field(default_factory=dict)
    scale: dict[str, float] = field(default_factory=dict)
    shift: dict[str, float] = field(default_factory=dict)

    def applied_to(self, design):
        if self == NO_CHANGE:
            return design
        table = design.table
        features = {name: self.scale.get(name, 1) * table[name] + self.shift.get(name, 0) for name in design.features}
        return design.with_columns(y=self.stretch * table.y + self.added_to(table), **features)

    def added_to(self, table):
        return sum((size * table[name].to_numpy() for name, size in self.added.items()), np.zeros(len(table)))

    def slope_unit(self, term):
        """The factor by which this term's slope and error grow."""
        return self.stretch / self.scale.get(term, 1)

    def slope_origin(self, term):
        """What a slope of 0 becomes."""
        return self.added.get(term, 0) / self.scale.get(term, 1)


NO_CHANGE = Change()
