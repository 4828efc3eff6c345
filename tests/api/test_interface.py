"""The public names: their docstrings, their arguments, and what a call leaves behind in the caller's process."""

import doctest
import inspect
import os
import re
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from sklearn.model_selection import cross_validate
from threadpoolctl import threadpool_info, threadpool_limits

import lqs_scale
from lqs_scale.core.options import Options, as_keywords
from lqs_scale.fitting import pipeline
from lqs_scale.model.record import FitRecord
from tests import samples

DATA, X, Y = samples.synthetic(300, 2)


@pytest.mark.filterwarnings("ignore::lqs_scale.LqsWarning")
@pytest.mark.parametrize("name", lqs_scale.__all__)
def test_every_public_name_has_an_example_that_runs(name):
    public, runner = getattr(lqs_scale, name), doctest.DocTestRunner()
    assert ">>>" in public.__doc__
    for holder in [public, FitRecord] if name == "FitResult" else [public]:
        for example in doctest.DocTestFinder().find(holder, name, globs={}):
            runner.run(example)
    assert runner.tries and not runner.failures


def test_fit_names_and_documents_every_option():
    parameters, defaults = inspect.signature(lqs_scale.fit).parameters, as_keywords(Options.of())
    defaults["estimator"] = None  # It depends on whether factors are absorbed.
    assert {name: parameter.default for name, parameter in parameters.items() if name != "data"} == defaults
    assert all(re.search(rf"(?m)^(\w+, )*{name}\b.* : ", inspect.getdoc(lqs_scale.fit)) for name in parameters)
    with pytest.raises(lqs_scale.InputError, match="did you mean 'quantile'"):
        lqs_scale.fit(DATA, quantil=0.5)


def test_the_example_uses_only_public_names(tmp_path):
    path = Path(__file__).parents[2] / "examples/stars.py"
    assert set(re.findall(r"lqs_scale\.(\w+)", path.read_text())) <= set(lqs_scale.__all__)
    done = subprocess.run([sys.executable, path, tmp_path / "stars.png"], capture_output=True, text=True)
    assert done.stdout == "slope: LQS 3.97, least squares -0.41\n", done.stderr
    assert (tmp_path / "stars.png").read_bytes().startswith(b"\x89PNG")


def state():
    threads = {library["filepath"]: library["num_threads"] for library in threadpool_info()}
    return dict(os.environ), signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM), threads


def test_overlapping_fits_and_an_error_leave_the_process_as_it_was(monkeypatch):
    samples.fit(DATA, method="search")
    first_is_in, second_is_in, first_is_out, infer = *(threading.Event() for _ in range(3)), pipeline.finish

    def held_up(solved, *rest):
        if solved.rows.root_seed == 0:
            first_is_in.set()
            assert second_is_in.wait(100)
            return infer(solved, *rest)
        second_is_in.set()
        assert first_is_out.wait(100)
        raise ZeroDivisionError

    monkeypatch.setattr(pipeline, "finish", held_up)
    with threadpool_limits(2), ThreadPoolExecutor(2) as pool:
        before, first = state(), pool.submit(lqs_scale.fit, DATA, method="search")
        assert first_is_in.wait(100)
        second = pool.submit(lqs_scale.fit, DATA, method="search", seed=1)
        first.result()
        first_is_out.set()
        assert isinstance(second.exception(), ZeroDivisionError)
        assert state() == before


def test_ctrl_c_ends_a_cross_validation_but_only_winds_up_a_fit(ctrl_c, monkeypatch):
    calls, infer = [], pipeline.finish

    def interrupted(solved, *rest):
        calls.append(signal.raise_signal(signal.SIGINT))
        solved.rows.control.should_stop()
        return infer(solved, *rest)

    monkeypatch.setattr(pipeline, "finish", interrupted)
    with pytest.raises(KeyboardInterrupt):
        cross_validate(lqs_scale.LQSRegressor(), X[:, 1:], Y)
    assert not calls
    assert lqs_scale.fit(DATA, method="search").stopped == "interrupt"
