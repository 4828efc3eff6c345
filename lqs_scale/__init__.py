"""Least Quantile of Squares regression: minimise the q-th smallest absolute residual."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lqs_scale.core.control import Control
from lqs_scale.core.errors import InputError, LqsError, LqsWarning, SolverError

if TYPE_CHECKING:
    from lqs_scale.api import fit, load, score
    from lqs_scale.estimator import LQSRegressor, MMRegressor
    from lqs_scale.group_api import fit_groups
    from lqs_scale.groups.fits import GroupFits
    from lqs_scale.model.result import FitResult

__version__ = "0.1.0"
__all__ = [
    "Control",
    "FitResult",
    "GroupFits",
    "InputError",
    "LQSRegressor",
    "LqsError",
    "LqsWarning",
    "MMRegressor",
    "SolverError",
    "fit",
    "fit_groups",
    "load",
    "score",
]

# Imported on first use, so that the command's help and Ray's workers load only what they need.
_HOMES = {
    "fit": "api",
    "fit_groups": "group_api",
    "GroupFits": "groups.fits",
    "score": "api",
    "load": "api",
    "FitResult": "model.result",
    "LQSRegressor": "estimator",
    "MMRegressor": "estimator",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
