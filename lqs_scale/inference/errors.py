"""From the MM estimate's sums to what a statistician reads: errors, intervals, tests and R²."""

from typing import Any

import numpy as np
from scipy.special import fdtrc, stdtr, stdtrit

from lqs_scale.core.errors import InputError, option
from lqs_scale.core.problem import Array
from lqs_scale.engine.rows import Rows
from lqs_scale.inference.bisquare import tuning
from lqs_scale.inference.mm import Estimate
from lqs_scale.inference.sandwich import Bread, ClusterSumsJob, SandwichJob, determined
from lqs_scale.model.result import MM, WaldTest

_FEW_CLUSTERS = 20
"""With fewer, clustered intervals are known to be too narrow."""


def reported(rows: Rows, estimate: Estimate) -> MM:
    """Clustered errors take a pass of their own."""
    design, basis, point, job, tally = rows.design, estimate.basis, estimate.point, estimate.job, estimate.tally
    assert job is not None and tally is not None
    bread, clusters = Bread.of(job.point, tally), None
    covariance, freedom = bread.covariance(tally), (rows.count if design.weight_unit else rows.n) - design.p
    if design.cluster is not None:
        covariance, clusters = _clustered(rows, job, bread)
        freedom = clusters - 1
    beta, known = basis.to_user(point.mm_fit), determined(basis.matrix, bread.loose)
    covariance = basis.matrix @ covariance @ basis.matrix.T
    covariance = (covariance + covariance.T) / 2
    errors = np.sqrt(np.abs(covariance.diagonal()))
    known &= np.isfinite(covariance).all(axis=0) & (errors > 0)
    t, half = beta / np.where(known, errors, 1), stdtrit(freedom, 0.975) * errors
    shown = known.tolist()

    def listed(values: list[Any]) -> list[Any]:
        return design.spread(
            values if all(shown) else [v if ok else None for v, ok in zip(values, shown, strict=True)], None
        )

    weight, total, squares, residual, _ = tally.sums["fit"]
    total, residual = squares - total**2 / weight * design.intercept, residual * job.point.scale**2
    blank: list[float | None] = [None] * design.whole.p
    return MM(
        **design.named(beta),
        scale=point.scale * basis.scale,
        s_scale=point.s_scale * basis.scale,
        noise=estimate.noise * point.scale * basis.scale,
        guarded=point.guard_scale is not None,
        efficiency=float(point.efficiency),
        r_squared=float((total - residual) / (total + (tuning(point.efficiency)[1] - 1) * residual)),
        degrees_of_freedom=float(freedom) if freedom % 1 else int(freedom),
        errors="sandwich" if clusters is None else "clustered",
        cluster_column=design.cluster,
        clusters=clusters,
        small_sample=job.leverage is not None,
        converged=bool(estimate.converged),
        standard_errors=listed(errors.tolist()),
        t_statistics=listed(t.tolist()),
        p_values=listed((2 * stdtr(freedom, -np.abs(t))).tolist()),
        intervals_95=listed(list(zip((beta - half).tolist(), (beta + half).tolist(), strict=True))),
        covariance=[row or blank for row in listed([listed(row) for row in covariance.tolist()])],
        wald_tests=_wald_tests(rows, beta, covariance, known, freedom),
    )


def _clustered(rows: Rows, job: SandwichJob, bread: Bread) -> tuple[Array, int]:
    assert rows.clusters is not None
    keys, slots, count = rows.clusters
    if count < 2:
        raise InputError(f"column {rows.design.cluster!r} has one value; name another in {option('cluster_errors')}")
    if count < _FEW_CLUSTERS:
        rows.control.warn(f"with only {count} clusters the intervals tend to be too narrow; cluster more finely")
    z = rows.run(ClusterSumsJob(job, bread, keys, slots))[0].sums["z"]
    return count / (count - 1) * z @ z.T, count


def _wald_tests(rows: Rows, beta: Array, covariance: Array, known: Array, freedom: float) -> dict[str, WaldTest]:
    """For each categorical term, that all its coefficients are 0."""
    tests = {}
    for term, _ in rows.design.parts:
        if term.is_categorical and (places := [j for j in rows.design.places(term).values() if known[j]]):
            errors = np.sqrt(np.diag(covariance)[places])
            values, vectors = np.linalg.eigh(covariance[np.ix_(places, places)] / np.outer(errors, errors))
            # Fewer clusters than levels leave some contrasts with no estimate of their variance.
            if values[0] > 1e-10:
                f = float((((beta[places] / errors) @ vectors) ** 2 / values).mean())
                tests[term.label] = WaldTest(f=f, terms=len(places), p_value=float(fdtrc(len(places), freedom, f)))
    return tests
