"""The estimators by name. Each folder's `__init__` only describes its own, and loads the solver when it is used."""

from dataclasses import replace

from lqs_scale.core.errors import InputError, option, unknown
from lqs_scale.core.options import Options
from lqs_scale.engine.estimator import Estimator
from lqs_scale.estimators import lqs, lts, mm, ordered

ESTIMATORS: dict[str, Estimator] = {
    "lqs": lqs.Quantile(("q", "quantile", *lqs.TAKES)),
    "lms": lqs.Median(lqs.TAKES),
    "chebyshev": lqs.Quantile(lqs.TAKES),
    "lts": lts.Squares(("q", "quantile")),
    "ls": lts.Squares(()),
    "s": mm.Bisquare(efficient=False),
    "mm": mm.Bisquare(efficient=True),
    "lad": ordered.Ordered((), ordered.absolute),
    "trimmed-absolute": ordered.Ordered(("q", "quantile", "trim_low"), ordered.absolute),
    "gini": ordered.Ordered((), ordered.differences),
    "trimmed-differences": ordered.Ordered(("q", "quantile"), ordered.differences),
    "custom": ordered.Ordered(("lambdas", "squares"), ordered.own),
}


def choose(options: Options) -> tuple[Estimator, Options]:
    """The estimator that the options name, once it is known to take them. Weights of one's own imply "custom"."""
    plain = Options()
    if options.estimator == plain.estimator and (options.lambdas, options.squares) != (None, None):
        options = replace(options, estimator="custom")
    if (name := options.estimator) not in ESTIMATORS:
        raise unknown("estimator", str(name), ESTIMATORS)
    estimator = ESTIMATORS[name]
    for setting in sorted({setting for other in ESTIMATORS.values() for setting in other.takes} - {*estimator.takes}):
        if getattr(options, setting) != getattr(plain, setting):
            takers = ", ".join(key for key, other in ESTIMATORS.items() if setting in other.takes)
            raise InputError(f"{name} takes no {option(setting)}, which is for {takers}; drop it")
    if options.is_constrained and not estimator.takes_constraints:
        raise InputError(f"{name} takes no constraints; drop them, or use {option('estimator', plain.estimator)}")
    if options.method not in ("auto", *estimator.methods):
        raise InputError(f"{option('method', options.method)} cannot fit {name}; use {option('method', 'auto')}")
    return estimator, options
