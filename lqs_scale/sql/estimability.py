"""The conditions under which a model with aliased terms predicts a row, as `Estimability` has them."""

import math
from collections import defaultdict

import numpy as np
from sqlglot import exp

from lqs_scale.core.problem import Array
from lqs_scale.model.terms import Categorical, Design
from lqs_scale.scoring.estimability import ROUNDING, Estimability
from lqs_scale.sql.arithmetic import Arithmetic, call, total
from lqs_scale.sql.dialects import Sql
from lqs_scale.sql.terms import Terms

_MOST_COMBINATIONS = 100_000
"""Of levels, that are each tried against the dependences."""


class Conditions:
    """Dependences between dummies only say which levels go together. A list of those is far shorter than they are."""

    def __init__(self, design: Design, estimability: Estimability, terms: Terms, arithmetic: Arithmetic) -> None:
        self._design = design
        self._estimability = estimability
        self._terms = terms
        self._number = arithmetic.number
        self._categories: dict[str, Categorical] = {}
        self._levels_of_dummies: dict[int, dict[str, int]] = {0: {}} if design.intercept else {}
        """For each column that is a product of dummies, the place of its level in each of their factors."""
        for parts, (_, span) in zip(design.coded_terms, design.parts, strict=True):
            categories = [part for part in parts if isinstance(part, Categorical)]
            if len(categories) == len(parts):
                self._add_dummies(categories, span)

    def _add_dummies(self, parts: list[Categorical], span: slice) -> None:
        self._categories |= {part.factor.label: part for part in parts}
        for place in range(span.start, span.stop):
            places = np.unravel_index(place - span.start, [len(part.names) for part in parts], order="F")
            levels = {part.factor.label: part.first + int(k) for part, k in zip(parts, places, strict=True)}
            self._levels_of_dummies[place] = levels

    def empty_cells(self) -> list[int]:
        """The dummies that were 0 in every fitted row. A row in which one is 1 gets no prediction."""
        matrix, constants, tolerances = self._estimability
        is_zero = (np.count_nonzero(matrix, axis=1) == 1) & (np.abs(constants) <= tolerances)
        return [place for place in np.nonzero(matrix[is_zero])[1].tolist() if place in self._levels_of_dummies]

    def all(self) -> list[Sql]:
        """A condition is false in a row that breaks some dependence."""
        conditions = []
        by_factors = defaultdict(list)
        for k, row in enumerate(self._estimability.matrix):
            places = np.flatnonzero(row).tolist()
            if all(place in self._levels_of_dummies for place in places):
                by_factors[tuple(sorted({name for j in places for name in self._levels_of_dummies[j]}))].append(k)
            else:
                conditions.append(self._holds(k))
        for labels, dependences in by_factors.items():
            conditions += self._between_dummies(labels, dependences)
        return conditions

    def _between_dummies(self, labels: tuple[str, ...], dependences: list[int]) -> list[Sql]:
        parts = [self._categories[label] for label in labels]
        shape = [len(part.levels) for part in parts]
        if math.prod(shape) <= _MOST_COMBINATIONS:
            allowed = np.all([self._keeps(k, labels, shape) for k in dependences], axis=0)
            if allowed.sum() <= 2 * np.count_nonzero(self._estimability.matrix[dependences]):
                return [self._terms.one_among(parts, allowed).is_(exp.Null()).not_()]
        return list(map(self._holds, dependences))

    def _keeps(self, k: int, labels: tuple[str, ...], shape: list[int]) -> Array:
        """For each combination of these factors' levels, whether it keeps the k-th dependence."""
        matrix, constants, tolerances = self._estimability
        sums, sizes = np.zeros((2, *shape))
        for j in np.flatnonzero(matrix[k]).tolist():
            where = tuple(self._levels_of_dummies[j].get(label, slice(None)) for label in labels)
            sums[where] += matrix[k, j]
            sizes[where] += abs(matrix[k, j])
        return np.abs(sums - constants[k]) <= tolerances[k] + ROUNDING * sizes

    def _holds(self, k: int) -> Sql:
        """Whether a row keeps the k-th dependence."""
        matrix, constants, tolerances = self._estimability
        places = np.flatnonzero(matrix[k]).tolist()
        products = [self._number(matrix[k, j]) * self._terms.column_at(self._design, j) for j in places]
        miss = call("abs", total(products) - self._number(constants[k]))
        sizes = total([call("abs", product) for product in products])
        return miss <= self._number(tolerances[k]) + self._number(ROUNDING) * sizes
