"""`evaluate`, against pandas on all the residuals."""

import json

import numpy as np
import pandas as pd
import pytest

import lqs_scale
from lqs_scale.scoring import medians
from tests import samples
from tests.groups.shops import fit_groups, shops

DATA = shops([3000, 5000, 41, 9000]).to_pandas().assign(kind=lambda rows: np.where(rows.z > 1, None, "a"))
DATA.loc[::97, "x"] = np.nan
DATA.loc[::89, "y"] = np.nan


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("half_width", [2.0, 0.05], ids=["wide brackets", "brackets that miss"])
def test_the_medians_are_exact_with_ties_and_any_sizes(seed, half_width, monkeypatch):
    monkeypatch.setattr(medians, "_MOST_SAMPLED", 500)
    monkeypatch.setattr(medians, "_HALF_WIDTH", half_width)
    random = np.random.default_rng(seed)
    sizes = np.array([0, 1, 2, 7, 1000, 20_000, 20_001, 5])
    groups = np.repeat(np.arange(7), sizes[:7])
    values = random.standard_cauchy(len(groups))
    values = [values, values.round(), np.sign(values), np.arange(len(groups)) % 2.0][seed % 4]
    selection = medians.Selection.of(sizes)
    for _ in range(40):
        counts = selection.empty()
        selection.add(groups, values, random.random(len(groups)), counts)
        assert len(counts.sampled) < len(groups) / 2
        selection = selection.advanced(counts)
    assert not selection.is_open.any()
    np.testing.assert_array_equal(selection.medians, pd.Series(values).groupby(groups).median().reindex(range(8)))


@pytest.mark.parametrize("by", [None, "shop", ["shop", "kind"]])
def test_two_models_side_by_side(by, small_memory, monkeypatch):
    monkeypatch.setattr(medians, "_MOST_SAMPLED", 3000)
    models = (
        fit_groups(DATA, "shop", "y", ["x", "z"], estimator="mm"),
        samples.fit(DATA, "y", ["x"], estimator="quantile", tau=0.9),
    )
    found = lqs_scale.evaluate(models[0], DATA, by, models[1], "z < 2")
    rows = DATA[DATA.z < 2]
    keys = [rows[name] for name in np.atleast_1d(by)] if by else np.full(len(rows), "all")
    for prefix, model in zip(["", "against_"], models, strict=True):
        scores = model.augment(rows)
        residuals = scores.residual
        expected = {
            "unscored": scores.prediction.isna().groupby(keys, dropna=False).sum(),
            "median_residual": residuals.groupby(keys, dropna=False).median(),
            "median_absolute_residual": residuals.abs().groupby(keys, dropna=False).median(),
        }
        if prefix:
            expected["share_below"] = (residuals < 0).where(residuals.notna()).groupby(keys, dropna=False).mean()
            expected["mean_loss"] = np.maximum(0.9 * residuals, -0.1 * residuals).groupby(keys, dropna=False).mean()
        else:
            expected["outlier_share"] = scores.is_outlier.groupby(keys, dropna=False).mean()
        for name, values in expected.items():
            assert found[prefix + name].to_numpy() == pytest.approx(values.to_numpy(float)), name
        assert found.attrs["all"][prefix + "median_residual"] == pytest.approx(residuals.median())
    assert found.rows.sum() == found.attrs["all"]["rows"] == len(rows)


def test_the_command(tmp_path):
    for name, estimator in {"a.json": "mm", "b.json": "ls"}.items():
        samples.fit(DATA, "y", ["x"], estimator=estimator).save(tmp_path / name)
    DATA.to_parquet(tmp_path / "d.parquet")
    arguments = ["evaluate", "a.json", "d.parquet", "--against", "b.json", "--by", "kind"]
    found = json.loads(samples.run(*arguments, "--json", cwd=tmp_path).stdout)
    assert [(group["key"], group["rows"]) for group in found["groups"]] == [
        ({"kind": "a"}, (DATA.z <= 1).sum()),
        ({"kind": None}, (DATA.z > 1).sum()),
    ]
    last = samples.run(*arguments, cwd=tmp_path).stdout.splitlines()[-1].split()
    assert last[:3] == ["all", "b.json", str(len(DATA))]
    assert last[-1] == f"{found['all']['against_outlier_share']:.1%}"
    with pytest.raises(lqs_scale.InputError, match="lacks the target 'y'"):
        lqs_scale.evaluate(tmp_path / "a.json", DATA.drop(columns="y"))
