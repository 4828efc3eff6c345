"""Which kind of covariance a fit gets."""

from dataclasses import replace
from typing import NamedTuple

from lqs_scale.core.errors import option
from lqs_scale.core.options import InferenceOptions, Options
from lqs_scale.fitting.solving import Solved
from lqs_scale.inference.bootstrap import Bootstrap
from lqs_scale.inference.clustered import Clustered
from lqs_scale.inference.covariance import CovarianceKind
from lqs_scale.inference.independent import Independent
from lqs_scale.inference.independent_within import IndependentWithin
from lqs_scale.inference.influence import Influence
from lqs_scale.inference.replicates import BootstrapPlan
from lqs_scale.inference.serial import Serial
from lqs_scale.kernels.draws import Stream, substream
from lqs_scale.runtime.choice import Runtimes
from lqs_scale.search.refitting import Reweighting


class Planned(NamedTuple):
    """A quoted estimate that is awaiting its sums, and its kind of covariance."""

    influence: Influence
    kind: CovarianceKind


def planned_errors(solved: Solved, options: Options, available: Runtimes) -> Planned | None:
    """None if the fit gets no errors."""
    if solved.quoted is None or options.settings.constraints:
        return None
    influence = solved.quoted.awaiting_sums(solved.rows, options.inference.small_sample)
    return Planned(influence, _covariance_kind(solved, influence, options.inference, available))


def _covariance_kind(
    solved: Solved, influence: Influence, options: InferenceOptions, available: Runtimes
) -> CovarianceKind:
    """The kind that the options ask for and that the rows were read for, or the bootstrap if the estimator needs it."""
    rows = solved.rows
    if rows.design.is_serial:
        return Serial(rows, options.lags, options.small_sample, solved.effects)
    plan = influence.bootstrap or BootstrapPlan(Reweighting.of)
    draws = options.bootstrap or (plan.default_draws if len(rows.design.clusters) < 2 else 0)
    if not draws:
        return _sandwich(solved, influence, options.small_sample)
    bootstrap = Bootstrap(
        rows=rows,
        sandwich=_sandwich(solved, influence, small_sample=False),
        plan=plan,
        draws=draws,
        seed=substream(rows.root_seed, Stream.BOOTSTRAP),
        runtime=available.pick(),
        small_sample=options.small_sample,
        effects=solved.effects,
    )
    if options.bootstrap:
        return bootstrap
    rows.control.note_once(
        f"too few rows lie near a quantile for the sandwich, so its errors are from a bootstrap of {draws} draws; "
        f"{option('bootstrap')} sets their number"
    )
    # A user who has asked for no draws should not see the errors move with the seed. And they are too quick for Ray.
    return replace(bootstrap, seed=substream(0, Stream.BOOTSTRAP), runtime=available.local)


def _sandwich(solved: Solved, influence: Influence, small_sample: bool) -> CovarianceKind:
    rows = solved.rows
    if rows.clusters:
        return Clustered(rows, small_sample, solved.effects)
    if solved.effects is not None:
        return IndependentWithin(rows, small_sample, solved.effects)
    return Independent(rows, corrects_rare_rows=small_sample and influence.is_weighted_squares and not rows.complete)
