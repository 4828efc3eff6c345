"""From a source to `Rows`: choose the columns, count and sample the rows, and check that they can be fitted."""

from dataclasses import asdict
from functools import partial

import numpy as np

from lqs_scale.core.blocks import Block, Tally
from lqs_scale.core.control import Control
from lqs_scale.core.errors import InputError, listing, option
from lqs_scale.core.options import Options
from lqs_scale.core.problem import Problem
from lqs_scale.data.source import Source
from lqs_scale.design.columns import check_levels, choose_columns, with_levels
from lqs_scale.design.constraints import side_constraints
from lqs_scale.design.encoding import emptiest_column, levels_in
from lqs_scale.engine import sampling
from lqs_scale.engine.estimator import Estimator
from lqs_scale.engine.passes import Passes
from lqs_scale.engine.rows import Rows
from lqs_scale.engine.sampling import WITNESSES, SampleJob, WitnessJob
from lqs_scale.engine.whitening import Basis, Dependence, first_basis
from lqs_scale.kernels.draws import Stream, substream, uniforms
from lqs_scale.kernels.side import nearest_feasible
from lqs_scale.model.terms import INTERCEPT, Design
from lqs_scale.runtime.checkpoint import Checkpoint
from lqs_scale.runtime.choice import Runtimes

_FREE_ON_RESUME = ("time_limit", "ray", "threads", "checkpoint")
_CELLS_WHILE_RAY_STARTS = 2e9
"""Up to here, threads finish a pass about as soon as a private Ray could start and do it."""


def read_rows(source: Source, estimator: Estimator, options: Options, control: Control, runtimes: Runtimes) -> Rows:
    design = choose_columns(source, options, control.note)
    passes = _passes(source, len(design.features), estimator, options, control, runtimes)
    if design.levels:
        design = _find_levels(passes, design)
    side, size = side_constraints(options, design), sampling.sample_size(design.p)

    rate, seed = min(1.0, size / source.rows), substream(options.seed, Stream.SAMPLE)
    (tally,) = passes.run(design, [SampleJob(rate, seed)])
    n, count, dropped = (float(total) for total in tally.sums["counts"])
    if dropped:
        control.note(f"dropped {dropped:.0f} of {source.rows} rows with a null, NaN or infinite value")
        if n <= design.p:
            raise _incomplete(source, design)
    q = estimator.checked_q(n, design.p, options)
    if rate < 1 and (count <= size or count < source.rows / 4):
        rate = min(1.0, size / count)
        (tally,) = passes.run(design, [SampleJob(rate, seed)])

    def problem(rows: Block) -> Problem:
        return Problem.of(rows.xt, rows.y, q if rate == 1 else q / n * rows.w.sum(), rows.w, side)

    block = drawn = tally.block()
    if rate < 1 and (share := estimator.working_rows(options) / len(block.y)) < 1 and sampling.rows_count_alike(block):
        block = block.take(np.flatnonzero(uniforms(substream(options.seed, Stream.THINNING), block.position) < share))
    block, basis = _precondition(sampling.merge_duplicates(block), design, passes if rate < 1 else None)
    if nearest_feasible(basis.side(side), np.zeros(design.p)) is None:
        raise InputError("the constraints are infeasible: no coefficients satisfy them all; relax or drop one")
    sample, (wide, held) = problem(block), (problem(drawn), None) if rate < 1 else (problem(block), block)
    return Rows(
        design, n, int(count), int(dropped), q, sample, wide, basis, held, passes, runtimes, control, options.seed
    )


def _passes(
    source: Source, features: int, estimator: Estimator, options: Options, control: Control, runtimes: Runtimes
) -> Passes:
    """Data in files is read on Ray if it is large and the method starts Ray anyway, or if Ray was asked for."""
    checkpoint, local = _checkpoint(source, options), runtimes.local
    if source.in_memory or not (source.rows > sampling.sample_size(features + 1) or runtimes.joins_cluster):
        return Passes(source, local, control.on_stage, checkpoint)
    runtime = runtimes.pick(needs_ray=options.method in ("auto", "aggregate") and "aggregate" in estimator.methods)
    # The first kernel that a process runs takes most of a second to load, which a worker can spend ahead.
    runtime.start(partial(uniforms, 0, np.arange(1)), len(source.shards))
    impatient = not runtimes.asked_for and source.rows * features <= _CELLS_WHILE_RAY_STARTS
    return Passes(source, runtime, control.on_stage, checkpoint, local if impatient else None)


def _checkpoint(source: Source, options: Options) -> Checkpoint | None:
    if options.checkpoint is None:
        return None
    if not source.files:
        raise InputError("a checkpoint needs data in files, so that it can tell when they change; give a path")
    settings = {name: value for name, value in asdict(options).items() if name not in _FREE_ON_RESUME}
    return Checkpoint(options.checkpoint, {"data": [source.files, source.rows], **settings})


def _find_levels(passes: Passes, design: Design) -> Design:
    found: dict[str, set[str]] = {name: set() for name in design.levels}
    for part in passes.map(levels_in, design):
        for name, levels in part.items():
            found[name] |= levels
        check_levels(found, passes.source.rows)
    if not all(found.values()):
        raise _incomplete(passes.source, design)
    return with_levels(design, found)


def _incomplete(source: Source, design: Design) -> InputError:
    column = emptiest_column(design, source.shards[0])
    return InputError(f"too few rows are complete, and column {column!r} misses the most; fill it or leave it out")


def _precondition(block: Block, design: Design, passes: Passes | None) -> tuple[Block, Basis]:
    """If the terms are dependent in a sample only, the rows that show it are added to the sample."""
    for _ in range(design.p):
        basis = first_basis(block.xt, block.y, block.w, design.intercept)
        if isinstance(basis, Basis):
            return block, basis
        found = passes.run(design, [WitnessJob(basis)])[0] if passes else Tally()
        if not found.rows or not len(found.joined("y")):
            break
        grown = Tally(rows=block.parts())
        grown.absorb(Tally(rows=found.block().take(np.arange(len(found.joined("y")))[:WITNESSES]).parts()))
        block = grown.block()
    assert isinstance(basis, Dependence)
    *others, last = (design.terms[j] for j in basis.involved)
    cause = "constant" if others in ([], [INTERCEPT]) else f"a combination of {listing(others)}"
    raise InputError(f"the columns are linearly dependent: {last!r} is {cause}; take it out of {option('features')}")
