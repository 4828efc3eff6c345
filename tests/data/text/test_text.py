import csv
import gzip

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import lqs_scale
from lqs_scale import InputError
from tests import samples

pytestmark = pytest.mark.filterwarnings("ignore::lqs_scale.LqsWarning")
_GENERATOR = np.random.default_rng(0)
SIZE = np.round(_GENERATOR.uniform(500, 9000, 30), 2)
TOWN = np.array(["Zürich", "Genève", "Bern"] * 10)
PRICE = np.round(3 * SIZE + 800 * (TOWN == "Bern") + _GENERATOR.normal(0, 40, 30), 2)


def text(delimiter=",", number="{:.2f}".format, header=("größe", "town", "price"), line="{}".format):
    rows = [header, *((number(s), t, number(p)) for s, t, p in zip(SIZE, TOWN, PRICE, strict=True))]
    return "".join(line(delimiter.join(row)) + "\n" for row in rows)


def european(value):
    return f"{value:,.2f}".translate(str.maketrans(",.", ".,"))


def numbered(first):
    lines = text().splitlines()
    return "\n".join([first + lines[0], *(f'"{k}",{line}' for k, line in enumerate(lines[1:], 1))])


VARIANTS = {
    "plain": text().encode(),
    "byte-order mark": text().encode("utf-8-sig"),
    "utf-16 with tabs": text("\t").encode("utf-16"),
    "utf-16 unmarked": text().encode("utf-16-le"),
    "windows code page": text().replace("\n", "\r\n").encode("cp1252"),
    "old mac line ends": text().replace("\n", "\r").encode(),
    "gzip": gzip.compress(text().encode()),
    "decimal commas": text(";", lambda v: f"{v:.2f}".replace(".", ",")).encode(),
    "european thousands": text(";", european).encode(),
    "quoted thousands": text(",", '"{:,.2f}"'.format).encode(),
    "spaced thousands": text(";", lambda v: european(v).replace(".", "\xa0")).encode(),
    "sep line": ("sep=;\n" + text(";")).encode(),
    "titles": ("Sales report\nmade 2024, in May\n\n" + text()).encode(),
    "padded titles": ("Sales report,,\n,,\n" + text()).encode(),
    "empty rows": text(line="{}\n,,\n  ".format).encode(),
    "trailing delimiters": text(line="{},,".format).encode(),
    "stray spaces": text(" , ", line=" {} ".format).encode(),
    "missing values": (text() + "NA,Bern,1\n5,N/A,1\n5,Bern,\n#N/A,Bern,null\n-,Bern,NaN\n").encode(),
    "other delimiters in a cell": text(line="a|b;c,{}".format).replace("a|b;c", "tags", 1).encode(),
    "write.csv": numbered('"",').encode(),
    "write.table": numbered("").encode(),
    "dollars": text(number='"${:,.2f}"'.format).encode(),
    "euros behind": text(";", lambda v: european(v) + "\xa0€").encode(),
    "per cent": text(number="{:.2f}%".format).encode(),
    "units in cells": text(number="{:.2f} m²".format).encode(),
    "full-width digits": text(number=lambda v: "".join(chr(ord(c) + 0xFEE0) for c in f"{v:.2f}")).encode(),
    "row of units": text().replace("\n", "\nm2,,[CHF]\n", 1).encode(),
    "group names": ("flat,,sale\n" + text()).encode(),
    "total and source": (text() + "Total,,99999\n\nSource: the land registry\n").encode(),
    "decomposed accents": text().replace("ü", "u\u0308", 3).replace("ö", "o\u0308").encode(),
    "other case": text(header=("GRÖßE", "Town", "Price")).encode(),
}


def fitted(path, **settings):
    return samples.fit(path, "price", ["größe", "town"], **settings)


@pytest.fixture(scope="module")
def clean():
    return fitted({"größe": SIZE, "town": TOWN, "price": PRICE})


