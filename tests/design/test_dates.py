import numpy as np
import pandas as pd
import pytest

import lqs_scale
from lqs_scale import InputError, LQSRegressor
from tests import samples

pytestmark = pytest.mark.filterwarnings("ignore::lqs_scale.LqsWarning")
DAYS = pd.Series(pd.date_range("2023-12-05", periods=60, freq="7D"))
MOMENTS = DAYS + pd.to_timedelta(np.arange(60) * 1_500, "s")
Y = 3.5 * np.arange(60) + np.sin(np.arange(60))


def fitted(data, **settings):
    return samples.fit(data, "y", ["day"], estimator="ls", **settings)


def test_a_date_is_days_in_any_unit_and_zone():
    result = fitted({"day": MOMENTS.dt.as_unit("s"), "y": Y})
    since_1970 = (MOMENTS - pd.Timestamp(0)) / pd.Timedelta("1D")
    assert result.beta() == pytest.approx(np.polyfit(since_1970, Y, 1)[::-1])
    expected = result.predict({"day": MOMENTS})
    for other in (
        MOMENTS.dt.as_unit("ns"),
        MOMENTS.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"),
        MOMENTS - pd.Timestamp(0),
        MOMENTS.astype(str),
    ):
        assert np.array_equal(result.predict({"day": other}), expected)
    assert fitted({"day": DAYS.dt.date, "y": Y}).beta() == pytest.approx(fitted({"day": DAYS, "y": Y}).beta())
    with pytest.raises(InputError, match="the model has dates there"):
        result.predict({"day": [19_000]})


def test_scikit_learn_takes_dates_as_days():
    for given in (
        lambda unit: DAYS.dt.as_unit(unit).to_frame("day"),
        lambda unit: DAYS.to_numpy(f"M8[{unit}]")[:, None],
    ):
        model = LQSRegressor().fit(given("s"), Y)
        assert model.coef_ == pytest.approx([0.5], abs=0.01)
        assert np.array_equal(model.predict(given("ns")), model.predict(given("s")))


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d",
        "%Y/%m/%d",
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%m/%d/%y",
        "%d.%m.%Y",
        "%d-%b-%Y",
        "%d %B %Y",
        "%a, %b %d, %Y",
        "%Y年%m月%d日",
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%m/%d/%Y %I:%M:%S %p",
        "%Y-%m-%d %H:%M:%S%z",
    ],
)
def test_the_usual_spellings_in_a_csv_file(tmp_path, spelling):
    days = MOMENTS if "%M" in spelling else DAYS
    shown = days.dt.tz_localize("UTC").dt.tz_convert("America/St_Johns") if "%z" in spelling else days
    pd.DataFrame({"day": [*shown.dt.strftime(spelling), "n/a"], "y": [*Y, 1]}).to_csv(tmp_path / "a.csv", index=False)
    result, expected = fitted(tmp_path / "a.csv"), fitted({"day": days, "y": Y})
    assert (result.coefficients, result.intercept, result.rows_dropped) == (
        expected.coefficients,
        expected.intercept,
        1,
    )
    assert lqs_scale.score(expected, tmp_path / "a.csv", tmp_path / "out").without_prediction == 1


def test_an_ambiguous_or_impossible_date_is_named(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("day,y\n" + "".join(f"03/{k:02}/2024,{k}\n" for k in range(4, 12)))
    with pytest.raises(InputError, match=r"'03/04/2024' in row 1 .*date_format='%d/%m/%Y'"):
        fitted(path)
    assert fitted(path, date_format="%m/%d/%Y").coefficients["day"] == pytest.approx(1)
    assert fitted(path, date_format="dmy").coefficients["day"] == pytest.approx(1 / 30.6, rel=0.01)
    path.write_text("day,y\n" + "".join(f"2023-02-{k},{k}\n" for k in range(20, 30)))
    with pytest.raises(InputError, match="'2023-02-29' in row 10"):
        fitted(path)
    path.write_text("day,y\n" + "".join(f"{20231200 + k if k < 32 else 20240069 + k},{k}\n" for k in range(25, 40)))
    assert fitted(path, date_format="%Y%m%d").coefficients["day"] == pytest.approx(1)


def test_seasons_are_read_on_the_clock_of_the_fit():
    at = pd.Series(pd.date_range("2022-01-01", periods=3000, freq="7h", tz="America/New_York"))
    y = 2.0 * at.dt.year + 5 * (at.dt.month == 10) + 3 * (at.dt.dayofweek == 6) + 7 * (at.dt.hour == 23)
    result = samples.fit(
        {"at": at, "y": y}, formula="y ~ year(at) + month(at) + weekday(at) + hour(at)", estimator="ls"
    )
    large = {name: round(value) for name, value in result.coefficients.items() if abs(value) > 1e-6}
    assert large == {"year(at)": 2, "month(at)[10]": 5, "weekday(at)[Sun]": 3, "hour(at)[23]": 7}
    assert result.levels["month(at)"][:3] == ["1", "2", "3"]
    assert result.predict({"at": at.dt.tz_convert("Asia/Tokyo")}) == pytest.approx(y)
