"""The rows whose residual is near the objective. Only they can change sides when β moves a little."""

from dataclasses import dataclass, field

import numpy as np

from lqs_scale.core.accumulator import Accumulator, RowBuffer
from lqs_scale.core.blocks import Block
from lqs_scale.core.problem import Array, Problem
from lqs_scale.kernels.draws import is_drawn
from lqs_scale.kernels.ranges import split_rows
from lqs_scale.numerics.spread import squared_lengths
from lqs_scale.numerics.whitening import Whitening


@dataclass(frozen=True)
class Band:
    """A smaller problem that stands for the whole one while β stays within `radius` of `centre`."""

    problem: Problem
    centre: Array
    radius: float
    bandwidth: float

    @staticmethod
    def of(problem: Problem, centre: Array, width: float) -> "Band":
        """The band whose rows a move of `width` from the centre takes across the boundary."""
        # A move of length δ shifts a residual by about δ·‖x‖/√p, and by δ·‖x‖ at worst.
        root = np.sqrt(problem.p)
        return Band(problem, centre, width * max(1.0, root / 2), width * root / 3)


def unlimited_band(problem: Problem, beta: Array) -> Band:
    """All the rows, with no limit on how far β may move."""
    return Band(problem, beta, np.inf, 0.7 * problem.objective(beta))


def _moves(xt: Array, excess: Array) -> Array:
    """The shortest move of β that takes each row across the boundary."""
    return np.abs(excess) / np.sqrt(np.maximum(squared_lengths(xt), 1.0))


def boundary_distances(problem: Problem, beta: Array, objective: float | None = None) -> tuple[Array, Array]:
    """Each row's excess over the objective, and the move of β that would cancel it."""
    excess = np.abs(problem.residuals(beta)) - (objective or problem.objective(beta))
    return excess, _moves(problem.xt, excess)


def nearest_rows(problem: Problem, beta: Array, size: int) -> Band:
    """The band of about so many rows that are nearest to the boundary of β."""
    excess, moves = boundary_distances(problem, beta)
    width = float(np.partition(moves, size)[size])
    near = moves <= width
    inside = problem.w @ (~near & (excess < 0))
    return Band.of(problem.take(np.flatnonzero(near), problem.q - inside), beta, width)


@dataclass
class BandRows(Accumulator):
    """The rows of a band, in whitened coordinates."""

    kept: RowBuffer = field(default_factory=RowBuffer)
    covered: float = 0.0
    """The weight of all rows whose residual is below the objective."""
    covered_and_kept: float = 0.0


@dataclass(frozen=True)
class BandJob:
    """Collect the band round γ from all rows, keeping each of its rows with probability `rate`."""

    whitening: Whitening
    gamma: Array
    objective: float
    width: float
    rate: float
    most_excess: float
    """Rows with a larger excess are left out unseen, which spares whitening all the others."""
    seed: int

    @staticmethod
    def plan(
        sample: Problem, whitening: Whitening, gamma: Array, share: float, seed: int, objective: float | None = None
    ) -> "BandJob":
        """A band that holds about `share` of the rows, going by the sample. `objective` is γ's on all rows."""
        objective = objective or sample.objective(gamma)
        excess, moves = boundary_distances(sample, gamma, objective)
        width = float(np.quantile(moves, min(1.0, share)))
        in_band = moves <= width
        # Ties at the boundary can make the band much fuller than asked for.
        rate = min(1.0, 1.5 * share / float(np.mean(in_band)))
        most_excess = max(3 * width * float(np.sqrt(sample.p)), float(np.quantile(np.abs(excess[in_band]), 0.99)))
        return BandJob(whitening, gamma, objective, width, rate, most_excess, seed)

    def empty(self) -> BandRows:
        """No rows."""
        return BandRows()

    def add(self, block: Block, accumulator: BandRows) -> None:
        """Keep the rows that a move of at most `width` takes across the boundary."""
        scale = self.whitening.scale
        low = (self.objective - self.most_excess) * scale
        high = (self.objective + self.most_excess) * scale
        split = split_rows(block, self.whitening.to_user(self.gamma), low, high)
        rows, residuals = split.within()
        excess = np.abs(residuals) / scale - self.objective
        accumulator.covered += split.below[0] + block.w[rows] @ (excess < 0)
        if self.rate < 1:
            drawn = is_drawn(self.seed, block.position[rows], self.rate)
            rows = rows[drawn]
            excess = excess[drawn]
        part = block.take(rows)
        xt, y = self.whitening.rows(part.xt, part.y)
        near = np.flatnonzero(_moves(xt, excess) <= self.width)
        kept = Block(xt, y, part.w, part.position).take(near)
        accumulator.kept.append(kept)
        accumulator.covered_and_kept += kept.w @ (excess[near] < 0)

    def band(self, accumulator: BandRows, sample: Problem, q: float) -> Band | None:
        """The collected band, or None if the q-th residual of all rows turns out to lie outside it."""
        rows = accumulator.kept.block()
        own_q = float(accumulator.covered_and_kept + (q - accumulator.covered) * self.rate)
        if not 0 < own_q <= rows.w.sum() or len(rows.y) <= sample.p:
            return None
        return Band.of(
            Problem.of(rows.xt, rows.y, own_q, rows.w, sample.constraints, sample.stop), self.gamma, self.width
        )