@pytest.fixture
def in_passes(monkeypatch):
    """Cut a small file into many spans, and hold none of them."""
    monkeypatch.setattr("lqs_scale.data.text.files.BLOCK_BYTES", 700)
    monkeypatch.setattr("lqs_scale.data.text.table.HELD_BYTES", 0)


@pytest.mark.parametrize("held", [True, False])
@pytest.mark.parametrize("variant", VARIANTS)
def test_gives_the_clean_result(tmp_path, clean, variant, held, request):
    if not held:
        request.getfixturevalue("in_passes")
    path = tmp_path / "sales.csv"
    path.write_bytes(VARIANTS[variant])
    result = fitted(path)
    assert (result.n, result.beta().tolist()) == (30, clean.beta().tolist())
    assert list(result.levels.values()) == [["Bern", "Genève", "Zürich"]]
    assert lqs_scale.score(clean, path, tmp_path / "out").rows == 30 + result.rows_dropped


def test_row_names_are_no_feature(tmp_path):
    (tmp_path / "a.csv").write_bytes(VARIANTS["write.csv"])
    assert samples.fit(tmp_path / "a.csv").features == ["größe"]


def test_a_cyrillic_code_page_is_detected(tmp_path):
    (tmp_path / "a.csv").write_bytes("площадь квартиры,стоимость\n1,2\n2,4.1\n3,6\n4,8.2\n".encode("cp1251"))
    assert samples.fit(tmp_path / "a.csv").target == "стоимость"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text() + "\nabout 5,Bern,1\n", r"'größe' holds 'about 5' in row 31 \(line 33 of 'a.csv'\)"),
        (text(number="${:.2f}".format) + "€5,Bern,$1\n", r"'größe' holds '\$.* but '€5' in row 31"),
        (text() + "5%,Bern,1\n", "but '5%' in row 31"),
        (text() + "5²,Bern,1\n", "holds '5²'"),
        (text(";", lambda v: f"{1 + v / 1000:.3f}"), "decimals or thousands; give `decimal='.'`"),
        (text() + "1,Bern,2,3\n", "line 32 of 'a.csv' has 4 fields"),
        (text(header=("a", "a", "b")), "more than one column named 'a'"),
        ("1.5,2\n2.5,3\n3.5,5\n", "no header"),
        ("a,y\n", "too few rows"),
        ("a,b,y\n1,7,2\n2,,3\n3,,5\n", "'b' misses the most"),
        ("\n\n", "empty"),
        ("PK\x03\x04", "Excel"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, content, message):
    (tmp_path / "a.csv").write_text(content, encoding="utf-8")
    with pytest.raises(InputError, match=message):
        samples.fit(tmp_path / "a.csv")


def test_the_decimal_option_settles_an_ambiguity(tmp_path):
    (tmp_path / "a.csv").write_text("x;y\n1;1.000\n2;2.000\n3;3.000\n4;4.000\n")
    slopes = [samples.fit(tmp_path / "a.csv", decimal=mark).coefficients["x"] for mark in ".,"]
    assert slopes == pytest.approx([1, 1000])


def test_codes_stay_text_when_scored(tmp_path):
    (tmp_path / "a.csv").write_text("zip,x,y\n007,1,2\n010,2,4.5\n123,3,6\n00,4,8\n")
    lqs_scale.score(samples.fit(tmp_path / "a.csv", features="x"), tmp_path / "a.csv", tmp_path / "out")
    assert pq.read_table(tmp_path / "out")["zip"].to_pylist() == ["007", "010", "123", "00"]


@pytest.mark.parametrize("negative", ["({})", "(${})", "$({})", "-${}", "{}-", "−{}"])
def test_negatives_as_accountants_write_them(tmp_path, negative):
    sign = "$" * ("$" in negative)
    cells = [negative.format("2.5"), negative.format("0.5"), f"{sign}1.5", f"{sign}3.5", "$ -" if sign else "0"]
    (tmp_path / "a.csv").write_text("x,y\n" + "".join(f"{k},{cell}\n" for k, cell in enumerate(cells)))
    result = samples.fit(tmp_path / "a.csv", estimator="ls")
    assert result.beta() == pytest.approx(np.polyfit(range(5), [-2.5, -0.5, 1.5, 3.5, 0], 1)[::-1])
    assert negative == "−{}" or "'y' are read as numbers" in " ".join(result.warnings)


