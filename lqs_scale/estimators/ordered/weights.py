"""The weights of each ordered estimator for n rows, of which the trimmed ones keep q."""

import math
from collections.abc import Callable

import numpy as np

from lqs_scale.core.errors import InputError, option
from lqs_scale.core.options import Options, exact_share
from lqs_scale.engine.mip.criterion import Criterion

Weighting = Callable[[Options, int, int], Criterion]


def absolute(options: Options, n: int, q: int) -> Criterion:
    if (low := math.floor(exact_share(options.trim_low, n))) >= q:
        raise InputError(f"{option('trim_low')} drops {low} residuals, but only q = {q} are kept; lower it")
    return Criterion((np.arange(n) >= low) * (np.arange(n) < q) * 1.0, np.zeros(n))


def differences(options: Options, n: int, q: int) -> Criterion:
    rank = np.arange(1.0, n + 1)
    return Criterion((rank <= q) * 2 * (2 * rank - q - 1), np.zeros(n))


def own(options: Options, n: int, q: int) -> Criterion:
    if options.lambdas is None and options.squares is None:
        raise InputError(f"custom has no weights; give {option('lambdas')} or {option('squares')}")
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
