"""The estimators by name."""

from dataclasses import replace

from lqs_scale.core.errors import InputError, option, unknown
from lqs_scale.core.options import Settings, as_keywords
from lqs_scale.estimation.estimator import Estimator, PanelEstimator
from lqs_scale.estimators.huber.estimator import HuberEstimator
from lqs_scale.estimators.lqs.estimator import Chebyshev, LeastMedian, LeastQuantile
from lqs_scale.estimators.ls.estimator import LeastSquares
from lqs_scale.estimators.lts.estimator import LeastTrimmedSquares
from lqs_scale.estimators.mm.estimator import MMEstimator, SEstimator
from lqs_scale.estimators.ordered.estimator import Ordered
from lqs_scale.estimators.ordered.weights import absolute, differences, own
from lqs_scale.estimators.quantile.estimator import LeastAbsolute, Quantile
from lqs_scale.inference.loss import Loss
from lqs_scale.model.record import FitRecord

_RANK = ("q", "quantile")
ESTIMATORS: dict[str, Estimator] = {
    "lqs": LeastQuantile(),
    "lms": LeastMedian(),
    "chebyshev": Chebyshev(),
    "lts": LeastTrimmedSquares(),
    "ls": LeastSquares(),
    "s": SEstimator(),
    "mm": MMEstimator(),
    "huber": HuberEstimator(),
    "lad": LeastAbsolute(),
    "quantile": Quantile(),
    "trimmed-absolute": Ordered(absolute, (*_RANK, "trim_low")),
    "gini": Ordered(differences),
    "trimmed-differences": Ordered(differences, _RANK),
    "custom": Ordered(own, ("lambdas", "squares")),
}


def choose_estimator(settings: Settings) -> tuple[Estimator, Settings]:
    """The estimator that the settings name, once it is known to take them. Weights of one's own imply "custom"."""
    default = Settings().estimator
    if settings.estimator == default and (settings.lambdas, settings.squares) != (None, None):
        settings = replace(settings, estimator="custom")
    name = settings.estimator
    if name not in ESTIMATORS:
        raise unknown("estimator", str(name), ESTIMATORS)
    estimator = ESTIMATORS[name]
    _refuse_the_other_quantile(estimator, settings)
    _refuse_settings_of_others(estimator, settings)
    if settings.constraints and not estimator.takes_constraints:
        raise InputError(f"{name} takes no constraints; drop them, or use {option('estimator', default)}")
    if settings.method not in ("auto", *estimator.methods):
        raise InputError(f"{option('method', settings.method)} cannot fit {name}; use {option('method', 'auto')}")
    estimator.check(settings)
    return estimator, settings


def for_a_panel(name: str) -> PanelEstimator:
    """The estimator of this name, or an error if it cannot fit absorbed factors."""
    estimator = ESTIMATORS[name]
    if not isinstance(estimator, PanelEstimator):
        able = ", ".join(other for other, one in ESTIMATORS.items() if isinstance(one, PanelEstimator))
        raise InputError(f"{name} cannot fit absorbed factors; choose {option('estimator')} from {able}")
    return estimator


def quoted_loss(record: FitRecord) -> Loss:
    """The loss of the estimate that has errors."""
    errors = record.require_errors()
    estimator = MMEstimator() if record.inference.mm else ESTIMATORS.get(record.estimator)
    loss = None if estimator is None else estimator.loss(errors.efficiency)
    if loss is None:
        raise InputError(f"this release knows no loss of the estimator {record.estimator!r}; upgrade lqs-scale")
    return loss


def _refuse_the_other_quantile(estimator: Estimator, settings: Settings) -> None:
    takes_tau = "tau" in estimator.takes
    if (settings.quantile if takes_tau else settings.tau) is None:
        return
    difference = (
        f"{option('tau')} is the quantile of the response that {option('estimator', 'quantile')} fits, while "
        f"{option('quantile')} is the share of the rows that a trimmed fit such as lqs keeps"
    )
    if takes_tau:
        raise InputError(f"{difference}; give {option('tau', settings.quantile)} instead")
    raise InputError(f"{difference}; drop {option('tau')}, or give {option('estimator', 'quantile')}")


def _refuse_settings_of_others(estimator: Estimator, settings: Settings) -> None:
    given = as_keywords(settings)
    defaults = as_keywords(Settings())
    for setting in sorted(given.keys() - set(estimator.takes)):
        takers = [name for name, other in ESTIMATORS.items() if setting in other.takes]
        if takers and given[setting] != defaults[setting]:
            raise InputError(
                f"{settings.estimator} takes no {option(setting)}, which is for {', '.join(takers)}; drop it"
            )
