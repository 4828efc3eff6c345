"""The one place that warns of options which have no effect on a fit. Each estimator declares those that it uses."""

from collections.abc import Callable
from dataclasses import replace

from lqs_scale.core.errors import option
from lqs_scale.core.options import Options, as_keywords
from lqs_scale.estimation.estimator import OPTIONS_OF_ANY_ROWS, OPTIONS_OF_ERRORS, TUNING_OPTIONS
from lqs_scale.estimators.registry import ESTIMATORS, for_a_panel

_REMEDIES = {
    "clusters": "it counts the k-means clusters of the LQS portfolio; for clustered standard errors give "
    + option("cluster_errors"),
    "valid_inequality": f"it is for {option('formulations', 'k-sum')}",
}


def warn_of_unused_options(options: Options, warn: Callable[[str], None]) -> None:
    """Warn of each tuning option that differs from its default, but that this fit does not use."""
    given = as_keywords(options)
    defaults = as_keywords(Options.of())
    for name in sorted(TUNING_OPTIONS - _used(options)):
        # A panel has one method, which is the estimator's first.
        is_its_method = name == "method" and given[name] in (
            "search",
            ESTIMATORS[options.settings.estimator].methods[0],
        )
        if given[name] != defaults[name] and not is_its_method:
            spelt = option(name, given[name] if isinstance(given[name], bool) else None)
            warn(f"{spelt} has no effect on {_this_fit(options, name)}; {_REMEDIES.get(name, 'drop it')}")
    data = options.data
    if data.cluster_errors is False and not data.absorbs and "cluster_errors" in _used(options):
        warn(f"{option('cluster_errors', False)} has no effect, as only absorbed factors bring clusters; drop it")


def warn_of_options_of_errors(options: Options, warn: Callable[[str], None], has_estimate: bool) -> None:
    """Warn of the options that a fit has no use for, now that it turns out to have no errors.

    Under constraints an MM estimate may have been made all the same, to tell which rows are clean.
    """
    given = as_keywords(options)
    defaults = as_keywords(Options.of())
    names = OPTIONS_OF_ERRORS | (set() if has_estimate else {"efficiency", "guard"})
    for name in sorted(names & _used(options)):
        if given[name] != defaults[name]:
            warn(f"this fit has no errors, so {option(name)} has no effect")


def _used(options: Options) -> frozenset[str]:
    settings = options.settings
    if options.data.absorbs:
        return for_a_panel(settings.estimator).uses_in_a_panel(settings)
    return ESTIMATORS[settings.estimator].uses(settings) | OPTIONS_OF_ANY_ROWS


def _this_fit(options: Options, name: str) -> str:
    """The fit in words, with whatever about it makes this option useless."""
    settings = options.settings
    estimator = ESTIMATORS[settings.estimator]
    if options.data.absorbs and name in estimator.uses(settings) | OPTIONS_OF_ANY_ROWS:
        return "a fit with absorbed factors"
    fit = f"a fit by {settings.estimator}"
    methods = ["auto", *estimator.methods]
    if not any(name in estimator.uses(_with_method(options, method).settings) for method in methods):
        return fit
    return "a fit with absorbed factors" if options.data.absorbs else f"{fit} with {option('method', settings.method)}"


def _with_method(options: Options, method: str) -> Options:
    mip = replace(options.settings.mip, formulations=None)
    return replace(options, settings=replace(options.settings, method=method, mip=mip))
