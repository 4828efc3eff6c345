"""How well one or two models fit some rows, in all and by group. Every row counts alike, whatever its weight."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from lqs_scale.core.accumulator import Accumulator
from lqs_scale.core.control import Control
from lqs_scale.core.problem import Array
from lqs_scale.data.chunks import Chunk
from lqs_scale.data.grouping.keys import Keys, counted_in, fields
from lqs_scale.data.source import Shard, Source
from lqs_scale.model.quantiles import suffix_of
from lqs_scale.runtime.base import Runtime
from lqs_scale.scoring.medians import Counts, Selection
from lqs_scale.scoring.quantiles import QuantilesScorer
from lqs_scale.scoring.scorer import NewColumn, ScoreCounts, Scorer

_SUMS = ("unscored", "with_residual", "judged", "outliers", "below", "loss", "outside")


class Contender(NamedTuple):
    """A model, matched to the data."""

    scorer: Scorer
    tau: float | None
    suffix: str = ""
    """What ends the names of its columns, if the scorer is that of several quantiles."""

    @staticmethod
    def all_of(scorer: Scorer, tau: float | None) -> list["Contender"]:
        """One for each quantile of a scorer that has several, and else the one with this τ."""
        if not isinstance(scorer, QuantilesScorer):
            return [Contender(scorer, tau)]
        with_residuals = replace(scorer, adds_residuals=True)
        return [Contender(with_residuals, own, suffix_of(own)) for own in scorer.taus]


class Evaluation(NamedTuple):
    """Each array has an entry for each group, and a last one for all rows."""

    keys: Keys | None
    rows: Array
    measures: list[dict[str, Array]]
    """Those of each model."""


@dataclass
class _Found(Accumulator):
    """Of one model."""

    sums: Array
    """For each of `_SUMS`, an entry for each group."""
    of_residuals: Counts
    of_sizes: Counts
    counts: ScoreCounts


class _Pass(NamedTuple):
    number: int
    contenders: Sequence[Contender]
    selections: list[tuple[Selection, Selection]]
    """For each model, that of its residuals and that of their absolute values."""
    keys: Keys | None
    names: list[str]


def evaluated(
    contenders: Sequence[Contender], source: Source, by: Sequence[str], runtime: Runtime, control: Control
) -> Evaluation:
    """Up to a million rows or so take one pass, and a billion take about three. With groups, one more counts them."""
    keys = None
    rows = np.array([source.rows])
    if by:
        key_fields = fields(source.schema, by)
        keys, of_groups = Keys.counted(runtime.map(counted_in, key_fields, source.shards), key_fields)
        rows = np.append(of_groups, rows)
    names = list(dict.fromkeys([*by, *(name for one in contenders for name in one.scorer.needed)]))
    work = _Pass(1, contenders, [(Selection.of(rows),) * 2] * len(contenders), keys and keys.indexed(), names)
    while True:
        control.on_stage(f"Pass {work.number} over the data")
        found = reduce(lambda earlier, later: list(map(add, earlier, later)), runtime.map(_visit, work, source.shards))
        selections = [
            (of_residuals.advanced(own.of_residuals), of_sizes.advanced(own.of_sizes))
            for (of_residuals, of_sizes), own in zip(work.selections, found, strict=True)
        ]
        if not any(selection.is_open.any() for pair in selections for selection in pair):
            break
        work = work._replace(number=work.number + 1, selections=selections)
    for contender, own in zip(contenders, found, strict=True):
        if own.counts.rows:
            contender.scorer.summary(own.counts, control.warn)
    return Evaluation(keys, rows, list(map(_measures, contenders, found, selections)))


def _measures(contender: Contender, found: _Found, selections: tuple[Selection, Selection]) -> dict[str, Array]:
    sums = dict(zip(_SUMS, found.sums, strict=True))
    with np.errstate(invalid="ignore"):
        measures = {
            "unscored": sums["unscored"].astype(np.int64),
            "median_residual": selections[0].medians,
            "median_absolute_residual": selections[1].medians,
            "outlier_share": sums["outliers"] / sums["judged"],
        }
        if contender.tau is not None:
            measures["share_below"] = sums["below"] / sums["with_residual"]
            measures["mean_loss"] = sums["loss"] / sums["with_residual"]
        if "is_outside" in contender.scorer.kinds:
            measures["share_outside"] = sums["outside"] / sums["with_residual"]
    return measures


def _visit(work: _Pass, shard: Shard) -> list[_Found]:
    random = np.random.default_rng([work.number, shard.first])
    everything = len(work.keys.table) if work.keys else 0
    found = [
        _Found(np.zeros((len(_SUMS), everything + 1)), of_residuals.empty(), of_sizes.empty(), ScoreCounts())
        for of_residuals, of_sizes in work.selections
    ]
    for chunk in _chunks(work, shard):
        memberships = [np.full(len(chunk), everything)]
        if work.keys:
            memberships.append(work.keys.find_fitted(chunk.batch))
        uniforms = random.random(len(chunk))
        scorer = None
        for contender, selections, own in zip(work.contenders, work.selections, found, strict=True):
            # The quantiles of one model follow each other, and share its columns.
            if contender.scorer is not scorer:
                scorer = contender.scorer
                columns = dict(zip(scorer.kinds, scorer.columns(chunk, own.counts), strict=True))
            for groups in memberships:
                _add(columns, contender, groups, uniforms, selections, own)
    return found


def _chunks(work: _Pass, shard: Shard) -> Iterator[Chunk]:
    """Of a size that suits every model."""
    first, *others = (contender.scorer for contender in work.contenders)
    chunks = first.chunks(shard.batches(work.names))
    for scorer in others:
        chunks = scorer.chunks(chunk.batch for chunk in chunks)
    return chunks


def _add(
    columns: dict[str, NewColumn],
    contender: Contender,
    groups: Array,
    uniforms: Array,
    selections: tuple[Selection, Selection],
    found: _Found,
) -> None:
    tau = contender.tau
    column = columns["residual" + contender.suffix]
    is_known = ~column.is_null & np.isfinite(column.values)
    residuals = np.where(is_known, column.values, 0.0)
    terms = {"unscored": columns["prediction" + contender.suffix].is_null, "with_residual": is_known}
    if "is_outside" in columns:
        terms["outside"] = columns["is_outside"].values
    if tau is None:
        terms |= {"judged": ~columns["is_outlier"].is_null, "outliers": columns["is_outlier"].values}
    else:
        terms |= {"below": residuals < 0, "loss": residuals * (tau - (residuals < 0))}
    for name, values in terms.items():
        found.sums[_SUMS.index(name)] += np.bincount(groups, values, found.sums.shape[1])
    known = np.flatnonzero(is_known)
    selections[0].add(groups[known], residuals[known], uniforms[known], found.of_residuals)
    selections[1].add(groups[known], np.abs(residuals[known]), uniforms[known], found.of_sizes)
