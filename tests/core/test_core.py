import json
from pathlib import Path

import numpy as np
import pytest

import lqs_scale
from lqs_scale import InputError
from lqs_scale.core.files import replacing
from lqs_scale.core.options import Options
from lqs_scale.design.constraints import side_constraints
from lqs_scale.estimators import ESTIMATORS
from lqs_scale.model.terms import Design
from tests import samples

DESIGN = Design("y", ("x1", "x10", "unit price", "a-b", "g"), True, {"g": ("u", "v w")})
STORED = Path(__file__).parents[1] / "released/format_1/plain.json"


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("x1 >= 0", [[0, -1, 0, 0, 0, 0, 0]]),
        ("2*x10 - 1e-1 x1 + 3 <= x1*2", [[0, -2.1, 2, 0, 0, 0, -3]]),
        ("-1 <= intercept<=2", [[-1, 0, 0, 0, 0, 0, 1], [1, 0, 0, 0, 0, 0, 2]]),
        ("unit price == `a-b`", [[0, 0, 0, 1, -1, 0, 0], [0, 0, 0, -1, 1, 0, 0]]),
        ("g[v w] - -X1 <= .5", [[0, 1, 0, 0, 0, 1, 0.5]]),
    ],
)
def test_constraints_are_parsed(text, rows):
    side = side_constraints(Options(constraints=text), DESIGN)
    assert np.c_[side.a, side.b] == pytest.approx(np.array(rows))


@pytest.mark.parametrize(
    "text",
    [
        "x1",
        "x1 < 0",
        "x1*x10 <= 1",
        "x1 x10 <= 1",
        "x1 <=",
        "1 <= 2",
        "x1 <= 1e999",
        "__import__('os') <= 1",
        "x11 >= 0",
    ],
)
def test_other_text_is_refused(text):
    with pytest.raises(InputError, match="constraint"):
        side_constraints(Options(constraints=text), DESIGN)


@pytest.mark.parametrize(
    ("share", "n", "q"), [(0.07, 100, 7), (0.55, 100, 55), (2 / 3, 300, 200), (0.5, 11, 6), (1, 9, 9)]
)
def test_quantile_has_no_floating_point_slips(share, n, q):
    assert ESTIMATORS["lqs"].checked_q(n, 2, Options(quantile=share)) == q


@pytest.mark.parametrize(
    "settings",
    [{"q": 5, "quantile": 0.5}, {"q": 2.5}, {"quantile": float("nan")}, {"gap": 1}, {"method": "fast"}, {"seed": -1}],
)
def test_bad_options_are_refused(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        Options(**settings)


def test_a_failed_write_leaves_the_old_file_and_no_draft(tmp_path):
    path = tmp_path / "model.json"
    path.write_text("old")
    with pytest.raises(RuntimeError), replacing(path) as draft:
        draft.write_text("half")
        raise RuntimeError
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_model_survives_its_file(tmp_path):
    result = samples.fit(samples.synthetic(300, 2)[0], clusters=[10])
    result.save(tmp_path / "model.json")
    assert lqs_scale.load(tmp_path / "model.json") == result


def test_a_stored_file_of_format_1_opens_whole():
    stored = json.loads(STORED.read_text())
    loaded = json.loads(lqs_scale.load(STORED).to_json())
    assert {key: loaded[key] for key in stored} == stored


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:200], "damaged"),
        (lambda text: "[" * 100_000, "damaged"),
        (lambda text: text + " " * 2**26, "limit of 64 MiB"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 99'), "newer.*upgrade"),
        (lambda text: json.dumps(json.loads(text) | {"objective": "small"}), "objective"),
        (lambda text: json.dumps(json.loads(text) | {"intercept": float("nan")}), "not a finite"),
        (lambda text: json.dumps(json.loads(text) | {"coefficients": {"x": 1.0}}), "contradict"),
        (lambda text: json.dumps(json.loads(text) | {"levels": {"other": []}}), "contradict"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(tmp_path, damage, message):
    (tmp_path / "model.json").write_text(damage(STORED.read_text()))
    with pytest.raises(InputError, match=message):
        lqs_scale.load(tmp_path / "model.json")
