"""The numbers behind the report, from two passes over the data."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.stats import chi2

from lqs_scale.core.blocks import Block, Tally
from lqs_scale.core.errors import InputError
from lqs_scale.core.problem import Array, predict
from lqs_scale.data.cells import BatchCells
from lqs_scale.data.source import Source
from lqs_scale.engine.passes import Passes
from lqs_scale.engine.sampling import SampleJob
from lqs_scale.engine.starts import compact_subset, squared_distances
from lqs_scale.engine.whitening import spreads
from lqs_scale.model.result import FitResult
from lqs_scale.model.terms import Categorical, Design
from lqs_scale.runtime.base import InProcess
from lqs_scale.runtime.threads import Threads
from lqs_scale.scoring import Scorer

SAMPLE_ROWS = 10_000
"""More points would only blot a plot."""
_WORST = 15


@dataclass(frozen=True)
class _WorstJob:
    beta: Array
    threshold: float

    def visit(self, block: Block, tally: Tally) -> None:
        sizes = np.abs(block.y - predict(block.xt, self.beta))
        counted = {"outliers": np.array((sizes > self.threshold).sum())}
        worst = np.argpartition(-sizes, _WORST)[:_WORST] if len(sizes) > _WORST else np.arange(len(sizes))
        tally.absorb(Tally(counted, rows=block.take(worst).parts()))


@dataclass(frozen=True)
class Diagnostics:
    rows: int
    dropped: int
    outliers: int
    threshold: float
    sample: Block
    fitted: Array
    worst: Block
    """Of all rows, not only of the sample."""
    ordinary: Array
    distances: Array | None
    distance_cutoff: float
    features: dict[str, tuple[Array, tuple[str, ...]]]
    """For each variable its values in the sample; for a categorical one those are places among the levels given."""


def diagnose(result: FitResult, source: Source, cutoff: float | None) -> Diagnostics:
    scorer = Scorer.of(result, source, cutoff=cutoff)
    if not scorer.has_target:
        raise InputError(f"the report needs the target {result.target!r}, which {source.name} lacks; add it")
    design = scorer.design
    if result.weights is not None and (weights := source.find(result.weights)):
        design = replace(design, weights=weights, weight_unit=result.design.weight_unit)
    with Threads() as threads:
        passes, rate = Passes(source, InProcess(threads), lambda stage: None), SAMPLE_ROWS / max(source.rows, 1)
        extremes, sampled = passes.run(design, [_WorstJob(scorer.beta, scorer.threshold), SampleJob(rate, result.seed)])
        _, rows, dropped = sampled.sums.get("counts", np.zeros(3))
        if rows == 0:
            raise InputError(f"{source.name} has no complete row to report on; give the data that the model fits")
        if rows < source.rows / 2 and source.rows > SAMPLE_ROWS:
            (sampled,) = passes.run(design, [SampleJob(SAMPLE_ROWS / rows, result.seed)])
    sample, worst = sampled.block(), extremes.block()
    order = np.argsort(-np.abs(worst.y - predict(worst.xt, scorer.beta)), kind="stable")
    # Robust distances mean nothing for 0/1 terms, whose rarer value would always look remote.
    continuous = [j for j in range(design.p) if len(np.unique(sample.xt[j])) > 2]
    enough = bool(continuous) and len(sample.y) > 2 * len(continuous)
    return Diagnostics(
        rows=int(rows),
        dropped=int(dropped),
        outliers=int(extremes.sums["outliers"]),
        threshold=scorer.threshold,
        sample=sample,
        fitted=predict(sample.xt, scorer.beta),
        worst=worst.take(order[:_WORST]),
        ordinary=_least_squares(sample, design.intercept),
        distances=_robust_distances(sample.xt[continuous]) if enough else None,
        features=_features(design, source, sample),
        distance_cutoff=float(np.sqrt(chi2.ppf(0.975, max(len(continuous), 1)))),
    )


def _features(design: Design, source: Source, sample: Block) -> dict[str, tuple[Array, tuple[str, ...]]]:
    """A spline's or an interaction's variable is not among the model's columns, so the sampled rows are read again."""
    parts = []
    for shard in source.shards if design.features else ():
        first = shard.first
        for batch in shard.batches(design.features):
            low, high = np.searchsorted(sample.position, [first, first + len(batch)])
            parts += [BatchCells(batch.take(sample.position[low:high] - first))] if high > low else []
            first += len(batch)
    found = {}
    for factor in design.variables.factors:
        if levels := design.levels.get(factor.label, ()):
            term = Categorical(factor, levels, len(levels))
            found[factor.label] = (
                np.concatenate([term.fill(c, np.empty((0, len(c))))[factor.label] for c in parts]),
                levels,
            )
        elif parts:
            found[factor.label] = np.concatenate([factor.values(cells) for cells in parts]), ()
    return found


def _least_squares(block: Block, intercept: bool) -> Array:
    centre = np.median(block.xt, axis=1) * intercept
    centre[0] = 0
    x = (block.xt - centre[:, None]) * np.sqrt(block.w)
    sizes = np.maximum(np.abs(x).max(axis=1), 1e-300)
    beta = np.linalg.lstsq(x.T / sizes, block.y * np.sqrt(block.w))[0] / sizes
    beta[0] -= centre @ beta
    return beta


def _robust_distances(xt: Array) -> Array:
    """Mahalanobis distances from a compact half of the rows, reweighted, and scaled as for Gaussian data."""
    p, n = xt.shape
    z = xt - np.median(xt, axis=1)[:, None]
    z = np.clip(z / spreads(z)[:, None], -1e12, 1e12)
    half = compact_subset(z, np.argsort((z**2).sum(axis=0), kind="stable")[: (n + p + 1) // 2], 20)
    squares = squared_distances(z, half)
    squares *= chi2.ppf(0.5, p) / (np.median(squares) or 1)
    limit = chi2.ppf(0.975, p)
    return np.sqrt(squared_distances(z, np.flatnonzero(squares <= limit)) * chi2.cdf(limit, p + 2) / 0.975)
