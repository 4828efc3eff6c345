"""Scoring by several quantiles. A row's predictions are sorted, so that they never cross.

Sorting never takes them farther from the true quantiles (Chernozhukov, Fernández-Val and Galichon, 2010).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from lqs_scale.core.errors import InputError, option
from lqs_scale.data.chunks import Chunk
from lqs_scale.model.quantiles import suffix_of
from lqs_scale.scoring.scorer import NewColumn, ScoreCounts, Scorer
from lqs_scale.scoring.wanted import Wanted


def check_for_several_quantiles(wanted: Wanted) -> None:
    """Refuse what only one fit can give."""
    if wanted.interval is not None:
        raise InputError(
            f"several quantiles are a band themselves; drop {option('interval')}, or in Python take one as fits[tau]"
        )


@dataclass(frozen=True, kw_only=True)
class QuantilesScorer(Scorer):
    """A scorer for all quantiles. Its own fields are those of the lowest."""

    taus: Sequence[float]
    each: Sequence[Scorer]
    """The scorer of each quantile, which may be one of many groups."""
    adds_residuals: bool = False

    @staticmethod
    def of_each(taus: Sequence[float], each: Sequence[Scorer]) -> "QuantilesScorer":
        """The scorer that sorts the predictions of these."""
        own = {one.name: getattr(each[0], one.name) for one in fields(Scorer)}
        return QuantilesScorer(**own, taus=taus, each=[each[0], *(scorer.without_target() for scorer in each[1:])])

    @property
    def kinds(self) -> dict[str, type]:
        """A prediction for each quantile; and given the target, whether it lies outside the outermost two."""
        suffixes = list(map(suffix_of, self.taus))
        kinds: dict[str, type] = {f"prediction{suffix}": float for suffix in suffixes}
        if self.has_target and len(suffixes) > 1:
            kinds["is_outside"] = bool
        if self.has_target and self.adds_residuals:
            kinds |= {f"residual{suffix}": float for suffix in suffixes}
        return kinds

    @property
    def needed(self) -> list[str]:
        """The columns that it reads."""
        return self.each[0].needed

    def without_target(self) -> Scorer:
        """A copy that gives predictions alone, even if the data has the target."""
        return replace(self, has_target=False, each=[scorer.without_target() for scorer in self.each])

    def chunks(self, batches: Iterator[Any]) -> Iterator[Chunk]:
        """Cut the batches into chunks of the size that suits each quantile."""
        return self.each[0].chunks(batches)

    def columns(self, chunk: Chunk, counts: ScoreCounts) -> list[NewColumn]:
        """The new columns of these rows. They are counted once, since a row has a prediction at every τ or at none."""
        first, *others = self.each
        found = [first.columns(chunk, counts)[0], *(scorer.columns(chunk, ScoreCounts())[0] for scorer in others)]
        is_null = np.any([column.is_null for column in found], axis=0)
        predictions = np.sort([column.values for column in found], axis=0)
        columns = [NewColumn(values, is_null) for values in predictions]
        if not self.has_target:
            return columns
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            y = self._target(chunk.without(self.design.missing))
            is_null = is_null | ~np.isfinite(y)
            if len(predictions) > 1:
                is_outside = ((y < predictions[0]) | (y > predictions[-1])) & ~is_null
                counts.outside += int(np.count_nonzero(is_outside))
                columns.append(NewColumn(is_outside, is_null))
            if self.adds_residuals:
                columns += [NewColumn(y - values, is_null) for values in predictions]
        return columns
