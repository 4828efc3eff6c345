import ast
from pathlib import Path

import pytest

import lqs_scale

PACKAGE = Path(lqs_scale.__file__).parent
LAYERS = [
    {"core"},
    {"data", "solvers", "runtime", "kernels"},
    {"search", "aggregation", "formulations", "exact", "inference"},
    {"pipeline", "flow", "scoring"},
    {"cli", "api", "estimator", "report", "__init__", "__main__"},
]
LAYER_OF = {part: rank for rank, parts in enumerate(LAYERS) for part in parts}
OWNERS = {"pyarrow": "data", "gurobipy": "solvers", "highspy": "solvers", "ray": "runtime", "numba": "kernels"}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("part", sorted({path.relative_to(PACKAGE).parts[0] for path in PACKAGE.rglob("*.py")}))
def test_imports_run_only_downwards(part):
    name = part.removesuffix(".py")
    for path in [PACKAGE / part] if part != name else (PACKAGE / part).rglob("*.py"):
        for library, *rest in imports(path):
            assert OWNERS.get(library, name) == name, path
            if library == "lqs_scale" and rest != ["__version__"]:
                assert LAYER_OF[rest[0]] <= LAYER_OF[name], path
