"""A panel from the command line, from files of any size, and after the fit."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest

import lqs_scale
from lqs_scale.panels import reading
from tests import samples
from tests.panels.tables import FORMULA, panel

pytestmark = pytest.mark.filterwarnings("error::lqs_scale.LqsWarning")


def test_from_a_csv_file_to_scores_and_a_report(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = panel()
    frame.to_csv("panel.csv", index=False)
    printed = samples.run("fit", "panel.csv", "--absorb", "firm,state:year", "--out", "model.json").stdout
    assert printed.startswith("y ~ x1 + x2 | firm + state:year, by MM on 360 rows.")
    for words in ("firm (60 levels), state:year (24 levels)", "within R²", "clustered by firm", "rejected: 0 of firm"):
        assert words in printed
    expected = lqs_scale.fit(frame, formula="y ~ x1 + x2 | firm + state^year")
    assert lqs_scale.load("model.json").beta() == pytest.approx(expected.beta())

    frame.loc[0, "firm"] = 999
    frame.astype({"year": float}).rename(columns={"firm": "Firm"}).to_parquet("later.parquet")
    with pytest.warns(lqs_scale.LqsWarning, match="1 rows have a level of 'Firm'"):
        summary = lqs_scale.score("model.json", "later.parquet", "scores")
    assert (summary.without_prediction, summary.unseen) == (1, {"Firm": 1})
    assert pd.read_parquet("scores")["prediction"][1:].to_numpy() == pytest.approx(expected.predict(frame[1:]))
    assert samples.run("report", "model.json", "panel.csv", "--out", "page.html").returncode == 0
    assert "state:year (24 levels)" in (tmp_path / "page.html").read_text()


def test_levels_of_any_type_survive_a_file_and_a_pickle(tmp_path):
    frame = panel()
    frame["a|b"] = pd.Categorical("firm, " + frame["firm"].astype(str))
    frame["day"] = pd.to_datetime(frame["year"].astype(str))
    frame.loc[5, "a|b"] = None
    with pytest.warns(lqs_scale.LqsWarning, match="dropped 1 of 360"):
        result = lqs_scale.fit(frame, formula="y ~ x1 + x2 | `a|b` + day")
    result.save(tmp_path / "model.json")
    assert result.rows_dropped == 1
    assert lqs_scale.load(tmp_path / "model.json") == pickle.loads(pickle.dumps(result)) == result
    assert result.effects("day").index[0] == pd.Timestamp("2000-01-01")
    assert np.isnan(result.predict(frame)).tolist() == frame["a|b"].isna().tolist()


def test_damaged_effects_are_named(tmp_path):
    content = lqs_scale.fit(panel(), formula=FORMULA).to_dict()
    content["absorbed"]["factors"][0]["table"] = content["absorbed"]["factors"][0]["table"][:-40]
    (tmp_path / "model.json").write_text(json.dumps(content))
    with pytest.raises(lqs_scale.InputError, match="effects are damaged"):
        lqs_scale.load(tmp_path / "model.json").predict(panel())


@pytest.fixture
def files(tmp_path):
    """Each firm has rows in every file. Some rows are incomplete, some alone, and one year is rare."""
    frame = panel(firms=8000, periods=8, kept=0.6).sample(frac=1, random_state=0).reset_index(drop=True)
    frame.loc[::10, "x1"] += 10
    frame.loc[::501, "firm"] = None
    frame.loc[1:3, "year"] = 2050
    frame.loc[1:3, "y"] += 50
    frame.loc[4, "year"] = 1900
    for number in range(3):
        frame[number * 15_000 : (number + 1) * 15_000].to_parquet(tmp_path / f"{number}.parquet")
    return tmp_path


@pytest.mark.parametrize(("estimator", "ray"), [("ls", "off"), ("mm", "off"), ("mm", "local")])
def test_shuffled_rows_give_the_fit_in_memory(files, estimator, ray, monkeypatch):
    held = samples.fit(files, formula=FORMULA, estimator=estimator)
    monkeypatch.setattr(reading, "MOST_VALUES_IN_MEMORY", 0)
    shuffled = samples.fit(files, formula=FORMULA, estimator=estimator, ray=ray)
    assert shuffled.tidy().to_numpy() == pytest.approx(held.tidy().to_numpy(), rel=1e-5)
    assert shuffled.warnings == held.warnings
    assert [message.split(" rows")[0] for message in held.warnings] == ["dropped 77 of 38395", "dropped 68"]
    with pytest.warns(lqs_scale.LqsWarning, match="that the model has not seen"):
        assert shuffled.predict(files) == pytest.approx(held.predict(files), abs=1e-3, nan_ok=True)
    assert held.effects("year")[2050] > 30


def test_too_many_later_levels_are_refused_by_their_limit(files, monkeypatch):
    monkeypatch.setattr(reading, "MOST_VALUES_IN_MEMORY", 0)
    with pytest.raises(lqs_scale.InputError, match=r"after 'year' may have 2500 levels.*most levels first"):
        lqs_scale.fit(files, formula="y ~ x1 | year + firm")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"formula": FORMULA, "estimator": "lqs"}, "lqs cannot fit absorbed factors.*ls, mm, huber"),
        ({"formula": FORMULA, "constraints": "x1 > 0"}, "takes no constraints"),
        ({"formula": FORMULA, "absorb": "state"}, "drop `absorb` or that part"),
        ({"formula": "y ~ x1 | firm | year"}, r"has one \|"),
        ({"formula": "y ~ x1 | log(firm)"}, "an absorbed factor is a column"),
        ({"formula": "y ~ x1 |"}, "at character 9"),
        ({"formula": "y ~ 1 | firm"}, "no feature"),
        ({"formula": "y ~ state | firm"}, "explain 'state' wholly"),
        ({"formula": "y ~ x1 | firm:year"}, "every row is alone"),
        ({"absorb": "frim"}, "did you mean 'firm'"),
        ({"absorb": 3}, "names of columns"),
        ({"target": "y", "absorb": "y"}, "also an absorbed factor"),
    ],
)
def test_bad_input(settings, message):
    with pytest.raises(lqs_scale.InputError, match=message):
        lqs_scale.fit(panel(), **settings)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda result: result.predict(panel(), interval=0.95), "no intervals"),
        (lambda result: result.predict(panel(), use="refit"), "no refit"),
        (lambda result: result.predict(panel().drop(columns="year")), "lacks the model's feature 'year'"),
        (lambda result: result.effects("state"), "unknown absorbed factor"),
        (lambda result: lqs_scale.fit_groups(panel(), "state", formula=FORMULA), "no absorbed factors"),
    ],
)
def test_what_a_panel_does_not_offer(call, message):
    with pytest.raises(lqs_scale.InputError, match=message):
        call(lqs_scale.fit(panel(), formula=FORMULA))
