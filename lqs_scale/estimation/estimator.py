"""What the pipeline asks of an estimator. Importing this loads no compiled code."""

import math
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Literal

from lqs_scale.core.errors import InputError
from lqs_scale.core.options import Settings, exact_share
from lqs_scale.core.problem import default_q
from lqs_scale.inference.loss import Loss

if TYPE_CHECKING:
    from lqs_scale.estimation.estimate import Estimate
    from lqs_scale.panels.rows import PanelRows
    from lqs_scale.passes.rows import RankedRows, Rows

Stage = Literal["mm", "proof", "restarts"]
"""A later part of a fit, whose kernels another process can compile meanwhile."""

OPTIONS_OF_OUTLIERS = frozenset({"cutoff"})
OPTIONS_OF_ERRORS = frozenset({"cluster_errors", "serial_errors", "bootstrap", "small_sample"})
OPTIONS_OF_MM = OPTIONS_OF_ERRORS | {"efficiency", "guard"}
OPTIONS_OF_A_MIP = frozenset({"solver", "node_limit", "box", "warm_start"})
TUNING_OPTIONS = OPTIONS_OF_OUTLIERS | OPTIONS_OF_MM | OPTIONS_OF_A_MIP
TUNING_OPTIONS |= {"method", "clusters", "polish", "valid_inequality", "checkpoint"}
"""The options that tune a fit without defining its criterion. One that a fit does not use draws a warning."""
OPTIONS_OF_ANY_ROWS = frozenset({"method", "checkpoint"})
"""Every fit without absorbed factors uses these."""


class Estimator(ABC):
    """A criterion, and the means to minimise it. A subclass imports those inside `solve`, so `--help` stays quick."""

    takes: tuple[str, ...] = ()
    """The options that define its criterion. Those that define only other estimators' are refused."""
    methods: tuple[str, ...] = ("search",)
    """The methods that can fit it, besides "auto"."""
    takes_constraints = True
    merges_duplicates = True
    """Whether identical rows must become one, so that a weight and a repeat give the same fit."""
    is_m_estimate = False
    """Whether its errors are those of a robust M estimate, which is compared with least squares."""
    criterion: str | None = None
    """What it minimises, in words, where its name does not say."""

    @abstractmethod
    def solve(self, rows: "Rows", settings: Settings) -> "Estimate":
        """Minimise the criterion, and report its value on all rows."""

    @abstractmethod
    def uses(self, settings: Settings) -> frozenset[str]:
        """The tuning options that have an effect under these settings, besides `OPTIONS_OF_ANY_ROWS`."""

    def check(self, settings: Settings) -> None:  # noqa: B027
        """Refuse, before any data is read, a setting that this estimator alone cannot use."""

    def loss(self, efficiency: float) -> "Loss | None":
        """The loss behind its errors, if it has errors of its own."""
        return None

    def tau(self, settings: Settings) -> float | None:
        """The quantile of the response that it fits, if that is its aim. No row is then an outlier."""
        return None

    def q(self, n: float, p: int, settings: Settings) -> float:
        """How many of n rows its criterion looks at, unless the option `q` says."""
        if "q" not in self.takes:
            return n
        if settings.quantile is not None:
            return min(n, math.ceil(exact_share(settings.quantile, n)))
        return default_q(n, p)

    def stages(self, rows: "Rows", settings: Settings) -> set[Stage]:
        """The stages that its fit is likely to reach. A fit that trims rows comes with an MM estimate."""
        return {"mm"} if self.rank(rows, settings) < rows.n else set()

    def working_rows(self, settings: Settings) -> float:
        """The size beyond which a larger sample gains it nothing."""
        return math.inf

    def ranked(self, rows: "Rows", settings: Settings) -> "RankedRows":
        """The rows with its q, for a solver that ranks residuals."""
        return rows.ranked(self.rank(rows, settings))

    def rank(self, rows: "Rows", settings: Settings) -> float:
        """Its q for these rows, in working weights."""
        q = self.checked_q(settings, rows.observations, rows.design.p, rows.design.weights.unit)
        return rows.n if q == rows.observations else min(q, rows.n)

    def checked_q(self, settings: Settings, n: float, p: int, unit: float = 1) -> float:
        """Its q, or an error. n and the result are in working weights, of which one is `unit` in the user's."""
        # Twelve digits, so that a q which stands for whole rows is not lost to the rounding of the unit.
        q = self.q(n, p, settings) if settings.q is None else float(f"{settings.q / unit:.12g}")
        if not p + 1 <= q <= n:
            raise InputError(
                f"q = {q * unit:.12g} is out of range: with {n * unit:.12g} complete rows and {p} coefficients, "
                f"choose q from {(p + 1) * unit:.12g} to {math.floor(n) * unit:.12g}"
            )
        return q


class PanelEstimator(Estimator):
    """An estimator that can fit absorbed factors too."""

    @abstractmethod
    def solve_panel(self, rows: "PanelRows", settings: Settings) -> "Estimate":
        """Minimise the criterion over the slopes and all effects. The estimate holds the effects too."""

    @abstractmethod
    def uses_in_a_panel(self, settings: Settings) -> frozenset[str]:
        """The tuning options that have an effect on its fit of a panel."""
