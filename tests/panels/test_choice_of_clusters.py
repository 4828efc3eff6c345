"""Which clusters a panel's errors have, if any."""

import json

import numpy as np
import pytest
import statsmodels.formula.api as smf

from tests import samples

RENTAL = samples.real("wooldridge", "rental")
GRUNFELD = samples.real("AER", "Grunfeld").assign(w=lambda table: table.index % 3 + 1)


@pytest.mark.parametrize(("small_sample", "kind"), [(True, "HC1"), (False, "HC0")])
@pytest.mark.parametrize("weight_kind", [None, "frequency", "relative", "precision"])
def test_without_clusters_the_errors_are_whites_on_dummies(small_sample, kind, weight_kind):
    table = GRUNFELD.loc[GRUNFELD.index.repeat(GRUNFELD.w)] if weight_kind == "frequency" else GRUNFELD
    weights = table.w if weight_kind in ("relative", "precision") else 1.0
    expected = smf.wls("invest ~ value + capital + C(firm) + C(year)", table, weights=weights).fit(cov_type=kind)
    result = samples.fit(
        GRUNFELD,
        formula="invest ~ value + capital | firm + year",
        estimator="ls",
        cluster_errors=False,
        small_sample=small_sample,
        weights=weight_kind and "w",
        weight_kind=weight_kind,
    )
    assert result.tidy().standard_error.to_numpy() == pytest.approx(expected.bse[["value", "capital"]].to_numpy())
    assert (result.quoted.degrees_of_freedom, result.quoted.clusters) == (expected.df_resid, None)


def test_the_flag(tmp_path):
    GRUNFELD.to_parquet(tmp_path / "data.parquet")
    start = "fit", tmp_path / "data.parquet", "--formula", "invest ~ value | firm", "--no-cluster-errors"
    assert json.loads(samples.run(*start, "--json").stdout)["inference"]["mm"]["errors"] == "sandwich"
    assert "not both" in samples.run(*start, "--cluster-errors", "year").stderr


def test_a_term_of_one_row_gets_no_error_without_clusters():
    data = GRUNFELD.assign(strike=GRUNFELD.index == 30)
    result = samples.fit(data, formula="invest ~ value + strike | firm + year", estimator="ls", cluster_errors=False)
    assert list(result.quoted.withheld) == ["strike"]


@pytest.mark.parametrize("estimator", ["ls", "mm"])
def test_two_years_leave_the_clusters_to_the_cities(estimator):
    years_first, cities_first = (
        samples.fit(RENTAL, formula=f"lrent ~ lpop + pctstu | {factors}", estimator=estimator)
        for factors in ("year + city", "city + year")
    )
    assert years_first.quoted.standard_errors == pytest.approx(cities_first.quoted.standard_errors)
    assert any("clustered by 'city'" in note for note in years_first.warnings)


def test_two_years_that_are_named_as_clusters_give_no_errors():
    result = samples.fit(RENTAL, formula="lrent ~ lpop + pctstu | year + city", estimator="ls", cluster_errors="year")
    assert np.isnan(result.tidy().standard_error).all()
