"""The `compile` command."""

import tempfile
from pathlib import Path

import numpy as np
import typer

from lqs_scale.cli.terminal import reporting_control
from lqs_scale.core.errors import InputError
from lqs_scale.core.problem import Array, Problem

_CASES = (
    (200, 3, {"method": "search"}),
    (200, 3, {"method": "search", "constraints": ["x1 >= 0"]}),
    (200, 3, {"estimator": "lts"}),
    (200, 3, {"estimator": "mm"}),
    (30_000, 3, {"estimator": "quantile"}),
    (2_000_000, 10, {"estimator": "quantile"}),
    (60, 3, {"method": "exact"}),
    (3000, 2, {"method": "aggregate", "clusters": [10], "gap": 0.1}),
    (4000, 40, {"method": "search"}),
    (1_500_000, 2, {"method": "aggregate", "clusters": [10], "node_limit": 1}),
    (2_000_000, 10, {"method": "aggregate", "clusters": [10], "node_limit": 1}),
)
"""Rows, features and settings of fits that between them reach the kernels of each method."""


def compile_kernels() -> None:
    """Compile the kernels now, so that the first fit need not. For images and clusters."""
    from lqs_scale.api.fits import fit
    from lqs_scale.data.storage.paths import locate
    from lqs_scale.data.synthetic import Family
    from lqs_scale.kernels import jit

    if not jit.is_cached():
        raise InputError(f"there is nowhere to keep compiled kernels; {jit.NO_CACHE}")
    with reporting_control() as control, tempfile.TemporaryDirectory() as folder:
        for number, (n, p, settings) in enumerate(_CASES, 1):
            control.on_stage(f"Compiling, step {number} of {len(_CASES)}")
            path = Path(folder, "data.parquet")
            Family(n, p, outliers=0.1).write(locate(path))
            fit(path, ray="off", **settings)  # type: ignore[arg-type]
        fit(_small_panel(), formula="y ~ x | firm + year")
        _search_bases()
    typer.echo("The kernels are compiled.")


def _search_bases() -> None:
    """Only long proofs and searches reach this kernel, so it is called directly."""
    from lqs_scale.estimators.lqs.exact.bases import BasisTree
    from lqs_scale.estimators.lqs.exact.tree import NodeBatch

    tree = BasisTree(Problem.of([np.arange(9.0)], np.ones(9), 3))
    tree.explore(NodeBatch(tree.roots(), 1.0, np.zeros(1), 0.0))


def _small_panel() -> dict[str, Array]:
    x, noise = np.random.default_rng(0).normal(size=(2, 200))
    return {"x": x, "y": x + noise, "firm": np.arange(200) // 5, "year": np.arange(200) % 5}
