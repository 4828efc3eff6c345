"""Leaving out the terms that are linear combinations of earlier ones, as R's `lm` does."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lqs_scale.core.blocks import Block, Job, Tally
from lqs_scale.core.errors import InputError, listing, option
from lqs_scale.engine.sampling import WITNESSES, WitnessJob
from lqs_scale.engine.whitening import Basis, Dependence, first_basis
from lqs_scale.model.terms import INTERCEPT, Design

_MOST_EXPLAINED = 8


def independent(
    block: Block, design: Design, run: Callable[[list[Job]], list[Tally]] | None
) -> tuple[Block, Design, Basis, list[Dependence]]:
    """The sample and the design without their dependent terms, a basis for them, and each dependence.

    `run` makes a pass, and is None if the sample is all the rows. Terms may be dependent in a sample only; the rows
    that show it are then added to the sample.
    """
    while True:
        kept, basis, dependences = _without_dependent(block, design)
        if not dependences:
            return block, design, basis, []
        tallies = run([WitnessJob(one) for one in dependences]) if run else []
        grown, known = Tally(rows=block.parts()), block.position
        for found in (tally.block() for tally in tallies if tally.rows):
            new = found.take(np.flatnonzero(~np.isin(found.position, known))[:WITNESSES])
            grown.absorb(Tally(rows=new.parts()))
            known = np.append(known, new.position)
        if len(known) == len(block.y):
            aliased = tuple(design.terms[one.involved[-1]] for one in dependences)
            return block._replace(xt=block.xt[kept]), replace(design, aliased=aliased), basis, dependences
        block = grown.block()


def _without_dependent(block: Block, design: Design) -> tuple[list[int], Basis, list[Dependence]]:
    kept, dependences = list(range(design.p)), []
    while isinstance(found := first_basis(block.xt[kept], block.y, block.w, design.intercept), Dependence):
        direction, centre = np.zeros((2, design.p))
        direction[kept], centre[kept] = found.direction, found.centre
        dependences.append(Dependence([kept[j] for j in found.involved], direction, centre, found.tolerance))
        del kept[found.involved[-1]]
        if not kept:
            raise InputError(f"there is nothing to fit: every feature is 0; name others in {option('features')}")
    return kept, found, dependences


def explanation(design: Design, dependences: list[Dependence]) -> str:
    reasons = []
    for dependence in dependences[:_MOST_EXPLAINED]:
        *others, last = (design.whole.terms[j] for j in dependence.involved)
        reasons.append(
            f"{last!r} is " + ("constant" if others in ([], [INTERCEPT]) else f"a combination of {listing(others)}")
        )
    more = f"; and {len(dependences) - _MOST_EXPLAINED} more" * (len(dependences) > _MOST_EXPLAINED)
    return f"aliased terms are left out as linearly dependent, and get the coefficient 0: {'; '.join(reasons)}{more}"
