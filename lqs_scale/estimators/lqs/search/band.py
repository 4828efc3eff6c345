"""The rows whose residual is near the objective. Only they can change sides when β moves a little."""

from dataclasses import dataclass

import numpy as np

from lqs_scale.core.blocks import Block, Tally
from lqs_scale.core.problem import Array, Problem
from lqs_scale.engine.whitening import Basis
from lqs_scale.kernels.draws import uniforms
from lqs_scale.kernels.ranges import split_rows


@dataclass(frozen=True)
class Band:
    """A smaller problem that stands for the whole one while β stays within `radius` of `centre`."""

    problem: Problem
    centre: Array
    radius: float
    bandwidth: float

    @staticmethod
    def of(problem: Problem, centre: Array, width: float) -> "Band":
        # A move of length δ shifts a residual by about δ·‖x‖/√p, and by δ·‖x‖ at worst.
        root = np.sqrt(problem.p)
        return Band(problem, centre, width * max(1.0, root / 2), width * root / 3)


def whole(problem: Problem, beta: Array) -> Band:
    return Band(problem, beta, np.inf, 0.7 * problem.objective(beta))


def _moves(xt: Array, excess: Array) -> Array:
    """The shortest move of β that takes each row across the boundary."""
    return np.abs(excess) / np.sqrt(np.maximum(np.einsum("ji,ji->i", xt, xt), 1.0))


def boundary_distances(problem: Problem, beta: Array, objective: float | None = None) -> tuple[Array, Array]:
    """Each row's excess over the objective, and the move of β that would cancel it."""
    excess = np.abs(problem.residuals(beta)) - (objective or problem.objective(beta))
    return excess, _moves(problem.xt, excess)


def nearest_rows(problem: Problem, beta: Array, size: int) -> Band:
    excess, moves = boundary_distances(problem, beta)
    width = float(np.partition(moves, size)[size])
    near = moves <= width
    inside = problem.w @ (~near & (excess < 0))
    return Band.of(problem.take(np.flatnonzero(near), problem.q - inside), beta, width)


@dataclass(frozen=True)
class BandJob:
    """Collect the band round γ from all rows, keeping each of its rows with probability `rate`."""

    basis: Basis
    gamma: Array
    objective: float
    width: float
    rate: float
    reach: float
    """Rows with a larger excess are left out unseen, which spares whitening all the others."""
    seed: int

    @staticmethod
    def plan(
        sample: Problem, basis: Basis, gamma: Array, share: float, seed: int, objective: float | None = None
    ) -> "BandJob":
        """A band that holds about `share` of the rows, going by the sample. `objective` is γ's on all rows."""
        objective = objective or sample.objective(gamma)
        excess, moves = boundary_distances(sample, gamma, objective)
        width = float(np.quantile(moves, min(1.0, share)))
        # Ties at the boundary can make the band much fuller than asked for.
        rate = min(1.0, 1.5 * share / float(np.mean(moves <= width)))
        reach = 3 * width * float(np.sqrt(sample.p))
        reach = max(reach, float(np.quantile(np.abs(excess[moves <= width]), 0.99)))
        return BandJob(basis, gamma, objective, width, rate, reach, seed)

    def visit(self, block: Block, tally: Tally) -> None:
        scale = self.basis.scale
        low, high = (self.objective - self.reach) * scale, (self.objective + self.reach) * scale
        found = split_rows(block, self.basis.to_user(self.gamma), low, high)
        rows, r = found.within()
        excess = np.abs(r) / scale - self.objective
        covered = found.below[0] + block.w[rows] @ (excess < 0)
        if self.rate < 1:
            drawn = uniforms(self.seed, block.position[rows]) < self.rate
            rows, excess = rows[drawn], excess[drawn]
        part = block.take(rows)
        xt, y = self.basis.rows(part.xt, part.y)
        near = np.flatnonzero(_moves(xt, excess) <= self.width)
        kept = Block(xt, y, part.w, part.position).take(near)
        sums = {"covered": np.array([covered, kept.w @ (excess[near] < 0)])}
        tally.absorb(Tally(sums=sums, rows=kept.parts()))

    def band(self, tally: Tally, sample: Problem, q: float) -> Band | None:
        """None if the q-th residual of all rows turns out to lie outside the band."""
        rows = tally.block()
        covered, covered_in_band = tally.sums["covered"]
        q = float(covered_in_band + (q - covered) * self.rate)
        if not 0 < q <= rows.w.sum() or len(rows.y) <= sample.p:
            return None
        return Band.of(Problem.of(rows.xt, rows.y, q, rows.w, sample.side, sample.stop), self.gamma, self.width)
