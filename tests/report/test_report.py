import re
from html.parser import HTMLParser

import numpy as np
import pyarrow as pa
import pytest

from lqs_scale import InputError
from lqs_scale.data.source import table_source
from lqs_scale.report.diagnostics import diagnose
from lqs_scale.report.page import render
from tests import samples


class Page(HTMLParser):
    def __init__(self, result, data):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(render(result, table_source(data, "the data")))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    @property
    def images(self):
        return [attributes["src"] for tag, attributes in self.tags if tag == "img"]


def test_one_feature_gets_six_embedded_plots_and_least_squares():
    stars = pa.table(samples.real("robustbase", "starsCYG"))
    page = Page(samples.fit(stars), stars)
    assert len(page.images) == 6 and all(source.startswith("data:image/png;base64,") for source in page.images)
    assert f"{np.polyfit(stars['log.Te'], stars['log.light'], 1)[0]:.6g}" in page.text
    assert "random sample" not in page.text


def test_the_outlier_map_finds_the_known_leverage_points():
    """Hawkins, Bradu and Kass built rows 1 to 14 to have outlying features, and 1 to 10 to miss the plane."""
    hbk = pa.table(samples.real("robustbase", "hbk"))
    found = diagnose(samples.fit(hbk), table_source(hbk, "hbk"), None)
    assert set(np.flatnonzero(found.distances > 2 * found.distance_cutoff)) == set(range(14))
    assert set(found.worst.position[:10]) == set(range(10))


def test_names_and_values_are_escaped():
    hostile = '<script>alert("$x^{$")</script>'
    data = samples.synthetic(200, 1)[0].rename_columns([hostile, "<b>y"]).append_column("g", [["<i>", "&amp;"] * 100])
    for features in ([hostile], [hostile, "g"]):
        page = Page(samples.fit(data, "<b>y", features), data)
        assert hostile in page.text and "<b>y" in page.text
        assert not {tag for tag, _ in page.tags} & {"script", "i"}
    assert "g[<i>]" in page.text


def test_large_data_is_sampled_but_its_worst_row_is_not_missed():
    _, x, y = samples.synthetic(60_000, 2)
    y[41_999] = 1e7
    data = samples.table(x, y)
    page = Page(samples.fit(data, method="search"), data)
    assert re.search(r"random sample of \d{4,5} rows", page.text)
    assert re.search(r"x2\s+42000yes", page.text)


def test_an_exact_fit_and_a_missing_target():
    x, y = samples.small("exact", 30, 2, 0)
    data = samples.table(x, y)
    result = samples.fit(data)
    assert "10 of 30 rows lie beyond" in Page(result, data).text
    with pytest.raises(InputError, match="needs the target 'y'"):
        Page(result, data.drop_columns("y"))
