"""The package's structure and style, checked on its source."""

import ast
import re
from dataclasses import dataclass
from graphlib import TopologicalSorter
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize

import lqs_scale
from lqs_scale.estimation.estimator import Estimator
from lqs_scale.estimators.registry import ESTIMATORS
from lqs_scale.inference.loss import LossValues, normal_means
from lqs_scale.search.reweighting import m_estimate
from tests import samples

PACKAGE = Path(lqs_scale.__file__).parent
LAYERS = [
    {"core", "model"},
    {"data", "solvers", "runtime", "kernels", "numerics"},
    {"design", "passes"},
    {"inference", "estimation", "search", "mip"},
    {"estimators", "advice"},
    {"fitting", "scoring", "groups", "panels"},
    {"sql", "report", "api", "cli", "__init__", "__main__"},
]
LAYER_OF = {part: rank for rank, parts in enumerate(LAYERS) for part in parts}
OWNERS = {"pyarrow": "data", "gurobipy": "solvers", "highspy": "solvers", "ray": "runtime", "numba": "kernels"}
OWNERS["sqlglot"] = "sql"
# Old pickles find their classes through these. They are the only exception to the rules.
SHIMS = {PACKAGE / name for name in ("core/result.py", "model/result.py", "groups/fits.py", "estimator.py")}
FILES = sorted(set(PACKAGE.rglob("*.py")) - SHIMS)
NODES = {path: list(ast.walk(ast.parse(path.read_text()))) for path in FILES}


def part_of(path):
    return path.relative_to(PACKAGE).parts[0].removesuffix(".py")


def imports(path):
    """Every import, the lazy ones and those for type checking included."""
    for node in NODES[path]:
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, path
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def file_of(name):
    stem = PACKAGE.joinpath(*name[1:])
    found = [path for path in (stem.with_suffix(".py"), stem / "__init__.py") if path.exists()]
    return found[0] if found else file_of(name[:-1])


IMPORTED = {path: {file_of(name) for name in imports(path) if name[0] == "lqs_scale"} for path in FILES}


def strings(path):
    """The text in a file's code, docstrings aside."""
    docstrings = {node.value for node in NODES[path] if isinstance(node, ast.Expr)}
    constants = [node for node in NODES[path] if isinstance(node, ast.Constant) and node not in docstrings]
    return [node.value for node in constants if isinstance(node.value, str)]


@pytest.mark.parametrize("part", sorted(set(map(part_of, FILES))))
def test_imports_run_only_downwards(part):
    for path in (path for path in FILES if part_of(path) == part):
        assert all(OWNERS.get(library, part) == part for library, *_ in imports(path)), path
        assert not IMPORTED[path] & SHIMS, path
        assert all(LAYER_OF[part_of(other)] <= LAYER_OF[part] for other in IMPORTED[path]), path


@pytest.mark.parametrize(
    "unit", [lambda path: path, lambda path: path.parent, part_of], ids=["files", "folders", "parts"]
)
def test_no_import_runs_in_a_circle(unit):
    sorter = TopologicalSorter()
    for path, others in IMPORTED.items():
        sorter.add(unit(path), *{unit(other) for other in others} - {unit(path)})
    assert set(sorter.static_order()) >= set(map(unit, FILES))


def test_the_inference_names_no_estimator_and_no_loss():
    names = "|".join([*(name for name in ESTIMATORS if len(name) > 1), "bisquare", "tukey", "least squares"])
    texts = {
        path.name: path.read_text().replace("lqs_scale", "").replace("_", " ")
        for path in FILES
        if part_of(path) == "inference"
    }
    assert not {name: found for name, text in texts.items() if (found := re.findall(rf"(?i)\b({names})\b", text))}


def test_no_private_name_of_a_library_is_imported():
    found = [(path, name) for path in FILES for name in imports(path) if any(re.match("_[a-z]", word) for word in name)]
    assert not found


def test_only_the_command_line_spells_flags():
    spelt = [text for path in FILES if part_of(path) != "cli" for text in strings(path) if re.search("--[a-z]", text)]
    assert not spelt


def test_no_code_tests_an_estimators_name():
    assert not [path for path in FILES if re.search(r"\.estimator (==|!=|in|not in) [(\"A-Z]", path.read_text())]


def is_packed(node, tests):
    if isinstance(node, ast.NamedExpr):
        return node not in tests
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult):
        is_text = isinstance(node.left, ast.JoinedStr) or isinstance(getattr(node.left, "value", None), str)
        return is_text and isinstance(node.right, ast.Compare | ast.BoolOp | ast.UnaryOp | ast.Attribute)
    if isinstance(node, ast.Assign) and isinstance(node.targets[0], ast.Tuple) and isinstance(node.value, ast.Tuple):
        targets, values = (sorted(map(ast.unparse, side.elts)) for side in (node.targets[0], node.value))
        # A swap is one thing, and so are the like operands of a loop that is unrolled.
        return targets != values and "".join(name[-1] for name in targets) not in ("abcd", "123")
    return False


def test_one_statement_does_one_thing():
    """No unrelated assignments on one line, no text times a flag, and `:=` only as the whole of a condition."""
    packed = []
    for path, nodes in NODES.items():
        tests = {node.test for node in nodes if isinstance(node, ast.If | ast.While)}
        packed += [f"{path}:{node.lineno}" for node in nodes if is_packed(node, tests)]
    assert not packed


@dataclass(frozen=True)
class LogCosh:
    c = np.inf

    def at(self, u):
        weight = np.divide(np.tanh(u), u, out=np.ones(len(u)), where=u != 0)
        return LossValues(np.logaddexp(u, -u) - np.log(2), np.tanh(u), 1 - np.tanh(u) ** 2, weight)


class Smooth(Estimator):
    def solve(self, rows, settings):
        return m_estimate(rows, LogCosh(), normal_means(LogCosh()).efficiency)


@pytest.mark.parametrize("in_passes", [False, True])
def test_a_new_estimator_is_a_loss_a_class_and_a_line(in_passes, monkeypatch, request):
    monkeypatch.setitem(ESTIMATORS, "smooth", Smooth())
    if in_passes:
        request.getfixturevalue("small_memory")
    x, y = samples.small("general", 10_000, 3, 0)
    result = lqs_scale.fit(samples.table(x, y, g=np.arange(10_000) % 50), estimator="smooth", cluster_errors="g")
    scale = result.inference.scale
    expected = optimize.root(lambda beta: np.tanh((y - x @ beta) / scale) @ x, np.arange(1.0, 4)).x
    assert (np.abs(result.beta() - expected) < 0.3 * result.tidy()["standard_error"]).all()
    assert "clustered by g (50 clusters)" in result.summary()
    with pytest.raises(lqs_scale.InputError, match="smooth takes no `q`"):
        lqs_scale.fit(samples.table(x, y), estimator="smooth", q=30)
