"""What the contract is told of the estimators. One that is named nowhere here owes every rule in full."""

import numpy as np


def _search_if_large(rows):
    """The mixed-integer stage would take seconds for each large table."""
    return {"method": "search"} if rows > 250 else {}


ARGUMENTS = {
    "custom": lambda rows: {"lambdas": np.linspace(1, 2, rows).tolist()},
    "lqs": _search_if_large,
    "lms": _search_if_large,
    # At its default, the median, it would only repeat `lad`.
    "quantile": lambda rows: {"tau": 0.75},
}
"""The arguments that an estimator needs, given the number of rows."""

SEVERAL_OPTIMA = {"lqs", "lms", "chebyshev", "lts", "trimmed-absolute", "gini", "trimmed-differences", "custom"}
"""These owe their objective instead of their own coefficients. An MM estimate beside them owes all the rest."""

STAND_INS_ON_RAY = {
    "lms": "lqs",
    "chebyshev": "lqs",
    "huber": "mm",
    "lad": "quantile",
    "gini": "custom",
    "trimmed-absolute": "custom",
    "trimmed-differences": "custom",
}
"""A fit on Ray takes seconds. So of the estimators that send the same work to Ray, only one is tried there."""


def arguments_of(estimator, design):
    """The keywords that fit this design by this estimator, and no needless ones."""
    keywords = {"estimator": estimator, "formula": design.formula}
    if estimator in ARGUMENTS:
        keywords |= ARGUMENTS[estimator](design.observations)
    if design.clusters:
        keywords["cluster_errors"] = list(design.clusters)
    if design.weight_kind:
        keywords |= {"weights": "w", "weight_kind": design.weight_kind}
    return keywords
