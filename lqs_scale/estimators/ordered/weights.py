"""The weights of each ordered estimator for n rows, of which the trimmed ones keep q."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from lqs_scale.core.errors import InputError, option
from lqs_scale.core.options import Settings, exact_share
from lqs_scale.core.problem import Array
from lqs_scale.mip.criterion import Criterion

Weighting = Callable[[Settings, int, int], Criterion]


def absolute(settings: Settings, n: int, q: int) -> Criterion:
    """The sum of the q smallest absolute residuals, less the share `trim_low` of all that are smallest."""
    low = math.floor(exact_share(settings.trim_low, n))
    if low >= q:
        raise InputError(f"{option('trim_low')} drops {low} residuals, but only q = {q} are kept; lower it")
    linear = np.zeros(n)
    linear[low:q] = 1
    return Criterion(linear, np.zeros(n))


def differences(settings: Settings, n: int, q: int) -> Criterion:
    """The sum of |sᵢ − sⱼ| over all pairs of the q smallest absolute residuals s."""
    rank = np.arange(1.0, n + 1)
    return Criterion(np.where(rank <= q, 2 * (2 * rank - q - 1), 0.0), np.zeros(n))


def own(settings: Settings, n: int, q: int) -> Criterion:
    """The user's `lambdas` and `squares`."""
    if settings.lambdas is None and settings.squares is None:
        raise InputError(f"custom has no weights; give {option('lambdas')} or {option('squares')}")
    linear = _given("lambdas", settings.lambdas, n)
    square = _given("squares", settings.squares, n)
    if not linear.any() and not square.any():
        raise InputError("every weight is 0, so any coefficients would do; make one positive")
    tail_sums = np.cumsum(linear[::-1])
    if not square[-1] and tail_sums.min() < -1e-12 * np.abs(linear).sum():
        raise InputError(
            f"these {option('lambdas')} reward large residuals, so there may be no minimum; "
            "every sum of the last k weights must be at least 0"
        )
    return Criterion(linear, square)


def _given(name: str, weights: Sequence[float] | None, n: int) -> Array:
    if weights is None:
        return np.zeros(n)
    if len(weights) != n:
        raise InputError(f"{option(name)} has {len(weights)} entries; give one for each of the {n} complete rows")
    return np.array(weights, float)
