"""Complete rows as numbers, and the jobs that a pass over them carries out."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from lqs_scale.core.problem import Array


class Block(NamedTuple):
    """Some complete rows, in the user's units. With an intercept, the first row of `xt` is all ones."""

    xt: Array
    y: Array
    w: Array
    position: Array
    """Each row's place in the whole input. Random choices hash it, so they do not depend on the shards."""
    dropped: int = 0
    cluster: Array | None = None
    """A hash of each row's cluster, if errors are clustered."""

    def take(self, rows: Array) -> "Block":
        cluster = None if self.cluster is None else self.cluster[rows]
        return Block(self.xt.take(rows, axis=1), self.y[rows], self.w[rows], self.position[rows], 0, cluster)

    def pieces(self, size: int) -> Iterator["Block"]:
        """Views of so many rows at a time."""
        for start in range(0, len(self.y), size):
            views = {name: whole[..., start : start + size] for name, (whole,) in self.parts().items()}
            yield Block(**views)  # type: ignore[arg-type]

    def parts(self) -> dict[str, list[Array]]:
        """This block as the `rows` of a tally."""
        return {name: [value] for name, value in self._asdict().items() if isinstance(value, np.ndarray)}


@dataclass
class Tally:
    """What a job found in some rows, in forms that combine across shards."""

    sums: dict[str, Array] = field(default_factory=dict)
    maxima: dict[str, Array] = field(default_factory=dict)
    rows: dict[str, list[Array]] = field(default_factory=dict)
    """Pieces to be joined along their last axis."""

    def absorb(self, other: "Tally") -> None:
        for mine, theirs, combine in ((self.sums, other.sums, np.add), (self.maxima, other.maxima, np.maximum)):
            for key, value in theirs.items():
                mine[key] = combine(mine[key], value) if key in mine else value
        for key, pieces in other.rows.items():
            self.rows.setdefault(key, []).extend(pieces)

    def joined(self, key: str) -> Array:
        if len(self.rows[key]) > 1:
            self.rows[key] = [np.concatenate(self.rows[key], axis=-1)]
        return self.rows[key][0]

    def block(self) -> Block:
        return Block(**{name: self.joined(name) for name in Block._fields if name in self.rows})  # type: ignore[arg-type]


class Job(Protocol):
    """Work done on every block of a pass. Jobs are dataclasses, and travel to where the data is read."""

    def visit(self, block: Block, tally: Tally) -> None:
        """Add what this block contributes to the tally."""
