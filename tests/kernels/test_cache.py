"""The cache of compiled kernels, tried on a package of two kernels that uses our decorator."""

import os
import shutil
import subprocess
import sys

import pytest

from lqs_scale.kernels import jit

CALLEE = "from toy.kernels.jit import kernel\n@kernel\ndef inner():\n    return {}\n"
CALLER = "from toy.callee import inner, kernel\n@kernel\ndef outer():\n    return inner()\n"
PROGRAM = "from toy.caller import outer; print(outer(), len(outer.stats.cache_hits))"


@pytest.fixture
def toy(tmp_path):
    (tmp_path / "toy/kernels").mkdir(parents=True)
    shutil.copy(jit.__file__, tmp_path / "toy/kernels")
    (tmp_path / "toy/callee.py").write_text(CALLEE.format(1))
    (tmp_path / "toy/caller.py").write_text(CALLER)
    return tmp_path / "toy"


def value_and_hits(toy, **settings):
    environment = {name: value for name, value in os.environ.items() if name not in ("NUMBA_CACHE_DIR", "HOME")}
    command = [sys.executable, "-B", "-c", PROGRAM]
    return subprocess.check_output(command, cwd=toy.parent, env=environment | settings, text=True).split()


def test_a_change_to_a_callee_in_another_file_renews_the_caller(toy):
    assert [value_and_hits(toy), value_and_hits(toy)] == [["1", "0"], ["1", "1"]]
    (toy / "callee.py").write_text(CALLEE.format(2))
    assert value_and_hits(toy) == ["2", "0"]


def test_kernels_run_with_nowhere_to_keep_them(toy):
    # A file in each folder's place stops even root.
    (toy / "__pycache__").touch()
    assert value_and_hits(toy, XDG_CACHE_HOME=str(toy / "__pycache__")) == ["1", "0"]
