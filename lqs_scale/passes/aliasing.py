"""Leaving out the terms that are linear combinations of earlier ones, as R's `lm` does.

A reference level that the formula names counts as the latest, so that it is the one to be left out.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from lqs_scale.core.accumulator import RowBuffer
from lqs_scale.core.blocks import Block
from lqs_scale.core.errors import InputError, listing, option
from lqs_scale.model.record import Alias
from lqs_scale.model.terms import INTERCEPT, Design, Grid
from lqs_scale.numerics.rank import Dependence, first_whitening
from lqs_scale.numerics.whitening import Whitening
from lqs_scale.passes.sharing import RunJobs

_COUNTEREXAMPLES = 20
"""Rows that are added to a sample to break a dependence: enough that a few outliers among them do not decide."""
_MOST_EXPLAINED = 8
"""Aliased terms that the note spells out."""
_ALIAS_TOLERANCE = 1e-4
"""By how many of its spreads an aliased term may miss its combination, in a row that is to be predicted."""


def independent(block: Block, design: Design, run: RunJobs | None) -> tuple[Block, Design, Whitening, list[Dependence]]:
    """The sample and the design without their dependent terms, a whitening for them, and each dependence.

    `run` makes a pass, and is None if the sample is all the rows. Terms may be dependent in a sample only; the rows
    that show it are then added to the sample.
    """
    while True:
        retained, whitening, dependences = _without_dependent(block, design)
        if not dependences:
            return block, design, whitening, []
        grown = _with_counterexamples(block, run([_CounterexampleJob(one) for one in dependences])) if run else block
        if len(grown.y) == len(block.y):
            aliased = tuple(design.terms[j] for j in sorted(one.involved[-1] for one in dependences))
            return block._replace(features=block.xt[retained]), replace(design, aliased=aliased), whitening, dependences
        block = grown


def _without_dependent(block: Block, design: Design) -> tuple[list[int], Whitening, list[Dependence]]:
    retained = design.precedence
    dependences: list[Dependence] = []
    while retained:
        found = first_whitening(block.xt[retained], block.y, block.w, design.has_ones)
        if isinstance(found, Whitening):
            if retained == sorted(retained):
                return retained, found, dependences
            # The whitening must follow the order of β.
            retained.sort()
            continue
        direction, centre = np.zeros((2, design.p))
        direction[retained] = found.direction
        centre[retained] = found.centre
        dependences.append(Dependence([retained[j] for j in found.involved], direction, centre, found.tolerance))
        del retained[found.involved[-1]]
    raise InputError(f"there is nothing to fit: every feature is 0; name others in {option('features')}")


@dataclass(frozen=True)
class _CounterexampleJob:
    """Find rows that break a dependence which holds in the sample, as those of a rare level do."""

    dependence: Dependence

    def empty(self) -> RowBuffer:
        return RowBuffer()

    def add(self, block: Block, accumulator: RowBuffer) -> None:
        if len(accumulator) >= _COUNTEREXAMPLES:
            return
        used = np.flatnonzero(self.dependence.direction)
        direction = self.dependence.direction[used]
        centred = block.xt[used] - self.dependence.centre[used, None]
        # Rows far out carry more rounding.
        allowed = self.dependence.tolerance * np.maximum(1, np.abs(direction) @ np.abs(centred) / 1e3)
        breaks = np.flatnonzero(np.abs(direction @ centred) > allowed)
        accumulator.append(block.take(breaks[:_COUNTEREXAMPLES]))


def _with_counterexamples(block: Block, found: list[RowBuffer]) -> Block:
    grown = RowBuffer()
    grown.append(block)
    for counterexamples in (some.block() for some in found if len(some)):
        new = np.flatnonzero(~np.isin(counterexamples.position, grown.position.joined()))
        grown.append(counterexamples.take(new[:_COUNTEREXAMPLES]))
    return grown.block()


def aliases(design: Design, dependences: list[Dependence]) -> list[Alias]:
    """Each dependence solved for its aliased term, as the model file keeps it."""
    names = design.whole.terms
    found = []
    for dependence in dependences:
        *others, own = dependence.involved
        factors = -dependence.direction / dependence.direction[own]
        slopes = [j for j in others if names[j] != INTERCEPT]
        constant = dependence.centre[own] - factors[slopes] @ dependence.centre[slopes]
        if design.intercept:
            # The terms that are not involved have next to no factor, and stand at their centres.
            constant += factors[0]
        alias = Alias(
            term=names[own],
            constant=float(constant),
            factors={names[j]: float(factors[j]) for j in slopes},
            tolerance=float(_ALIAS_TOLERANCE / dependence.direction[own]),
        )
        found.append(alias)
    return found


def explanation(design: Design, dependences: list[Dependence]) -> str:
    """The note that says which terms were left out, and what became of the named references. It may be empty."""
    names = design.whole.terms
    term_of = {name: term.label for term, _ in design.parts for name in term.names}
    alone = []
    for dependence in dependences:
        *others, own = (names[j] for j in dependence.involved)
        if term_of.get(own) not in map(term_of.get, others):
            alone.append(own)
    notes, expected = of_references(design, alone)
    if unexpected := [one for one in dependences if names[one.involved[-1]] not in expected]:
        notes.append(_combinations(design, unexpected))
    return ". Also, ".join(notes)


def of_references(design: Design, alone: Collection[str]) -> tuple[list[str], set[str]]:
    """Notes on the terms that name a reference, and the aliased columns that are such references and need no other.

    `alone` are the aliased columns that are explained without the rest of their term, as an empty one is.
    """
    aliased = set(design.aliased)
    grids = [grid for grid in design.grids if grid.has_named_reference and not aliased.issuperset(grid.term.names)]
    in_use = {part.label for grid in grids for k, part in grid.factors.items() if aliased >= {*grid.at_reference(k)}}
    notes = []
    expected: set[str] = set()
    for grid in grids:
        columns = {k: grid.at_reference(k) for k in grid.factors}
        dropped = {k: names for k, names in columns.items() if names and aliased.issuperset(names)}
        accounted = {*alone, *(name for names in columns.values() for name in names)}
        further = [name for name in grid.term.names if name in aliased and name not in accounted]
        empty = [k for k, names in dropped.items() if all(name in alone for name in names)]
        expected.update(*(names for k, names in dropped.items() if k not in empty))
        if further:
            notes.append(_further_levels(grid, further, empty))
        elif honoured := [k for k in dropped if k not in empty]:
            notes.append(f"the coefficients of {grid.term.label!r} are relative to {_references(grid, honoured)}")
        kept = [k for k, part in grid.factors.items() if part.has_named_reference and part.label not in in_use]
        if ignored := kept or ([] if further else [k for k in empty if grid.factors[k].has_named_reference]):
            notes.append(
                f"the coefficients of {grid.term.label!r} are not relative to {_references(grid, ignored)}, since the "
                "model tells every level's own; to compare with it, add the term that they share, or absorb the units"
            )
    return notes, expected


def _references(grid: Grid, places: list[int]) -> str:
    levels = " and ".join(repr(grid.factors[k].levels[0]) for k in places)
    return f"the reference level {levels}" if len(places) == 1 else f"the reference levels {levels}"


def _further_levels(grid: Grid, further: list[str], empty: list[int]) -> str:
    if empty:
        return (
            f"{grid.term.label!r} cannot be relative to {_references(grid, empty)}, where no rows tell its effect, so "
            f"it is relative to {listing(further)}; name a reference that has both treated and untreated rows"
        )
    what = "period" if grid.has_reference_period else "level"
    remedy = "add units that are never treated, or pool distant periods" if what == "period" else "pool levels"
    return (
        f"the reference alone does not identify {grid.term.label!r}, so a second {what} is dropped and held at 0: "
        f"{listing(further)}. The other coefficients depend on that choice; {remedy}, or drop a term that repeats them"
    )


def _combinations(design: Design, dependences: list[Dependence]) -> str:
    reasons = []
    for dependence in dependences[:_MOST_EXPLAINED]:
        *others, last = (design.whole.terms[j] for j in dependence.involved)
        what = "constant" if others in ([], [INTERCEPT]) else f"a combination of {listing(others)}"
        reasons.append(f"{last!r} is {what}")
    if len(dependences) > _MOST_EXPLAINED:
        reasons.append(f"and {len(dependences) - _MOST_EXPLAINED} more")
    return f"aliased terms are left out as linearly dependent, and get the coefficient 0: {'; '.join(reasons)}"
