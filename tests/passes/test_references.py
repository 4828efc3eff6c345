"""A reference level that the formula names is the one that is aliased."""

import sqlite3
from itertools import permutations

import numpy as np
import pandas as pd
import pytest

import lqs_scale

pytestmark = pytest.mark.filterwarnings("ignore::lqs_scale.LqsWarning")
YEAR = "C(year,ref=2004)"
YEARS = [2000, 2001, 2002, 2003, 2005, 2006, 2007]


def firms():
    """Odd firms gain 1 from 2005 on. `rel` counts the years since a staggered event, which `z` gains 1 from."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"firm": np.repeat(np.arange(24), 8), "year": np.tile(np.arange(2000, 2008), 24)})
    data["x"] = rng.normal(size=len(data))
    data["treated"] = data.firm % 2
    data["flag"] = data.treated == 1
    data["arm"] = np.where(data.flag, "treated", "control")
    data["rel"] = data.year - 2003 - data.firm % 3
    base = 2 * data.x + rng.normal(size=24)[data.firm] + np.sin(data.year) + rng.normal(0, 0.05, len(data))
    return data.assign(y=base + data.treated * (data.year >= 2005), z=base + data.treated * (data.rel >= 0))


def by_hand(data, target, columns):
    """The least squares coefficients of these columns beside x and all dummies, and the fitted values."""
    table = np.column_stack([*columns, data.x, pd.get_dummies(data.firm), pd.get_dummies(data.year)]).astype(float)
    beta = np.linalg.lstsq(table, data[target], rcond=None)[0]
    return beta[: len(columns)], table @ beta


def fit(data, formula, estimator="ls"):
    with pytest.warns(lqs_scale.LqsWarning) as seen:
        result = lqs_scale.fit(data, formula=formula, estimator=estimator)
    return result, " ".join(str(one.message) for one in seen)


def forms(term):
    dummies = (" + ".join(order) for order in permutations([term, "C(firm)", "C(year)"]))
    return [f"x + {term} | firm + year", f"x + {term} + C(year) | firm", *(f"x + {terms}" for terms in dummies)]


TERMS = {
    f"{YEAR}:treated": YEAR + "[{}]:treated",
    f"treated:{YEAR}": "treated:" + YEAR + "[{}]",
    f"{YEAR}:flag": YEAR + "[{}]:flag",
    f"{YEAR}:arm": YEAR + "[{}]:arm[treated]",
    f"C(treated):{YEAR}": "C(treated)[1]:" + YEAR + "[{}]",
}


@pytest.mark.parametrize(("right", "name"), [(form, name) for term, name in TERMS.items() for form in forms(term)])
def test_the_coefficients_are_relative_to_the_named_year(right, name):
    data = firms()
    result, _ = fit(data, f"y ~ {right}")
    beta, fitted = by_hand(data, "y", [data.treated * (data.year == year) for year in YEARS])
    assert [result.coefficients[name.format(year)] for year in YEARS] == pytest.approx(beta, abs=1e-7)
    assert name.format(2004) in result.aliased
    assert result.predict(data) == pytest.approx(fitted, abs=1e-7)


@pytest.mark.parametrize("right", [forms(f"{YEAR}:arm")[2], forms(f"{YEAR}:treated")[2]])
def test_a_stored_robust_fit_and_its_sql_agree(right, tmp_path):
    data = firms()
    fit(data, f"y ~ {right}", "mm")[0].save(tmp_path / "model.json")
    result = lqs_scale.load(tmp_path / "model.json")
    effects = [value for name, value in result.coefficients.items() if "ref" in name and name not in result.aliased]
    assert effects == pytest.approx([0, 0, 0, 0, 1, 1, 1], abs=0.15)
    connection = sqlite3.connect(":memory:")
    data.to_sql("firms", connection)
    scored = pd.read_sql(result.to_sql("firms", "sqlite"), connection)
    connection.close()
    assert scored.prediction.to_numpy() == pytest.approx(result.predict(data))


def test_a_row_that_breaks_the_dependence_is_not_predicted():
    data = firms()
    result, _ = fit(data, f"y ~ {forms(f'{YEAR}:treated')[2]}")
    assert [alias.term for alias in result.dependences] == [f"{YEAR}[2004]:treated"]
    assert np.isnan(result.predict(data.assign(treated=1 - data.treated))).all()


@pytest.mark.parametrize("never", [-1, -1000])
@pytest.mark.parametrize("right", forms("C(rel,ref=-1)"))
def test_event_time_with_units_that_are_never_treated(right, never):
    data = firms()
    data["rel"] = data.rel.where(data.flag, never)
    periods = [-5, -4, -3, -2, 0, 1, 2, 3, 4]
    result = lqs_scale.fit(data, formula=f"z ~ {right}", estimator="ls")
    beta, _ = by_hand(data, "z", [data.rel == period for period in periods])
    assert [result.coefficients[f"C(rel,ref=-1)[{period}]"] for period in periods] == pytest.approx(beta, abs=1e-7)
    assert "second period" not in result.to_json()


@pytest.mark.parametrize("right", forms("C(rel,ref=-1)"))
def test_without_such_units_a_second_period_is_dropped(right):
    assert fit(firms(), f"z ~ {right}")[0].aliased == ["C(rel,ref=-1)[4]"]


@pytest.mark.parametrize("right", forms("C(year):treated")[:2])
def test_without_a_named_reference_the_last_year_is_aliased(right):
    result, said = fit(firms(), f"y ~ {right}")
    assert result.aliased == ["C(year)[2007]:treated"]
    assert "reference" not in said


EFFECTS = ["+ C(firm) + C(year)", "| firm + year"]


@pytest.mark.parametrize("effects", EFFECTS)
@pytest.mark.parametrize("treated", ["treated", "arm"])
def test_the_note_of_the_reference_is_no_alarm(treated, effects):
    _, said = fit(firms(), f"y ~ x + {YEAR}:{treated} {effects}")
    assert "are relative to the reference level" in said
    assert "aliased" not in said


@pytest.mark.parametrize("effects", EFFECTS)
def test_the_note_names_a_second_period(effects):
    _, said = fit(firms(), f"z ~ x + C(rel,ref=-1) {effects}")
    assert "a second period is dropped and held at 0: 'C(rel,ref=-1)[4]'" in said


@pytest.mark.parametrize("effects", EFFECTS)
def test_a_reference_without_treated_rows_is_told_of(effects):
    _, said = fit(firms().query("year != 2004 or not flag"), f"y ~ x + {YEAR}:treated {effects}")
    assert "cannot be relative to the reference level '2004', where no rows tell its effect" in said
    assert f"it is relative to '{YEAR}[2007]:treated'" in said


@pytest.mark.parametrize("effects", ["+ C(year)", "| year"])
def test_a_reference_that_nothing_calls_for_is_told_of(effects):
    result, said = fit(firms(), f"y ~ x + {YEAR}:treated {effects}")
    assert not result.aliased
    assert "are not relative to the reference level '2004'" in said
