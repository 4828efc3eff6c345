"""A result as pandas frames."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lqs_scale.core.problem import Array
from lqs_scale.model.quantiles import QuantileRecord
from lqs_scale.model.record import FitRecord, as_vector
from lqs_scale.scoring.intervals import check_level, t_multiplier

if TYPE_CHECKING:
    from lqs_scale.scoring.evaluation import Evaluation

AGAINST = "against_"
"""Goes before the names of a second model's columns."""


def tidy_frame(record: FitRecord, level: float) -> pd.DataFrame:
    """One row for each term of the quoted estimate, with intervals at this level. An aliased term has only NaN."""
    check_level(level, "level")
    quoted = record.require_errors()
    design = record.design
    estimate = np.where(np.isin(design.terms, record.aliased), np.nan, as_vector(quoted, design))
    errors = np.array(quoted.standard_errors, float)
    half_width = errors * [t_multiplier(level, quoted.freedom_of([j])) for j in range(design.p)]
    columns = {
        "estimate": estimate,
        "standard_error": errors,
        "t": np.array(quoted.t_statistics, float),
        "p_value": np.array(quoted.p_values, float),
        "low": estimate - half_width,
        "high": estimate + half_width,
    }
    return pd.DataFrame(columns, pd.Index(record.term_names, name="term"))


def coefficients_frame(record: FitRecord) -> pd.DataFrame:
    """The same columns for a fit that has no errors."""
    unknown = dict.fromkeys(["standard_error", "t", "p_value", "low", "high"], np.nan)
    return pd.DataFrame({"estimate": record.beta()} | unknown, pd.Index(record.term_names, name="term"))


def augmented_frame(columns: dict[str, Array], data: Any) -> pd.DataFrame:
    """Scored columns on the data's index. A fit without errors gives no robustness weights, so those are NaN."""
    frame = pd.DataFrame(columns, data.index if isinstance(data, pd.DataFrame) else None)
    for flag in columns.keys() & {"is_outlier", "is_outside"}:
        frame[flag] = frame[flag].astype("boolean" if frame[flag].hasnans else bool)
    if "is_outlier" in columns:
        frame["robustness_weight"] = columns.get("robustness_weight", np.nan)
    return frame


def quantiles_frame(record: QuantileRecord, level: float) -> pd.DataFrame:
    """The frames of all quantiles, one below the other."""
    check_level(level, "level")
    frames = [tidy_frame(fit, level) if fit.quoted else coefficients_frame(fit) for fit in record.fits]
    return pd.concat(frames, keys=record.taus, names=["tau"])


def evaluation_frame(evaluation: "Evaluation", taus: list[float] | None) -> pd.DataFrame:
    """A row for each group, or one for all rows; and with several quantiles, for each of those too."""
    if not taus:
        return _of_single_fits(evaluation)
    count = len(taus)
    frames = [_of_single_fits(evaluation._replace(measures=evaluation.measures[k::count])) for k in range(count)]
    name = "tau"
    while name in frames[0].index.names:
        name += "_"
    by_tau = pd.concat(frames, keys=taus, names=[name])
    if evaluation.keys is None:
        frame = by_tau.droplevel(1)
    else:
        by_group = np.arange(len(by_tau)).reshape(count, -1).T.ravel()
        frame = by_tau.iloc[by_group].reorder_levels([*range(1, by_tau.index.nlevels), 0])
    frame.attrs = {"all": {tau: own.attrs["all"] for tau, own in zip(taus, frames, strict=True)}, "taus": taus}
    return frame


def _of_single_fits(evaluation: "Evaluation") -> pd.DataFrame:
    """The frame of models that predict one value. The figures of all rows are in its `attrs`."""
    columns = {"rows": evaluation.rows}
    for prefix, measures in zip(("", AGAINST), evaluation.measures, strict=False):
        columns |= {prefix + name: values for name, values in measures.items()}
    keys = evaluation.keys
    if keys is None:
        frame = pd.DataFrame(columns, ["all"])
    else:
        levels = [values.to_pandas(integer_object_nulls=True) for values in keys.typed()]
        index = pd.MultiIndex.from_arrays(levels, names=keys.schema.names)
        frame = pd.DataFrame({name: values[:-1] for name, values in columns.items()})
        frame.index = index if index.nlevels > 1 else pd.Index(levels[0], name=index.names[0])
    frame.attrs["all"] = {name: values[-1].item() for name, values in columns.items()}
    return frame
