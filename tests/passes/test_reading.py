import numpy as np
import pyarrow as pa

from tests import samples


def test_a_level_that_the_sample_misses_is_no_dependence(small_memory):
    data, _, y = samples.synthetic(100_000, 2)
    flag = np.arange(len(y)) == 54_321
    result = samples.fit(data.append_column("flag", [flag]), "y", method="search")
    assert list(result.coefficients) == ["x1", "x2", "flag"]


def test_incomplete_rows_are_dropped_and_counted():
    data = samples.synthetic(500, 2)[0]
    holes = pa.table({"x1": [None, 1.0, np.inf], "x2": [1.0, np.nan, 1], "y": [1.0, 1, 1]})
    result = samples.fit(pa.concat_tables([holes, data]), method="search")
    assert (result.n, result.rows_dropped) == (500, 3)
    assert result.coefficients == samples.fit(data, method="search").coefficients
