"""From a source to `Rows`: learn the design, count and sample the rows, and check that they can be fitted."""

import time
from functools import partial
from typing import NamedTuple

import numpy as np

from lqs_scale.core.blocks import Block
from lqs_scale.core.control import Control
from lqs_scale.core.errors import InputError
from lqs_scale.core.options import ConstraintOptions, RunOptions
from lqs_scale.core.problem import Array, Constraints, Sample
from lqs_scale.data.chunks import is_integer
from lqs_scale.data.source import Source
from lqs_scale.design.census import census, learned, needs_census, too_few_complete, warn_of_odd_levels
from lqs_scale.design.constraints import coefficient_constraints
from lqs_scale.kernels.constraints import nearest_feasible
from lqs_scale.kernels.draws import Stream, substream
from lqs_scale.model.terms import Design
from lqs_scale.numerics.whitening import Whitening
from lqs_scale.passes import aliasing, sampling
from lqs_scale.passes.clusters import KeysJob, SmallestKeys, cluster_keys
from lqs_scale.passes.reader import Reader
from lqs_scale.passes.rows import Rows
from lqs_scale.passes.sampling import Sampled, SampleJob
from lqs_scale.passes.sharing import JobQueue
from lqs_scale.runtime.choice import Runtimes

_RESERVED_FACTORISATIONS = 4
"""The time that is kept back from a time limit for the inference, in factorisations of the sample."""


class Needs(NamedTuple):
    """What the estimator asks of the rows."""

    working_rows: float
    """The size beyond which a larger sample gains it nothing."""
    constraints: ConstraintOptions
    merged_duplicates: bool = True


def read_rows(
    reader: Reader, design: Design, needs: Needs, run: RunOptions, control: Control, runtimes: Runtimes
) -> Rows:
    """Takes a pass for the levels and the weights if it must, one for the sample, and seldom more."""
    design, undefined = learned_design(reader, design, control)
    coefficient_constraints(needs.constraints, design)  # A mistake in them should not have to wait for the passes.
    counted, keys = _count_and_draw(reader, design, run.seed, control)
    drawn = counted.kept.block()
    in_memory = len(drawn.y) == counted.rows
    working = drawn if in_memory else _thinned(drawn, needs.working_rows, run.seed)
    tell_of_rounded_integers(reader.source, design, working.xt, working.y, control)

    began = time.monotonic()
    run_jobs = None if in_memory else partial(reader.run, design)
    if needs.merged_duplicates:
        working = sampling.merge_duplicates(working)
    working, design, whitening, dependences = aliasing.independent(working, design, run_jobs)
    control.reserve(_RESERVED_FACTORISATIONS * (time.monotonic() - began) if in_memory else 0.0)
    _require_enough_rows(counted, design)
    if explanation := aliasing.explanation(design, dependences):
        control.tell(explanation)
    constraints = _feasible_constraints(needs.constraints, design, whitening)
    stop = np.frombuffer(control.flag, np.uint8)
    if design.aliased:
        drawn = drawn._replace(features=drawn.xt[design.kept])
    held = None
    if in_memory:
        # Identical rows stay apart where each has an influence or a cluster of its own.
        held = drawn if design.weights.are_relative or design.clusters else working
    sample = Sample.of(working.xt, working.y, working.w, stop)
    return Rows(
        design=design,
        n=counted.weight,
        count=counted.rows,
        dropped=counted.dropped,
        undefined=undefined,
        sample=sample,
        wide=sample if in_memory else Sample.of(drawn.xt, drawn.y, drawn.w, stop),
        whitening=whitening,
        constraints=constraints,
        clusters=cluster_keys(design, held, keys),
        aliases=aliasing.aliases(design, dependences),
        reader=reader,
        queue=JobQueue(partial(reader.run, design, all_complete=not counted.dropped), held),
        runtimes=runtimes,
        control=control,
        root_seed=run.seed,
        has_time_limit=run.time_limit is not None,
    )


