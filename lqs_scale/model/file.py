"""Reading a model file back, with every field checked."""

import json
import math
from collections.abc import Callable, Sized
from functools import cache
from typing import Any, TypeVar

from pydantic import TypeAdapter, ValidationError

from lqs_scale.core.errors import InputError, first_line
from lqs_scale.model.formats import FORMAT_VERSION
from lqs_scale.model.inference import MM, Errors, Refit
from lqs_scale.model.quantiles import QuantileRecord, Record
from lqs_scale.model.record import FitRecord, noisy_levels
from lqs_scale.model.terms import MAX_COEFFICIENTS

MAX_BYTES = 2**31 - 2
"""A panel takes 12 to 40 bytes for each level."""
_MOST_BYTES_WITHOUT_EFFECTS = 64 * 2**20
"""Twice a model with the most coefficients allowed, whose covariance has a million entries."""


T = TypeVar("T")


def damaged(name: str, cause: str) -> InputError:
    """The error for a file that cannot be a model."""
    return InputError(f"{name!r} is damaged or not a model file ({cause}); fit and save it again")


def parse(content: bytes, name: str) -> Record:
    """The record in a model file, of one fit or of several quantiles. `name` is what messages call the file."""
    fields = _fields(content, name)
    if "fits" not in fields:
        return _checked(_typed(FitRecord, fields, name), name)
    record = _typed(QuantileRecord, fields, name)
    for fit in record.fits:
        _checked(fit, name)
    if not _quantiles_are_sound(record):
        raise damaged(name, "its quantiles contradict each other")
    return record


def _checked(record: FitRecord, name: str) -> FitRecord:
    if not (_design_is_sound(record) and _numbers_are_sound(record)):
        raise damaged(name, "its fields contradict each other")
    if not _has_its_default_fit(record):
        raise damaged(name, f"'use' names the fit {record.use!r}, which it lacks")
    return record


def validated(kind: type[T], content: bytes, name: str) -> T:
    """JSON with a format version, as a record of that kind."""
    return _typed(kind, _fields(content, name), name)


def _fields(content: bytes, name: str) -> dict[str, Any]:
    limit = MAX_BYTES if b'"free_effects"' in content or b'"why_no_joint"' in content else _MOST_BYTES_WITHOUT_EFFECTS
    if len(content) > limit:
        raise damaged(name, f"over the limit of {limit / 2**20:.0f} MiB")
    try:
        fields = json.loads(content, parse_float=_finite, parse_constant=_finite)
    except (ValueError, RecursionError) as error:
        raise damaged(name, first_line(error)) from error
    version = fields.get("format_version") if isinstance(fields, dict) else None
    if type(version) is not int or version < 1:
        raise damaged(name, "no format_version")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{name!r} has format version {version}, newer than this release's {FORMAT_VERSION}; upgrade lqs-scale"
        )
    return fields


def _typed(kind: type[T], fields: dict[str, Any], name: str) -> T:
    try:
        return _adapter(kind).validate_json(json.dumps(fields), strict=True)
    except ValidationError as error:
        first = error.errors()[0]
        raise damaged(name, f"{'.'.join(map(str, first['loc']))!r}: {first['msg']}") from error


_adapter: Callable[[type], TypeAdapter[Any]] = cache(TypeAdapter)


def _finite(text: str) -> float:
    value = float(text)
    if not math.isfinite(value):
        raise ValueError(f"{text[:20]} is not a finite number")
    return value


def _has_its_default_fit(record: FitRecord) -> bool:
    if record.use == "mm":
        return record.inference.mm is not None
    return record.use != "refit" or record.inference.refit is not None


