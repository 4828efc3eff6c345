import subprocess
import sys
from contextlib import nullcontext

import pytest

import lqs_scale
from lqs_scale import Control
from lqs_scale.data.synthetic import Family
from lqs_scale.fitting import compiling, pipeline
from lqs_scale.kernels import jit

SIGNATURES = """
import gc, lqs_scale
from lqs_scale.fitting import compiling
from lqs_scale.data.synthetic import Family

Kernel = type(compiling.jit.njit(lambda: 0))

def loaded():
    kernels = [one for one in gc.get_objects() if type(one) is Kernel]
    return {kernel: len(kernel.signatures) for kernel in kernels if kernel.signatures}

for call in compiling.warm_up_calls(['mm', 'proof', 'restarts']):
    call()
before = loaded()
lqs_scale.fit(Family(200, 2).table())
print(len(before), *(kernel.__name__ for kernel, count in loaded().items() if count > before.get(kernel, count)))
"""


def test_the_helpers_compile_for_the_types_that_a_fit_uses():
    count, *again = subprocess.check_output([sys.executable, "-c", SIGNATURES], text=True).split()
    assert int(count) >= len(compiling.warm_up_calls(["mm", "proof", "restarts"])) and not again


@pytest.mark.parametrize(("threads", "ahead", "expected"), [(1, {"mm"}, 0), (3, {"mm"}, 2), (3, set(), 0)])
def test_compiling_is_announced_once_and_its_helpers_end_with_it(threads, ahead, expected, monkeypatch):
    notes, stages, helpers, usual = [], [], [], subprocess.Popen
    monkeypatch.setattr(subprocess, "Popen", lambda *a, **k: helpers.append(usual(*a, **k)) or helpers[-1])
    # A function with no file is never cached.
    monkeypatch.setattr(jit, "_uncached", [])
    monkeypatch.setattr(jit, "is_cached", lambda: True)
    control = Control(on_note=notes.append, on_stage=stages.append)
    with compiling.announcing(control), compiling.helping(lambda: ahead, threads):
        for _ in range(2):
            assert jit.kernel(eval("lambda: 7"))() == 7
    assert len(notes) == 1 and stages == ["Compiling kernel 1", "Compiling kernel 2"]
    assert len(helpers) == expected and all(helper.poll() is not None for helper in helpers)


@pytest.mark.parametrize(
    ("n", "p", "estimator", "expected"),
    [
        (60, 2, "lqs", {"mm", "proof", "restarts"}),
        (526, 7, "lqs", {"mm", "restarts"}),
        (60, 2, "mm", {"mm"}),
        (60, 2, "quantile", set()),
    ],
)
def test_the_helpers_are_given_only_the_stages_that_the_fit_reaches(n, p, estimator, expected, monkeypatch):
    given = []
    monkeypatch.setattr(pipeline, "helping", lambda stages, threads: nullcontext(given.append(stages())))
    result = lqs_scale.fit(Family(n, p).table(), estimator=estimator, ray="off")
    assert given[0] == expected
    assert ("proof" in expected) == (estimator == "lqs" and result.lower_bound > 0)
