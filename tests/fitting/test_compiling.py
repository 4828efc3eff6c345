import subprocess
import sys

import pytest

from lqs_scale import Control
from lqs_scale.fitting import compiling
from lqs_scale.kernels import jit

SIGNATURES = """
import gc, lqs_scale
from lqs_scale.fitting import compiling
from lqs_scale.data.synthetic import Family

def loaded():
    kernels = [one for one in gc.get_objects() if type(one) is type(compiling.jit.njit(lambda: 0))]
    return {kernel: len(kernel.signatures) for kernel in kernels if kernel.signatures}

for errand in compiling.errands():
    errand()
before = loaded()
lqs_scale.fit(Family(200, 2).table())
print(len(before), *(kernel.__name__ for kernel, count in loaded().items() if count > before.get(kernel, count)))
"""


def test_the_helpers_compile_for_the_types_that_a_fit_uses():
    count, *again = subprocess.check_output([sys.executable, "-c", SIGNATURES], text=True).split()
    assert int(count) >= len(compiling.errands()) and not again


@pytest.mark.parametrize("threads", [1, 3])
def test_compiling_is_announced_once_and_its_helpers_end_with_it(threads, monkeypatch):
    notes, stages, helpers, usual = [], [], [], subprocess.Popen
    monkeypatch.setattr(subprocess, "Popen", lambda *a, **k: helpers.append(usual(*a, **k)) or helpers[-1])
    # A function with no file is never cached.
    monkeypatch.setattr(jit, "_uncached", [])
    monkeypatch.setattr(jit, "is_cached", lambda: True)
    with compiling.compiling(Control(on_note=notes.append, on_stage=stages.append), threads):
        for _ in range(2):
            assert jit.kernel(eval("lambda: 7"))() == 7
    assert len(notes) == 1 and stages == ["Compiling kernel 1", "Compiling kernel 2"]
    assert len(helpers) == threads - 1 and all(helper.poll() is not None for helper in helpers)
