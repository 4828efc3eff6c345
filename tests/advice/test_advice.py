import shlex

import numpy as np
import pytest

from lqs_scale.cli.fit import _next_command
from lqs_scale.report.wording import next_settings
from tests import samples
from tests.advice import tables


@pytest.mark.parametrize("kind", tables.KINDS)
def test_names_the_cause_and_suggests_a_formula_that_runs(kind):
    right = 0
    for seed in range(1000, 1012):
        advice = samples.fit(data := tables.table(kind, seed), formula="y ~ a + b", estimator="mm").advice
        right += (advice and advice.cause) == kind
        if advice and advice.formula:
            assert samples.fit(data, formula=advice.formula, estimator="mm").n == len(data)
    assert right >= 10


def test_the_diamonds_lead_to_a_log_log_fit():
    result = samples.fit(samples.real("ggplot2", "diamonds"), formula="price ~ carat", method="search")
    assert result.advice.formula == "log(price) ~ log(carat)"
    assert "log(price) ~ log(carat)" in result.summary() and "log(price) ~ log(carat)" in result._repr_html_()


def test_a_bad_file_among_many_is_named(tmp_path, small_memory):
    _, x, y = samples.synthetic(40_000, 2, outliers=0)
    y[20_000:25_000] += np.random.default_rng(0).normal(0, 200, 5000)
    for k in range(8):
        samples.table(x, y).slice(5000 * k, 5000).to_pandas().to_parquet(tmp_path / f"day{k}.parquet")
    advice = samples.fit(tmp_path, method="search").advice
    assert (advice.cause, advice.column) == ("span", None)
    assert "'day4.parquet'" in advice.text and "'day1.parquet'" not in advice.text


def test_odd_names_stay_text_in_the_next_command_and_in_a_notebook():
    odd = "<b>it's `$(x)`"
    data = tables.table("level", 1).rename(columns={"shop": odd})
    result = samples.fit(data, "y", ["a", "b"], estimator="mm")
    words = shlex.split(_next_command(next_settings(result), "my data.csv", None))
    assert words[:4] == ["lqs-scale", "fit", "my data.csv", "--formula"]
    assert odd in samples.fit(data, formula=words[4], estimator="mm").features
    assert "<b>it" not in result._repr_html_() and "<table>" in result._repr_html_()
