import shlex

import numpy as np
import pandas as pd
import pytest

import lqs_scale
from lqs_scale.cli.fit import _next_command
from lqs_scale.core.options import RunOptions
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
    data = tables.table("level", 6).rename(columns={"shop": odd})
    result = samples.fit(data, "y", ["a", "b"], estimator="mm")
    words = shlex.split(_next_command(result, ["my data.csv"], None, RunOptions(ray="auto")))
    assert words[:4] == ["lqs-scale", "fit", "my data.csv", "--formula"]
    assert odd in samples.fit(data, formula=words[4], estimator="mm").features
    assert "<b>it" not in result._repr_html_() and "<table" in result._repr_html_()


def test_the_next_step_repeats_every_option(tmp_path):
    data = tables.table("level", 6).assign(w=2.0, site=lambda frame: np.arange(len(frame)) % 40)
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        data.iloc[:50].to_excel(book, sheet_name="old", index=False)
        data.to_excel(book, sheet_name="this year", index=False)
    flags = "--formula", "y ~ a + b", "--estimator", "mm", "--sheet", "this year", "--cluster-errors", "site"
    flags += "--weights", "w", "--weight-kind", "relative", "--no-guard", "--missing", "a=-999", "--out", "first.json"
    printed = samples.run("fit", "book.xlsx", *flags, cwd=tmp_path).stdout
    first = lqs_scale.load(tmp_path / "first.json")
    by_command = samples.run(
        *shlex.split(printed.rpartition("Try: lqs-scale ")[2].splitlines()[0]), "--out", "next.json", cwd=tmp_path
    )
    assert by_command.returncode == 0, by_command.stderr
    in_python = samples.fit(tmp_path / "book.xlsx", **next_settings(first))
    for followed in (lqs_scale.load(tmp_path / "next.json"), in_python):
        assert (followed.rows_used, followed.weight_kind, followed.quoted.clusters) == (len(data), "relative", 40)
        assert (followed.estimator, followed.missing) == ("mm", {"a": [-999]})
        assert followed.inference.inliers > first.inference.inliers
        assert followed.advice is None or followed.advice.formula != first.advice.formula


@pytest.mark.parametrize(("n", "seed"), [(300, 0), (10_000, 0), (10_000, 7)])
def test_a_right_model_with_planted_outliers_gets_no_formula(n, seed):
    advice = samples.fit(samples.synthetic(n, 3, seed=seed)[0], method="search").advice
    assert advice is None or advice.formula is None


def test_a_formula_that_does_not_help_is_not_given(monkeypatch):
    data = tables.table("curve", 1000)
    assert samples.fit(data, formula="y ~ a + b", estimator="mm").advice.formula
    monkeypatch.setattr("lqs_scale.advice.diagnosis.transformed", lambda *arguments: ["y ~ a + b", "y ~ log(-1*a*a)"])
    advice = samples.fit(data, formula="y ~ a + b", estimator="mm").advice
    assert (advice.cause, advice.formula) == ("curve", None)


def test_a_failure_in_the_advice_does_not_cost_the_fit(monkeypatch):
    data = tables.table("curve", 1000)
    expected = samples.fit(data, formula="y ~ a + b", estimator="mm")
    monkeypatch.setattr("lqs_scale.advice.diagnosis.best_curve", lambda *arguments: 1 / 0)
    result = samples.fit(data, formula="y ~ a + b", estimator="mm")
    assert (result.coefficients, result.advice) == (expected.coefficients, None)
    assert "no advice" in result.warnings[-1]


def test_an_estimator_without_q_is_not_told_to_choose_one():
    x = np.arange(50.0)
    (warning,) = samples.fit({"x": x, "y": np.where(x % 5, 2 * x, x**2 + 1)}, estimator="mm").warnings
    assert "exact fit" in warning and " q" not in warning
