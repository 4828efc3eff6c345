"""A panel as an estimator sees it: without singletons and aliased terms, and with a sample to work on."""

import sys
from dataclasses import dataclass, replace

import numpy as np

from lqs_scale.core.control import Control
from lqs_scale.core.errors import InputError, listing
from lqs_scale.core.problem import Array
from lqs_scale.model.terms import Design
from lqs_scale.numerics.whitening import Whitening
from lqs_scale.panels.coding import Columns, Levels
from lqs_scale.panels.normal_equations import FINE_TOLERANCE, Products, Reduced, Shape
from lqs_scale.panels.panel import Panel, Parameters
from lqs_scale.panels.partition import Partition
from lqs_scale.panels.reading import Read
from lqs_scale.panels.sample import drawn
from lqs_scale.panels.singletons import Counts, without_singletons
from lqs_scale.panels.structure import Structure, structure_of
from lqs_scale.passes.aliasing import of_references
from lqs_scale.runtime.base import InProcess

_ROUNDING = 1000 * sys.float_info.epsilon
"""Relative to the size of a row's terms."""


@dataclass(frozen=True, kw_only=True)
class PanelRows:
    """The rows of a fit with absorbed factors, and what an estimator has to work with."""

    design: Design
    panel: Panel
    inner: Columns
    """The factor whose levels each lie in one partition."""
    levels: dict[Columns, Levels]
    """The levels of each absorbed factor."""
    counts: Counts
    structure: Structure
    sample: Partition
    """Whole levels, or parts of large ones."""
    local: InProcess

    @property
    def control(self) -> Control:
        """When to stop, and where messages go."""
        return self.panel.control

    @property
    def free_effects(self) -> int:
        """The degrees of freedom that the effects take."""
        return self.counts.inner_levels + self.structure.free_outer_effects

    @property
    def degrees_of_freedom(self) -> float:
        """The observations less the free effects and the slopes."""
        return self.counts.observations - self.free_effects - self.design.p

    def rounding(self, parameters: Parameters) -> float:
        """The size up to which a residual of this fit is 0 as far as float64 can tell."""
        rows = self.sample.rows
        parts = np.array([np.abs(rows.y), np.abs(parameters.beta) @ np.abs(rows.xt)]) * self.sample.root_precision
        return _ROUNDING * sum(float(np.median(sizes[sizes > 0])) for sizes in parts if sizes.any())

    def least_squares(self) -> tuple[Parameters, Reduced]:
        """One Newton step from the first sweep's fit, which also takes up its rounding; and that step's equations."""
        start = self.structure.parameters
        reduced = Reduced.of(self.panel.total(_products, (start, Shape.of(self.panel))), FINE_TOLERANCE)
        return start.moved(*reduced.step()), reduced

    def slopes_of_least_squares(self) -> Array | None:
        """Its slopes, unless outliers that a robust fit withstands make its sums overflow."""
        try:
            return self.least_squares()[0].beta
        except ValueError:
            return None

    def whitening(self, beta: Array, scale: float) -> Whitening:
        """Coordinates for the demeaned rows, in which β is 0, and the scale and each feature's size are 1."""
        sizes = np.sqrt(self.structure.reduced.left.diagonal()[:-1] / self.counts.weight)
        return Whitening(np.zeros(len(beta)), 0.0, np.diag(1 / sizes), beta, scale or 1.0)


def panel_rows(read: Read, design: Design, local: InProcess) -> PanelRows:
    """Drop the singletons and the aliased terms, draw the sample, and check that the rest can be fitted."""
    panel, counts = _without_singletons(read.panel)
    sample = drawn(panel, counts.rows)
    if not len(sample):
        sample = panel.partitions[0].load()
    structure = structure_of(panel, counts, sample, design.terms, design.precedence)
    panel = panel.without_terms([*structure.explained, *structure.dependent])
    rows = PanelRows(
        design=_without_aliased(design, structure, panel.control),
        panel=panel,
        inner=read.inner,
        levels=read.levels,
        counts=counts,
        structure=structure,
        sample=sample.with_terms(panel.terms),
        local=local,
    )
    if rows.degrees_of_freedom < 1:
        raise InputError(
            f"too few rows: {counts.observations:.15g} for {rows.free_effects} effects and {rows.design.p} "
            "coefficients; absorb fewer factors, or give more rows for each level"
        )
    return rows


def _products(work: tuple[Parameters, Shape], partition: Partition, _: None) -> Products:
    parameters, shape = work
    return Products.of(partition, parameters.residuals(partition), partition.mass, shape)


def _without_singletons(panel: Panel) -> tuple[Panel, Counts]:
    panel, counts = without_singletons(panel)
    if not counts.rows:
        raise InputError("every row is alone in a level of an absorbed factor; absorb fewer, or coarser ones")
    if counts.singletons:
        panel.control.tell(f"dropped {counts.singletons} rows that are alone in a level of an absorbed factor")
    return panel, counts


def _without_aliased(design: Design, structure: Structure, control: Control) -> Design:
    explained = [design.terms[j] for j in structure.explained]
    dependent = [design.terms[j] for j in structure.dependent]
    design = replace(design, aliased=tuple(name for name in design.terms if name in (*explained, *dependent)))
    notes, references = of_references(design, explained)
    for note in notes:
        control.tell(note)
    explained = [name for name in explained if name not in references]
    dependent = [name for name in dependent if name not in references]
    reasons = [f"the absorbed factors explain {listing(explained)}"] if explained else []
    if dependent:
        reasons.append(f"the absorbed factors and earlier terms explain {listing(dependent)}")
    if reasons:
        control.tell(f"aliased terms are left out, and get the coefficient 0: {'; '.join(reasons)}")
    return design
