"""Scoring each row with its own group's model. Groups that share a design are scored together."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lqs_scale.core.control import Control, ignore
from lqs_scale.core.errors import InputError, listing
from lqs_scale.core.problem import Array
from lqs_scale.data.chunks import Chunk
from lqs_scale.data.grouping.keys import Keys
from lqs_scale.data.source import BATCH_ROWS, Source, rebatched
from lqs_scale.design.columns import match_columns
from lqs_scale.groups.stacking import Stacked, stacked_models
from lqs_scale.groups.table import GroupTable
from lqs_scale.model.record import FitRecord
from lqs_scale.model.terms import Design
from lqs_scale.scoring.intervals import Interval
from lqs_scale.scoring.robustness import Robustness
from lqs_scale.scoring.scorer import NewColumn, ScoreCounts, Scorer
from lqs_scale.scoring.wanted import Wanted, check_matched, flags_as_fitted

_UNSEEN = -2
_FAILED = -1
"""These stand in place of a stack's number, for a row whose group is unknown or has no fit."""
_ROWS_PER_DESIGN = 20
"""Each design costs a call in each chunk, so with many designs the chunks grow."""
_ROWS_PER_GROUP = 2
"""The groups' keys are hashed once for each chunk, so with many groups the chunks grow too."""
_MOST_VALUES = 2**23
"""Limits the rows times the columns of one chunk."""
_NUMBERS = (
    "beta",
    "robust_beta",
    "threshold",
    "cutoff",
    "estimability",
    "level_scales",
    "flags_by_level",
    "interval",
    "robustness",
)
"""The fields of a scorer that differ between the groups of one design."""


