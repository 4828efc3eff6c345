import ast
import re
from pathlib import Path

import numpy as np
import pytest

import lqs_scale
from lqs_scale.engine.estimator import Estimator
from lqs_scale.engine.solution import Bound, Solution
from lqs_scale.estimators import ESTIMATORS
from lqs_scale.model.result import Candidate

PACKAGE = Path(lqs_scale.__file__).parent
LAYERS = [
    {"core", "model"},
    {"data", "solvers", "runtime", "kernels"},
    {"engine", "design", "inference"},
    {"estimators", "advice"},
    {"fitting", "scoring", "compiling", "groups"},
    {"cli", "api", "group_api", "estimator", "report", "__init__", "__main__"},
]
LAYER_OF = {part: rank for rank, parts in enumerate(LAYERS) for part in parts}
OWNERS = {"pyarrow": "data", "gurobipy": "solvers", "highspy": "solvers", "ray": "runtime", "numba": "kernels"}
FILES = sorted(PACKAGE.rglob("*.py"))


def part_of(path):
    return path.relative_to(PACKAGE).parts[0].removesuffix(".py")


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def strings(path):
    """The text in a file's code, docstrings aside."""
    nodes = list(ast.walk(ast.parse(path.read_text())))
    docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
    return [n.value for n in nodes if isinstance(n, ast.Constant) and isinstance(n.value, str) and n not in docstrings]


@pytest.mark.parametrize("part", sorted(set(map(part_of, FILES))))
def test_imports_run_only_downwards(part):
    for path in (path for path in FILES if part_of(path) == part):
        for library, *rest in imports(path):
            assert OWNERS.get(library, part) == part, path
            # The one exception: methods of a result that need data or text hand the call to the public interface.
            delegates = path in (PACKAGE / "model/result.py", PACKAGE / "groups/fits.py") and rest == ["api"]
            if library == "lqs_scale" and rest != ["__version__"] and not delegates:
                assert LAYER_OF[rest[0]] <= LAYER_OF[part], path


def test_no_private_name_of_a_library_is_imported():
    found = [(path, name) for path in FILES for name in imports(path) if any(re.match("_[a-z]", word) for word in name)]
    assert not found


def test_only_the_command_line_spells_flags():
    spelt = [text for path in FILES if part_of(path) != "cli" for text in strings(path) if re.search("--[a-z]", text)]
    assert not spelt


def test_no_code_tests_an_estimators_name():
    assert not [path for path in FILES if re.search(r"\.estimator (==|!=|in|not in) [(\"A-Z]", path.read_text())]


def test_a_new_estimator_is_a_class_and_a_line(monkeypatch):
    class Mean(Estimator):
        takes, methods = (), ()

        def solve(self, rows, options):
            beta = np.array([np.average(rows.sample.y, weights=rows.sample.w)])
            value = float(np.ptp(rows.sample.residuals(beta)))
            return Solution(beta, value, Bound(), "search", [Candidate(source="mean", objective=value)], 0, rows.basis)

    monkeypatch.setitem(ESTIMATORS, "mean", Mean())
    result = lqs_scale.fit({"y": [1.0, 2, 4, 9]}, estimator="mean")
    assert (result.intercept, result.objective, result.estimator) == (4, 8, "mean")
    with pytest.raises(lqs_scale.InputError, match="mean takes no `q`"):
        lqs_scale.fit({"y": [1.0, 2, 4, 9]}, estimator="mean", q=3)
