"""Everything a user can set on a fit, checked before any data is read.

Each field is the argument of `lqs_scale.fit` of the same name. They are grouped by the stage that needs them.
"""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, is_dataclass
from fractions import Fraction
from itertools import pairwise
from numbers import Integral, Real
from os import PathLike
from typing import Any, Literal

from lqs_scale.core.errors import InputError, option, unknown
from lqs_scale.core.lists import possible_columns

METHODS = ("auto", "aggregate", "search", "exact", "mip")
FITS = ("lqs", "refit", "mm")
"""The fits that a model may hold: its estimator's own, least squares on the inliers of that, and the MM estimate."""
WEIGHT_KINDS = ("frequency", "relative", "precision")
SOLVERS = ("auto", "gurobi", "highs")
FORMULATIONS = ("bm", "sorting", "selection", "big-m", "k-sum", "indicator", "strong-duality", "grouped")
MAX_CLUSTERS = 2000
"""A model with more binaries than this would not leave its root node."""
MAX_DRAWS = 100_000
MAX_QUANTILES = 99
TAU_DECIMALS = 12
_QUOTED_OR_BAR = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|\|""")


@dataclass(frozen=True)
class TextFormat:
    """How to read CSV files and workbooks. What is left as None is detected."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | int | None = None
    date_format: str | None = None

    def __post_init__(self) -> None:
        _require(self.decimal in (None, ".", ","), "decimal", self.decimal, "'.' or ','")
        if self.date_format not in (None, "dmy", "mdy", "ymd"):
            has_year = re.search("%[Yy]", str(self.date_format)) is not None
            _require(has_year, "date_format", self.date_format, "such as '%d/%m/%Y', or dmy, mdy or ymd")
        if self.delimiter in ("\\t", "tab"):
            object.__setattr__(self, "delimiter", "\t")
        if self.delimiter is not None:
            usable = len(self.delimiter) == 1 and self.delimiter.isascii() and self.delimiter not in '"\r\n'
            _require(usable, "delimiter", self.delimiter, "one character or 'tab'")


@dataclass(frozen=True)
class Selection:
    """Which of a table's rows to read."""

    where: str | None = None
    table_version: int | None = None

    def __post_init__(self) -> None:
        usable = self.where is None or (isinstance(self.where, str) and bool(self.where.strip()))
        _require(usable, "where", self.where, "a condition in SQL, such as \"day >= '2024-01-31'\"")
        _make_whole(self, "table_version", least=0, limit=2**63)


@dataclass(frozen=True)
class DataOptions:
    """What to read: the columns, and what each is for."""

    target: str | None = None
    features: Sequence[str] | None = None
    formula: str | None = None
    categorical: Sequence[str] = ()
    weights: str | None = None
    weight_kind: str | None = None
    intercept: bool = True
    cluster_errors: str | Sequence[str] | Literal[False] | None = None
    serial_errors: str | None = None
    absorb: str | Sequence[str] | None = None
    missing: Any = None
    text: TextFormat = field(default_factory=TextFormat)
    selection: Selection = field(default_factory=Selection)

    def __post_init__(self) -> None:
        _make_tuples(self, "features", "categorical")
        self._check_clusters()
        self._check_absorbed()
        placeholders(self.missing)
        if self.weight_kind:
            _require_known("weight kind", self.weight_kind, WEIGHT_KINDS)
            if self.weights is None:
                raise InputError(f"{option('weight_kind')} needs {option('weights')}; name the column or drop it")
        if self.formula is not None and (self.target, self.features) != (None, None):
            raise InputError(
                f"{option('formula')} names the columns itself; drop {option('target')} and {option('features')}"
            )

    def _check_clusters(self) -> None:
        is_a_name = self.serial_errors is None or isinstance(self.serial_errors, str)
        _require(is_a_name, "serial_errors", self.serial_errors, "the name of the one column that holds the time")
        if self.cluster_errors is None or self.cluster_errors is False:
            return
        if self.serial_errors is not None:
            raise InputError(
                f"{option('serial_errors')} takes the place of {option('cluster_errors')}, and allows for any "
                "correlation within a period; drop one of them"
            )
        if isinstance(self.cluster_errors, str):
            return
        names = tuple(self.cluster_errors) if isinstance(self.cluster_errors, Iterable) else ()
        usable = 1 <= len(names) <= 2 and all(isinstance(name, str) for name in names)
        _require(usable, "cluster_errors", self.cluster_errors, "the names of one or two columns")
        object.__setattr__(self, "cluster_errors", names)

    def _check_absorbed(self) -> None:
        if self.absorb is None:
            return
        if not isinstance(self.absorb, str):
            names = tuple(self.absorb) if isinstance(self.absorb, Iterable) else (None,)
            _require(all(isinstance(name, str) for name in names), "absorb", self.absorb, "the names of columns")
            object.__setattr__(self, "absorb", names or None)
        if self.absorb and split_formula(self.formula)[1] is not None:
            raise InputError(f"the formula names absorbed factors after its |; drop {option('absorb')} or that part")

    @property
    def absorbs(self) -> bool:
        """Whether the model has absorbed factors."""
        return bool(self.absorb) or split_formula(self.formula)[1] is not None

    @property
    def possible_absorbed(self) -> list[str]:
        """The columns that `absorb` may mean."""
        return possible_columns(self.absorb or ())

    @property
    def possible_clusters(self) -> list[str]:
        """The columns that `cluster_errors` may mean."""
        return possible_columns(self.cluster_errors or ())


