"""Testing what a user writes, from a saved model alone."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from lqs_scale.core.errors import InputError, unknown
from lqs_scale.core.problem import Array
from lqs_scale.design.constraints import coefficient_places, relations
from lqs_scale.inference.wald import Equalities, joint_freedom, wald_test
from lqs_scale.model.inference import Errors, WaldTest
from lqs_scale.model.record import FitRecord, as_vector
from lqs_scale.model.terms import Design


@dataclass(frozen=True, kw_only=True)
class HypothesisTest(WaldTest):
    """A test. With one equation it also estimates the left side: x1 − x2 for "x1 = x2 + 3"."""

    estimate: float | None = None
    standard_error: float | None = None
    interval: tuple[float, float] | None = None
    """At 95%."""


def joint_test(record: FitRecord, hypotheses: str | Sequence[str]) -> HypothesisTest:
    """Wald's test of all the hypotheses together, on the quoted estimate."""
    errors = record.require_errors()
    texts = [hypotheses] if isinstance(hypotheses, str) else hypotheses
    if not (isinstance(texts, Sequence) and texts and all(isinstance(text, str) for text in texts)):
        raise InputError(f"cannot test {hypotheses!r}; give a text or a list of them, such as 'x1 = x2' or 'region'")
    design = record.design
    equalities = _independent(
        [restriction for text in texts for restriction in _restrictions(text, design, record.aliased)], errors
    )
    beta = as_vector(errors, design)
    names = design.table_names
    test = tested(equalities, beta, errors, names, _effective_df(equalities, errors, names))
    return replace(test, estimate=None) if any(design.terms[j] in record.aliased for j in equalities.places) else test


def tested(equalities: Equalities, beta: Array, errors: Errors, names: list[str], effective: float) -> HypothesisTest:
    """`wald_test`, with the estimate of the left side if there is one equation."""
    test = HypothesisTest(**vars(wald_test(equalities, beta, errors, names, effective)))
    if test.terms > 1:
        return test
    estimate = float(equalities.matrix[0] @ beta)
    if test.degrees_of_freedom is None:
        return replace(test, estimate=estimate)
    error = float(np.sqrt(equalities.covariance(errors)[0, 0]))
    half_width = float(stdtrit(test.degrees_of_freedom, 0.975)) * error
    return replace(
        test, estimate=estimate, standard_error=error, interval=(estimate - half_width, estimate + half_width)
    )


def named_places(text: str, design: Design) -> list[int]:
    """The places of the coefficients that the name of a column, a term or a coefficient stands for."""
    places = coefficient_places(design)
    named = design.coefficients_named(_unquoted(text), places)
    if named is None:
        raise _unknown_term(_unquoted(text), design)
    return [places[one] for one in named]


def _unquoted(text: str) -> str:
    name = text.strip()
    return name[1:-1] if name.startswith("`") and name.endswith("`") and name.count("`") == 2 else name


def _unknown_term(name: str, design: Design) -> InputError:
    labels = (term.label for term, _ in design.parts)
    return unknown("column or term", name, dict.fromkeys([*design.features, *labels, *coefficient_places(design)]))


def _restrictions(text: str, design: Design, aliased: list[str]) -> list[Array]:
    """The restrictions (a, c) that each say aβ + c = 0."""
    places = coefficient_places(design)
    name = _unquoted(text)
    named = design.coefficients_named(name, places)
    if named is not None:
        if kept := [places[one] for one in named if one not in aliased]:
            return list(np.eye(design.p + 1)[kept])
        if not named:
            raise InputError(f"{name!r} has no coefficient in this model, so there is nothing to test; name another")
        return [np.eye(design.p + 1)[places[named[0]]]]
    if not any(sign in text for sign in "=<>≤≥"):
        raise InputError(f"{_unknown_term(name, design)}, or write an equation such as 'x1 = x2'")
    found = list(relations(text, places, design.p, "hypothesis"))
    if any(relation not in ("=", "==") for relation, _ in found):
        raise InputError(f"the hypothesis {text!r} is no equation; write it with =")
    return [restriction for _, restriction in found]


def _independent(restrictions: list[Array], errors: Errors) -> Equalities:
    """The restrictions, without those that follow from earlier ones."""
    # In standard errors, so that the terms' units do not decide the rank.
    units = np.array([error or 1.0 for error in errors.standard_errors])
    kept: list[Array] = []
    for restriction in restrictions:
        table = np.array([*kept, restriction])
        table /= np.linalg.norm(table[:, :-1] * units, axis=1, keepdims=True)
        left = table[:, :-1] * units
        if np.linalg.matrix_rank(left) > len(kept):
            kept.append(restriction)
            continue
        implied = np.linalg.lstsq(left[:-1].T, left[-1])[0] @ table[:-1, -1]
        if not np.isclose(implied, table[-1, -1], rtol=1e-9, atol=1e-9):
            raise InputError("the hypotheses contradict each other; drop one")
    table = np.array(kept)
    return Equalities(table[:, :-1], -table[:, -1])


def _effective_df(equalities: Equalities, errors: Errors, names: list[str]) -> float:
    """The effective degrees of freedom of the fit's own test of these terms, or else the harmonic mean of theirs."""
    involved = [names[j] for j in equalities.places]
    for made in errors.wald_tests.values():
        if made.coefficients == involved and made.terms == len(equalities.values):
            return made.effective_freedom or 1.0
    if errors.effective_freedom is None:
        return errors.degrees_of_freedom
    return joint_freedom([errors.effective_freedom[j] or 1.0 for j in equalities.places])
