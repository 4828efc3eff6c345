"""The new columns of a row: its prediction and, given the target, its residual and its flag."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from lqs_scale.core.control import ignore
from lqs_scale.core.errors import InputError, option
from lqs_scale.core.problem import Array, predict
from lqs_scale.core.tally import Tally
from lqs_scale.data.cells import BatchCells, sliced
from lqs_scale.data.source import Source
from lqs_scale.design.columns import match_columns, needed_columns
from lqs_scale.design.encoding import encode, offset
from lqs_scale.model.record import FitRecord, as_vector
from lqs_scale.model.terms import Design
from lqs_scale.scoring.intervals import Interval


@dataclass(frozen=True)
class ScoreSummary:
    """What scoring met."""

    rows: int
    without_prediction: int
    outliers: int | None
    """None if the data has no target."""
    unseen: dict[str, int]
    """Per categorical feature, the rows whose level the model has not seen."""
    unseen_groups: int = 0
    failed_groups: int = 0
    """With a groups file, the rows whose group it lacks, and those whose group has no fit."""


@dataclass
class ScoreCounts(Tally):
    """The same counts, of some rows."""

    rows: int = 0
    without_prediction: int = 0
    outliers: int = 0
    unseen: Counter[str] = field(default_factory=Counter)
    unseen_groups: int = 0
    failed_groups: int = 0


class NewColumn(NamedTuple):
    """Its values, and the rows in which it is null instead."""

    values: Array
    is_null: Array

    @staticmethod
    def of(values: Array) -> "NewColumn":
        """Null wherever the value is not finite."""
        return NewColumn(values, ~np.isfinite(values))


class Wanted(NamedTuple):
    """The options of `lqs_scale.score` that decide the new columns."""

    use: str | None = None
    cutoff: float | None = None
    interval: float | None = None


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
    def of(model: FitRecord, source: Source, wanted: Wanted, tell: Callable[[str], None] = ignore) -> "Scorer":
        """The model, matched to the source's columns."""
        design, has_target = match_columns(source, model.design, tell)
        return Scorer.matched(model, design, has_target, wanted)

    @staticmethod
    def matched(model: FitRecord, design: Design, has_target: bool, wanted: Wanted) -> "Scorer":
        """`design` is the model's, under the data's names. With an interval, the default fit is the quoted one."""
        interval = None if wanted.interval is None else Interval.of(model, wanted.interval)
        use = wanted.use or ("mm" if interval and model.inference.mm else "lqs")
        beta = model.beta(use)
        if interval and not np.array_equal(beta, as_vector(model.require_errors(), model.design)):
            quoted = "the MM estimate" if model.inference.mm else "the model's own fit"
            raise InputError(f"only {quoted} has intervals; drop {option('use')} or {option('interval')}")
        robust = beta if use == "mm" else model.beta()
        return Scorer(design, has_target, beta, robust, model.outlier_threshold(wanted.cutoff, use), interval)

    @property
    def kinds(self) -> dict[str, type]:
        """The names and types of the new columns."""
        kinds: dict[str, type] = {"prediction": float}
        if self.interval is not None:
            kinds |= {"prediction_low": float, "prediction_high": float}
        if self.has_target:
            kinds |= {"residual": float, "is_outlier": bool}
        return kinds

    @property
    def needed(self) -> list[str]:
        """The columns that it reads."""
        return needed_columns(self.design, self.has_target)

    def without_target(self) -> "Scorer":
        """The same, for predictions alone."""
        return replace(self, has_target=False)

    def runs(self, batches: Iterator[Any]) -> Iterator[BatchCells]:
        """The rows, as many at a time as suits `columns`."""
        return sliced(batches, self.design.p)

    def columns(self, cells: BatchCells, counts: ScoreCounts) -> list[NewColumn]:
        """The new columns of these rows, in the order of `kinds`. The rows are added to the counts."""
        xt, unseen = encode(cells, self.design)
        with np.errstate(over="ignore", invalid="ignore"):
            known = offset(cells, self.design)
            prediction = NewColumn.of(_linear(xt, self.beta) + known)
            counts.rows += len(cells)
            counts.without_prediction += int(prediction.is_null.sum())
            counts.unseen.update(unseen)
            columns = [prediction]
            if self.interval is not None:
                half = self.interval.half_width(xt)
                columns += [NewColumn.of(prediction.values - half), NewColumn.of(prediction.values + half)]
            if self.has_target:
                y = self._target(cells)
                is_null = prediction.is_null | ~np.isfinite(y)
                same_fit = np.array_equal(self.beta, self.robust_beta)
                robust = prediction.values if same_fit else _linear(xt, self.robust_beta) + known
                flagged = (np.abs(y - robust) > self.threshold) & ~is_null
                counts.outliers += int(flagged.sum())
                columns += [NewColumn(y - prediction.values, is_null), NewColumn(flagged, is_null)]
        return columns

    def _target(self, cells: BatchCells) -> Array:
        """Some files of a folder may lack it."""
        response = self.design.variables.response
        if set(response.columns) <= set(cells.batch.schema.names):
            return response.values(cells)
        return np.full(len(cells), np.nan)

    def in_memory(self, source: Source, warn: Callable[[str], None]) -> dict[str, Array]:
        """The new columns for all rows, with NaN for a null number and False for a null flag."""
        names = self.needed or source.schema.names[:1]
        batches = (batch for shard in source.shards for batch in shard.batches(names))
        counts = ScoreCounts()
        pieces: dict[str, list[Array]] = {name: [np.zeros(0, kind)] for name, kind in self.kinds.items()}
        for cells in self.runs(batches):
            for (name, kind), column in zip(self.kinds.items(), self.columns(cells, counts), strict=True):
                pieces[name].append(np.where(column.is_null, np.nan if kind is float else False, column.values))
        self.summary(counts, warn)
        return {name: np.concatenate(some) for name, some in pieces.items()}

    def summary(self, counts: ScoreCounts, warn: Callable[[str], None]) -> ScoreSummary:
        """The counts as the user gets them, with a warning for each cause of missing predictions."""
        for count, cause in (
            (counts.unseen_groups, "that the model has not seen"),
            (counts.failed_groups, "that has no fit"),
        ):
            if count:
                warn(f"{count} rows belong to a group {cause}, and get no prediction")
        unseen = {name: counts.unseen[name] for name in self.design.levels if counts.unseen[name]}
        for name, count in unseen.items():
            warn(f"{count} rows have a level of {name!r} that the model has not seen, and get no prediction")
        outliers = counts.outliers if self.has_target else None
        return ScoreSummary(
            counts.rows, counts.without_prediction, outliers, unseen, counts.unseen_groups, counts.failed_groups
        )


def _linear(xt: Array, beta: Array) -> Array:
    return predict(xt, beta) if beta.ndim == 1 else np.einsum("ji,ji->i", beta, xt)
