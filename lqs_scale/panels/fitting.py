"""The fit of a panel, from its partitions to its estimate."""

import math
import time
from dataclasses import dataclass, replace

import numpy as np

from lqs_scale.core.errors import InputError, listing, option
from lqs_scale.core.options import Options
from lqs_scale.core.problem import Array
from lqs_scale.estimation.estimate import History
from lqs_scale.estimation.estimator import Estimator
from lqs_scale.estimators.mm.bisquare import Bisquare
from lqs_scale.kernels.draws import Stream, substream
from lqs_scale.model.absorbed import Absorbed
from lqs_scale.model.inference import MM, Errors, Inference
from lqs_scale.model.terms import Design
from lqs_scale.panels.coding import cluster_factors
from lqs_scale.panels.errors import Fitted, panel_errors
from lqs_scale.panels.measuring import Measures, Measuring, absorbed_factors, measure
from lqs_scale.panels.panel import Panel, Parameters
from lqs_scale.panels.partition import Partition
from lqs_scale.panels.reading import Read
from lqs_scale.panels.reweighting import Moving, Weighing, reweighted
from lqs_scale.panels.sample import drawn
from lqs_scale.panels.singletons import Counts, without_singletons
from lqs_scale.panels.start import Start, robust_start, rounding_of, with_rare_levels
from lqs_scale.panels.structure import Structure, structure_of
from lqs_scale.runtime.base import InProcess
from lqs_scale.search.newton import unconverged

_AT_REST = 1e-6
"""Reweighting ends when a step of β moves the fitted values by this many scales,"""
_MOST_AT_REST = 0.005
"""which must also be under this share of a standard error."""


@dataclass(frozen=True, kw_only=True)
class PanelEstimate:
    """All that the record says of a panel's fit."""

    design: Design
    counts: Counts
    beta: Array
    objective: float
    is_optimal: bool
    history: History
    inference: Inference
    absorbed: Absorbed


@dataclass(frozen=True)
class _Solution:
    parameters: Parameters
    inner: list[Array]
    scale: float
    """0 for an exact fit."""
    outer_of_features: Array
    converged: bool


def estimate_panel(
    read: Read, design: Design, estimator: Estimator, options: Options, local: InProcess
) -> PanelEstimate:
    """Drop the singletons and the aliased terms, solve, measure, and find the errors."""
    began = time.monotonic()
    seed = substream(options.run.seed, Stream.PANEL)
    panel, counts = _without_singletons(read.panel)
    sample = drawn(panel, counts.rows, seed)
    structure = structure_of(panel, counts, sample if len(sample) else panel.partitions[0].load(), design.terms)
    design = _without_aliased(design, structure, panel)
    panel = panel.without_terms([*structure.explained, *structure.dependent])
    sample = sample.with_terms(panel.terms)
    free_effects = counts.inner_levels + structure.free_outer_effects
    df = counts.observations - free_effects - design.p
    if df < 1:
        raise InputError(
            f"too few rows: {counts.observations:.15g} for {free_effects} effects and {design.p} coefficients; "
            "absorb fewer factors, or give more rows for each level"
        )

    loss = estimator.loss(options.settings.efficiency)
    assert loss is not None
    weighing = Weighing(loss, 1.0)
    if weighing.is_squares:
        solution = _least_squares(panel, weighing, structure, df, sample)
    else:
        _require_pairs(sample)
        start = robust_start(panel, sample, structure.parameters, local, seed)
        solution = _robust(
            panel, weighing, with_rare_levels(start, panel, sample, counts.outer_rows), structure, counts
        )
    weighing = weighing._replace(scale=solution.scale or 1.0)
    rounding = rounding_of(sample, solution.parameters)
    cutoff = options.inference.cutoff
    measuring = Measuring(weighing, solution.parameters, max(cutoff * solution.scale, rounding), structure.balances)
    measures = panel.total(measure, measuring, solution.inner)

    errors = None
    if solution.scale:
        panel.control.on_stage("Estimating the errors")
        sizes = np.sqrt(structure.reduced.left.diagonal()[:-1] / counts.weight)
        fitted = Fitted(
            panel, design, read.inner, weighing, solution.parameters, solution.inner, solution.outer_of_features, sizes
        )
        small_sample = options.inference.small_sample
        inflation = _inflation(read, design, counts, free_effects, measures) if small_sample else 1.0
        errors = panel_errors(
            fitted, 1.0 if weighing.is_squares else options.settings.efficiency, inflation, small_sample
        )
    errors = _recorded(errors, solution, weighing, panel)
    objective = _objective(measures, weighing, solution, design, counts)
    inference = Inference(
        initial_scale=solution.scale,
        scale=solution.scale,
        cutoff=float(cutoff),
        rounding=rounding,
        exact_fit=not solution.scale,
        inliers=design.weights.in_user_units(measures.inliers),
        refit=None,
        mm=errors if isinstance(errors, MM) else None,
        own=None if isinstance(errors, MM) else errors,
    )
    absorbed = Absorbed(
        factors=absorbed_factors(read, measuring, solution.inner, measures, counts.outer_rows > 0),
        singletons=counts.singletons,
        connected_sets=structure.connected_sets,
        free_effects=free_effects,
    )
    return PanelEstimate(
        design=design,
        counts=counts,
        beta=solution.parameters.beta,
        objective=objective,
        is_optimal=not solution.scale or (weighing.is_squares and solution.converged),
        history=History.of_one_search(objective, began),
        inference=inference,
        absorbed=absorbed,
    )