@pytest.mark.parametrize(
    ("quoting", "missing", "levels", "dropped"),
    [
        (csv.QUOTE_NONNUMERIC, "NA", ["EU", "NA"], 1),
        (csv.QUOTE_MINIMAL, "", ["EU"], 16),
        (csv.QUOTE_ALL, '""', ["EU"], 16),
    ],
)
def test_a_quoted_na_is_a_level_unless_everything_is_quoted(tmp_path, quoting, missing, levels, dropped):
    data = pd.DataFrame({"x": SIZE, "region": ["EU", "NA"] * 15, "y": PRICE}).to_csv(index=False, quoting=quoting)
    (tmp_path / "a.csv").write_text(data + f'"1",{missing},"2"\n')
    result = samples.fit(tmp_path / "a.csv", features=["x", "region"])
    assert (result.levels["region"], result.rows_dropped) == (levels, dropped)


@pytest.mark.parametrize("zipped", [False, True])
def test_types_and_text_do_not_depend_on_where_a_row_stands(tmp_path, in_passes, zipped):
    """The only fraction, the only accent and the only value of `late` come last, and remarks span lines."""
    x, remarks = np.r_[np.arange(399), 0.5], ['say "a,b"\nnext line', '5" pipe', "plain"] * 133 + ["é"]
    y = 2 * x + np.sin(x)
    frame = pd.DataFrame({"x": [f"{v:g}" for v in x], "remark": remarks, "late": [None] * 399 + ["7"], "y": y})
    content = frame.to_csv(index=False).replace('"5"" pipe"', '5" pipe').encode("cp1252" if zipped else "utf-8")
    (tmp_path / "a.csv").write_bytes(gzip.compress(content) if zipped else content)
    result = samples.fit(tmp_path / "a.csv", features="x", method="search")
    assert result.coefficients == samples.fit({"x": x, "y": y}, method="search").coefficients
    lqs_scale.score(result, tmp_path / "a.csv", tmp_path / "out")
    scored = pq.read_table(tmp_path / "out").to_pydict()
    assert (scored["x"], scored["remark"], scored["late"][-2:]) == (x.tolist(), remarks, [None, 7])


def test_a_late_stray_cell_is_found_with_its_line(tmp_path, in_passes):
    (tmp_path / "a.csv").write_text("x,y\n" + "1.5,2\n" * 500 + "many,2\n" + "1.5,2\n" * 9)
    with pytest.raises(InputError, match=r"'many' in row 501 \(line 502 "):
        samples.fit(tmp_path / "a.csv")


def test_columns_that_the_model_does_not_use_come_out_as_they_went_in(tmp_path, clean):
    texts = {
        "section": ["1.10", "1.1", "2.5"],
        "long": ["12345678901234567890", "12345678901234567891", "3"],
        "version": ["1", "1.0", "2"],
        "lot": ["12E3", "1e5", "7"],
        "country": ["NA", "null", " DE"],
        "cost": ["$5", "$6", "$7"],
        "precise": ["0.12345678901234567890123", "0.5", "1"],
    }
    numbers = {"count": [2**53 + 1, None, -3], "share": [0.1, 2.0, 1e-07], "flag": [True, False, None]}
    frame = pd.DataFrame({"größe": 1, "town": "Bern"} | texts | {k: pd.array(v) for k, v in numbers.items()})
    frame.to_csv(tmp_path / "a.csv", index=False)
    lqs_scale.score(clean, tmp_path / "a.csv", tmp_path / "out")
    assert pq.read_table(tmp_path / "out").select([*texts, *numbers]).to_pydict() == texts | numbers
