"""From a fit's influences to what a statistician reads: errors, intervals, tests and R²."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import stdtr, stdtrit

from lqs_scale.core.errors import shortened
from lqs_scale.core.problem import Array
from lqs_scale.inference.covariance import Covariance, CovarianceKind
from lqs_scale.inference.equations import Equations
from lqs_scale.inference.influence import Influence
from lqs_scale.inference.loss import normal_means
from lqs_scale.inference.sandwich import Bread
from lqs_scale.inference.sums import EquationsJob, GoodnessSums
from lqs_scale.inference.wald import Equalities, wald_test
from lqs_scale.model.inference import Errors, WaldTest
from lqs_scale.model.record import as_vector
from lqs_scale.model.terms import Design
from lqs_scale.model.weights import whole_if_possible
from lqs_scale.passes.rows import RegressionRows

_NO_VARIANCE = "its estimated variance is not a positive number"
_LEAST_DISTANCE_OF_OPTIMA = 2.0
"""In standard errors. Another local optimum that lies nearer is within the interval anyway."""
_MOST_OPTIMA_NAMED = 3


def errors_of(rows: RegressionRows, influence: Influence, kind: CovarianceKind) -> Errors | None:
    """The standard errors and all that follows from them, or None if the sums overflow.

    The influence must be awaiting its sums.
    """
    assert influence.sums is not None and isinstance(influence.sums.job, EquationsJob)
    design = rows.design
    job = influence.sums.job
    sums = influence.sums.result()
    r_squared = _r_squared(job.equations, sums.goodness, design.intercept) if influence.is_weighted_squares else None
    if not (np.isfinite(sums.meat).all() and np.isfinite(sums.hessian).all() and np.isfinite(r_squared or 0)):
        rows.control.warn("the errors are beyond float64, and are left out; rescale columns of extreme size")
        return None
    for message in influence.warnings:
        rows.control.warn(message)

    bread = Bread.of(job.equations, sums)
    is_determined = bread.root.determined(job.equations.whitening)
    undetermined = dict.fromkeys(np.flatnonzero(~is_determined).tolist(), influence.why_undetermined)
    whitening = job.equations.whitening
    covariance = _widened(rows, influence, kind.covariance(job, sums, bread, undetermined))
    of_beta = covariance.in_user_units(whitening)
    unusable = np.flatnonzero(~(np.isfinite(of_beta).all(axis=0) & (of_beta.diagonal() > 0)))
    withheld = dict.fromkeys(unusable.tolist(), _NO_VARIANCE) | covariance.withheld
    if covariance.kind != "bootstrap":
        withheld |= influence.withheld_by_sandwich
    withheld |= influence.withheld
    covariance = covariance._replace(withheld=withheld)
    known = np.array([j not in withheld for j in range(design.p)])
    standard_errors = np.sqrt(np.where(known, of_beta.diagonal(), 1))
    t = influence.beta / standard_errors

    def listed(values: list[Any]) -> list[Any]:
        return design.spread_known(values, known)

    matrix = listed([listed(row) for row in of_beta.tolist()])
    unknown: list[float | None] = [None] * design.whole.p
    counts = covariance.cluster_counts or {}
    errors = Errors(
        **design.named(influence.beta),
        scale=float(influence.scale),
        noise=float(influence.noise),
        efficiency=float(influence.efficiency),
        r_squared=r_squared,
        degrees_of_freedom=whole_if_possible(covariance.df),
        errors=covariance.kind,
        cluster_column=",".join(counts) if counts else None,
        clusters=min(counts.values(), default=None),
        cluster_counts=counts or None,
        serial=covariance.serial,
        draws=covariance.draws,
        small_sample=covariance.corrected,
        converged=bool(influence.converged),
        standard_errors=listed(standard_errors.tolist()),
        t_statistics=listed(t.tolist()),
        p_values=[],
        intervals_95=[],
        covariance=[row or unknown.copy() for row in matrix],
        effective_freedom=listed(covariance.term_dfs.tolist()),
        withheld={design.table_names[design.kept[j]]: why for j, why in sorted(covariance.withheld.items())},
        wald_tests={},
        covariance_root=_listed_root(design, covariance.root_if_needed(whitening, known), known),
    )
    df = np.array([errors.freedom_of([j]) for j in design.kept])
    return replace(
        errors,
        p_values=listed((2 * stdtr(df, -np.abs(t))).tolist()),
        intervals_95=listed(intervals(influence.beta, standard_errors, df)),
        wald_tests=_tests_of_terms(design, errors, covariance),
    )


def _listed_root(design: Design, root: Array | None, known: Array) -> list[list[float]] | None:
    """The root as a square for all terms, with 0 for those that have no error."""
    if root is None:
        return None
    square = np.zeros((design.whole.p, design.whole.p))
    square[np.array(design.kept)[known], : root.shape[1]] = root
    return square.tolist()


def _widened(rows: RegressionRows, influence: Influence, covariance: Covariance) -> Covariance:
    """V + ddᵀ/4 for each other local optimum that lies d away, so that a 95% interval reaches it.

    The sandwich describes one optimum alone, and other data would as likely lead to another that fits about as well.
    """
    if not influence.other_optima:
        return covariance
    whitening = influence.equations.whitening
    errors = np.sqrt(covariance.in_user_units(whitening).diagonal())
    distances = np.abs(np.array(influence.other_optima) - influence.beta) / errors
    is_far = distances > _LEAST_DISTANCE_OF_OPTIMA
    if not is_far.any():
        return covariance
    others = np.array(influence.other_optima)[is_far.any(axis=1)]
    names = [rows.design.table_names[j] for j in rows.design.kept]
    farthest = np.take_along_axis(others, np.abs(others - influence.beta).argmax(axis=0)[None], axis=0)[0]
    slopes = [
        f"{names[j]!r} is {influence.beta[j]:.4g} here, and {farthest[j]:.4g} in another"
        for j in np.flatnonzero(is_far.any(axis=0))
    ]
    rows.control.warn(
        f"several local optima fit about equally well: {shortened(slopes, _MOST_OPTIMA_NAMED, '; ')}. The errors are "
        "widened to allow for that; the rows may be of several kinds, or need a transformation"
    )
    changes = np.linalg.solve(whitening.matrix, (others - influence.beta).T)
    return covariance._replace(whitened=covariance.whitened + changes @ changes.T / 4)


def intervals(beta: Array, standard_errors: Array, df: Array | float) -> list[tuple[float, float]]:
    """95% intervals, by Student's t."""
    half_widths = stdtrit(df, 0.975) * standard_errors
    return list(zip((beta - half_widths).tolist(), (beta + half_widths).tolist(), strict=True))


