import pytest

from lqs_scale import InputError
from lqs_scale.core.options import Options, Settings
from lqs_scale.estimators.registry import ESTIMATORS


@pytest.mark.parametrize(
    ("share", "n", "q"), [(0.07, 100, 7), (0.55, 100, 55), (2 / 3, 300, 200), (0.5, 11, 6), (1, 9, 9)]
)
def test_quantile_has_no_floating_point_slips(share, n, q):
    assert ESTIMATORS["lqs"].checked_q(Settings(quantile=share), n, 2) == q


@pytest.mark.parametrize(
    "settings",
    [{"q": 5, "quantile": 0.5}, {"q": 2.5}, {"quantile": float("nan")}, {"gap": 1}, {"method": "fast"}, {"seed": -1}],
)
def test_bad_options_are_refused(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        Options.of(**settings)
