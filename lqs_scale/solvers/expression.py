"""Vectors of affine expressions, with enough arithmetic for a model to read like its mathematics."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from lqs_scale.core.problem import Array


@dataclass(frozen=True)
class Relation:
    """expression ≤ 0, or = 0."""

    expression: "Expression"
    equality: bool


@dataclass(frozen=True, eq=False)
class Expression:
    """matrix·variables + constant. Variables declared after it was made have coefficient 0."""

    matrix: Any
    constant: Array
    __array_ufunc__ = None

    def __len__(self) -> int:
        return len(self.constant)

    def widened(self, columns: int) -> Any:
        """Its matrix, with columns of zeros for the variables that came later."""
        m = self.matrix
        return sparse.csr_array((m.data, m.indices, m.indptr), shape=(m.shape[0], columns))

    def value(self, values: Array) -> Array:
        """Its entries, given all the variables' values."""
        return self.matrix @ values[: self.matrix.shape[1]] + self.constant

    def __getitem__(self, rows: Any) -> "Expression":
        rows = np.atleast_1d(np.arange(len(self))[rows])
        return Expression(self.matrix[rows], self.constant[rows])

    def _broadcast(self, length: int) -> "Expression":
        return self[np.zeros(length, int)] if len(self) == 1 and length != 1 else self

    def __add__(self, other: Any) -> "Expression":
        if not isinstance(other, Expression):
            broadcast = self._broadcast(np.size(other))
            return Expression(broadcast.matrix, broadcast.constant + other)
        left = self._broadcast(len(other))
        right = other._broadcast(len(self))
        columns = max(left.matrix.shape[1], right.matrix.shape[1])
        return Expression(left.widened(columns) + right.widened(columns), left.constant + right.constant)

    def __mul__(self, factor: Any) -> "Expression":
        broadcast = self._broadcast(np.size(factor))
        m = broadcast.matrix
        factors = np.broadcast_to(factor, len(broadcast))
        scaled = sparse.csr_array((m.data * factors.repeat(np.diff(m.indptr)), m.indices, m.indptr), shape=m.shape)
        return Expression(scaled, broadcast.constant * factors)

    def __rmatmul__(self, left: Any) -> "Expression":
        return self._combined(sparse.csr_array(np.atleast_2d(left)))

    def sums_by(self, groups: Array) -> "Expression":
        """One entry for each group: the sum of the entries that belong to it."""
        return self._combined(sparse.csr_array((np.ones(len(self)), (groups, np.arange(len(self))))))

    def _combined(self, left: Any) -> "Expression":
        return Expression(left @ self.matrix, left @ self.constant)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Expression":
        return self * -1.0

    def __sub__(self, other: Any) -> "Expression":
        return self + -other

    def __rsub__(self, other: Any) -> "Expression":
        return -self + other

    def sum(self) -> "Expression":
        """The sum of its entries."""
        return np.ones(len(self)) @ self

    def __le__(self, other: Any) -> Relation:
        return Relation(self - other, False)

    def __ge__(self, other: Any) -> Relation:
        return Relation(other - self, False)

    def __eq__(self, other: Any) -> Relation:  # type: ignore[override]
        return Relation(self - other, True)
