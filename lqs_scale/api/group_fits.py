"""The Python interface for fits by group."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from lqs_scale.api.group_result import GroupFits
from lqs_scale.api.sources import open_to_fit, suited_to
from lqs_scale.api.warning import warn_of
from lqs_scale.core.control import Control
from lqs_scale.core.errors import InputError, option
from lqs_scale.core.options import Options
from lqs_scale.fitting.caching import cached
from lqs_scale.groups.table import GroupTable


def run_group_fits(data: Any, by: Sequence[str], options: Options, method: str | None, control: Control) -> GroupFits:
    """Fits by group whose messages go to `control`. `method` replaces that of the options."""
    from lqs_scale.groups.fitting import default_method, fit_each_group

    if options.data.absorbs:
        raise InputError(
            f"a fit by groups takes no absorbed factors; drop {option('by')} and absorb its columns too, "
            "or make the factors terms with C()"
        )
    options = replace(options, settings=replace(options.settings, method=method or default_method(options.settings)))
    with cached(partial(open_to_fit, data, options.data, control, by=by), options.run.cache, control) as source:
        return GroupFits(fit_each_group(source, by, suited_to(source, options, control), control))


def fit_groups(
    data: Any,
    by: str | Sequence[str],
    target: str | None = None,
    features: Sequence[str] | None = None,
    *,
    formula: str | None = None,
    estimator: str = "lqs",
    method: str | None = None,
    time_limit: float | None = None,
    ray: str | None = None,
    checkpoint: str | None = None,
    **settings: Any,
) -> GroupFits:
    """Give each group of rows the fit that `lqs_scale.fit` would give it alone.

    A group that cannot be fitted gets an `error` in its row, and the others go on. Warnings come once for each kind.

    Parameters
    ----------
    data, target, features, formula, estimator
        As for `fit`.
    by : str or list of str
        The key columns. Null is a key like any other.
    method : str, optional
        The default is "search", for an estimator that has it.
    time_limit : float, optional
        Seconds for all groups. Those that were not reached say so, as they do after Ctrl-C.
    ray : str, optional
        As for `fit`. Give "auto" to spread many small groups over the cores.
    checkpoint : str, optional
        A folder in which finished groups are kept, so that the same call goes on where it stopped.
    **settings
        Any other keyword of `fit`. It applies to each group.

    Returns
    -------
    GroupFits

    Examples
    --------
    >>> import lqs_scale
    >>> data = {"shop": [*"aaaabbbb"], "x": [1, 2, 3, 4] * 2, "y": [1.1, 1.9, 3.1, 4.0, 2.1, 4.0, 5.9, 8.1]}
    >>> lqs_scale.fit_groups(data, "shop", "y").table["coef_x"].to_numpy().round().tolist()
    [1.0, 2.0]
    """
    named = {name: value for name, value in locals().items() if name not in ("data", "by", "method", "settings")}
    from lqs_scale.report.groups import messages

    options = Options.of(**named, **settings)
    keys = list(by) if isinstance(by, list | tuple) else [str(by)]
    control = Control(options.run.time_limit)
    with control.catching_interrupt():
        fits = run_group_fits(data, keys, options, method, control)
    control.warnings += messages(GroupTable(fits.table))
    warn_of(control)
    return fits
