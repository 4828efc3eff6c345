import maketables
import pytest
import statsmodels.formula.api as smf

from tests import samples

WAGES = samples.real("wooldridge", "wagepan").assign(sector=lambda frame: frame["manuf"].map({0: "a", 1: "b"}))


def test_a_result_shares_its_lines_with_statsmodels():
    formula = "lwage ~ exper + sector"
    peer = smf.ols(formula, WAGES).fit(cov_type="HC0")
    ours = samples.fit(WAGES, formula=formula, estimator="ls", small_sample=False)
    table = maketables.ETable([peer, ours], model_stats=["N", "r2"]).df
    assert len(table) == 5 and table.iloc[:, 0].tolist() == table.iloc[:, 1].tolist()


@pytest.mark.parametrize(
    ("settings", "shown"),
    [
        ({"formula": "lwage ~ union | nr + year"}, ["MM", "nr", "year", "Within"]),
        ({"formula": "lwage ~ union + educ", "estimator": "quantile", "tau": 0.9}, ["quantile 0.9", "Intercept"]),
        ({"formula": "lwage ~ union", "estimator": "ls", "constraints": ["union >= 0"]}, ["LS", "union"]),
    ],
)
def test_every_kind_of_result_makes_a_table(settings, shown):
    text = maketables.ETable([samples.fit(WAGES, **settings)]).make(type="tex")
    assert all(word in text for word in shown)
