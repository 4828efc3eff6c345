"""A result as pandas frames."""

from typing import Any

import numpy as np
import pandas as pd

from lqs_scale.core.problem import Array
from lqs_scale.model.record import FitRecord, as_vector
from lqs_scale.scoring.intervals import check_level, t_multiplier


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
