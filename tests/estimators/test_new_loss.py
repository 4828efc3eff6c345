"""A new smooth loss is one class and a line in the registry. It then fits rows, passes and panels rightly."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import optimize

import lqs_scale
from lqs_scale.estimators.m.estimator import MEstimator
from lqs_scale.estimators.registry import ESTIMATORS
from lqs_scale.inference.loss import LossValues
from tests import samples
from tests.panels.tables import FORMULA, dummies, panel


@dataclass(frozen=True)
class LogCosh:
    c = np.inf

    def at(self, u):
        weight = np.divide(np.tanh(u), u, out=np.ones(len(u)), where=u != 0)
        return LossValues(np.logaddexp(u, -u) - np.log(2), np.tanh(u), 1 - np.tanh(u) ** 2, weight)


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(ESTIMATORS, "smooth", MEstimator(LogCosh()))


@pytest.mark.parametrize("in_passes", [False, True])
def test_it_solves_its_equations(in_passes, request):
    if in_passes:
        request.getfixturevalue("small_memory")
    x, y = samples.small("general", 10_000, 3, 0)
    result = lqs_scale.fit(samples.table(x, y, g=np.arange(10_000) % 50), estimator="smooth", cluster_errors="g")
    scale = result.inference.scale
    expected = optimize.root(lambda beta: np.tanh((y - x @ beta) / scale) @ x, np.arange(1.0, 4)).x
    assert (np.abs(result.beta() - expected) < 0.3 * result.tidy()["standard_error"]).all()
    assert "clustered by g (50 clusters)" in result.summary()


def test_it_refuses_the_options_of_other_criteria():
    with pytest.raises(lqs_scale.InputError, match="smooth takes no `q`"):
        lqs_scale.fit(panel(), "y", estimator="smooth", q=30)


def test_a_panel_gets_the_minimum_of_that_loss_with_its_errors_and_weights():
    frame = panel(firms=30)
    frame["y"] = 3 * frame["y"] + 40 * (np.random.default_rng(1).random(len(frame)) < 0.1)
    result = lqs_scale.fit(frame, formula=FORMULA, estimator="smooth", small_sample=False)
    x = np.hstack([frame[["x1", "x2"]], dummies(frame, "firm"), dummies(frame, "year")[:, 1:]])
    y = frame["y"].to_numpy()
    unit = result.quoted.scale * np.sqrt(1 - 1 / 6)

    def hessian(beta):
        return x.T * (1 - np.tanh((y - x @ beta) / unit) ** 2) @ x / unit**2

    found = optimize.minimize(
        lambda beta: LogCosh().at((y - x @ beta) / unit).rho.sum(),
        np.linalg.lstsq(x, y)[0],
        jac=lambda beta: -np.tanh((y - x @ beta) / unit) @ x / unit,
        hess=hessian,
        method="trust-exact",
    )
    ordinary = lqs_scale.fit(frame, formula=FORMULA, estimator="ls")
    assert result.beta() == pytest.approx(found.x[:2], abs=1e-3)
    assert np.abs(result.beta() - ordinary.beta()).max() > 0.1
    assert result.objective == pytest.approx(found.fun / len(frame), rel=1e-4)

    residuals = y - x @ found.x
    scores = dummies(frame, "firm").T @ (x * np.tanh(residuals / unit)[:, None] / unit)
    influences = np.linalg.solve(hessian(found.x), scores.T)[:2]
    errors = np.sqrt((influences**2).sum(axis=1) * 30 / 29)
    assert result.tidy()["standard_error"].to_numpy() == pytest.approx(errors, rel=0.03)
    weights = LogCosh().at(residuals / result.quoted.scale).weight
    assert result.augment(frame)["robustness_weight"].to_numpy() == pytest.approx(weights, abs=0.01)
