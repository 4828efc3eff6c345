import json
from pathlib import Path

import pytest

import lqs_scale
from lqs_scale import InputError
from tests import samples

STORED = Path(__file__).parents[1] / "released/format_1/plain.json"


def test_a_model_survives_its_file(tmp_path):
    result = samples.fit(samples.synthetic(300, 2)[0], clusters=[10])
    result.save(tmp_path / "model.json")
    assert lqs_scale.load(tmp_path / "model.json") == result


@pytest.mark.parametrize(
    ("settings", "use", "message"),
    [
        ({"estimator": "ls"}, "mm", "names the fit 'mm', which it lacks"),
        ({"estimator": "quantile"}, "refit", "names the fit 'refit', which it lacks"),
        ({"estimator": "ls"}, "best", "'use'"),
    ],
)
def test_a_file_that_lacks_its_default_fit_is_damaged(tmp_path, settings, use, message):
    content = samples.fit(samples.synthetic(100, 2)[0], **settings).to_dict()
    (tmp_path / "model.json").write_text(json.dumps(content | {"use": use}))
    with pytest.raises(InputError, match=f"damaged.*{message}"):
        lqs_scale.load(tmp_path / "model.json")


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