@dataclass(frozen=True)
class RunOptions:
    """How to run: where, for how long, and from which seed."""

    time_limit: float | None = None
    seed: int = 0
    ray: str | None = None
    threads: int | None = None
    checkpoint: str | None = None
    cache: str | None = None

    def __post_init__(self) -> None:
        if self.cache is not None and (not isinstance(self.cache, str | PathLike) or "://" in str(self.cache)):
            raise InputError(
                f"{option('cache')} must be a folder on each machine's own disk, or off, not {self.cache!r}"
            )
        _make_whole(self, "seed", least=0)
        _make_whole(self, "threads", least=1)
        _require_positive(self, "time_limit")


@dataclass(frozen=True)
class ConstraintOptions:
    """Limits on the coefficients."""

    constraints: Sequence[str] = ()
    l1: float | None = None
    l2: float | None = None
    linf: float | None = None

    def __post_init__(self) -> None:
        _make_tuples(self, "constraints")
        _require_positive(self, "l1", "l2", "linf")

    def __bool__(self) -> bool:
        return bool(self.constraints or self.l1 or self.l2 or self.linf)

    def in_words(self) -> list[str]:
        """Each constraint as text, as the result lists them."""
        norms = {"l1": self.l1, "l2": self.l2, "linf": self.linf}
        return [*self.constraints, *(f"{name} norm <= {size}" for name, size in norms.items() if size)]


@dataclass(frozen=True)
class MipOptions:
    """Which mixed-integer models are solved, and how."""

    formulations: Sequence[str] | None = None
    clusters: Sequence[int] | None = None
    solver: str = "auto"
    node_limit: int | None = None
    box: float | None = None
    valid_inequality: bool = True

    def __post_init__(self) -> None:
        _make_tuples(self, "formulations", "clusters")
        _make_whole(self, "node_limit", least=0)
        _require_positive(self, "box")
        _require_known("solver", self.solver, SOLVERS)
        for name in self.formulations or ():
            _require_known("formulation", name, FORMULATIONS)
        for count in self.clusters or ():
            if isinstance(count, str):
                raise InputError(
                    f"{option('clusters')} counts the k-means clusters of the LQS portfolio, and is not {count!r}; "
                    f"for clustered standard errors give {option('cluster_errors')}"
                )
            usable = isinstance(count, Integral) and 2 <= count <= MAX_CLUSTERS
            _require(usable, "clusters", count, f"whole numbers from 2 to {MAX_CLUSTERS}")
        if self.clusters == () or self.formulations == ():
            raise InputError(f"{option('clusters')} and {option('formulations')} need at least one entry each")


