"""Batch scoring: every input row once, with its prediction and, given the target, its residual and flag."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from lqs_scale.core.control import ignore
from lqs_scale.core.errors import InputError, listing, option
from lqs_scale.core.problem import Array, predict
from lqs_scale.data import output
from lqs_scale.data.cells import BatchCells, sliced
from lqs_scale.data.source import Shard, Source
from lqs_scale.data.storage import Location
from lqs_scale.design.columns import match_columns
from lqs_scale.design.encoding import encode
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


@dataclass(frozen=True)
class Scorer:
    design: Design
    has_target: bool
    beta: Array
    robust_beta: Array
    threshold: float

    @staticmethod
    def of(
        model: FitResult,
        source: Source,
        use: str = "lqs",
        cutoff: float | None = None,
        tell: Callable[[str], None] = ignore,
    ) -> "Scorer":
        design, has_target = match_columns(source, model.design, tell)
        return Scorer(design, has_target, model.beta(use), model.beta(), model.outlier_threshold(cutoff))

    def columns(self, cells: BatchCells, counts: Counter[Any]) -> list[tuple[Array, Array]]:
        """The new columns as (values, is null). The flag always comes from the robust fit."""
        xt, unseen = encode(cells, self.design)
        with np.errstate(over="ignore", invalid="ignore"):
            prediction = predict(xt, self.beta)
            missing = ~np.isfinite(prediction)
            counts.update({("unseen", name): count for name, count in unseen.items()})
            counts.update(rows=len(missing), missing=int(missing.sum()))
            if not self.has_target:
                return [(prediction, missing)]
            name = self.design.target
            y = cells.numbers(name) if name in cells.batch.schema.names else np.full(len(missing), np.nan)
            robust = prediction if np.array_equal(self.beta, self.robust_beta) else predict(xt, self.robust_beta)
            unknown = missing | ~np.isfinite(y)
            flagged = (np.abs(y - robust) > self.threshold) & ~unknown
            counts.update(outliers=int(flagged.sum()))
            return [(prediction, missing), (y - prediction, unknown), (flagged, unknown)]

    def summary(self, counts: Counter[Any], warn: Callable[[str], None]) -> ScoreSummary:
        unseen = {name: counts["unseen", name] for name in self.design.levels if counts["unseen", name]}
        for name, count in unseen.items():
            warn(f"{count} rows have a level of {name!r} that the model has not seen, and get no prediction")
        return ScoreSummary(counts["rows"], counts["missing"], counts["outliers"] if self.has_target else None, unseen)


def score(scorer: Scorer, source: Source, out: Location, prefix: str, ray: str | None) -> Counter[Any]:
    """Returns the counts for `Scorer.summary`."""
    kinds = {"prediction": float} | ({"residual": float, "is_outlier": bool} if scorer.has_target else {})
    added: dict[str, type] = {prefix + name: kind for name, kind in kinds.items()}
    if taken := [name for name in added if name in source.schema.names]:
        raise InputError(f"the data already has a column {listing(taken)}; give the new columns a {option('prefix')}")
    schema, parts = output.extended_schema(source.schema, added), list(enumerate(source.shards))
    # The folder is entered first so that it is cleared away last, once no worker is left to write to it.
    with output.new_folder(out, max(len(parts), 1)) as folder, runtimes(ray, None) as available:
        work = (scorer, source.schema.names, schema, folder)
        large = source.rows * len(source.schema) >= _RAY_FROM_CELLS
        runtime = available.local if source.in_memory else available.pick(needs_ray=large)
        if not parts:
            output.write_part(folder, 0, schema, [])
        return sum(runtime.map(_score_part, work, parts), Counter[Any]())


def _score_part(work: tuple[Scorer, list[str], Any, Location], part: tuple[int, Shard]) -> Counter[Any]:
    (scorer, names, schema, folder), (number, shard) = work, part
    counts: Counter[Any] = Counter()

    def batches() -> Iterator[Any]:
        for cells in sliced(shard.batches(names), scorer.design.p):
            yield output.extended(cells.batch, schema, scorer.columns(cells, counts))

    output.write_part(folder, number, schema, batches())
    return counts
