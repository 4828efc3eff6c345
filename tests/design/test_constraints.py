import numpy as np
import pytest

from lqs_scale import InputError
from lqs_scale.core.options import ConstraintOptions
from lqs_scale.design.constraints import coefficient_constraints
from lqs_scale.model.terms import Design

DESIGN = Design("y", ("x1", "x10", "unit price", "a-b", "g"), True, {"g": ("u", "v w")})


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("x1 >= 0", [[0, -1, 0, 0, 0, 0, 0]]),
        ("2*x10 - 1e-1 x1 + 3 <= x1*2", [[0, -2.1, 2, 0, 0, 0, -3]]),
        ("-1 <= intercept<=2", [[-1, 0, 0, 0, 0, 0, 1], [1, 0, 0, 0, 0, 0, 2]]),
        ("unit price == `a-b`", [[0, 0, 0, 1, -1, 0, 0], [0, 0, 0, -1, 1, 0, 0]]),
        ("g[v w] - -X1 <= .5", [[0, 1, 0, 0, 0, 1, 0.5]]),
    ],
)
def test_constraints_are_parsed(text, rows):
    constraints = coefficient_constraints(ConstraintOptions(text), DESIGN)
    assert np.c_[constraints.a, constraints.b] == pytest.approx(np.array(rows))


@pytest.mark.parametrize(
    "text",
    [
        "x1",
        "x1 < 0",
        "x1*x10 <= 1",
        "x1 x10 <= 1",
        "x1 <=",
        "1 <= 2",
        "x1 <= 1e999",
        "__import__('os') <= 1",
        "x11 >= 0",
    ],
)
def test_other_text_is_refused(text):
    with pytest.raises(InputError, match="constraint"):
        coefficient_constraints(ConstraintOptions(text), DESIGN)