def learned_design(reader: Reader, design: Design, control: Control) -> tuple[Design, dict[str, int]]:
    """The design with its levels, knots and kind of weights; and the rows on which each function is undefined."""
    if not needs_census(design):
        return design, {}
    parts = reader.map(census, (design, reader.source.rows))
    design, undefined = learned(design, reader.source, parts, control.tell)
    warn_of_odd_levels(design, control.warn)
    return design, undefined


def _count_and_draw(reader: Reader, design: Design, seed: int, control: Control) -> tuple[Sampled, SmallestKeys | None]:
    """The counts of all rows, and a sample of the complete ones, which is all of them if they fit in memory.

    If they may not, the same pass finds the clusters.
    """
    source = reader.source
    size = sampling.sample_size(design.p)

    def drawing(among: int) -> SampleJob:
        return SampleJob(min(1.0, size / among), substream(seed, Stream.SAMPLE))

    keys = None
    if design.clusters and size < source.rows:
        counted, keys = reader.run(design, [drawing(source.rows), KeysJob.of(len(design.clusters), design.p)])
    else:
        (counted,) = reader.run(design, [drawing(source.rows)])
    if not counted.rows or (counted.dropped and counted.weight <= design.p):
        raise too_few_complete(source, design)
    tell_of_dropped_rows(source, design, counted.dropped, control)
    # So many rows were incomplete that all the others fit in memory, or that the sample came out far too small.
    if size < source.rows and (counted.rows <= size or counted.rows < source.rows / 4):
        (counted,) = reader.run(design, [drawing(counted.rows)])
    return counted, keys


def tell_of_dropped_rows(source: Source, design: Design, dropped: int, control: Control) -> None:
    """Say how many of the source's rows were incomplete, if any were."""
    if dropped:
        placeholder = "a placeholder, or " if design.missing else ""
        control.tell(f"dropped {dropped} of {source.rows} rows with {placeholder}a null, NaN or infinite value")


def _thinned(drawn: Block, working_rows: float, seed: int) -> Block:
    """About so many of the sampled rows, if a part serves nearly as well as the whole."""
    share = working_rows / len(drawn.y)
    if share >= 1 or not sampling.rows_count_alike(drawn):
        return drawn
    return sampling.drawn_from(drawn, share, substream(seed, Stream.THINNING))


def _require_enough_rows(counted: Sampled, design: Design) -> None:
    observations = design.weights.observations(counted.weight, counted.rows)
    if observations >= design.p + 1:
        return
    # With too few rows any terms are dependent, so the error counts the aliased ones too.
    p = design.p if observations > design.p else design.whole.p
    raise InputError(
        f"too few rows: n_samples = {observations:.15g} for {p} coefficients; "
        f"give at least {p + 1} complete rows (a whole weight counts as that many rows) or fewer features"
    )


def _feasible_constraints(options: ConstraintOptions, design: Design, whitening: Whitening) -> Constraints:
    constraints = coefficient_constraints(options, design)
    if constraints.active and nearest_feasible(whitening.constraints(constraints), np.zeros(design.p)) is None:
        raise InputError("the constraints are infeasible: no coefficients satisfy them all; relax or drop one")
    return constraints


def tell_of_rounded_integers(source: Source, design: Design, xt: Array, y: Array, control: Control) -> None:
    """Tell of each column of integers whose typical value in these rows is beyond float64's 53 bits."""
    kinds = source.kinds
    values = {design.target: y} | dict(zip(design.terms, xt, strict=True))
    for factor in design.variables.variables:
        if not (factor.is_plain and factor.label in values and is_integer(kinds[factor.columns[0]])):
            continue
        typical = np.median(np.abs(values[factor.label]))
        if typical > 2**53:
            control.tell(
                f"column {factor.columns[0]!r} holds integers too large for float64, which rounds them to multiples of "
                f"{np.spacing(typical):.0f}; if finer differences matter, subtract a constant from it"
            )
