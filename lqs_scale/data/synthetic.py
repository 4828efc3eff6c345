"""The paper's synthetic families: x ~ N(0, 100), y = Σx + N(0, 10), both read as variances.

Type A adds 1000 to the first feature of ⌊π·n⌋ random rows. Type B does so to half of those rows,
and adds 1000 to the response of the other half.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from lqs_scale.core.errors import InputError, option
from lqs_scale.core.options import exact_share
from lqs_scale.core.problem import Array
from lqs_scale.data.storage.paths import Location, new_file
from lqs_scale.model.terms import MAX_COEFFICIENTS

_SHIFT = 1000.0


@dataclass(frozen=True)
class Family:
    """n rows of p features, of which the share `outliers` are corrupted."""

    n: int
    p: int
    outliers: float = 0.4
    kind: str = "B"
    seed: int = 0
    outliers_first: bool = False

    def __post_init__(self) -> None:
        if self.n < 1 or not 1 <= self.p < MAX_COEFFICIENTS or self.seed < 0:
            raise InputError(
                f"{option('n')} must be at least 1, {option('p')} from 1 to {MAX_COEFFICIENTS - 1} "
                f"and {option('seed')} at least 0"
            )
        if not 0 <= self.outliers < 1:
            raise InputError(f"{option('outliers')} must be a fraction in [0, 1), not {self.outliers!r}")
        if self.kind not in ("A", "B"):
            raise InputError(f"{option('kind')} must be A or B, not {self.kind!r}")

    def chunks(self) -> Iterator[tuple[pa.Table, Array]]:
        """Tables of bounded size, each with a mask of its clean rows."""
        generator = np.random.default_rng(self.seed)
        size = 2_750_000 // (self.p + 1)
        bad = math.floor(exact_share(self.outliers, self.n))

        def bad_before(row: int) -> int:
            return min(row, bad) if self.outliers_first else row * bad // self.n

        for start in range(0, self.n, size):
            rows = min(size, self.n - start)
            xt = generator.normal(0, 10, (self.p, rows))
            y = xt.sum(axis=0) + generator.normal(0, math.sqrt(10), rows)
            serial = np.arange(bad_before(start), bad_before(start + rows))
            chosen = (np.arange(rows) if self.outliers_first else generator.permutation(rows))[: len(serial)]
            in_y = (serial % 2 == 1) & (self.kind == "B")
            xt[0, chosen[~in_y]] += _SHIFT
            y[chosen[in_y]] += _SHIFT
            clean = np.ones(rows, bool)
            clean[chosen] = False
            yield pa.table({f"x{j + 1}": x for j, x in enumerate(xt)} | {"y": y}), clean

    def table(self) -> pa.Table:
        """All the rows, in memory."""
        return pa.concat_tables(table for table, _ in self.chunks())

    def write(self, location: Location) -> None:
        """Write all the rows as one Parquet file, a chunk at a time."""
        schema = pa.schema(dict.fromkeys([*(f"x{j + 1}" for j in range(self.p)), "y"], pa.float64()))
        with new_file(location) as stream, pq.ParquetWriter(stream, schema, use_dictionary=False) as writer:
            for table, _ in self.chunks():
                writer.write_table(table)
