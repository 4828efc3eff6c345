"""Ordered estimators: minimise λᵀs + μᵀs², where s holds the absolute residuals in rising order."""

import math
from dataclasses import dataclass

import numpy as np

from lqs_scale.core.errors import InputError, option
from lqs_scale.core.options import Options, exact_share
from lqs_scale.core.problem import Array


@dataclass(frozen=True)
class Criterion:
    linear: Array
    square: Array

    def value(self, residuals: Array) -> float:
        ordered = np.sort(np.abs(residuals))
        return float(self.linear @ ordered + self.square @ ordered**2)

    @property
    def kept(self) -> int:
        """How many of the smallest residuals count at all."""
        return int(np.flatnonzero(np.abs(self.linear) + self.square)[-1]) + 1

    @property
    def rising(self) -> bool:
        """Whether the weights of the kept residuals are non-negative and never fall."""
        return all((np.diff(v[: self.kept], prepend=0) >= 0).all() for v in (self.linear, self.square))

    @property
    def convex(self) -> bool:
        return self.rising and self.kept == len(self.linear)


def criterion(options: Options, n: int, q: int) -> Criterion:
    """The weights of the chosen estimator for n rows, of which the trimmed estimators keep q."""
    rank = np.arange(1.0, n + 1)
    kept = (rank <= q).astype(float)
    zero = np.zeros(n)
    match options.estimator:
        case "lts" | "ls":
            return Criterion(zero, kept)
        case "lad" | "trimmed-absolute":
            low = math.floor(exact_share(options.trim_low, n))
            if low >= q:
                raise InputError(f"{option('trim_low')} drops {low} residuals, but only q = {q} are kept; lower it")
            return Criterion(kept * (rank > low), zero)
        case "gini" | "trimmed-differences":
            return Criterion(kept * 2 * (2 * rank - q - 1), zero)
        case "custom":
            return _own(options, n)
        case _:
            return Criterion((rank == q).astype(float), zero)


def _own(options: Options, n: int) -> Criterion:
    linear, square = (
        np.zeros(n) if given is None else np.array(given, float) for given in (options.lambdas, options.squares)
    )
    for flag, weights in (("lambdas", linear), ("squares", square)):
        if len(weights) != n:
            raise InputError(f"{option(flag)} has {len(weights)} entries; give one for each of the {n} complete rows")
    if not linear.any() and not square.any():
        raise InputError("every weight is 0, so any coefficients would do; make one positive")
    tails = np.cumsum(linear[::-1])
    if not square[-1] and tails.min() < -1e-12 * np.abs(linear).sum():
        raise InputError(
            f"these {option('lambdas')} reward large residuals, so there may be no minimum; "
            "every sum of the last k weights must be at least 0"
        )
    return Criterion(linear, square)
