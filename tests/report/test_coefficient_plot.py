"""`FitResult.plot` draws the coefficients that are asked for."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lqs_scale
from lqs_scale.report.coefficient_plot import layout_of
from tests.passes.test_references import YEAR, YEARS, by_hand, firms

pytestmark = pytest.mark.filterwarnings("ignore::lqs_scale.LqsWarning")


def fit(formula, data=None):
    return lqs_scale.fit(firms() if data is None else data, formula=formula, estimator="ls")


def labels(result, terms=None):
    return [point.label for point in layout_of(result, terms, 0.95).points]


@pytest.mark.parametrize("treated", ["treated", "arm"])
def test_an_event_study_has_its_years_in_order_and_the_reference_at_zero(treated):
    data = firms()
    result = fit(f"y ~ x + {YEAR}:{treated} | firm + year")
    beta, _ = by_hand(data, "y", [data.treated * (data.year == year) for year in YEARS])
    for terms in (treated, "year", f"C(year, ref=2004):{treated}"):
        points = layout_of(result, terms, 0.95).points
        assert [point.label for point in points] == [str(year) for year in range(2000, 2008)]
        assert [point.estimate for point in points] == pytest.approx(np.insert(beta, 4, 0), abs=1e-7)
    assert "The reference level '2004' is at 0" in result.plot(treated).caption


@pytest.mark.parametrize(
    "levels", [[-10, -2, -1, 0, 2, 10], ["t-10", "t-2", "t2", "t10"], ["2019-12-31", "2020-02-01", "2020-10-01"]]
)
def test_levels_are_in_the_order_of_their_values(levels):
    data = firms().assign(t=np.resize(levels, 192))
    assert labels(fit("y ~ C(t)", data)) == list(map(str, levels))
    assert labels(fit("y ~ C(t) + x - 1", data)) == [*(f"C(t)[{level}]" for level in levels), "x"]


def test_the_intervals_are_those_of_the_level():
    data = firms()
    line = stats.linregress(data.x, data.y)
    result = fit("y ~ x")
    (point,) = layout_of(result, None, 0.8).points
    error = result.tidy().standard_error["x"]
    assert point.estimate == pytest.approx(line.slope)
    assert point.high - point.estimate == pytest.approx(stats.t.ppf(0.9, 190) * error, rel=0.02)


def test_names_choose_the_coefficients():
    result = fit("y ~ x * arm")
    assert labels(result) == ["x", "arm[treated]", "x:arm[treated]"]
    assert labels(result, ["intercept", "`x`", "x"]) == ["intercept", "x", "x:arm[treated]"]
    assert result.plot().png.startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [(["treatd"], "did you mean 'treated'"), ([[]], "cannot plot"), (["x", 95], "level"), (["treated"], "aliased")],
)
def test_a_bad_request_is_refused(arguments, words):
    with pytest.raises(lqs_scale.InputError, match=words):
        fit("y ~ x + treated | firm").plot(*arguments)


def test_a_withheld_error_gives_a_point_alone():
    data = firms().assign(treated=lambda d: 1 * (d.firm == 1))
    result = fit(f"y ~ x + {YEAR}:treated | firm + year", data)
    assert {point.kind for point in layout_of(result, "treated", 0.95).points} == {"no interval", "reference"}
    assert "withheld" in result.plot("treated").caption


def test_a_second_dropped_period_is_marked():
    assert "aliased, and so held at 0: '4'" in fit("z ~ C(rel, ref=-1) | firm + year").plot().caption


def test_dollar_signs_stay_text():
    data = pd.DataFrame({"$\\no$": firms().y, "g": np.resize(["$\\a$", "$\\b$", "<i>"], 192), "x": firms().x})
    result = lqs_scale.fit(data, target="$\\no$", features=["g", "x"], estimator="ls")
    assert result.plot().png != result.plot("g").png
    assert "<span>$</span>" in result.plot("g")._repr_html_()


def test_a_plot_is_shown_and_saved(tmp_path):
    result = fit("y ~ x")
    plot = result.plot()
    plot.save(tmp_path / "x.png")
    assert (tmp_path / "x.png").read_bytes() == plot._repr_png_() == plot.png
    with pytest.raises(lqs_scale.InputError, match=r"end the name in \.png"):
        plot.save(tmp_path / "x.pdf")
    every = result.plots(firms())
    assert every._repr_html_().count("<img") == len(every)
