"""Batch scoring: every input row once, with its prediction and, given the target, its residual and flag."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from lqs_scale.core.control import ignore
from lqs_scale.core.errors import InputError, listing, option
from lqs_scale.core.problem import Array, predict
from lqs_scale.data import output
from lqs_scale.data.cells import BatchCells, sliced
from lqs_scale.data.source import Shard, Source
from lqs_scale.data.storage import Location
from lqs_scale.design.columns import match_columns, needed_columns
from lqs_scale.design.encoding import encode, offset
from lqs_scale.model.result import FitResult
from lqs_scale.model.terms import Design
from lqs_scale.runtime.choice import runtimes

_RAY_FROM_CELLS = 100_000_000
"""Below this, threads finish before a private Ray would have started."""


@dataclass(frozen=True)
class ScoreSummary:
    rows: int
    without_prediction: int
    outliers: int | None
    """None if the data has no target."""
    unseen: dict[str, int]
    """Per categorical feature, the rows whose level the model has not seen."""
    unseen_groups: int = 0
    failed_groups: int = 0
    """With a groups file, the rows whose group it lacks, and those whose group has no fit."""


class Interval(NamedTuple):
    """Half its width is t·√(xᵀVx + noise²)."""

    covariance: Array
    undetermined: Array
    noise: float
    t: float

    @staticmethod
    def of(model: FitResult, level: float) -> "Interval":
        from scipy.special import stdtrit  # Slow to import, and most scoring does without it.

        if not (isinstance(level, Real) and 0 < level < 1):
            raise InputError(f"{option('interval')} must be a share between 0 and 1, such as 0.95, not {level!r}")
        mm = model.require_mm()
        terms = zip(model.design.terms, mm.standard_errors, strict=True)
        undetermined = np.array([error is None and name not in model.aliased for name, error in terms])
        t = float(stdtrit(mm.degrees_of_freedom, (1 + level) / 2))
        return Interval(np.nan_to_num(np.array(mm.covariance, float)), undetermined, mm.noise, t)

    def half_width(self, xt: Array) -> Array:
        pulled = self.covariance @ xt if self.covariance.ndim == 2 else np.einsum("jki,ki->ji", self.covariance, xt)
        variance = np.maximum(np.einsum("ji,ji->i", pulled, xt), 0) + self.noise**2
        unknown = ((xt != 0) & self.undetermined.reshape(len(xt), -1)).any(axis=0)
        return np.where(unknown, np.nan, self.t * np.sqrt(variance))


@dataclass(frozen=True)
class Scorer:
    """The numbers are those of one model, or have a last axis with one model for each row."""

    design: Design
    has_target: bool
    beta: Array
    robust_beta: Array
    """The fit whose residuals are flagged."""
    threshold: float
    interval: Interval | None = None

    @staticmethod
    def of(
        model: FitResult,
        source: Source,
        use: str | None = None,
        cutoff: float | None = None,
        tell: Callable[[str], None] = ignore,
        interval: float | None = None,
    ) -> "Scorer":
        return Scorer.matched(model, *match_columns(source, model.design, tell), use, cutoff, interval)

    @staticmethod
    def matched(
        model: FitResult,
        design: Design,
        has_target: bool,
        use: str | None,
        cutoff: float | None,
        interval: float | None,
    ) -> "Scorer":
        """`design` is the model's, under the data's names."""
        use = use or ("lqs" if interval is None else "mm")
        beta, limits = model.beta(use), None if interval is None else Interval.of(model, interval)
        if limits and not np.array_equal(beta, model.beta("mm")):
            raise InputError(
                f"only the MM estimate has intervals; give {option('use', 'mm')} or drop {option('interval')}"
            )
        robust = beta if use == "mm" else model.beta()
        return Scorer(design, has_target, beta, robust, model.outlier_threshold(cutoff, use), limits)

    @property
    def kinds(self) -> dict[str, type]:
        """The new columns."""
        ends = ["prediction_low", "prediction_high"] * (self.interval is not None)
        kinds: dict[str, type] = dict.fromkeys(["prediction", *ends], float)
        return kinds | ({"residual": float, "is_outlier": bool} if self.has_target else {})

    @property
    def needed(self) -> list[str]:
        return needed_columns(self.design, self.has_target)

    def without_target(self) -> "Scorer":
        return replace(self, has_target=False)

    def runs(self, batches: Iterator[Any]) -> Iterator[BatchCells]:
        return sliced(batches, self.design.p)

    def columns(self, cells: BatchCells, counts: Counter[Any]) -> list[tuple[Array, Array]]:
        """The new columns as (values, is null)."""
        xt, unseen = encode(cells, self.design)
        with np.errstate(over="ignore", invalid="ignore"):
            known = offset(cells, self.design)
            prediction = _predict(xt, self.beta) + known
            missing = ~np.isfinite(prediction)
            counts.update({("unseen", name): count for name, count in unseen.items()})
            counts.update(rows=len(missing), missing=int(missing.sum()))
            columns = [(prediction, missing)]
            if self.interval is not None:
                half = self.interval.half_width(xt)
                columns += [(end, ~np.isfinite(end)) for end in (prediction - half, prediction + half)]
            if not self.has_target:
                return columns
            response = self.design.variables.response
            has_it = set(response.columns) <= set(cells.batch.schema.names)
            y = response.values(cells) if has_it else np.full(len(missing), np.nan)
            robust = (
                prediction if np.array_equal(self.beta, self.robust_beta) else _predict(xt, self.robust_beta) + known
            )
            unknown = missing | ~np.isfinite(y)
            flagged = (np.abs(y - robust) > self.threshold) & ~unknown
            counts.update(outliers=int(flagged.sum()))
            return [*columns, (y - prediction, unknown), (flagged, unknown)]

    def in_memory(self, source: Source, warn: Callable[[str], None]) -> dict[str, Array]:
        """The new columns for all rows, with NaN for a null among numbers."""
        names, counts = self.needed, Counter[Any]()
        batches = (batch for shard in source.shards for batch in shard.batches(names or source.schema.names[:1]))
        parts = [self.columns(cells, counts) for cells in self.runs(batches)]
        self.summary(counts, warn)
        return {
            name: np.concatenate(
                [np.zeros(0, kind), *(np.where(p[k][1], kind is float and np.nan, p[k][0]) for p in parts)]
            )
            for k, (name, kind) in enumerate(self.kinds.items())
        }

    def summary(self, counts: Counter[Any], warn: Callable[[str], None]) -> ScoreSummary:
        unseen = {name: counts["unseen", name] for name in self.design.levels if counts["unseen", name]}
        for name, count in unseen.items():
            warn(f"{count} rows have a level of {name!r} that the model has not seen, and get no prediction")
        return ScoreSummary(counts["rows"], counts["missing"], counts["outliers"] if self.has_target else None, unseen)


def _predict(xt: Array, beta: Array) -> Array:
    return predict(xt, beta) if beta.ndim == 1 else np.einsum("ji,ji->i", beta, xt)


def score(scorer: Scorer, source: Source, out: Location, prefix: str, ray: str | None) -> Counter[Any]:
    """Returns the counts for `Scorer.summary`."""
    added = {prefix + name: kind for name, kind in scorer.kinds.items()}
    if taken := [name for name in added if name in source.schema.names]:
        raise InputError(f"the data already has a column {listing(taken)}; give the new columns a {option('prefix')}")
    schema, parts = output.extended_schema(source.schema, added), list(enumerate(source.shards))
    # The folder is entered first so that it is cleared away last, once no worker is left to write to it.
    with output.new_folder(out) as folder, runtimes(ray, None) as available:
        work = (scorer, source.schema.names, schema, folder)
        large = source.rows * len(source.schema) >= _RAY_FROM_CELLS
        runtime = available.local if source.in_memory else available.pick(needs_ray=large)
        if not parts:
            output.write_part(folder, 0, schema, [])
        return sum(runtime.map(_score_part, work, parts), Counter[Any]())


def _score_part(work: tuple[Scorer, list[str], Any, output.Parts], part: tuple[int, Shard]) -> Counter[Any]:
    (scorer, names, schema, folder), (number, shard) = work, part
    counts: Counter[Any] = Counter()

    def batches() -> Iterator[Any]:
        for cells in scorer.runs(shard.batches(names)):
            yield output.extended(cells.batch, schema, scorer.columns(cells, counts))

    output.write_part(folder, number, schema, batches())
    return counts
