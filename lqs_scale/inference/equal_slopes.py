"""The test that slopes are the same at every quantile (Koenker and Bassett, 1982). It needs only the saved fits."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lqs_scale.core.errors import InputError, option
from lqs_scale.inference.hypotheses import HypothesisTest, named_places, tested
from lqs_scale.inference.wald import Equalities, joint_freedom
from lqs_scale.model.inference import Errors
from lqs_scale.model.quantiles import JointErrors, QuantileRecord

_STOPPED = "the fit was stopped before every quantile had reached its optimum"


def equal_slopes_test(record: QuantileRecord, terms: str | Sequence[str] | None) -> HypothesisTest:
    """Wald's test that these coefficients, or all slopes, do not change from one quantile to the next."""
    if len(record.fits) < 2:
        raise InputError(f"one quantile has none to be compared with; give {option('tau')} two or more")
    first = record.fits[0]
    places = _places(record, terms)
    steps = np.diff(np.eye(len(record.fits)), axis=0)
    matrix = np.kron(steps, np.eye(first.design.p)[places])
    equalities = Equalities(matrix, np.zeros(len(matrix)))
    names = [f"{name} at {tau:g}" for tau in record.taus for name in first.term_names]
    if record.joint is None or record.stopped:
        involved = [names[j] for j in equalities.places]
        reason = _STOPPED if record.stopped else record.why_no_joint
        return HypothesisTest(f=None, terms=len(matrix), p_value=None, coefficients=involved, reason=reason)
    errors = _stacked(record, record.joint)
    effective = errors.degrees_of_freedom
    if (errors.clusters or errors.serial) and errors.effective_freedom:
        own = [errors.effective_freedom[j] or 1.0 for j in equalities.places]
        effective = min(joint_freedom(own), effective)
    return tested(equalities, np.concatenate([fit.beta() for fit in record.fits]), errors, names, effective)


def _places(record: QuantileRecord, terms: str | Sequence[str] | None) -> list[int]:
    """Where the coefficients lie in one quantile's β. Aliased ones are left out."""
    first = record.fits[0]
    design = first.design
    if terms is None:
        places = list(range(int(design.intercept), design.p))
    else:
        texts = [terms] if isinstance(terms, str) else terms
        if not (isinstance(texts, Sequence) and texts and all(isinstance(text, str) for text in texts)):
            raise InputError(f"cannot compare {terms!r}; give the name of a column or a term, or a list of them")
        if any("=" in text and not any(text in name for name in first.term_names) for text in texts):
            raise InputError(
                "quantiles are compared by the names of terms, not by an equation; test an equation at one quantile in "
                "Python, as fits[tau].test(...)"
            )
        places = sorted({place for text in texts for place in named_places(text, design)})
    places = [j for j in places if design.terms[j] not in first.aliased]
    if not places:
        raise InputError("there is no slope to compare, since none was fitted or all are aliased; name another term")
    return places


def _stacked(record: QuantileRecord, joint: JointErrors) -> Errors:
    """The errors of all quantiles as those of one long β, as far as a test reads them."""
    each = [fit.require_errors() for fit in record.fits]
    withheld = {
        f"{name} at {tau:g}": reason
        for tau, errors in zip(record.taus, each, strict=True)
        for name, reason in (errors.withheld or {}).items()
    }
    return replace(
        each[0],
        errors=joint.errors,
        draws=joint.draws,
        degrees_of_freedom=joint.degrees_of_freedom,
        standard_errors=[error for errors in each for error in errors.standard_errors],
        effective_freedom=[df for errors in each for df in errors.effective_freedom or ()],
        withheld=withheld,
        covariance=[list(row) for row in joint.covariance],
        covariance_root=None,
    )