def _r_squared(equations: Equations, sums: GoodnessSums, intercept: bool) -> float:
    """The robust R² of Renaud and Victoria-Feser (2010). Their factor makes it estimate the usual R² on normal data."""
    total = sums.response_squared
    if intercept:
        total -= np.divide(sums.response**2, sums.weight)
    residual = sums.residual_squared * equations.scale**2
    explained = total - residual
    means = normal_means(equations.loss)
    return float(np.divide(explained, explained + means.weight / means.psi_prime * residual))


def _tests_of_terms(design: Design, errors: Errors, covariance: Covariance) -> dict[str, WaldTest]:
    """For each category, polynomial and spline, the test that all its coefficients are 0.

    Beside an interaction, a main effect is only that where the other variable is 0. So a term is tested together with
    every term that contains it.
    """
    beta = as_vector(errors, design.whole)
    terms = [(set(labels), term) for labels, (term, _) in zip(design.variables.terms, design.parts, strict=True)]
    tests = {}
    for labels, term in terms:
        containing = [other for others, other in terms if labels <= others]
        if not (term.is_categorical or len(term.names) > 1 or len(containing) > 1):
            continue
        places = [j for other in containing for j in design.places(other).values()]
        if not places:
            continue
        effective = 1.0 if covariance.withheld.keys() & places else covariance.effective_df(places)
        zeros = Equalities.of_zeros([design.kept[j] for j in places], design.whole.p)
        tests[term.label] = wald_test(zeros, beta, errors, design.table_names, effective)
    return tests
