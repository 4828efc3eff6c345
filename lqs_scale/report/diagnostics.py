"""The numbers behind the report, from two passes over the data."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.stats import chi2

from lqs_scale.core.accumulator import Accumulator, RowBuffer
from lqs_scale.core.blocks import Block
from lqs_scale.core.control import ignore
from lqs_scale.core.errors import InputError
from lqs_scale.core.problem import Array, default_q, predict
from lqs_scale.data.chunks import Chunk
from lqs_scale.data.source import Source
from lqs_scale.model.record import FitRecord
from lqs_scale.model.terms import Design
from lqs_scale.numerics.spread import (
    commonest,
    compact_subset,
    medians,
    squared_distances,
    squared_lengths,
    standardised,
)
from lqs_scale.passes.reader import Reader
from lqs_scale.passes.sampling import SampleJob
from lqs_scale.runtime.base import InProcess
from lqs_scale.runtime.threads import Threads
from lqs_scale.scoring.scorer import Scorer
from lqs_scale.scoring.wanted import Wanted

SAMPLE_ROWS = 10_000
"""More points would only blot a plot."""
_WORST_ROWS = 15


@dataclass
class _Extremes(Accumulator):
    outliers: int = 0
    worst: RowBuffer = field(default_factory=RowBuffer)
    """The rows with the largest residuals in each block."""


@dataclass(frozen=True)
class _ExtremesJob:
    scorer: Scorer

    def empty(self) -> _Extremes:
        return _Extremes()

    def add(self, block: Block, accumulator: _Extremes) -> None:
        sizes = np.abs(block.y - predict(block.xt, self.scorer.beta))
        accumulator.outliers += int(self.scorer.is_outlier(block).sum())
        if len(sizes) > _WORST_ROWS:
            block = block.take(np.argpartition(-sizes, _WORST_ROWS)[:_WORST_ROWS])
        accumulator.worst.append(block)


@dataclass(frozen=True)
class Diagnostics:
    """What the report shows of the data. `ordinary` is least squares on the sample."""

    use: str
    """The fit whose residuals are shown."""
    scorer: Scorer
    """That fit's coefficients, and its rule for outliers."""
    rows: int
    dropped: int
    outliers: int
    sample: Block
    fitted: Array
    worst: Block
    """The rows with the largest residuals among all rows, not only in the sample."""
    ordinary: Array | None
    """None for a panel, whose sample cannot fit the effects."""
    distances: Array | None
    distance_cutoff: float
    features: dict[str, tuple[Array, tuple[str, ...]]]
    """For each variable its values in the sample; for a categorical one those are places among the levels given."""


def diagnose(result: FitRecord, source: Source, cutoff: float | None, use: str | None = None) -> Diagnostics:
    """Count the outliers of all rows, find the worst, and draw a sample to plot."""
    wanted = Wanted(use, cutoff)
    scorer = Scorer.of(result, source, wanted)
    if not scorer.has_target:
        raise InputError(f"the report needs the target {result.target!r}, which {source.name} lacks; add it")
    design = scorer.design
    if weights := result.weights and source.find(result.weights):
        design = replace(design, weights=replace(result.design.weights, column=weights))
    elif design.weights.are_precisions:
        raise InputError(f"the report needs the weights {result.weights!r}, which {source.name} lacks; add them")
    with Threads() as threads:
        reader = Reader(source, InProcess(threads), ignore)
        sample_job = SampleJob(SAMPLE_ROWS / max(source.rows, 1), result.seed)
        extremes, sampled = reader.run(design, [_ExtremesJob(scorer), sample_job])
        if sampled.rows == 0:
            raise InputError(f"{source.name} has no complete row to report on; give the data that the model fits")
        if sampled.rows < source.rows / 2 and source.rows > SAMPLE_ROWS:
            (sampled,) = reader.run(design, [SampleJob(SAMPLE_ROWS / sampled.rows, result.seed)])
    sample = sampled.kept.block()
    worst = extremes.worst.block()
    order = np.argsort(-np.abs(worst.y - predict(worst.xt, scorer.beta)), kind="stable")
    features = _features(design, source, sample)
    continuous = _continuous(design, features)
    enough = bool(continuous) and len(sample.y) > 2 * len(continuous)
    return Diagnostics(
        use=wanted.fit_of(result),
        scorer=scorer,
        rows=sampled.rows,
        dropped=sampled.dropped,
        outliers=extremes.outliers,
        sample=sample,
        fitted=predict(sample.xt, scorer.beta),
        worst=worst.take(order[:_WORST_ROWS]),
        ordinary=None if design.absorbed else _least_squares(sample, design.has_ones),
        distances=_robust_distances(np.array(continuous)) if enough else None,
        features=features,
        distance_cutoff=float(np.sqrt(chi2.ppf(0.975, max(len(continuous), 1)))),
    )


def _features(design: Design, source: Source, sample: Block) -> dict[str, tuple[Array, tuple[str, ...]]]:
    """A spline's or an interaction's variable is not among the model's columns, so the sampled rows are read again."""
    chunks = []
    for shard in source.shards if design.features else ():
        first = shard.first
        for batch in shard.batches(design.features):
            low, high = np.searchsorted(sample.position, [first, first + len(batch)])
            if high > low:
                chunks.append(Chunk(batch.take(sample.position[low:high] - first)))
            first += len(batch)
    found = {}
    for factor in design.variables.factors:
        if levels := design.levels.get(factor.label, ()):
            term = design.categorical(factor)
            found[factor.label] = np.concatenate([term.codes(chunk) for chunk in chunks]), levels
        elif chunks:
            found[factor.label] = np.concatenate([factor.values(chunk) for chunk in chunks]), ()
    return found


def _continuous(design: Design, features: dict[str, tuple[Array, tuple[str, ...]]]) -> list[Array]:
    """One variable for each column, as plain as the formula has it. Beside x, x² would make every large x look remote.

    So would a variable that mostly has one value make its other values.
    """
    seen: set[str] = set()
    chosen = []
    for factor in sorted(design.variables.factors, key=lambda factor: (len(factor.columns), len(factor.steps))):
        values, levels = features.get(factor.label, (None, ()))
        if values is None or levels or seen.issuperset(factor.columns):
            continue
        seen.update(factor.columns)
        if commonest(values, np.ones(len(values))).share < 0.5 and len(np.unique(values)) > 2:
            chosen.append(values)
    return chosen


def _least_squares(block: Block, intercept: bool) -> Array:
    centre = medians(block.xt) if intercept else np.zeros(len(block.xt))
    centre[0] = 0
    x = (block.xt - centre[:, None]) * np.sqrt(block.w)
    sizes = np.maximum(np.abs(x).max(axis=1), 1e-300)
    beta = np.linalg.lstsq(x.T / sizes, block.y * np.sqrt(block.w))[0] / sizes
    beta[0] -= centre @ beta
    return beta


def _robust_distances(xt: Array) -> Array:
    """Mahalanobis distances from a compact half of the rows, reweighted, and scaled as for Gaussian data."""
    p, n = xt.shape
    z = standardised(xt, 1e12)
    nearest = np.argsort(squared_lengths(z), kind="stable")[: default_q(n, p)]
    half = compact_subset(z, nearest, 20)
    squares = squared_distances(z, half)
    squares *= chi2.ppf(0.5, p) / (np.median(squares) or 1)
    limit = chi2.ppf(0.975, p)
    return np.sqrt(squared_distances(z, np.flatnonzero(squares <= limit)) * chi2.cdf(limit, p + 2) / 0.975)
