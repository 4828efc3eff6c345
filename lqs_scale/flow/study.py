"""Step 1: choose the columns, count and sample the rows, and check that the problem can be solved."""

from dataclasses import asdict, dataclass

import numpy as np

from lqs_scale import __version__
from lqs_scale.core.constraints import side_constraints
from lqs_scale.core.control import Control
from lqs_scale.core.design import INTERCEPT, Design
from lqs_scale.core.errors import InputError, listing, option
from lqs_scale.core.options import QUANTILE_ESTIMATORS, Options
from lqs_scale.core.problem import Array, Problem
from lqs_scale.core.rows import Block, Tally
from lqs_scale.data.columns import check_levels, choose_columns, with_levels
from lqs_scale.data.encoding import emptiest_column, levels_in
from lqs_scale.data.source import Source
from lqs_scale.flow.passes import Passes, load_kernels
from lqs_scale.kernels.draws import substream, uniforms
from lqs_scale.kernels.side import nearest_feasible
from lqs_scale.runtime.base import Runtime
from lqs_scale.runtime.checkpoint import Checkpoint
from lqs_scale.runtime.choice import Runtimes
from lqs_scale.runtime.threads import Threads
from lqs_scale.search.frame import Dependence, Frame, first_frame
from lqs_scale.search.sampling import SampleJob, WitnessJob, merge_duplicates, rows_count_alike, sample_size

_ROWS_PER_CLUSTER = 400
"""Sampled rows that keep a cluster's share of all rows below the cap, by five standard deviations."""
_WORKING_ROWS = 200 * _ROWS_PER_CLUSTER
"""A fit to a sample is only a start for the passes, so the search gains nothing from a larger one."""
_FREE_ON_RESUME = ("time_limit", "ray", "threads", "checkpoint")
_CELLS_WHILE_RAY_STARTS = 2e9
"""Up to here, threads finish a pass sooner than a private Ray could start and do it."""


@dataclass(frozen=True)
class Study:
    """What every later stage knows about the data and the run."""

    options: Options
    control: Control
    runtimes: Runtimes
    design: Design
    scan: Passes
    n: float
    """The weight of the complete rows; without weights, their number."""
    rows: int
    dropped: int
    q: float
    sample: Problem
    """In the user's units, with q scaled to its weight."""
    frame: Frame
    drawn: Problem | None = None
    """The whole sample, of which `sample` may be a part. None if that is all the rows."""

    @property
    def wide(self) -> Problem:
        """The most rows at hand, for estimates that cost only a sweep or two."""
        return self.sample if self.drawn is None else self.drawn

    @property
    def complete(self) -> bool:
        """Whether the sample is all the rows."""
        return self.scan.held is not None

    @property
    def threads(self) -> Threads:
        return self.runtimes.local.threads

    def seed(self, *path: int) -> int:
        return substream(self.options.seed, *path)

    def to_user(self, frame: Frame, gamma: Array) -> Array:
        """Rounding may leave a coefficient a hair outside its own bound; put it exactly on it."""
        beta, side = frame.to_user(gamma), self.sample.side
        for a, b in zip(side.a, side.b, strict=True):
            if np.count_nonzero(a) == 1 and a @ beta > b:
                j = int(np.flatnonzero(a)[0])
                beta[0] += frame.centre[j] * (beta[j] - b / a[j])
                beta[j] = b / a[j] + 0.0
        return beta

    def indicators(self) -> Array:
        """The terms that are 0 or 1 on every sampled row, the intercept aside."""
        terms = range(int(self.design.intercept), self.design.p)
        xt = self.sample.xt
        return np.array([j for j in terms if xt[j, 0] in (0, 1) and np.isin(xt[j], (0, 1)).all()], int)


