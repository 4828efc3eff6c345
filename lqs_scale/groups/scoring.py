"""Scoring each row with its own group's model. Groups that share a design are scored together."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lqs_scale.core.control import Control, ignore
from lqs_scale.core.errors import InputError, listing
from lqs_scale.core.problem import Array
from lqs_scale.data.cells import BatchCells
from lqs_scale.data.keys import Keys, fields
from lqs_scale.data.source import BATCH_ROWS, Source, rebatched
from lqs_scale.design.columns import match_columns
from lqs_scale.groups.table import GroupTable
from lqs_scale.model.result import FitResult
from lqs_scale.model.terms import Design
from lqs_scale.scoring import Interval, Scorer, ScoreSummary

_UNSEEN, _FAILED = -2, -1
_ROWS_PER_DESIGN, _MOST_CELLS = 20, 2**23
"""Each design costs a call in each run of rows, so with many designs the runs grow, up to this size."""


@dataclass(frozen=True, kw_only=True)
class GroupScorer(Scorer):
    """Its own fields, those of some group, say which columns it reads and adds."""

    keys: Keys
    stacks: list[Scorer]
    """One for each design, with the models of its groups along a last axis."""
    places: Array
    """For each group, and last for a row of none: its stack, and its place in that."""
    run_rows: int

    @staticmethod
    def of_groups(
        groups: GroupTable,
        source: Source,
        use: str | None,
        cutoff: float | None,
        control: Control,
        interval: float | None,
    ) -> "GroupScorer":
        header, designs, alike = groups.header, dict[Any, tuple[Design, bool]](), defaultdict(list)
        if missing := [name for name in header.by if source.find(name) is None]:
            raise InputError(f"{source.name} lacks the key {listing(missing)}; add or rename the columns")
        by = fields(source.schema, [source.column(name) for name in header.by])
        wants_mm, without_mm = use == "mm" or (use is None and interval is not None), 0
        for group in range(len(groups.table)):
            if (model := groups.model(group)) is None:
                continue
            if (key := (model.formula, str(model.levels))) not in designs:
                designs[key] = match_columns(source, model.design, ignore if designs else control.tell)
            if model.inference.mm is None and (wants_mm or interval is not None):
                without_mm += 1
                alike[key].append((group, _without_mm(model, *designs[key], cutoff, interval)))
            else:
                alike[key].append((group, Scorer.matched(model, *designs[key], use, cutoff, interval)))
        if without_mm == sum(map(len, alike.values())):
            groups.first_model().require_mm()
        if without_mm:
            control.warn(
                f"{without_mm} of the groups lack an MM estimate; their rows get their own fit, and no interval"
            )
        places = np.array([*[[_FAILED, 0]] * len(groups.table), [_UNSEEN, 0]])
        for stack, members in enumerate(alike.values()):
            places[[group for group, _ in members]] = [(stack, k) for k in range(len(members))]
        stacks = [_stacked([scorer for _, scorer in members]) for members in alike.values()]
        return GroupScorer(
            **vars(_picked(stacks[0], 0)),
            keys=Keys(groups.table.select(header.key_columns)).matching(by, control.tell),
            stacks=stacks,
            places=places,
            run_rows=max(BATCH_ROWS, min(_ROWS_PER_DESIGN * len(stacks), _MOST_CELLS // len(source.schema))),
        )

    @property
    def needed(self) -> list[str]:
        return list(dict.fromkeys([*self.keys.table.column_names, *super().needed]))

    def without_target(self) -> Scorer:
        return replace(self, has_target=False, stacks=[stack.without_target() for stack in self.stacks])

    def runs(self, batches: Iterator[Any]) -> Iterator[BatchCells]:
        return map(BatchCells, rebatched(batches, self.run_rows))

    def columns(self, cells: BatchCells, counts: Counter[Any]) -> list[tuple[Array, Array]]:
        stack, place = self.places[self.keys.find(cells.batch)].T
        counts.update({why: int((stack == why).sum()) for why in (_UNSEEN, _FAILED)})
        counts.update(dict.fromkeys(["rows", "missing"], int((stack < 0).sum())))
        columns: list[tuple[Array, Array]]
        columns = [(np.zeros(len(cells), kind), np.ones(len(cells), bool)) for kind in self.kinds.values()]
        order = np.argsort(stack, kind="stable")[(stack < 0).sum() :]
        present = [name for name in super().needed if name in cells.batch.schema.names]
        ordered, first = cells.batch.select(present or cells.batch.schema.names[:1]).take(order), 0
        numbers, sizes = np.unique(stack[order], return_counts=True)
        for number, end in zip(numbers, sizes.cumsum(), strict=True):
            size = max(1, _MOST_CELLS // self.stacks[number].design.p ** 2 // 4)
            for start in range(first, end, size):
                rows = order[start : min(start + size, end)]
                scored = _picked(self.stacks[number], place[rows]).columns(
                    BatchCells(ordered.slice(start, len(rows))), counts
                )
                for (values, nulls), new in zip(columns, scored, strict=True):
                    values[rows], nulls[rows] = new
            first = end
        return columns

    def summary(self, counts: Counter[Any], warn: Callable[[str], None]) -> ScoreSummary:
        for why, cause in ((_UNSEEN, "that the model has not seen"), (_FAILED, "that has no fit")):
            if counts[why]:
                warn(f"{counts[why]} rows belong to a group {cause}, and get no prediction")
        return replace(super().summary(counts, warn), unseen_groups=counts[_UNSEEN], failed_groups=counts[_FAILED])


def _without_mm(
    model: FitResult, design: Design, has_target: bool, cutoff: float | None, interval: float | None
) -> Scorer:
    unknown = Interval(np.zeros((design.p,) * 2), np.ones(design.p, bool), np.nan, np.nan)
    own = Scorer.matched(model, design, has_target, None, cutoff, None)
    return replace(own, interval=None if interval is None else unknown)


def _changed(scorer: Scorer, numbers: Sequence[Any]) -> Scorer:
    beta, robust, threshold, *interval = numbers
    return replace(
        scorer, beta=beta, robust_beta=robust, threshold=threshold, interval=scorer.interval and Interval(*interval)
    )


def _numbers(scorer: Scorer) -> list[Any]:
    return [scorer.beta, scorer.robust_beta, scorer.threshold, *(scorer.interval or ())]


def _stacked(scorers: list[Scorer]) -> Scorer:
    return _changed(scorers[0], [np.stack(values, -1) for values in zip(*map(_numbers, scorers), strict=True)])


def _picked(stack: Scorer, places: Array | int) -> Scorer:
    return _changed(stack, [values[..., places] for values in _numbers(stack)])