def _without_singletons(panel: Panel) -> tuple[Panel, Counts]:
    panel, counts = without_singletons(panel)
    if not counts.rows:
        raise InputError("every row is alone in a level of an absorbed factor; absorb fewer, or coarser ones")
    if counts.singletons:
        panel.control.tell(f"dropped {counts.singletons} rows that are alone in a level of an absorbed factor")
    return panel, counts


def _without_aliased(design: Design, structure: Structure, panel: Panel) -> Design:
    explained = [design.terms[j] for j in structure.explained]
    dependent = [design.terms[j] for j in structure.dependent]
    reasons = [f"the absorbed factors explain {listing(explained)}"] if explained else []
    if dependent:
        reasons.append(f"the absorbed factors and earlier terms explain {listing(dependent)}")
    if reasons:
        panel.control.tell(f"aliased terms are left out, and get the coefficient 0: {'; '.join(reasons)}")
    return replace(design, aliased=tuple(name for name in design.terms if name in (*explained, *dependent)))


def _require_pairs(sample: Partition) -> None:
    if len(sample) <= len(sample.keys):
        raise InputError(
            f"no level has two rows that differ, so there is no robust scale; use {option('estimator', 'ls')}"
        )


def _least_squares(panel: Panel, weighing: Weighing, structure: Structure, df: float, sample: Partition) -> _Solution:
    """One step from the first sweep's fit, which also takes up the rounding of that."""
    fit = reweighted(panel, weighing, structure.parameters, [np.zeros(0)] * len(panel.partitions), 0.0)
    settled = list(panel.sweep(_settled, fit.moving, fit.inner))
    noise = math.sqrt(sum(squares for _, squares in settled) / df)
    scale = noise if noise > rounding_of(sample, fit.moving.parameters) else 0.0
    return _Solution(
        fit.moving.parameters, [inner for inner, _ in settled], scale, fit.reduced.outer[:-1], fit.converged
    )


def _robust(panel: Panel, weighing: Weighing, start: Start, structure: Structure, counts: Counts) -> _Solution:
    inner = list(panel.sweep(Start.inner_effects, start))
    if not start.scale:
        return _Solution(start.parameters, inner, 0.0, structure.reduced.outer[:-1], True)
    at_rest = min(_AT_REST * math.sqrt(counts.weight), _MOST_AT_REST)
    fit = reweighted(panel, weighing._replace(scale=start.scale), start.parameters, inner, at_rest)
    inner = [effects for effects, _ in panel.sweep(_settled, fit.moving, fit.inner)]
    return _Solution(fit.moving.parameters, inner, start.scale, fit.reduced.outer[:-1], fit.converged)


def _settled(moving: Moving, partition: Partition, inner: Array) -> tuple[Array, float]:
    """The partition's effects after the last step, and its sum of squares."""
    inner, residuals = moving.followed(partition, inner)
    return inner, float(partition.mass @ residuals**2)


def _inflation(read: Read, design: Design, counts: Counts, free_effects: int, measures: Measures) -> float:
    """n/(n − K), with K the effects that do not lie within clusters. The others cost the scores nothing."""
    clusters = cluster_factors(design)
    nested = [columns for columns in design.absorbed if any(set(dimension) <= set(columns) for dimension in clusters)]
    if (measures.straddling == 0).any():
        nested.append(read.inner)
    outer_factors = [columns for columns in design.absorbed if columns != read.inner]
    spans = zip(outer_factors, read.panel.outer_spans, strict=True)
    levels = {columns: int(np.count_nonzero(counts.outer_rows[span])) for columns, span in spans}
    levels[read.inner] = counts.inner_levels
    across = max(free_effects - sum(levels[columns] for columns in set(nested)), 0)
    return counts.observations / (counts.observations - across)


def _recorded(errors: Errors | None, solution: _Solution, weighing: Weighing, panel: Panel) -> Errors | None:
    if not solution.scale:
        remedy = "" if weighing.is_squares else f"; to let the other rows count, use {option('estimator', 'ls')}"
        panel.control.warn(f"exact fit: within levels most rows lie on one plane, so the scale is 0{remedy}")
    if not (solution.converged or panel.control.stopped):
        panel.control.warn(unconverged("fit of the panel"))
    if errors is None:
        return None
    errors = replace(errors, converged=solution.converged)
    return MM(**vars(errors), s_scale=errors.scale, guarded=False) if isinstance(weighing.loss, Bisquare) else errors


def _objective(measures: Measures, weighing: Weighing, solution: _Solution, design: Design, counts: Counts) -> float:
    """In the units of the same estimator's objective without absorbed factors."""
    if weighing.is_squares:
        return measures.squares * design.weights.unit
    if not solution.scale:
        return 0.0
    return measures.loss / counts.weight / (weighing.loss.ceiling if isinstance(weighing.loss, Bisquare) else 1.0)
