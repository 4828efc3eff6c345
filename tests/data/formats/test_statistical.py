"""The dates, labels and character sets of Stata, SPSS and SAS."""

import datetime as dt

import pandas as pd
import pyarrow.parquet as pq
import pyreadstat
import pytest

import lqs_scale
from lqs_scale import InputError
from tests import samples
from tests.data.formats.test_workbooks import read
from tests.data.test_levels import fit, frame_with
from tests.groups.shops import fit_groups

pytestmark = pytest.mark.filterwarnings("ignore::lqs_scale.LqsWarning")
WRITERS = {"dta": pyreadstat.write_dta, "sav": pyreadstat.write_sav, "xpt": pyreadstat.write_xport}
DAY, NOON, SPAN = dt.date(2024, 7, 1), dt.datetime(2024, 7, 1, 12), dt.timedelta(hours=30)
DAYS = (DAY - dt.date(1960, 1, 1)).days
SPSS_SECONDS = (DAY - dt.date(1582, 10, 14)).days * 86_400


@pytest.mark.parametrize(
    ("ending", "formats", "stored", "value"),
    [
        ("dta", ["%td", "%d", "%-tdnn/dd/CCYY", "%dM_d,_CY"], DAYS, DAY),
        ("dta", ["%tc", "%tCDDmonCCYY_HH:MM", "%tcnn/dd_HH:MM"], (DAYS + 0.5) * 86_400_000, NOON),
        ("dta", ["%tcHH:MM:SS", "%tchh:MM_am"], 30 * 3_600_000, SPAN),
        ("dta", ["%tm", "%tmMon_CCYY"], 64 * 12 + 6, DAY),
        ("dta", ["%tq"], 64 * 4 + 2, DAY),
        ("dta", ["%th"], 64 * 2 + 1, DAY),
        ("dta", ["%tw"], 64 * 52 + 26, DAY),
        ("dta", ["%tq"], -1, dt.date(1959, 10, 1)),
        ("dta", ["%ty", "%tg", "%9.0g"], 2024, 2024),
        ("sav", ["DATE11", "ADATE8", "MOYR8", "QYR6", "WKYR10"], SPSS_SECONDS, DAY),
        ("sav", ["DATETIME23.2", "YMDHMS19"], SPSS_SECONDS + 43_200, NOON),
        ("sav", ["TIME5", "DTIME12", "MTIME8"], 30 * 3600, SPAN),
        ("sav", ["MONTH3", "WKDAY3", "F8.2"], 7, 7),
        ("xpt", ["DATE9.", "YYMMDDN8.", "MONYY7.", "WORDDATE.", "E8601DA10.", "YYQ6."], DAYS, DAY),
        ("xpt", ["DATETIME20.", "DTMONYY7.", "E8601DN.", "DATEAMPM."], (DAYS + 0.5) * 86_400, NOON),
        ("xpt", ["TIME8.", "MMSS5.", "HOUR4.1"], 30 * 3600, SPAN),
        ("xpt", ["BEST12.", "DOLLAR8.2"], 7, 7),
    ],
)
def test_a_formats_family_says_what_a_number_is(ending, formats, stored, value, tmp_path):
    by_name = {f"v{k}": one for k, one in enumerate(formats)}
    WRITERS[ending](
        pd.DataFrame(dict.fromkeys(by_name, (float(stored), None))),
        path := tmp_path / f"a.{ending}",
        variable_format=by_name,
    )
    assert read(path, dates=None)[0] == {name: [value, None] for name in by_name}


def test_a_model_that_took_months_for_numbers_still_scores_them(tmp_path):
    pyreadstat.write_dta(
        data := frame_with([700.0, 701.0, 702.0]), path := tmp_path / "a.dta", variable_format={"k": "%tm"}
    )
    for model in (fit(data, "y ~ x + k"), fit(data), fit_groups(data, "k", "y", ["x"])):
        assert model.predict(path) == pytest.approx(model.predict(data))
    assert fit(path, "y ~ x + k").coefficients["k"] == pytest.approx(10 / 30.5, rel=0.02)


def test_an_impossible_date_is_missing_where_it_is_used_and_else_carried(tmp_path):
    data = frame_with([23_000.0, 23_001.0, 99_999_999.0])
    pyreadstat.write_dta(data, path := tmp_path / "a.dta", variable_format={"k": "%td"})
    used, unused = fit(path, "y ~ x + k"), fit(path, "y ~ x")
    assert (used.n, unused.n) == (60, 90) and "such as 99999999" in used.warnings[0]
    lqs_scale.score(unused, path, tmp_path / "out")
    assert pq.read_table(tmp_path / "out")["k"].to_pylist() == data.k.tolist()


def test_a_model_of_bare_codes_scores_a_file_that_labels_them(tmp_path):
    data = frame_with([1.0, 2.0])
    pyreadstat.write_sav(data, path := tmp_path / "a.sav", variable_value_labels={"k": {1: "coast", 2: "hills"}})
    for model in (fit(data), fit_groups(data, "k", "y", ["x"])):
        assert model.predict(path) == pytest.approx(model.predict(data))


@pytest.mark.parametrize("ending", WRITERS)
@pytest.mark.parametrize(("word", "encoding"), [("Zürich", "latin_1"), ("Москва", "mac_cyrillic"), ("Zürich", None)])
def test_encodings_have_pythons_names_and_none_blocks_a_fit(ending, word, encoding, tmp_path):
    WRITERS[ending](frame_with(["Bern", "______"]), path := tmp_path / f"a.{ending}")
    path.write_bytes(path.read_bytes().replace(b"______", word.encode(encoding or "cp1252")))
    assert fit(path, "y ~ x + k", encoding=encoding).levels["k"] == ["Bern", word]
    with pytest.raises(InputError, match="encoding"):
        samples.fit(path, encoding="utf-8")
