"""Complete rows as numbers."""

from collections.abc import Iterator
from typing import NamedTuple

from lqs_scale.core.problem import Array


class Block(NamedTuple):
    """Some complete rows, in the user's units. With an intercept, that is the first row of `xt`."""

    xt: Array
    y: Array
    w: Array
    position: Array
    """Each row's place in the whole input. Random choices hash it, so they do not depend on the shards."""
    dropped: int = 0
    cluster: Array | None = None
    """If errors are clustered, a hash of each row's cluster, with a line for each cluster column."""

    def take(self, rows: Array) -> "Block":
        """A copy of the rows at these places."""
        cluster = None if self.cluster is None else self.cluster[:, rows]
        return Block(self.xt.take(rows, axis=1), self.y[rows], self.w[rows], self.position[rows], 0, cluster)

    def pieces(self, size: int) -> Iterator["Block"]:
        """Views of so many rows at a time."""
        for start in range(0, len(self.y), size):
            rows = slice(start, start + size)
            cluster = None if self.cluster is None else self.cluster[:, rows]
            yield Block(self.xt[:, rows], self.y[rows], self.w[rows], self.position[rows], 0, cluster)
