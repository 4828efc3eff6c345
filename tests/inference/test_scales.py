import numpy as np
import pytest

import lqs_scale
from tests import samples


@pytest.mark.parametrize(
    ("package", "item", "fixed", "scales", "refit", "errors", "last_interval"),
    [
        (
            "datasets",
            "stackloss",
            ["intercept = -39.25", "Air.Flow = 0.75", "Water.Temp = 0.5", "Acid.Conc. = 0"],
            [0.856024791670358, 0.858778201865883],
            [-35.3181968296995, 0.7400112651389, 0.4577287763793, -0.0288891406921],
            [3.1999013418466, 0.0652200597666, 0.1122730569646, 0.0460443974158],
            (-0.131482451491, 0.0737041701063),
        ),
        (
            "robustbase",
            "starsCYG",
            [],
            [0.361162434835519, 0.364564449173150],
            [-8.50005488368, 3.04615693680],
            [1.926307834995, 0.437339231953],
            (2.16155484335, 3.93075903025),
        ),
    ],
)
def test_scales_and_refit_equal_rs(package, item, fixed, scales, refit, errors, last_interval):
    """From MASS 7.3-58.2's lqs(method = "lqs", nsamp = "exact"), and lm on the rows within 2.5 s₂.

    MASS misses the optimum of stackloss, so there the coefficients are held at its own.
    """
    result = samples.fit(samples.real(package, item), constraints=fixed)
    inference = result.inference
    assert [inference.initial_scale, inference.scale] == pytest.approx(scales, rel=1e-9)
    assert result.beta("refit") == pytest.approx(refit, rel=1e-9)
    assert inference.refit.approximate_standard_errors == pytest.approx(errors, rel=1e-9)
    assert inference.refit.approximate_95_intervals[-1] == pytest.approx(last_interval, rel=1e-9)


@pytest.mark.parametrize("out_of_core", [False, True])
def test_the_scales_recover_sigma_on_clean_data(out_of_core, request):
    if out_of_core:
        request.getfixturevalue("small_memory")
    data, x, y = samples.synthetic(100_000, 5, outliers=0)
    result = samples.fit(data, method="search")
    inference, r = result.inference, y - x @ result.beta()
    assert inference.initial_scale == pytest.approx(np.sqrt(10), rel=0.015)
    # A Gaussian cut off at 2.5 σ has standard deviation 0.9546 σ.
    assert inference.scale == pytest.approx(0.9546 * np.sqrt(10), rel=0.015)
    kept = np.abs(r) <= 2.5 * inference.initial_scale
    assert inference.scale == pytest.approx(np.sqrt((r[kept] ** 2).sum() / (kept.sum() - 6)), rel=1e-10)
    inliers = np.abs(r) <= 2.5 * inference.scale
    assert result.beta("refit") == pytest.approx(np.linalg.lstsq(x[inliers], y[inliers])[0], abs=1e-9)


def test_sharing_a_pass_with_the_scoring_changes_no_figure(small_memory, monkeypatch):
    data, x, y = samples.synthetic(60_000, 5)
    data = data.append_column("flag", [np.arange(len(y)) % 3 == 0]).append_column("w", [1 + (x[:, 2] > 0)])
    shared = samples.fit(data, "y", weights="w", method="search")
    monkeypatch.setattr("lqs_scale.inference.residual_sums._MOST_DOUBTFUL_VALUES", 0)
    apart = samples.fit(data, "y", weights="w", method="search")
    assert (shared.passes + 1, shared.inference.inliers) == (apart.passes, apart.inference.inliers)
    assert shared.beta("refit") == pytest.approx(apart.beta("refit"), abs=1e-11)
    errors = apart.inference.refit.approximate_standard_errors
    assert shared.inference.refit.approximate_standard_errors == pytest.approx(errors, rel=1e-11)


@pytest.mark.parametrize("method", ["auto", "search", "aggregate"])
@pytest.mark.parametrize("plane", [[0, 0, 0], [7.3, 0, 0], [0.1, 1 / 3, -1e4]])
def test_an_exact_fit_is_reported_with_its_rows(plane, method):
    x, y = samples.small("general", 1000, 3, 0)
    y[:700] = x[:700] @ plane
    with pytest.warns(lqs_scale.LqsWarning, match="exact fit: 700 of 1000 rows.*q above 700"):
        result = lqs_scale.fit(samples.table(x, y), method=method)
    assert (result.status, result.inference.scale, result.inference.inliers) == ("optimal", 0, 700)
    assert result.beta() == pytest.approx(plane, abs=1e-9)
    assert result.to_json()


def test_a_level_that_is_nearly_all_rejected_is_warned_of():
    data, _, y = samples.synthetic(3000, 2, outliers=0)
    level = np.array(["ok"] * 1470 + ["fine"] * 1470 + ["wild"] * 60)
    y[-60:] += np.linspace(-1e5, 1e5, 60)
    data = data.set_column(2, "y", [y]).append_column("g", [level])
    of_mm, of_lqs = samples.fit(data, features=["x1", "x2", "g"], method="search").warnings
    assert "their own scale in the MM estimate: g[wild] = 1" in of_mm
    assert "of the 60 rows with 'g' = 'wild'" in of_lqs
