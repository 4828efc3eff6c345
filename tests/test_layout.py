"""The package's structure and style, checked on its source."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import lqs_scale
from lqs_scale.estimators.registry import ESTIMATORS

PACKAGE = Path(lqs_scale.__file__).parent
LAYERS = [
    {"core", "model"},
    {"data", "solvers", "runtime", "kernels", "numerics"},
    {"design", "passes"},
    {"inference", "estimation", "search", "mip", "panels"},
    {"estimators", "advice"},
    {"fitting", "scoring", "groups"},
    {"sql", "report", "api", "cli", "__init__", "__main__"},
]
LAYER_OF = {part: rank for rank, parts in enumerate(LAYERS) for part in parts}
OWNERS = {"pyarrow": "data", "gurobipy": "solvers", "highspy": "solvers", "ray": "runtime", "numba": "kernels"}
READERS_OF_SQL = ("sql", "data")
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
        assert part in READERS_OF_SQL or all(library != "sqlglot" for library, *_ in imports(path)), path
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


def test_the_shared_steps_define_no_loss_and_sniff_none():
    """They reach a loss only through the `Loss` protocol. That they import no estimator follows from the layers."""
    for path in (path for path in FILES if part_of(path) in ("inference", "panels", "search")):
        calls = [ast.unparse(node.func) for node in NODES[path] if isinstance(node, ast.Call)]
        assert "LossValues" not in calls, path
        compared = [
            side for node in NODES[path] if isinstance(node, ast.Compare) for side in (node.left, *node.comparators)
        ]
        assert not [side for side in compared if isinstance(side, ast.Attribute) and side.attr == "c"], path


def test_no_private_name_of_a_library_is_imported():
    found = [(path, name) for path in FILES for name in imports(path) if any(re.match("_[a-z]", word) for word in name)]
    assert not found


def test_only_the_command_line_spells_flags():
    spelt = [text for path in FILES if part_of(path) != "cli" for text in strings(path) if re.search("--[a-z]", text)]
    assert not spelt


def branches_on_an_estimators_name(node):
    """Whether it compares anything that is called `estimator` with a text, or matches it against one."""
    if isinstance(node, ast.Match):
        return ast.unparse(node.subject).endswith("estimator")
    if not isinstance(node, ast.Compare):
        return False
    sides = [node.left, *node.comparators]
    texts = {part.value for side in sides for part in ast.walk(side) if isinstance(part, ast.Constant)}
    return any(ast.unparse(side).endswith("estimator") for side in sides) and bool(texts & ESTIMATORS.keys())


@pytest.mark.parametrize("code", ["s.estimator == 'mm'", "'ls' != estimator", "r.estimator in ('s', 'mm')"])
def test_a_branch_on_a_name_is_recognised(code):
    assert any(map(branches_on_an_estimators_name, ast.walk(ast.parse(code))))


def test_no_code_branches_on_an_estimators_name():
    assert not [
        f"{path}:{node.lineno}" for path in FILES for node in NODES[path] if branches_on_an_estimators_name(node)
    ]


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
