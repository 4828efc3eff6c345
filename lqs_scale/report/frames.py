"""A result as pandas frames."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lqs_scale.core.problem import Array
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
    if "is_outlier" in columns:
        frame["is_outlier"] = frame["is_outlier"].astype("boolean" if frame["is_outlier"].hasnans else bool)
        frame["robustness_weight"] = columns.get("robustness_weight", np.nan)
    return frame


def evaluation_frame(evaluation: "Evaluation") -> pd.DataFrame:
    """A row for each group, or one for all rows. The figures of all rows are in its `attrs` either way."""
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
