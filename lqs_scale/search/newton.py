"""Newton's method for estimating equations, from the sums of one pass."""

import numpy as np

from lqs_scale.core.problem import Array
from lqs_scale.inference.sums import EquationSums
from lqs_scale.numerics.inverse import InverseRoot

MOST_NEWTON_PASSES = 8
"""From a sample's solution it needs two or three, unless the sample missed something."""
_LONGEST_STEP = 0.5
"""In scales. Beyond this the Hessian says little."""


def newton_step(sums: EquationSums, growth: float) -> Array:
    """The step, in scales, that brings the score to 0 while the logarithm of the scale rises by `growth`."""
    score = sums.score - growth * sums.score_by_scale
    return limited(InverseRoot.of(sums.hessian).solve(score))


def limited(step: Array) -> Array:
    """The step, shortened if it goes too far to be trusted."""
    return step / max(1.0, float(np.linalg.norm(step)) / _LONGEST_STEP)


def unconverged(name: str) -> str:
    """The warning for an estimate whose iteration did not come to rest."""
    return f"the {name} has not converged, so its errors are rough; try a longer time limit or fewer terms"
