"""From a source to `Rows`: learn the design, count and sample the rows, and check that they can be fitted."""

import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from lqs_scale.core.blocks import Block
from lqs_scale.core.control import Control
from lqs_scale.core.errors import InputError
from lqs_scale.core.options import ConstraintOptions, RunOptions
from lqs_scale.core.problem import Constraints, Problem
from lqs_scale.data.chunks import is_integer
from lqs_scale.data.source import Source
from lqs_scale.design.census import census, learned, needs_census, too_few_complete, warn_of_odd_levels
from lqs_scale.design.constraints import side_constraints
from lqs_scale.kernels.constraints import nearest_feasible
from lqs_scale.kernels.draws import Stream, substream
from lqs_scale.model.terms import Design
from lqs_scale.numerics.rank import Dependence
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

    rank: Callable[[float, int, float], float]
    """Its q, given the observations, the coefficients and the unit of the weights."""
    working_rows: float
    """The size beyond which a larger sample gains it nothing."""
    constraints: ConstraintOptions
    merged_duplicates: bool = True


def read_rows(
    reader: Reader, design: Design, needs: Needs, run: RunOptions, control: Control, runtimes: Runtimes
) -> Rows:
    """Takes a pass for the levels and the weights if it must, one for the sample, and seldom more."""
    design, undefined = learned_design(reader, design, control)
    side_constraints(needs.constraints, design)  # A mistake in them should not have to wait for the passes.
    counted, keys = _count_and_draw(reader, design, run.seed, control)
    drawn = counted.kept.block()
    in_memory = len(drawn.y) == counted.rows
    working = drawn if in_memory else _thinned(drawn, needs.working_rows, run.seed)
    _tell_of_rounded_integers(reader.source, design, working, control)

    began = time.monotonic()
    run_jobs = None if in_memory else partial(reader.run, design)
    if needs.merged_duplicates:
        working = sampling.merge_duplicates(working)
    working, design, whitening, dependences = aliasing.independent(working, design, run_jobs)
    control.reserve(_RESERVED_FACTORISATIONS * (time.monotonic() - began) if in_memory else 0.0)
    q = _rank(counted, design, dependences, needs, control)
    constraints = _feasible_constraints(needs.constraints, design, whitening)
    stop = np.frombuffer(control.flag, np.uint8)

    def problem_of(block: Block) -> Problem:
        own_q = q if in_memory else q / counted.weight * block.w.sum()
        return Problem.of(block.xt, block.y, own_q, block.w, constraints, stop)

    if design.aliased:
        drawn = drawn._replace(features=drawn.xt[design.kept])
    held = None
    if in_memory:
        # Identical rows stay apart where each has an influence or a cluster of its own.
        held = drawn if design.weights.are_relative or design.clusters else working
    sample = problem_of(working)
    return Rows(
        design=design,
        n=counted.weight,
        count=counted.rows,
        dropped=counted.dropped,
        undefined=undefined,
        q=q,
        sample=sample,
        wide=sample if in_memory else problem_of(drawn),
        whitening=whitening,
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
        counted, keys = reader.run(design, [drawing(source.rows), KeysJob.of(design)])
    else:
        (counted,) = reader.run(design, [drawing(source.rows)])
    if not counted.rows or (counted.dropped and counted.weight <= design.p):
        raise too_few_complete(source, design)
    if counted.dropped:
        control.tell(f"dropped {counted.dropped} of {source.rows} rows with {what_dropped_rows_have(design)}")
    # So many rows were incomplete that all the others fit in memory, or that the sample came out far too small.
    if size < source.rows and (counted.rows <= size or counted.rows < source.rows / 4):
        (counted,) = reader.run(design, [drawing(counted.rows)])
    return counted, keys


def what_dropped_rows_have(design: Design) -> str:
    """In words."""
    return "a placeholder, or a null, NaN or infinite value" if design.missing else "a null, NaN or infinite value"


def _thinned(drawn: Block, working_rows: float, seed: int) -> Block:
    """About so many of the sampled rows, if a part serves nearly as well as the whole."""
    share = working_rows / len(drawn.y)
    if share >= 1 or not sampling.rows_count_alike(drawn):
        return drawn
    return sampling.drawn_from(drawn, share, substream(seed, Stream.THINNING))


def _rank(counted: Sampled, design: Design, dependences: list[Dependence], needs: Needs, control: Control) -> float:
    """The estimator's q, in working weights."""
    observations = design.weights.observations(counted.weight, counted.rows)
    # With too few rows any terms are dependent. The error should then count them all, and no note is due.
    enough = observations > design.p
    if dependences and enough:
        control.tell(aliasing.explanation(design, dependences))
    q = needs.rank(observations, design.p if enough else design.whole.p, design.weights.unit)
    return counted.weight if q == observations else min(q, counted.weight)


def _feasible_constraints(stated: ConstraintOptions, design: Design, whitening: Whitening) -> Constraints:
    constraints = side_constraints(stated, design)
    if constraints.active and nearest_feasible(whitening.constraints(constraints), np.zeros(design.p)) is None:
        raise InputError("the constraints are infeasible: no coefficients satisfy them all; relax or drop one")
    return constraints


def _tell_of_rounded_integers(source: Source, design: Design, block: Block, control: Control) -> None:
    kinds = source.kinds
    values = {design.target: block.y} | dict(zip(design.terms, block.xt, strict=True))
    for factor in design.variables.variables:
        if not (factor.is_plain and factor.label in values and is_integer(kinds[factor.columns[0]])):
            continue
        typical = np.median(np.abs(values[factor.label]))
        if typical > 2**53:
            control.tell(
                f"column {factor.columns[0]!r} holds integers too large for float64, which rounds them to multiples of "
                f"{np.spacing(typical):.0f}; if finer differences matter, subtract a constant from it"
            )
