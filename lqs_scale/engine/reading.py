"""From a source to `Rows`: choose the columns, count and sample the rows, and check that they can be fitted."""

import time
from dataclasses import asdict
from functools import partial

import numpy as np

from lqs_scale.core.blocks import Block
from lqs_scale.core.control import Control
from lqs_scale.core.errors import InputError
from lqs_scale.core.options import Options
from lqs_scale.core.problem import Problem
from lqs_scale.data.cells import is_integer
from lqs_scale.data.source import Source
from lqs_scale.design.census import census, learned, needs_census, too_few_complete, warn_of_odd_levels
from lqs_scale.design.columns import Columns
from lqs_scale.design.constraints import side_constraints
from lqs_scale.engine import aliasing, sampling
from lqs_scale.engine.clusters import cluster_keys
from lqs_scale.engine.estimator import Estimator
from lqs_scale.engine.passes import Passes
from lqs_scale.engine.rows import Rows
from lqs_scale.engine.sampling import SampleJob
from lqs_scale.kernels.draws import Stream, substream, uniforms
from lqs_scale.kernels.side import nearest_feasible
from lqs_scale.model.terms import Design
from lqs_scale.runtime.checkpoint import Checkpoint
from lqs_scale.runtime.choice import Runtimes

_FREE_ON_RESUME = ("time_limit", "ray", "threads", "checkpoint")
_FINISH = 4
"""The time kept back from a time limit for the inference, in factorisations of the sample."""
_CELLS_WHILE_RAY_STARTS = 2e9
"""Up to here, threads finish a pass about as soon as a private Ray could start and do it."""


def read_rows(
    source: Source, columns: Columns, estimator: Estimator, options: Options, control: Control, runtimes: Runtimes
) -> Rows:
    """Takes a pass for the levels and the weights if it must, one for the sample, and seldom more."""
    design, skipped = columns
    passes = _passes(source, len(design.features), estimator, options, control, runtimes)
    undefined: dict[str, int] = {}
    if needs_census(source, design, options.weight_kind):
        design, undefined = learned(
            design, source, passes.map(census, (design, source.rows)), options.weight_kind, control.tell
        )
        warn_of_odd_levels(design, control.warn)
    side_constraints(options, design)  # A mistake in them should not have to wait for the passes.
    drawn, n, count, dropped = _draw(passes, design, options, control)
    block, held = drawn, len(drawn.y) == count
    if not held and (share := estimator.working_rows(options) / len(block.y)) < 1 and sampling.rows_count_alike(block):
        block = block.take(np.flatnonzero(uniforms(substream(options.seed, Stream.THINNING), block.position) < share))
    _tell_of_rounding(source, design, block, control)

    began = time.monotonic()
    run = None if held else partial(passes.run, design)
    block, design, basis, dependences = aliasing.independent(sampling.merge_duplicates(block), design, run)
    control.reserve(_FINISH * (time.monotonic() - began) * held)
    # Relative weights have mean 1, so their sum is the number of rows but for rounding.
    size = n if design.weight_unit is None else count
    if dependences and size > design.p:
        control.tell(aliasing.explanation(design, dependences))
    q = estimator.checked_q(size, design.p if size > design.p else design.whole.p, options, design.weight_unit or 1)
    q, side = n if q == size else min(q, n), side_constraints(options, design)
    if side.active and nearest_feasible(basis.side(side), np.zeros(design.p)) is None:
        raise InputError("the constraints are infeasible: no coefficients satisfy them all; relax or drop one")
    stop = np.frombuffer(control.flag, np.uint8)
    sample = Problem.of(block.xt, block.y, q if held else q / n * block.w.sum(), block.w, side, stop)
    wide = sample if held else Problem.of(drawn.xt[design.kept], drawn.y, q / n * drawn.w.sum(), drawn.w, side, stop)
    # Identical rows stay apart where each has an influence or a cluster of its own.
    apart = design.weight_unit is not None or design.cluster is not None
    everything = None if not held else drawn._replace(xt=drawn.xt[design.kept]) if apart else block
    clusters = None if design.cluster is None else cluster_keys(design, passes, everything)
    return Rows(
        design,
        n,
        count,
        dropped,
        skipped,
        undefined,
        q,
        sample,
        wide,
        basis,
        everything,
        clusters,
        passes,
        runtimes,
        control,
        options.seed,
    )


def _draw(passes: Passes, design: Design, options: Options, control: Control) -> tuple[Block, float, int, int]:
    """The sample; the weight and the number of the complete rows; and the number of the others."""
    source, size, seed = passes.source, sampling.sample_size(design.p), substream(options.seed, Stream.SAMPLE)
    (tally,) = passes.run(design, [SampleJob(min(1.0, size / source.rows), seed)])
    n, count, dropped = tally.sums["counts"]
    if not count or (dropped and n <= design.p):
        raise too_few_complete(source, design)
    if dropped:
        control.tell(f"dropped {dropped:.0f} of {source.rows} rows with a null, NaN or infinite value")
    if size < source.rows and (count <= size or count < source.rows / 4):
        (tally,) = passes.run(design, [SampleJob(min(1.0, size / count), seed)])
    return tally.block(), float(n), int(count), int(dropped)


def _tell_of_rounding(source: Source, design: Design, block: Block, control: Control) -> None:
    kinds, plain = source.kinds, [(f.columns[0], f.label) for f in design.variables.variables if f.is_plain]
    columns = {design.target: block.y} | dict(zip(design.terms, block.xt, strict=True))
    for name, label in plain:
        if is_integer(kinds[name]) and label in columns and (typical := np.median(np.abs(columns[label]))) > 2**53:
            control.tell(
                f"column {name!r} holds integers too large for float64, which rounds them to multiples of "
                f"{np.spacing(typical):.0f}; if finer differences matter, subtract a constant from it"
            )


def _passes(
    source: Source, features: int, estimator: Estimator, options: Options, control: Control, runtimes: Runtimes
) -> Passes:
    """Data in files is read on Ray if it is large and the method starts Ray anyway, or if Ray was asked for."""
    checkpoint, local = checkpoint_for(source, options), runtimes.local
    if source.in_memory or not (source.rows > sampling.sample_size(features + 1) or runtimes.joins_cluster):
        return Passes(source, local, control.on_stage, checkpoint)
    runtime = runtimes.pick(needs_ray=options.method in ("auto", "aggregate") and "aggregate" in estimator.methods)
    # The first kernel that a process runs takes most of a second to load, which a worker can spend ahead.
    runtime.start(partial(uniforms, 0, np.arange(1)), len(source.shards))
    impatient = not runtimes.asked_for and source.rows * features <= _CELLS_WHILE_RAY_STARTS
    return Passes(source, runtime, control.on_stage, checkpoint, local if impatient else None)


def checkpoint_for(source: Source, options: Options, **more: object) -> Checkpoint | None:
    if options.checkpoint is None:
        return None
    if not source.files:
        raise InputError("a checkpoint needs data in files, so that it can tell when they change; give a path")
    settings = {name: value for name, value in asdict(options).items() if name not in _FREE_ON_RESUME}
    # These stand apart, so that `text` reads as in the manifests of format 1.
    settings |= {name: settings["text"].pop(name) for name in ("sheet", "date_format")}
    return Checkpoint(options.checkpoint, {"data": [source.files, source.rows], **settings, **more})
