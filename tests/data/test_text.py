import gzip

import numpy as np
import pyarrow.parquet as pq
import pytest

import lqs_scale
from lqs_scale import InputError
from tests import samples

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
    "other case": text(header=("GRÖßE", "Town", "Price")).encode(),
}


def fitted(path, **settings):
    return samples.fit(path, "price", ["größe", "town"], **settings)


@pytest.fixture(scope="module")
def clean():
    return fitted({"größe": SIZE, "town": TOWN, "price": PRICE})


@pytest.mark.parametrize("variant", VARIANTS)
def test_gives_the_clean_result(tmp_path, clean, variant):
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
        (text(number="${:.2f}".format), r"holds '\$"),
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
