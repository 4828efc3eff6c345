"""From a source to an estimate, for a model without absorbed factors."""

from dataclasses import dataclass, replace

import numpy as np

from lqs_scale.core.control import Control
from lqs_scale.core.errors import InputError
from lqs_scale.core.options import Options
from lqs_scale.core.problem import default_q
from lqs_scale.data.source import Source
from lqs_scale.estimation.estimate import Estimate
from lqs_scale.estimation.estimator import Estimator
from lqs_scale.estimators.ls.comparison import least_squares_moments
from lqs_scale.estimators.mm.solving import MMBeside
from lqs_scale.fitting.reading import checkpoint_for, reader_for
from lqs_scale.inference.absorbed import AbsorbedEffects
from lqs_scale.inference.bootstrap import require_room
from lqs_scale.inference.influence import Influence
from lqs_scale.inference.outliers import BeyondCutoff, NoOutliers, OutlierRule, threshold_needs_widening
from lqs_scale.inference.residual_sums import ResidualSums
from lqs_scale.model.absorbed import Absorbed
from lqs_scale.model.terms import Design
from lqs_scale.passes.moments import Moments
from lqs_scale.passes.reading import Needs, read_rows
from lqs_scale.passes.rows import RegressionRows, Rows
from lqs_scale.passes.sharing import Deferred
from lqs_scale.runtime.choice import Runtimes


@dataclass(frozen=True, kw_only=True)
class Solved:
    """An estimate and its rows. From here on, every fit takes the same steps."""

    rows: RegressionRows
    q: float
    """The weight of the rows that the criterion looks at."""
    estimate: Estimate
    quoted: Influence | None
    """The fit that gets errors: the MM estimate beside a trimmed fit, and else the estimator's own."""
    outlier_rule: OutlierRule
    least_squares: Deferred[Moments] | None = None
    """The moments for the comparison with least squares, if they were added to an earlier pass."""
    effects: AbsorbedEffects | None = None
    absorbed: Absorbed | None = None
    """A panel's effects: as the inference needs them, and as the record keeps them."""


def rows_for(
    source: Source, design: Design, estimator: Estimator, options: Options, control: Control, available: Runtimes
) -> Rows:
    """The rows as this estimator needs them."""
    settings = options.settings
    uses_ray = settings.method in ("auto", "aggregate") and "aggregate" in estimator.methods
    reader = reader_for(
        source, len(design.features), uses_ray, checkpoint_for(source, options, control), control, available
    )
    needs = Needs(estimator.working_rows(settings), settings.constraints, estimator.merges_duplicates)
    rows = read_rows(reader, design, needs, options.run, control, available)
    if options.inference.bootstrap:
        require_room(rows.count, rows.design.p)
    return rows


def solve_rows(rows: Rows, estimator: Estimator, options: Options) -> Solved:
    """Run the estimator, and the MM estimate beside it if it trims rows.

    The jobs of the later steps are set out before the estimator begins, so that they share its passes.
    """
    settings = options.settings
    q = estimator.rank(rows, settings)
    residuals = ResidualSums(rows, q, options.inference.cutoff)
    # A fit that trims rows is too imprecise to quote, so the MM estimate is run beside it. That ignores constraints,
    # so under them it serves only to tell which rows are clean.
    trims = q < rows.n and not estimator.is_m_estimate
    has_mm = trims and (not settings.constraints or threshold_needs_widening(rows, q))
    is_compared = estimator.is_m_estimate or (has_mm and not settings.constraints)
    least_squares = least_squares_moments(rows) if is_compared else None
    mm = MMBeside(rows, settings) if has_mm else None

    estimate = estimator.solve(replace(rows, on_leader=residuals.expect, on_final=residuals.expect_final), settings)
    rows.control.release()
    require_finite(estimate)

    rows.control.on_stage("Estimating the scale and the errors")
    quoted = estimate.influence and estimate.influence.awaiting_sums(rows, options.inference.small_sample)
    rule: OutlierRule
    if estimator.tau(settings) is None:
        exact_fit = residuals.begin(estimate.whitening, estimate.beta, estimate.spread)
        rule = BeyondCutoff(rows, q, estimate.beta, options.inference.cutoff, residuals, exact_fit)
    else:
        rule = NoOutliers(rows, estimate.beta, estimate.objective.value / rows.user_weight(rows.n))
    half_on_a_plane = rule.exact_fit and q >= default_q(rows.n, rows.design.p)
    if mm and half_on_a_plane:
        mm.cancel()
    elif mm:
        quoted = mm.influence(estimate)
    return Solved(rows=rows, q=q, estimate=estimate, quoted=quoted, outlier_rule=rule, least_squares=least_squares)


def require_finite(estimate: Estimate) -> None:
    """Refuse an estimate whose objective has overflowed."""
    if not np.isfinite(estimate.objective.value):
        raise beyond_float64("the objective overflows")


def beyond_float64(cause: object) -> InputError:
    """The error for a numerical failure."""
    return InputError(
        f"the data is beyond float64 ({cause}); rescale columns of extreme size, and make placeholders null"
    )
