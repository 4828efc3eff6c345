"""A result as pandas frames."""

import numpy as np
import pandas as pd

from lqs_scale.model.record import FitRecord, as_vector
from lqs_scale.scoring.intervals import t_multiplier


def tidy_frame(record: FitRecord, level: float) -> pd.DataFrame:
    """One row for each term of the quoted estimate, with intervals at this level. An aliased term has only NaN."""
    quoted = record.require_errors()
    design = record.design
    estimate = np.where(np.isin(design.terms, record.aliased), np.nan, as_vector(quoted, design))
    errors = np.array(quoted.standard_errors, float)
    half_width = t_multiplier(level, quoted.degrees_of_freedom, "level") * errors
    columns = {
        "estimate": estimate,
        "standard_error": errors,
        "t": np.array(quoted.t_statistics, float),
        "p_value": np.array(quoted.p_values, float),
        "low": estimate - half_width,
        "high": estimate + half_width,
    }
    return pd.DataFrame(columns, pd.Index(record.term_names, name="term"))
