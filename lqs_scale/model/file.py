"""Reading a model file back, with every field checked."""

import json
import math
from collections.abc import Callable, Sized
from functools import cache
from typing import Any, TypeVar

from pydantic import TypeAdapter, ValidationError

from lqs_scale.core.errors import InputError, first_line
from lqs_scale.model.result import FORMAT_VERSION, MM, FitResult
from lqs_scale.model.terms import MAX_COEFFICIENTS

MAX_BYTES = 64 * 2**20
"""Twice a model with the most coefficients allowed, whose covariance has a million entries."""


T = TypeVar("T")


def damaged(name: str, cause: str) -> InputError:
    return InputError(f"{name!r} is damaged or not a model file ({cause}); fit and save it again")


def parse(content: bytes, name: str) -> FitResult:
    result = validated(FitResult, content, name)
    if not _consistent(result):
        raise damaged(name, "its fields contradict each other")
    return result


def validated(kind: type[T], content: bytes, name: str) -> T:
    """JSON with a format version, as a record of that kind."""
    if len(content) > MAX_BYTES:
        raise damaged(name, f"over the limit of {MAX_BYTES // 2**20} MiB")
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


def _consistent(result: FitResult) -> bool:
    design, inference, refit = result.design, result.inference, result.inference.refit
    formula = design.variables
    labels = {factor.label for factor in formula.factors}
    return (
        all(0 < len(levels) == len(set(levels)) for levels in result.levels.values())
        and result.levels.keys() == {factor.label for factor in formula.factors if factor.kind == "levels"}
        and all(factor.is_sound() for factor in formula.variables)
        and all(term and labels.issuperset(term) for term in formula.terms)
        and {name for factor in formula.variables[1:] for name in factor.columns} == set(result.features)
        and design.size <= MAX_COEFFICIENTS
        and sorted(design.slopes) == sorted(result.coefficients) == sorted(refit.coefficients)
        and (refit.intercept is None) == (result.intercept is None)
        and 0 < design.p == len(refit.approximate_standard_errors) == len(refit.approximate_95_intervals)
        and set(result.aliased) <= set(result.coefficients)
        and inference.threshold_factor > 0
        and (inference.mm is None or _consistent_mm(inference.mm, result, design.p))
        and 0 <= result.winner < len(result.candidates)
        and min(inference.scale, inference.rounding) >= 0 < inference.cutoff
    )


def _consistent_mm(mm: MM, result: FitResult, p: int) -> bool:
    lists: tuple[Sized, ...] = (
        mm.standard_errors,
        mm.t_statistics,
        mm.p_values,
        mm.intervals_95,
        mm.covariance,
        *mm.covariance,
    )
    return (
        (mm.coefficients.keys(), mm.intercept is None) == (result.coefficients.keys(), result.intercept is None)
        and all(len(values) == p for values in lists)
        and min(mm.scale, mm.noise, mm.degrees_of_freedom) > 0
    )