def survey(source: Source, options: Options, control: Control, runtimes: Runtimes) -> Study:
    design = choose_columns(source, options, control.note)
    large = source.rows > sample_size(len(design.features) + 1)
    runtime: Runtime = runtimes.local
    if not source.in_memory and (large or runtimes.joins_cluster):
        runtime = runtimes.pick(needs_ray=options.method in ("auto", "aggregate") and options.estimator == "lqs")
    scan = Passes(source, design, runtime, control.on_stage, _checkpoint(source, options))
    if (
        runtime is not runtimes.local
        and not runtimes.asked_for
        and source.rows * len(design.features) <= _CELLS_WHILE_RAY_STARTS
    ):
        runtime.start(load_kernels, len(source.shards))
        scan.meanwhile = runtimes.local
    if design.levels:
        scan.design = design = _find_levels(scan)
    side = side_constraints(options, design)

    rate = min(1.0, sample_size(design.p) / source.rows)
    tally = scan(SampleJob(rate, substream(options.seed, 0)))()
    n, rows, dropped = (float(count) for count in tally.sums["counts"])
    scan.all_complete = not dropped
    if dropped:
        control.note(f"dropped {dropped:.0f} of {source.rows} rows with a null, NaN or infinite value")
        if n <= design.p:
            raise _incomplete(scan)
    q = options.resolve_q(n, design.p)
    if rate < 1 and (rows <= sample_size(design.p) or rows < source.rows / 4):
        rate = min(1.0, sample_size(design.p) / rows)
        tally = scan(SampleJob(rate, substream(options.seed, 0)))()
    block, drawn = tally.block(), None
    if rate < 1:
        drawn = Problem.of(block.xt, block.y, q / n * block.w.sum(), block.w, side)
        enough = max(_WORKING_ROWS, _ROWS_PER_CLUSTER * max(options.clusters or [0]))
        if drawn.n > enough and options.estimator in QUANTILE_ESTIMATORS and rows_count_alike(block):
            block = block.take(np.flatnonzero(uniforms(substream(options.seed, 7), block.position) < enough / drawn.n))
    block = merge_duplicates(block)
    if rate == 1:
        scan.held = block
    block, frame = _precondition(block, scan)
    sample = Problem.of(block.xt, block.y, q if rate == 1 else q / n * block.w.sum(), block.w, side)
    if nearest_feasible(frame.side(side), np.zeros(design.p)) is None:
        raise InputError("the constraints are infeasible: no coefficients satisfy them all; relax or drop one")
    scan.meanwhile = None
    return Study(options, control, runtimes, design, scan, n, int(rows), int(dropped), q, sample, frame, drawn)


def _checkpoint(source: Source, options: Options) -> Checkpoint | None:
    if options.checkpoint is None:
        return None
    if not source.files:
        raise InputError("a checkpoint needs data in files, so that it can tell when they change; give a path")
    settings = {name: value for name, value in asdict(options).items() if name not in _FREE_ON_RESUME}
    return Checkpoint(options.checkpoint, {"data": [source.files, source.rows], "version": __version__, **settings})


def _find_levels(scan: Passes) -> Design:
    found: dict[str, set[str]] = {name: set() for name in scan.design.levels}
    scan.count += 1
    for part in scan.available.map(levels_in, scan.design, scan.source.shards):
        for name, levels in part.items():
            found[name] |= levels
        check_levels(found, scan.source.rows)
    if not all(found.values()):
        raise _incomplete(scan)
    return with_levels(scan.design, found)


def _incomplete(scan: Passes) -> InputError:
    column = emptiest_column(scan.design, scan.source.shards[0])
    return InputError(f"too few rows are complete, and column {column!r} misses the most; fill it or leave it out")


def _precondition(block: Block, scan: Passes) -> tuple[Block, Frame]:
    """If the terms are dependent in a sample only, the rows that show it are added to the sample."""
    design = scan.design
    for _ in range(design.p):
        frame = first_frame(block.xt, block.y, block.w, design.intercept)
        if isinstance(frame, Frame):
            return block, frame
        found = Tally() if scan.held is not None else scan(WitnessJob(frame))()
        if not found.rows or not len(found.joined("y")):
            break
        grown = Tally(rows=block.parts())
        grown.absorb(Tally(rows=found.block().take(np.arange(min(20, len(found.joined("y"))))).parts()))
        block = grown.block()
    assert isinstance(frame, Dependence)
    *others, last = (design.terms[j] for j in frame.involved)
    if not others or others == [INTERCEPT]:
        raise InputError(
            f"column {last!r} is constant, so the columns are linearly dependent; take it out of {option('features')}"
        )
    raise InputError(
        f"the columns are linearly dependent: {last!r} is a combination of {listing(others)}; "
        f"take one of them out of {option('features')}"
    )
