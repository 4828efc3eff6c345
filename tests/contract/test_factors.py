"""However a factor is written, the same terms are withheld and the same warnings come.

Only least squares owes the same slopes too. A robust fit of dummies has another scale than one of absorbed effects.
"""

import pandas as pd
import pytest

from tests.contract import designs
from tests.contract.cases import absorbs, for_each_estimator
from tests.contract.comparing import EXACTLY, assert_same
from tests.contract.fitting import baseline, fit, results_of, results_with_warnings

TOPICS = ("-999", "responses", "differ only", "exact fit")
"""Words that tell the warnings about a table apart: a placeholder, ties, odd spellings, and a scale of 0."""


def with_cells(name, table, **fields):
    """The factor is the cell of a region and a period. The column `cell` spells it out."""
    table = table.assign(cell=table.region.astype(str) + "/" + table.period.astype(str))
    return designs.Design(name, table, **fields)


def regions(seed):
    """Two regions in two periods. Each of ten states lies in both regions."""
    table = designs.panel(40, 2, seed)
    return table.assign(region=table.firm % 2, period=table.year)


def with_placeholder(table):
    return table.assign(x=table.x.mask(table.index % 20 == 7, -999))


def with_heap(table):
    return table.assign(y=table.y.mask(table.index % 7 < 2, 0))


def with_odd_spelling(table):
    """One region is written in two ways."""
    names = table.region.map({0: "east", 1: "west"})
    return table.assign(region=names.mask((table.region == 0) & (table.firm >= 20), "East"))


def treated_in_one_state(table):
    """The treated state is a region of its own, so no other cluster says anything of the treatment."""
    is_first = table.state == 0
    return table.assign(region=1 * is_first, treated=1.0 * (is_first & (table.firm < 2) & (table.year == 2001)))


def explained_by_the_cells(table):
    """Of two aliased terms the later is left out, and interactions come last. So a main effect explains this one."""
    return table.assign(treated=1.0 * table.region)


BY_STATE = {"clusters": ("state",)}
TROUBLES = {
    with_cells("placeholder", with_placeholder(regions(50)), **BY_STATE): "-999",
    with_cells("heap", with_heap(regions(51)), **BY_STATE): "responses",
    with_cells("odd_spelling", with_odd_spelling(regions(52)), **BY_STATE): "differ only",
}
CELLS = [
    with_cells("plain", regions(53), **BY_STATE),
    with_cells("one_treated_state", treated_in_one_state(regions(54)), **BY_STATE),
    with_cells("explained_treatment", explained_by_the_cells(regions(55)), **BY_STATE),
    with_cells("groups", regions(56).assign(shop=lambda table: table.firm // 20), by="shop"),
    with_cells("few_rows", designs.cross_section(8, 57).assign(region=[0, 1] * 4, period=[0] * 4 + [1] * 4)),
    *TROUBLES,
]


def forms_of(estimator, design):
    """Each way to write the cells that this estimator takes. The first is a category."""
    columns = pd.get_dummies(design.table.cell, drop_first=True, dtype=float)
    columns.columns = [f"cell{number}" for number in range(columns.shape[1])]
    forms = {
        "category": design.but(dummies=("cell",)),
        "interaction": design.but(dummies=("C(region) * C(period)",)),
    }
    # Columns of 0 and 1 have no spellings to warn of.
    if design.name != "odd_spelling":
        forms["0/1 columns"] = design.with_columns(**columns).but(dummies=tuple(columns))
    if absorbs(estimator) and design.by is None:
        forms["absorbed column"] = design.but(absorbed=("cell",))
        forms["absorbed interaction"] = design.but(absorbed=("region:period",))
    return forms


def withheld(result, design):
    """The features that have no estimate, and those that have no error."""
    features = list(design.features)
    aliased = [term for term in features if term in result.aliased]
    if result.quoted is None:
        return aliased, features
    errors = result.tidy().standard_error[features]
    return aliased, list(errors.index[errors.isna()])


def topics_of(texts):
    return [topic for topic in TOPICS if any(topic in text for text in texts)]


@for_each_estimator(CELLS)
def test_every_form_of_a_factor(estimator, design):
    topics = {}
    missing = {}
    for name, form in forms_of(estimator, design).items():
        results, texts = results_with_warnings(estimator, form)
        topics[name] = topics_of(texts)
        missing[name] = [withheld(result, design) for result in results.values()]
    assert missing == dict.fromkeys(missing, missing["category"])
    assert topics == dict.fromkeys(topics, topics["category"])


@pytest.mark.parametrize("design", TROUBLES, ids=lambda design: design.name)
def test_each_trouble_draws_its_warning(design):
    """Otherwise the forms could agree by all keeping silent."""
    _, texts = results_with_warnings("huber", design.but(dummies=("cell",)))
    assert TROUBLES[design] in topics_of(texts)


@for_each_estimator(CELLS, ["ls"])
def test_every_form_gives_least_squares_the_same_slopes(estimator, design):
    slopes = {}
    for name, form in forms_of(estimator, design).items():
        results = results_of(estimator, form).values()
        slopes[name] = [result.coefficients[term] for result in results for term in design.features]
    assert slopes == dict.fromkeys(slopes, pytest.approx(slopes["category"]))


@for_each_estimator([designs.FIRMS_BY_STATE, designs.FIRMS_ONE_TREATED_STATE])
def test_two_absorbed_factors_withhold_what_their_dummies_do(estimator, design):
    dummies = design.but(absorbed=(), dummies=("C(firm)", "C(year)"))
    expected = withheld(results_of(estimator, dummies)[None], design)
    assert withheld(baseline(estimator, design)[None].result, design) == expected


NESTED = designs.Design(
    "nested",
    designs.panel(80, 4, 58).assign(treated=lambda table: 1.0 * ((table.firm % 4 == 0) & (table.year > 2001))),
    absorbed=("firm", "state:year"),
    **BY_STATE,
)


@for_each_estimator([NESTED])
def test_an_absorbed_interaction_is_its_ready_made_column(estimator, design):
    """Both lie within the clusters, and are one and the same model. So the errors are owed too."""
    table = design.table
    ready_made = design.with_columns(pair=table.state * 10_000 + table.year).but(absorbed=("firm", "pair"))
    assert_same(fit(estimator, ready_made), baseline(estimator, design), design, EXACTLY)
