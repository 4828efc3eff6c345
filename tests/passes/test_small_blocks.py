"""A small table's sums are taken by NumPy, and a large one's by kernels. Each checks the other."""

import numpy as np
import pytest

from tests import samples


@pytest.mark.parametrize("weights", [None, "w"])
def test_both_ways_give_the_same_fit(weights, monkeypatch):
    x, y = samples.small("gross", 300, 4, 0)
    table = samples.table(x, y, w=np.tile([0.5, 1.0, 2.25], 100))
    settings = {"features": ["x1", "x2", "x3"], "weights": weights, "clusters": [10, 20], "node_limit": 1}
    plain = samples.fit(table, method="aggregate", ray="off", **settings)
    monkeypatch.setattr("lqs_scale.core.blocks.MOST_VALUES_BY_NUMPY", 0)
    compiled = samples.fit(table, method="aggregate", ray="off", **settings)
    assert plain.tidy().to_numpy() == pytest.approx(compiled.tidy().to_numpy(), rel=1e-8)
    assert plain.beta("refit") == pytest.approx(compiled.beta("refit"), rel=1e-8)
    assert plain.quoted.r_squared == pytest.approx(compiled.quoted.r_squared, rel=1e-10)
    assert (plain.aggregation.D, plain.aggregation.heaviest) == pytest.approx(
        (compiled.aggregation.D, compiled.aggregation.heaviest)
    )
