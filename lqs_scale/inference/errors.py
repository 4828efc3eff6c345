"""From a fit's influences to what a statistician reads: errors, intervals, tests and R²."""

from typing import Any

import numpy as np
from scipy.special import fdtrc, stdtr, stdtrit

from lqs_scale.core.problem import Array
from lqs_scale.inference.clustered import clustered_covariance
from lqs_scale.inference.equations import Equations
from lqs_scale.inference.influence import Influence
from lqs_scale.inference.loss import normal_means
from lqs_scale.inference.sandwich import Bread
from lqs_scale.inference.sums import EquationsJob, GoodnessSums
from lqs_scale.model.record import Errors, WaldTest
from lqs_scale.model.terms import Design
from lqs_scale.model.weights import whole_if_possible
from lqs_scale.passes.rows import Rows

_LEAST_CONTRAST_VARIANCE = 1e-10
"""An eigenvalue of the coefficients' correlations below this is a contrast whose variance has no estimate."""


def errors_of(rows: Rows, influence: Influence) -> Errors | None:
    """None if the sums overflow. The influence must be awaiting its sums; clustered errors take one more pass."""
    assert influence.sums is not None and isinstance(influence.sums.job, EquationsJob)
    job = influence.sums.job
    sums = influence.sums.result()
    r_squared = _r_squared(job.equations, sums.goodness, rows.design.intercept)
    if not (np.isfinite(sums.meat).all() and np.isfinite(sums.curvature).all() and np.isfinite(r_squared)):
        rows.control.warn("the errors are beyond float64, and are left out; rescale columns of extreme size")
        return None
    for message in influence.warnings:
        rows.control.warn(message)

    bread = Bread.of(job.equations, sums)
    if rows.clusters is None:
        in_basis = bread.covariance(sums)
        freedom = rows.degrees_of_freedom
    else:
        in_basis = clustered_covariance(rows, rows.clusters, job, bread)
        freedom = rows.clusters.total - 1
    basis = job.equations.basis
    covariance = basis.matrix @ in_basis @ basis.matrix.T
    table = _Table(rows.design, influence.beta, (covariance + covariance.T) / 2, bread.root.determined(basis), freedom)

    t = influence.beta / np.where(table.known, table.standard_errors, 1)
    errors = Errors(
        **rows.design.named(influence.beta),
        scale=float(influence.scale),
        noise=float(influence.noise),
        efficiency=float(influence.efficiency),
        r_squared=r_squared,
        degrees_of_freedom=whole_if_possible(freedom),
        errors="sandwich" if rows.clusters is None else "clustered",
        cluster_column=rows.design.cluster,
        clusters=None if rows.clusters is None else rows.clusters.total,
        small_sample=job.corrected,
        converged=bool(influence.converged),
        standard_errors=table.listed(table.standard_errors.tolist()),
        t_statistics=table.listed(t.tolist()),
        p_values=table.listed((2 * stdtr(freedom, -np.abs(t))).tolist()),
        intervals_95=table.listed(intervals(influence.beta, table.standard_errors, freedom)),
        covariance=table.listed_covariance(),
        wald_tests=table.wald_tests(),
    )
    return influence.recorded(errors)


def intervals(beta: Array, standard_errors: Array, freedom: float) -> list[tuple[float, float]]:
    """95% intervals, by Student's t."""
    half_widths = stdtrit(freedom, 0.975) * standard_errors
    return list(zip((beta - half_widths).tolist(), (beta + half_widths).tolist(), strict=True))


def _r_squared(equations: Equations, sums: GoodnessSums, intercept: bool) -> float:
    """That of Renaud and Victoria-Feser (2010). Their factor makes it estimate the usual R² on normal data."""
    total = sums.response_squared
    if intercept:
        total -= np.divide(sums.response**2, sums.weight)
    residual = sums.residual_squared * equations.scale**2
    explained = total - residual
    means = normal_means(equations.loss)
    return float(np.divide(explained, explained + means.weight / means.psi_prime * residual))


class _Table:
    """The coefficients that are not aliased, with their covariance in the user's units."""

    def __init__(self, design: Design, beta: Array, covariance: Array, determined: Array, freedom: float) -> None:
        self.design = design
        self.beta = beta
        self.covariance = covariance
        self.freedom = freedom
        self.standard_errors = np.sqrt(np.abs(covariance.diagonal()))
        self.known = determined & np.isfinite(covariance).all(axis=0) & (self.standard_errors > 0)

    def listed(self, values: list[Any]) -> list[Any]:
        return self.design.spread_known(values, self.known)

    def listed_covariance(self) -> list[list[float | None]]:
        rows = self.listed([self.listed(row) for row in self.covariance.tolist()])
        return [row or [None] * len(rows) for row in rows]

    def wald_tests(self) -> dict[str, WaldTest]:
        """For each categorical term, that all its coefficients are 0."""
        tests = {}
        for term, _ in self.design.parts:
            if not term.is_categorical:
                continue
            places = [j for j in self.design.places(term).values() if self.known[j]]
            test = self._wald_test(places) if places else None
            if test is not None:
                tests[term.label] = test
        return tests

    def _wald_test(self, places: list[int]) -> WaldTest | None:
        """F = bᵀV⁻¹b/k on the k coefficients. With fewer clusters than levels, V has no inverse."""
        errors = self.standard_errors[places]
        correlations = self.covariance[np.ix_(places, places)] / np.outer(errors, errors)
        variances, contrasts = np.linalg.eigh(correlations)
        if variances[0] <= _LEAST_CONTRAST_VARIANCE:
            return None
        t = self.beta[places] / errors
        f = float(np.mean((t @ contrasts) ** 2 / variances))
        return WaldTest(f=f, terms=len(places), p_value=float(fdtrc(len(places), self.freedom, f)))