@dataclass(frozen=True)
class Settings:
    """The estimator's own options: what it minimises, and by which method."""

    estimator: str = "lqs"
    q: float | None = None
    quantile: float | None = None
    tau: float | Sequence[float] | None = None
    trim_low: float = 0.0
    lambdas: Sequence[float] | None = None
    squares: Sequence[float] | None = None
    efficiency: float = 0.95
    guard: bool = True
    constraints: ConstraintOptions = field(default_factory=ConstraintOptions)
    method: str = "auto"
    warm_start: bool = True
    polish: bool = True
    gap: float | None = None
    mip: MipOptions = field(default_factory=MipOptions)

    def __post_init__(self) -> None:
        _require_known("method", self.method, METHODS)
        self._check_rank()
        self._check_criterion()
        if self.mip.formulations and self.method in ("search", "exact"):
            remedy = f"drop {option('formulations')} or use {option('method', 'mip')}"
            raise InputError(f"{option('method', self.method)} solves no MIP; {remedy}")

    def _check_rank(self) -> None:
        if self.q is not None:
            _require_positive(self, "q")
            object.__setattr__(self, "q", int(self.q) if self.q % 1 == 0 else float(self.q))
        if self.quantile is not None:
            _require(_finite(self.quantile) and 0 < self.quantile <= 1, "quantile", self.quantile, "in (0, 1]")
        if self.q is not None and self.quantile is not None:
            raise InputError(f"give {option('q')} or {option('quantile')}, not both")

    @property
    def has_several_taus(self) -> bool:
        """Whether `tau` is a list, which gives a result of several quantiles even if it holds one."""
        return isinstance(self.tau, tuple)

    @property
    def taus(self) -> tuple[float, ...]:
        """The quantiles that were asked for, in rising order."""
        if self.tau is None:
            return ()
        return tuple(self.tau) if isinstance(self.tau, Sequence) else (float(self.tau),)

    def _check_taus(self) -> None:
        if self.tau is None:
            return
        if getattr(self.tau, "shape", None) == ():
            object.__setattr__(self, "tau", self.tau.item())  # type: ignore[union-attr]
        is_a_list = isinstance(self.tau, Iterable) and not isinstance(self.tau, str)
        given: list[Any] = list(self.tau) if is_a_list else [self.tau]  # type: ignore[arg-type]
        for tau in given:
            _require(_finite(tau) and 0 < tau < 1, "tau", tau, "between 0 and 1, such as 0.95")
        if not is_a_list:
            return
        # Both 3 × 0.05 and a float32 are to be 0.15, in the names of columns and as a key.
        decimals = [str(tau) if hasattr(tau, "dtype") else tau for tau in given]
        taus = sorted(round(float(tau), TAU_DECIMALS) for tau in decimals)
        if not 1 <= len(taus) <= MAX_QUANTILES:
            raise InputError(
                f"{option('tau')} takes from 1 to {MAX_QUANTILES} quantiles, not {len(taus)}; change the list"
            )
        _require(taus[0] > 0 and taus[-1] < 1, "tau", given, "a little farther from 0 and 1")
        if repeated := [tau for tau, following in pairwise(taus) if tau == following]:
            raise InputError(f"{option('tau')} holds {repeated[0]:g} twice; give each quantile once")
        object.__setattr__(self, "tau", tuple(taus))

    def _check_criterion(self) -> None:
        _make_tuples(self, "lambdas", "squares")
        self._check_taus()
        for name in ("gap", "trim_low"):
            share = getattr(self, name)
            _require(share is None or (_finite(share) and 0 <= share < 1), name, share, "a fraction in [0, 1)")
        usable = _finite(self.efficiency) and 0.3 <= self.efficiency <= 0.999
        _require(usable, "efficiency", self.efficiency, "from 0.3 to 0.999")
        _require(self.guard in (True, False), "guard", self.guard, "True or False")
        for weight in self.lambdas or ():
            _require(_finite(weight), "lambdas", weight, "finite numbers")
        for weight in self.squares or ():
            _require(_finite(weight) and weight >= 0, "squares", weight, "numbers from 0 up")


@dataclass(frozen=True)
class InferenceOptions:
    """How outliers are flagged, how errors are computed, and which fit the model applies to rows."""

    cutoff: float = 2.5
    small_sample: bool = True
    use: str | None = None
    lags: int | None = None
    bootstrap: int | None = None

    def __post_init__(self) -> None:
        _require(not isinstance(self.lags, bool), "lags", self.lags, "a whole number from 0 up")
        _make_whole(self, "lags", least=0)
        usable = self.bootstrap is None or (isinstance(self.bootstrap, Integral) and 2 <= self.bootstrap <= MAX_DRAWS)
        _require(usable, "bootstrap", self.bootstrap, f"a number of draws from 2 to {MAX_DRAWS}, such as 200")
        _make_whole(self, "bootstrap", least=2)
        if self.use is not None:
            _require_known("fit", self.use, FITS)
        _require_positive(self, "cutoff")


