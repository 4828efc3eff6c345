"""Everything a user can set on a fit, checked before any data is read."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from numbers import Integral, Real
from typing import Any

from lqs_scale.core.errors import InputError, option, unknown

METHODS = ("auto", "aggregate", "search", "exact", "mip")
WEIGHT_KINDS = ("frequency", "relative")
SOLVERS = ("auto", "gurobi", "highs")
FORMULATIONS = ("bm", "sorting", "selection", "big-m", "k-sum", "indicator", "strong-duality", "grouped")
MAX_CLUSTERS = 2000
"""A model with more binaries than this would not leave its root node."""


@dataclass(frozen=True)
class TextFormat:
    """How to read CSV files and workbooks. What is left as None is detected."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | int | None = None
    date_format: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"{option('decimal')} must be '.' or ',', not {self.decimal!r}")
        if self.date_format not in (None, "dmy", "mdy", "ymd") and not re.search("%[Yy]", str(self.date_format)):
            raise InputError(
                f"{option('date_format')} must be such as '%d/%m/%Y', or dmy, mdy or ymd, not {self.date_format!r}"
            )
        if self.delimiter in ("\\t", "tab"):
            object.__setattr__(self, "delimiter", "\t")
        if self.delimiter is not None and (
            len(self.delimiter) != 1 or not self.delimiter.isascii() or self.delimiter in '"\r\n'
        ):
            raise InputError(f"{option('delimiter')} must be one character or 'tab', not {self.delimiter!r}")


@dataclass(frozen=True)
class Options:
    """Each field is the argument of `lqs_scale.fit` of the same name."""

    target: str | None = None
    features: Sequence[str] | None = None
    formula: str | None = None
    categorical: Sequence[str] = ()
    weights: str | None = None
    weight_kind: str | None = None
    intercept: bool = True
    q: float | None = None
    quantile: float | None = None
    estimator: str = "lqs"
    trim_low: float = 0.0
    lambdas: Sequence[float] | None = None
    squares: Sequence[float] | None = None
    constraints: Sequence[str] = ()
    l1: float | None = None
    l2: float | None = None
    linf: float | None = None
    method: str = "auto"
    formulations: Sequence[str] | None = None
    clusters: Sequence[int] | None = None
    solver: str = "auto"
    node_limit: int | None = None
    box: float | None = None
    warm_start: bool = True
    polish: bool = True
    valid_inequality: bool = True
    gap: float | None = None
    cutoff: float = 2.5
    efficiency: float = 0.95
    cluster_errors: str | None = None
    small_sample: bool = True
    time_limit: float | None = None
    seed: int = 0
    ray: str | None = None
    threads: int | None = None
    checkpoint: str | None = None
    text: TextFormat = field(default_factory=TextFormat)

    def __post_init__(self) -> None:
        for name in ("features", "categorical", "constraints", "formulations", "clusters", "lambdas", "squares"):
            value = getattr(self, name)
            if value is not None:
                object.__setattr__(self, name, (value,) if isinstance(value, str | Real) else tuple(value))
        self._check_names()
        self._check_numbers()
        if self.q is not None and self.quantile is not None:
            raise InputError(f"give {option('q')} or {option('quantile')}, not both")
        if self.cluster_errors is not None and self.is_constrained:
            raise InputError(f"a constrained fit has no MM estimate, and so no errors; drop {option('cluster_errors')}")
        if self.formula is not None and (self.target, self.features) != (None, None):
            raise InputError(
                f"{option('formula')} names the columns itself; drop {option('target')} and {option('features')}"
            )
        if self.weight_kind and self.weights is None:
            raise InputError(f"{option('weight_kind')} needs {option('weights')}; name the column or drop it")
        if self.formulations and self.method in ("search", "exact"):
            remedy = f"drop {option('formulations')} or use {option('method', 'mip')}"
            raise InputError(f"{option('method', self.method)} solves no MIP; {remedy}")

    @property
    def is_constrained(self) -> bool:
        return bool(self.constraints or self.l1 or self.l2 or self.linf)

    def _check_names(self) -> None:
        for kind, name, known in [
            ("method", self.method, METHODS),
            ("solver", self.solver, SOLVERS),
            ("weight kind", self.weight_kind or WEIGHT_KINDS[0], WEIGHT_KINDS),
            *(("formulation", name, FORMULATIONS) for name in self.formulations or ()),
        ]:
            if name not in known:
                raise unknown(kind, str(name), known)
        if self.clusters == () or self.formulations == ():
            raise InputError(f"{option('clusters')} and {option('formulations')} need at least one entry each")

    def _check_numbers(self) -> None:
        if self.q is not None:
            # With weights, q is a weight too, and need not be whole.
            whole = _finite(self.q) and self.q % 1 == 0
            wanted = "a positive number" if self.weights else "a whole number from 1 up"
            _require(_finite(self.q) and self.q > 0 and (whole or bool(self.weights)), "q", self.q, wanted)
            object.__setattr__(self, "q", int(self.q) if whole else float(self.q))
        for name, least in (("node_limit", 0), ("seed", 0), ("threads", 1)):
            value = getattr(self, name)
            if value is not None:
                whole = isinstance(value, Integral) and least <= int(value) < 2**62
                _require(whole, name, value, f"a whole number from {least} up")
                object.__setattr__(self, name, int(value))
        for count in self.clusters or ():
            whole = isinstance(count, Integral) and 2 <= count <= MAX_CLUSTERS
            _require(whole, "clusters", count, f"whole numbers from 2 to {MAX_CLUSTERS}")
        for name in ("l1", "l2", "linf", "box", "cutoff", "time_limit"):
            value = getattr(self, name)
            _require(value is None or (_finite(value) and value > 0), name, value, "a positive number")
        for name in ("gap", "trim_low"):
            value = getattr(self, name)
            _require(value is None or (_finite(value) and 0 <= value < 1), name, value, "a fraction in [0, 1)")
        _require(
            _finite(self.efficiency) and 0.3 <= self.efficiency <= 0.999,
            "efficiency",
            self.efficiency,
            "from 0.3 to 0.999",
        )
        share = self.quantile
        _require(share is None or (_finite(share) and 0 < share <= 1), "quantile", share, "in (0, 1]")
        for value in self.lambdas or ():
            _require(_finite(value), "lambdas", value, "finite numbers")
        for value in self.squares or ():
            _require(_finite(value) and value >= 0, "squares", value, "numbers from 0 up")


def exact_share(share: float, n: float) -> Fraction:
    """share × n as the user means it: 0.07 × 100 is 7, not 7.000000000000001."""
    simple = Fraction(float(share)).limit_denominator(10**6)
    return (simple if float(simple) == share else Fraction(str(share))) * Fraction(n)


def _finite(value: Any) -> bool:
    return isinstance(value, Real) and math.isfinite(value)


def _require(holds: bool, name: str, value: Any, wanted: str) -> None:
    if not holds:
        raise InputError(f"{option(name)} must be {wanted}, not {value!r}")
