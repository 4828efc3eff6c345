"""Where pickles of formats 1 and 2 look for the regressors. Nothing imports this."""

from lqs_scale.api.regressors import LQSRegressor, MMRegressor

__all__ = ["LQSRegressor", "MMRegressor"]
