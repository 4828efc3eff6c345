"""Least Quantile of Squares regression: minimise the q-th smallest absolute residual."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lqs_scale.core.control import Control
from lqs_scale.core.errors import CheckFailed, InputError, LqsError, LqsWarning, SolverError
from lqs_scale.core.version import VERSION

if TYPE_CHECKING:
    from lqs_scale.api.evaluation import evaluate
    from lqs_scale.api.fits import fit
    from lqs_scale.api.group_fits import fit_groups
    from lqs_scale.api.group_result import GroupFits
    from lqs_scale.api.models import load, score
    from lqs_scale.api.quantile_result import QuantileFits
    from lqs_scale.api.regressors import LQSRegressor, MMRegressor, QuantileRegressor
    from lqs_scale.api.result import FitResult

__version__ = VERSION
__all__ = [
    "CheckFailed",
    "Control",
    "FitResult",
    "GroupFits",
    "InputError",
    "LQSRegressor",
    "LqsError",
    "LqsWarning",
    "MMRegressor",
    "QuantileFits",
    "QuantileRegressor",
    "SolverError",
    "evaluate",
    "fit",
    "fit_groups",
    "load",
    "score",
]

# Imported on first use, so that the command's help and Ray's workers load only what they need.
_HOMES = {
    "evaluate": "evaluation",
    "fit": "fits",
    "fit_groups": "group_fits",
    "GroupFits": "group_result",
    "score": "models",
    "load": "models",
    "FitResult": "result",
    "QuantileFits": "quantile_result",
    "LQSRegressor": "regressors",
    "MMRegressor": "regressors",
    "QuantileRegressor": "regressors",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.api.{_HOMES[name]}"), name)