@dataclass(frozen=True, kw_only=True)
class GroupScorer(Scorer):
    """A scorer for all groups. Its own fields, those of some group, say which columns it reads and adds."""

    keys: Keys
    stacks: list[Scorer]
    """One for each design, with the models of its groups along a last axis."""
    places: Array
    """For each group, and last for a row of none: its stack, and its place in that."""
    chunk_rows: int

    @staticmethod
    def of_groups(groups: GroupTable, source: Source, wanted: Wanted, control: Control) -> "GroupScorer":
        """The groups' models, matched to the source's columns."""
        header = groups.header
        if missing := [name for name in header.by if source.find(name) is None]:
            raise InputError(f"{source.name} lacks the key {listing(missing)}; add or rename the columns")
        places = np.zeros((len(groups.table) + 1, 2), int)
        places[:, 0] = _FAILED
        places[-1, 0] = _UNSEEN
        stacks: list[Scorer] = []
        for members, stack in _Stacker(groups, source, wanted, control).stacks():
            places[members, 0] = len(stacks)
            places[members, 1] = np.arange(len(members))
            stacks.append(stack)
        at_once = max(_ROWS_PER_DESIGN * len(stacks), _ROWS_PER_GROUP * len(groups.table))
        return GroupScorer(
            **vars(replace(_picked(stacks[0], 0), fitted_outlier_share=_fitted_outlier_share(groups, wanted))),
            keys=Keys.of(groups.table.select(header.key_columns), list(map(source.column, header.by))),
            stacks=stacks,
            places=places,
            chunk_rows=max(BATCH_ROWS, min(at_once, _MOST_VALUES // len(source.schema))),
        )

    @property
    def needed(self) -> list[str]:
        """The keys, and the columns of the model."""
        return list(dict.fromkeys([*self.keys.table.column_names, *super().needed]))

    def without_target(self) -> Scorer:
        """A copy that gives predictions alone, even if the data has the target."""
        return replace(self, has_target=False, stacks=[stack.without_target() for stack in self.stacks])

    def chunks(self, batches: Iterator[Any]) -> Iterator[Chunk]:
        """Cut or join the batches into chunks of `chunk_rows` rows."""
        return map(Chunk, rebatched(batches, self.chunk_rows))

    def columns(self, chunk: Chunk, counts: ScoreCounts) -> list[NewColumn]:
        """The rows are sorted by design, each design's are scored together, and the results are put back in order."""
        stack, place = self.places.take(self.keys.find(chunk.batch), axis=0).T
        without_model = int((stack < 0).sum())
        counts.rows += without_model
        counts.without_prediction += without_model
        counts.unseen_groups += int((stack == _UNSEEN).sum())
        counts.failed_groups += int((stack == _FAILED).sum())
        if without_model and self.has_target:
            targets = self._target(chunk.without(self.design.missing))
            counts.with_target += int(np.isfinite(targets[stack < 0]).sum())
        words = self.keys.unseen(chunk.batch) if counts.unseen_groups and None not in counts.mismatches else None
        if words:
            counts.mismatches[None] = words

        if not without_model and stack.min() == stack.max() and len(chunk) <= self._at_once(stack[0]):
            return _picked(self.stacks[stack[0]], place).columns(chunk, counts)
        columns = [NewColumn(np.zeros(len(chunk), kind), np.ones(len(chunk), bool)) for kind in self.kinds.values()]
        order = np.argsort(stack, kind="stable")[without_model:]
        present = [name for name in super().needed if name in chunk.batch.schema.names]
        ordered = chunk.batch.select(present or chunk.batch.schema.names[:1]).take(order)
        numbers, firsts, sizes = np.unique(stack[order], return_index=True, return_counts=True)
        for number, first, end in zip(numbers, firsts, firsts + sizes, strict=True):
            at_once = self._at_once(number)
            for start in range(first, end, at_once):
                rows = order[start : min(start + at_once, end)]
                scorer = _picked(self.stacks[number], place[rows])
                scored = scorer.columns(Chunk(ordered.slice(start, len(rows))), counts)
                for column, some in zip(columns, scored, strict=True):
                    column.values[rows] = some.values
                    column.is_null[rows] = some.is_null
        return columns

    def _at_once(self, stack: int) -> int:
        """How many rows to score in one call. Each gets a copy of its model's numbers, the covariance included."""
        p = self.stacks[stack].design.p
        return max(1, _MOST_VALUES // (p if self.interval is None else p * p) // 4)


class _Stacker:
    """Makes the stacks: at once for the groups whose models have a common form, and one by one for the others."""

    def __init__(self, groups: GroupTable, source: Source, wanted: Wanted, control: Control) -> None:
        self._groups = groups
        self._source = source
        self._wanted = wanted
        self._control = control
        self._matched: dict[Any, tuple[Design, bool]] = {}
        self._lacking = 0

    def stacks(self) -> list[tuple[Array, Scorer]]:
        """Pairs of some groups' row numbers and the scorer that holds their models."""
        found = [(stack.groups, self._of_stacked(stack)) for stack in stacked_models(self._groups, self._wanted)]
        is_left = np.array(self._groups.table["model_json"].is_valid())
        for members, _ in found:
            is_left[members] = False
        found += self._one_by_one(np.flatnonzero(is_left).tolist())

        if self._lacking == sum(len(members) for members, _ in found):
            # Any one model then says why none can do what was asked.
            Scorer.of(self._groups.first_model(), self._source, self._wanted)
        if self._lacking:
            self._control.warn(
                f"{self._lacking} of the groups lack an MM estimate or errors; "
                "their rows get their own fit, and no interval or weight"
            )
        # All groups have one estimator, and so one family of losses.
        loss = next((stack.loss for _, stack in found if stack.loss), None)
        return [(members, replace(stack, loss=loss)) for members, stack in found]

    def _of_stacked(self, stack: Stacked) -> Scorer:
        def along_the_groups(both: Sequence[Any]) -> Array:
            shape = (*np.shape(both[1]), len(stack.groups))
            is_stacked = np.shape(both[0]) == shape
            return np.asarray(both[0]) if is_stacked else np.repeat(np.expand_dims(both[0], -1), shape[-1], -1)

        return _combined([self._scorer(stack.model), self._scorer(stack.example)], along_the_groups)

    def _one_by_one(self, numbers: list[int]) -> list[tuple[Array, Scorer]]:
        by_design: dict[int, dict[int, Scorer]] = defaultdict(dict)
        for group in numbers:
            if model := self._groups.model(group):
                scorer = self._scorer(model)
                by_design[id(scorer.design)][group] = scorer
        return [(np.array(list(scorers)), _stacked(list(scorers.values()))) for scorers in by_design.values()]

    def _scorer(self, model: FitRecord) -> Scorer:
        wanted = self._wanted
        key = (model.formula, str(model.levels))
        if key not in self._matched:
            tell = ignore if self._matched else self._control.tell
            self._matched[key] = match_columns(self._source, model.design, tell)
            check_matched(model, *self._matched[key], wanted, tell)
        if (wanted.use == "mm" and not model.inference.mm) or (wanted.needs_errors and not model.quoted):
            self._lacking += 1
            return _by_own_fit(model, *self._matched[key], wanted)
        return Scorer.matched(model, *self._matched[key], wanted)


def _fitted_outlier_share(groups: GroupTable, wanted: Wanted) -> float | None:
    if not flags_as_fitted(groups.first_model(), wanted):
        return None
    outliers = groups.numbers("outliers")
    return float(np.nansum(outliers) / groups.numbers("n")[np.isfinite(outliers)].sum())


def _by_own_fit(model: FitRecord, design: Design, has_target: bool, wanted: Wanted) -> Scorer:
    return replace(
        Scorer.matched(model, design, has_target, Wanted("lqs", wanted.cutoff, scaled_residual=wanted.scaled_residual)),
        interval=None if wanted.interval is None else Interval.unknown(design.p),
        robustness=Robustness.unknown(design.p) if wanted.robustness_weights else None,
    )


def _combined(scorers: Sequence[Scorer], combine: Callable[[Sequence[Any]], Any]) -> Scorer:
    """One scorer, each of whose numbers is made from the same number of all these."""

    def of_field(values: Sequence[Any]) -> Any:
        if values[0] is None:
            return None
        if isinstance(values[0], tuple):
            return type(values[0])(*map(combine, zip(*values, strict=True)))
        return combine(values)

    return replace(scorers[0], **{name: of_field([getattr(one, name) for one in scorers]) for name in _NUMBERS})


def _stacked(scorers: list[Scorer]) -> Scorer:
    """One scorer whose numbers have a last axis, with these along it."""
    most_aliased = max(len(one.estimability.matrix) for one in scorers)
    if most_aliased:
        scorers = [replace(one, estimability=one.estimability.padded(most_aliased)) for one in scorers]
    most_noisy = max(len(one.level_scales.cuts) for one in scorers)
    if most_noisy:
        scorers = [replace(one, level_scales=one.level_scales.padded(most_noisy)) for one in scorers]
    loss = next((one.loss for one in scorers if one.loss), None)
    return replace(_combined(scorers, lambda values: np.stack(values, -1)), loss=loss)


def _picked(stack: Scorer, places: Array | int) -> Scorer:
    return _combined([stack], lambda values: values[0].take(places, axis=-1))
