"""What the walk of a fit asks of an estimator. Importing this loads no compiled code."""

import math
from typing import TYPE_CHECKING, Protocol

from lqs_scale.core.errors import InputError
from lqs_scale.core.options import Options, exact_share

if TYPE_CHECKING:
    from lqs_scale.engine.rows import Rows
    from lqs_scale.engine.solution import Solution
else:
    Rows = Solution = object  # For annotations only.

__all__ = ["Estimator", "Rows", "Solution"]


class Estimator(Protocol):
    @property
    def takes(self) -> tuple[str, ...]:
        """The options that it takes, of those that not every estimator does."""

    @property
    def methods(self) -> tuple[str, ...]:
        """The methods that can fit it, besides "auto"."""

    @property
    def criterion(self) -> str | None:
        """What it minimises, in words, where its name does not say."""
        return None

    @property
    def takes_constraints(self) -> bool:
        return True

    def solve(self, rows: Rows, options: Options) -> Solution:
        """Minimise its criterion, and report the value on all rows."""

    def q(self, n: float, p: int, options: Options) -> float:
        """How many of n rows its criterion looks at, unless the option `q` says."""
        if "q" not in self.takes:
            return n
        if options.quantile is not None:
            return min(n, math.ceil(exact_share(options.quantile, n)))
        return math.floor((n + p + 1) / 2)

    def working_rows(self, options: Options) -> float:
        """The size beyond which a larger sample gains it nothing."""
        return math.inf

    def checked_q(self, n: float, p: int, options: Options, unit: float = 1) -> float:
        """n and the result are in working weights, of which one is `unit` in the user's."""
        if n < p + 1:
            raise InputError(
                f"too few rows: n_samples = {n:.15g} for {p} coefficients; "
                f"give at least {p + 1} complete rows (a whole weight counts as that many rows) or fewer features"
            )
        # Twelve digits, so that a q which stands for whole rows is not lost to the rounding of the unit.
        q = self.q(n, p, options) if options.q is None else float(f"{options.q / unit:.12g}")
        if not p + 1 <= q <= n:
            raise InputError(
                f"q = {q * unit:.12g} is out of range: with {n * unit:.12g} complete rows and {p} coefficients, "
                f"choose q from {(p + 1) * unit:.12g} to {math.floor(n) * unit:.12g}"
            )
        return q