@dataclass(frozen=True)
class Options:
    """All the groups. Only the front and the use cases hold this."""

    data: DataOptions
    run: RunOptions
    settings: Settings
    inference: InferenceOptions

    @staticmethod
    def of(**keywords: Any) -> "Options":
        """Sort the keywords of `lqs_scale.fit` into their groups."""
        if keywords.get("estimator") is None:
            absorbs = _built(DataOptions, keywords).absorbs
            keywords["estimator"] = "mm" if absorbs else Settings.estimator
        options = _built(Options, keywords)
        known = as_keywords(options)
        for name in keywords.keys() - known.keys():
            raise unknown("option", name, known)
        return options

    def __post_init__(self) -> None:
        q = self.settings.q
        # With weights, q is a weight too, and need not be whole.
        _require(q is None or q % 1 == 0 or bool(self.data.weights), "q", q, "a whole number from 1 up")
        if self.data.absorbs and self.settings.constraints:
            raise InputError("a fit with absorbed factors takes no constraints; drop them, or make the factors terms")
        self._check_errors()

    def _check_errors(self) -> None:
        data = self.data
        asked = {"cluster_errors": data.cluster_errors, "serial_errors": data.serial_errors}
        asked_for = [name for name, value in (asked | {"bootstrap": self.inference.bootstrap}).items() if value]
        if asked_for and self.settings.constraints:
            raise InputError(f"a constrained fit has no MM estimate, and so no errors; drop {option(asked_for[0])}")
        if self.inference.lags is not None and data.serial_errors is None:
            raise InputError(f"{option('lags')} needs {option('serial_errors')}; name the time column or drop it")
        if self.inference.bootstrap and data.serial_errors is not None:
            raise InputError(
                f"the bootstrap draws rows or clusters independently, which {option('serial_errors')} says they are "
                f"not; drop one of them, or give {option('bootstrap')} blocks of time as {option('cluster_errors')}"
            )


def as_keywords(group: Any) -> dict[str, Any]:
    """A group of options, and those inside it, as keywords of `lqs_scale.fit`."""
    keywords: dict[str, Any] = {}
    for name, value in vars(group).items():
        keywords |= as_keywords(value) if is_dataclass(value) else {name: value}
    return keywords


def _built(kind: Any, keywords: dict[str, Any]) -> Any:
    values = {}
    for one in fields(kind):
        if is_dataclass(one.type):
            values[one.name] = _built(one.type, keywords)
        elif one.name in keywords:
            values[one.name] = keywords[one.name]
    return kind(**values)


def reading_options(keywords: dict[str, Any] | None) -> dict[str, Any]:
    """The options that say how a table is read, which every step that reads it needs."""
    names = as_keywords(TextFormat()) | as_keywords(Selection())
    return {name: value for name, value in (keywords or {}).items() if name in names}


def split_formula(formula: object) -> tuple[Any, int | None]:
    """A formula without its absorbed factors, and the character at which those begin. A | in quotes is text."""
    if not isinstance(formula, str):
        return formula, None
    bar = next((found for found in _QUOTED_OR_BAR.finditer(formula) if found[0] == "|"), None)
    return (formula, None) if bar is None else (formula[: bar.start()].rstrip(), bar.end())


def placeholders(missing: Any) -> list[tuple[str | None, float | str]]:
    """The option `missing` as pairs of a column and a value. The column is None where the value is for all.

    It is a value, a dict from columns to values, or a list of either.
    """
    if missing is None:
        return []
    if isinstance(missing, Mapping):
        return [(str(name), value) for name, values in missing.items() for _, value in placeholders(values)]
    if isinstance(missing, str):
        return [(None, missing)]
    if isinstance(missing, Iterable):
        return [pair for entry in missing for pair in placeholders(entry)]
    _require(_finite(missing), "missing", missing, "finite numbers or texts, such as [-999] or {'age': [99]}")
    return [(None, float(missing))]


def as_number(placeholder: float | str) -> float | None:
    """The finite number that a placeholder is or spells, if any."""
    try:
        return float(placeholder) if math.isfinite(float(placeholder)) else None
    except ValueError:
        return None


def exact_share(share: float, n: float) -> Fraction:
    """share × n as the user means it: 0.07 × 100 is 7, not 7.000000000000001."""
    simple = Fraction(float(share)).limit_denominator(10**6)
    meant = simple if float(simple) == share else Fraction(str(share))
    return meant * Fraction(n)


def _make_tuples(group: object, *names: str) -> None:
    """A single text or number stands for a list of one."""
    for name in names:
        value = getattr(group, name)
        if value is not None:
            object.__setattr__(group, name, (value,) if isinstance(value, str | Real) else tuple(value))


def _make_whole(group: object, name: str, least: int, limit: int = 2**62) -> None:
    value = getattr(group, name)
    if value is not None:
        _require(
            isinstance(value, Integral) and least <= int(value) < limit, name, value, f"a whole number from {least} up"
        )
        object.__setattr__(group, name, int(value))


def _require_positive(group: object, *names: str) -> None:
    for name in names:
        value = getattr(group, name)
        _require(value is None or (_finite(value) and value > 0), name, value, "a positive number")


def _require_known(kind: str, name: str, known: Sequence[str]) -> None:
    if name not in known:
        raise unknown(kind, str(name), known)


def _finite(value: Any) -> bool:
    return isinstance(value, Real) and math.isfinite(value)


def _require(holds: bool, name: str, value: Any, wanted: str) -> None:
    if not holds:
        raise InputError(f"{option(name)} must be {wanted}, not {value!r}")
