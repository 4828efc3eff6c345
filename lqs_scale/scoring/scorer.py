"""The new columns of a row: its prediction and, given the target, its residual and its flag."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from lqs_scale.core.accumulator import Accumulator
from lqs_scale.core.blocks import Block
from lqs_scale.core.control import ignore
from lqs_scale.core.errors import InputError
from lqs_scale.core.problem import Array, predict
from lqs_scale.data.chunks import Chunk, sliced
from lqs_scale.data.source import Source
from lqs_scale.design.columns import match_columns, needed_columns
from lqs_scale.design.encoding import absorbed_part, encode, formula_offset, plain_columns
from lqs_scale.estimators.registry import quoted_loss
from lqs_scale.inference.loss import Loss
from lqs_scale.model.absorbed import factor_name
from lqs_scale.model.naming import UNSEEN, mismatch
from lqs_scale.model.own_scales import LevelScales
from lqs_scale.model.record import FitRecord, as_vector, counted_outliers, noisy_levels
from lqs_scale.model.terms import Design
from lqs_scale.scoring.estimability import Estimability
from lqs_scale.scoring.intervals import Interval
from lqs_scale.scoring.robustness import Robustness
from lqs_scale.scoring.wanted import Wanted, check_matched, fit_without_intervals, flags_as_fitted


@dataclass(frozen=True)
class ScoreSummary:
    """How many rows were scored, flagged, and left without a prediction for each cause."""

    rows: int
    without_prediction: int
    outliers: int | None
    """None if the data has no target, or the model is of a quantile."""
    unseen: dict[str, int]
    """Per categorical feature, the rows whose level the model has not seen."""
    unseen_groups: int = 0
    failed_groups: int = 0
    """With a groups file, the rows whose group it lacks, and those whose group has no fit."""
    inestimable: int = 0
    """The rows that the fitted ones say nothing about, such as those in an empty cell of an interaction."""
    # An earlier release's summary lacks the rest, and still equals that of the same scores today.
    with_target: int = field(default=0, compare=False)
    judged: int = field(default=0, compare=False)
    """The rows that are flagged either way. They have both a prediction and a target."""
    fitted_outlier_share: float | None = field(default=None, compare=False)
    """The share of outliers among the rows that the model was fitted to, unless a lower cutoff was asked for."""
    written: int = field(default=0, compare=False)
    outside: int | None = field(default=None, compare=False)
    """With several quantiles and the target, the rows that lie outside the outermost two."""


class _Firsts(dict[str | None, str]):
    """A dict that keeps the earlier entry for each key when two are added."""

    def __add__(self, later: "_Firsts") -> "_Firsts":
        return _Firsts(later | self)


@dataclass
class ScoreCounts(Accumulator):
    """Accumulates the counts of `ScoreSummary` over chunks and shards."""

    rows: int = 0
    without_prediction: int = 0
    outliers: int = 0
    unseen: Counter[str] = field(default_factory=Counter)
    unseen_groups: int = 0
    failed_groups: int = 0
    inestimable: int = 0
    unlinked: int = 0
    with_target: int = 0
    judged: int = 0
    outside: int = 0
    mismatches: _Firsts = field(default_factory=_Firsts)
    """For each categorical feature, and under None for the keys: an unseen value beside a known one, in words."""


class NewColumn(NamedTuple):
    """A column that scoring adds: its values, and a mask of the rows in which it is null."""

    values: Array
    is_null: Array

    @staticmethod
    def of(values: Array) -> "NewColumn":
        """A column of these values that is null wherever they are not finite."""
        return NewColumn(values, ~np.isfinite(values))


@dataclass(frozen=True)
class Scorer:
    """Computes the new columns of rows from a model's numbers.

    The numbers are those of one model, or have a last axis with one model for each row.
    """

    design: Design
    has_target: bool
    beta: Array
    robust_beta: Array
    """The fit whose residuals are flagged."""
    threshold: float
    cutoff: float
    """The threshold in scales."""
    estimability: Estimability
    level_scales: LevelScales
    """The levels that have their own scale in the MM estimate."""
    flags_by_level: bool
    """Whether the fit whose residuals are flagged is that estimate."""
    interval: Interval | None = None
    robustness: Robustness | None = None
    loss: Loss | None = None
    """The loss that gives the robustness weights."""
    flags_outliers: bool = True
    scales_residuals: bool = False
    fitted_outlier_share: float | None = None

    @staticmethod
    def of(model: FitRecord, source: Source, wanted: Wanted, tell: Callable[[str], None] = ignore) -> "Scorer":
        """The model, matched to the source's columns."""
        design, has_target = match_columns(source, model.design, tell)
        check_matched(model, design, has_target, wanted, tell)
        if model.absorbed:
            from lqs_scale.scoring.effects import lookups  # Its imports are slow, and only a panel needs them.

            design = replace(design, effects=lookups(model.absorbed))
        scorer = Scorer.matched(model, design, has_target, wanted)
        share = counted_outliers(model)[1] / model.n if flags_as_fitted(model, wanted) else None
        return replace(scorer, fitted_outlier_share=share)

    @staticmethod
    def matched(model: FitRecord, design: Design, has_target: bool, wanted: Wanted) -> "Scorer":
        """The scorer of a model whose design, given as `design`, already has the data's column names."""
        interval = None if wanted.interval is None else Interval.of(model, wanted.interval, wanted.interval_kind)
        use = wanted.fit_of(model)
        beta = model.beta(use)
        if interval and not np.array_equal(beta, as_vector(model.require_errors(), model.design)):
            raise fit_without_intervals(model, wanted)
        robust = beta if use == "mm" else model.beta()
        threshold = model.outlier_threshold(wanted.cutoff, use)
        scorer = Scorer(
            design,
            has_target,
            beta,
            robust,
            threshold,
            model.inference.cutoff if wanted.cutoff is None else wanted.cutoff,
            Estimability.of(model),
            LevelScales.of(noisy_levels(model), model.design.terms),
            bool(noisy_levels(model, use)),
            interval,
            flags_outliers=model.tau is None,
            scales_residuals=wanted.scaled_residual,
        )
        if wanted.robustness_weights:
            return replace(scorer, robustness=Robustness.of(model), loss=quoted_loss(model))
        return scorer

    @property
    def kinds(self) -> dict[str, type]:
        """The names and types of the new columns."""
        kinds: dict[str, type] = {"prediction": float}
        if self.interval is not None:
            kinds |= {"prediction_low": float, "prediction_high": float}
        if self.has_target:
            kinds["residual"] = float
            if self.flags_outliers:
                kinds["is_outlier"] = bool
            if self.scales_residuals:
                kinds["scaled_residual"] = float
            if self.robustness is not None:
                kinds["robustness_weight"] = float
        return kinds

    @property
    def needed(self) -> list[str]:
        """The columns that it reads."""
        weights = filter(None, [self.design.weights.column])
        return list(dict.fromkeys([*needed_columns(self.design, self.has_target), *weights]))

    def require_flags(self, asker: str) -> None:
        """Refuse this option unless rows are flagged."""
        if not self.flags_outliers:
            raise InputError(f"the fit of a quantile flags no outliers; drop {asker}")
        if not self.has_target:
            raise InputError(f"{asker} needs the target {self.design.target!r}, which the data lacks; add it")

    def without_target(self) -> "Scorer":
        """A copy that gives predictions alone, even if the data has the target."""
        return replace(self, has_target=False)

    def chunks(self, batches: Iterator[Any]) -> Iterator[Chunk]:
        """Cut the batches into chunks of the size that suits `columns`."""
        return sliced(batches, self.design.p)

    def columns(self, chunk: Chunk, counts: ScoreCounts) -> list[NewColumn]:
        """The new columns of these rows, in the order of `kinds`. The rows are added to the counts."""
        chunk = chunk.without(self.design.missing)
        xt, unseen = self._features(chunk)
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            known = formula_offset(chunk, self.design)
            spread = self._spread(chunk)
            if self.design.effects:
                absorbed = absorbed_part(chunk, self.design)
                known = known + absorbed.values
                counts.unseen.update(absorbed.unseen)
                counts.unlinked += absorbed.unlinked
                if absorbed.scale_factors is not None:
                    spread = spread * absorbed.scale_factors
            spread_of_mm = spread * self.level_scales.of_rows(xt)
            if len(self.estimability.matrix):
                inestimable = self.estimability.is_inestimable(xt)
                xt[0, inestimable] = np.nan
                counts.inestimable += int(inestimable.sum())
            prediction = NewColumn.of(_linear(xt, self.beta) + known)
            counts.rows += len(chunk)
            counts.without_prediction += int(np.count_nonzero(prediction.is_null))
            counts.unseen.update(unseen)
            self._note_mismatches(chunk, unseen, counts)
            columns = [prediction]
            if self.interval is not None:
                half = self.interval.half_width(xt, spread_of_mm)
                columns += [NewColumn.of(prediction.values - half), NewColumn.of(prediction.values + half)]
            if self.has_target:
                y = self._target(chunk)
                has_target = np.isfinite(y)
                counts.with_target += int(np.count_nonzero(has_target))
                is_null = prediction.is_null | ~has_target
                same_fit = np.array_equal(self.beta, self.robust_beta)
                residual = y - prediction.values
                misfit = residual if same_fit else y - (_linear(xt, self.robust_beta) + known)
                threshold = self.threshold * np.where(self.flags_by_level, spread_of_mm, spread)
                flagged = (np.abs(misfit) > threshold) & ~is_null
                counts.outliers += int(np.count_nonzero(flagged))
                columns.append(NewColumn(residual, is_null))
                if self.flags_outliers:
                    columns.append(NewColumn(flagged, is_null | np.isnan(spread)))
                    counts.judged += len(chunk) - int(np.count_nonzero(columns[-1].is_null))
                if self.scales_residuals:
                    columns.append(NewColumn.of(misfit * (self.cutoff / threshold)))
                if self.robustness is not None and self.loss is not None:
                    residuals = (y - known - _linear(xt, self.robustness.beta)) / spread_of_mm
                    columns.append(NewColumn.of(self.robustness.weights(residuals, self.loss)))
        return columns

    def _features(self, chunk: Chunk) -> tuple[Any, dict[str, int]]:
        """The model columns, and the counts of unseen levels. They are a list, unless something needs one array."""
        needs_an_array = self.interval is not None or len(self.estimability.matrix) or len(self.level_scales.cuts)
        columns = None if needs_an_array else plain_columns(chunk, self.design)
        return (columns, {}) if columns else encode(chunk, self.design)

    def is_outlier(self, block: Block) -> Array:
        """The flags of rows that are already numbers, with their offsets, effects and precisions applied."""
        return np.abs(block.y - predict(block.xt, self.robust_beta)) > self.threshold * self.scale_factors(block)

    def scale_factors(self, block: Block) -> Array | float:
        """For each such row, the factor on the scale by which it is flagged."""
        if block.scale_factors is not None:
            return block.scale_factors
        return self.level_scales.of_rows(block.xt) if self.flags_by_level else 1.0

    def _note_mismatches(self, chunk: Chunk, unseen: dict[str, int], counts: ScoreCounts) -> None:
        for factor in self.design.variables.factors:
            if unseen.get(factor.label) and factor.label not in counts.mismatches:
                labels = factor.labels(chunk)
                row = np.argmax(self.design.categorical(factor).codes(chunk) == UNSEEN)
                here = labels.names[labels.places[row]]
                counts.mismatches[factor.label] = mismatch(factor.label, here, self.design.levels[factor.label][0])

    def _spread(self, chunk: Chunk) -> Array | float:
        """Each row's noise over the model's: 1, or with precision weights 1/√w. NaN where that is unknown."""
        weights = self.design.weights
        if not weights.are_precisions:
            return 1.0
        if weights.column is None:
            return np.nan
        precisions = chunk.numbers(weights.column)
        return np.where(precisions > 0, 1 / np.sqrt(precisions), np.nan)

    def _target(self, chunk: Chunk) -> Array:
        """The response, or NaN in a chunk that lacks it, as some files of a folder may."""
        response = self.design.variables.response
        if set(response.columns) <= set(chunk.batch.schema.names):
            return response.values(chunk)
        return np.full(len(chunk), np.nan)

    def in_memory(self, source: Source, warn: Callable[[str], None]) -> dict[str, Array]:
        """The new columns for all rows, as floats. A null is NaN, and a flag is 0 or 1."""
        names = self.needed or source.schema.names[:1]
        batches = (batch for shard in source.shards for batch in shard.batches(names))
        counts = ScoreCounts()
        by_chunk: dict[str, list[Array]] = {name: [np.zeros(0)] for name in self.kinds}
        for chunk in self.chunks(batches):
            for name, column in zip(self.kinds, self.columns(chunk, counts), strict=True):
                by_chunk[name].append(np.where(column.is_null, np.nan, column.values))
        self.summary(counts, warn)
        return {name: np.concatenate(some) for name, some in by_chunk.items()}

    def summary(self, counts: ScoreCounts, warn: Callable[[str], None]) -> ScoreSummary:
        """The counts as the user gets them, with a warning for each cause of missing predictions."""

        def warn_of_unseen(count: int, what: str, name: str | None) -> None:
            example = f": {counts.mismatches[name]}" if 2 * count > counts.rows and name in counts.mismatches else ""
            warn(f"{count} rows {what} that the model has not seen, and get no prediction{example}")

        if counts.unseen_groups:
            warn_of_unseen(counts.unseen_groups, "belong to a group", None)
        if counts.failed_groups:
            warn(f"{counts.failed_groups} rows belong to a group that has no fit, and get no prediction")
        categories = [*self.design.levels, *map(factor_name, self.design.absorbed)]
        unseen = {name: counts.unseen[name] for name in categories if counts.unseen[name]}
        for name, count in unseen.items():
            warn_of_unseen(count, f"have a level of {name!r}", name)
        if counts.inestimable:
            warn(
                f"{counts.inestimable} rows combine their values as no fitted row did, so that an aliased term would "
                "matter, as in an empty cell of an interaction; they get no prediction"
            )
        if counts.unlinked:
            warn(
                f"{counts.unlinked} rows combine levels that no chain of fitted rows links, so the sum of their "
                "effects is unknown; they get no prediction"
            )
        return ScoreSummary(
            rows=counts.rows,
            without_prediction=counts.without_prediction,
            outliers=counts.outliers if "is_outlier" in self.kinds else None,
            unseen=unseen,
            unseen_groups=counts.unseen_groups,
            failed_groups=counts.failed_groups,
            inestimable=counts.inestimable + counts.unlinked,
            with_target=counts.with_target,
            judged=counts.judged,
            outside=counts.outside if "is_outside" in self.kinds else None,
            fitted_outlier_share=self.fitted_outlier_share,
        )


def _linear(xt: Array | list[Array], beta: Array) -> Array:
    """xᵀβ for each row, summed term by term, so that it rounds alike in either form."""
    total = xt[0] * beta[0]
    product = np.empty_like(total)
    for column, coefficient in zip(xt[1:], beta[1:], strict=True):
        total += np.multiply(column, coefficient, out=product)
    return total
