"""What the layers that do not import pyarrow need of its tables."""

from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lqs_scale.core.problem import Array

Table: TypeAlias = pa.Table


def matches(texts: pa.ChunkedArray, pattern: str) -> Array:
    """For each text, whether the regular expression occurs in it. A null does not match."""
    return np.array(pc.match_substring_regex(texts, pattern).fill_null(False))