def _quantiles_are_sound(record: QuantileRecord) -> bool:
    if not record.fits or any(fit.tau is None for fit in record.fits):
        return False
    first = record.fits[0]
    joint = record.joint
    size = len(record.fits) * len(first.term_names)
    return (
        record.taus == sorted(set(record.taus))
        and all((fit.design, fit.term_names) == (first.design, first.term_names) for fit in record.fits)
        and (record.least_squares is None or list(record.least_squares) == first.term_names)
        and (joint is None or all(fit.quoted and fit.quoted.effective_freedom for fit in record.fits))
        and (joint is None or {len(joint.covariance), *map(len, joint.covariance)} == {size})
        and (joint is None or joint.degrees_of_freedom > 0)
    )


def _design_is_sound(record: FitRecord) -> bool:
    design = record.design
    formula = design.variables
    labels = {factor.label for factor in formula.factors}
    return (
        all(0 < len(levels) == len(set(levels)) for levels in record.levels.values())
        and record.levels.keys() == {factor.label for factor in formula.factors if factor.kind == "levels"}
        and all(factor.is_sound() for factor in formula.variables)
        and all(term and labels.issuperset(term) for term in formula.terms)
        and {name for factor in formula.variables[1:] for name in factor.columns} == set(record.features)
        and (record.absorbed is None or (bool(design.absorbed) and all(design.absorbed)))
        and design.size <= MAX_COEFFICIENTS
        and all(level.scale_factor > 0 for level in noisy_levels(record))
        and all({*level.above, *level.at_most} <= set(design.terms) for level in noisy_levels(record))
        and sorted((record.absorbed and record.absorbed.least_squares) or record.coefficients) == sorted(design.slopes)
        and sorted(design.slopes) == sorted(record.coefficients)
    )


def _numbers_are_sound(record: FitRecord) -> bool:
    inference = record.inference
    refit = inference.refit
    p = len(record.coefficients) + (record.intercept is not None)
    return (
        p > 0
        and (refit is None or _refit_is_sound(refit, record, p))
        and (record.tau is None or 0 < record.tau < 1)
        and set(record.aliased) <= set(record.coefficients)
        and all({alias.term, *alias.factors} <= set(record.coefficients) for alias in record.dependences)
        and all(_errors_are_sound(errors, record, p) for errors in (inference.mm, inference.own) if errors)
        and 0 <= record.winner < len(record.candidates)
        and min(inference.scale, inference.rounding, inference.mm_inliers or 0) >= 0
        and min(inference.cutoff, inference.threshold_factor) > 0
    )


def _refit_is_sound(refit: Refit, record: FitRecord, p: int) -> bool:
    lists: list[Sized] = [refit.approximate_standard_errors, refit.approximate_95_intervals]
    return _has_same_terms(refit, record) and all(len(values) == p for values in lists)


def _errors_are_sound(errors: Errors, record: FitRecord, p: int) -> bool:
    lists: list[Sized] = [errors.standard_errors, errors.t_statistics, errors.p_values, errors.intervals_95]
    dfs = [1.0] * p if errors.effective_freedom is None else errors.effective_freedom
    unguarded = errors.unguarded if isinstance(errors, MM) else None
    return (
        _has_same_terms(errors, record)
        and len(dfs) == p
        and all(df is None or df > 0 for df in dfs)
        and (unguarded is None or unguarded.keys() == set(record.term_names))
        and all(len(values) == p for values in [*lists, errors.covariance, *errors.covariance])
        and _has_covariances_of_its_errors(errors)
        and (errors.covariance_root is None or {len(errors.covariance_root), *map(len, errors.covariance_root)} == {p})
        and min(errors.scale, errors.noise, errors.degrees_of_freedom) > 0
    )


def _has_covariances_of_its_errors(errors: Errors) -> bool:
    places = [j for j, error in enumerate(errors.standard_errors) if error is not None]
    return all(errors.covariance[i][j] is not None for i in places for j in places)


def _has_same_terms(fit: Refit | Errors, record: FitRecord) -> bool:
    same_intercept = (fit.intercept is None) == (record.intercept is None)
    return same_intercept and fit.coefficients.keys() == record.coefficients.keys()
