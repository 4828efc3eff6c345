"""Reading many groups' models at once. Those of one form differ only in their numbers, which are read as columns."""

from collections.abc import Iterator
from dataclasses import is_dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from lqs_scale.core.options import FITS
from lqs_scale.core.problem import Array
from lqs_scale.data.grouping.json_columns import read_alike
from lqs_scale.data.tables import matches
from lqs_scale.groups.table import GroupTable
from lqs_scale.model.inference import Errors, Refit
from lqs_scale.model.record import FitRecord
from lqs_scale.scoring.wanted import Wanted

_FEWEST_GROUPS = 50
_LEAST_SHARE = 0.02
"""A search through the groups takes as long as reading this share of them one by one."""
_MOST_FRUITLESS_SEARCHES = 3
_MOST_EXAMPLES = 200
_KEEPS_A_FIT = rf'"use"\s*:\s*"({"|".join(FITS)})"'
"""Occurs in the JSON of every model whose `use` is not null."""
_HAS_A_ROOT = r'"covariance_root"\s*:\s*\['
"""Occurs in a model that keeps the root of its covariance, for which a form has no place."""
_HAS_OWN_SCALES = r'"own_scales"\s*:\s*\['
"""Nor has it one for the levels that have their own scale."""


class Stacked(NamedTuple):
    """Some groups whose models have one form."""

    groups: Array
    example: FitRecord
    """The model of one of them."""
    model: FitRecord
    """The example, with an array along the groups in place of each number that scoring needs."""


def stacked_models(groups: GroupTable, wanted: Wanted) -> Iterator[Stacked]:
    """One stack for each form that many models share. The groups that are in none must be read one by one."""
    texts = groups.table["model_json"]
    is_fitted = np.array(texts.is_valid()) & ~matches(texts, _HAS_OWN_SCALES)
    if wanted.interval is not None:
        is_fitted &= ~matches(texts, _HAS_A_ROOT)
    # A form can require `use` to be some text, but not to be null. So the models that keep no fit are searched apart.
    keeps_a_fit = is_fitted if wanted.use else is_fitted & matches(texts, _KEEPS_A_FIT)
    for chosen in (keeps_a_fit, is_fitted & ~keeps_a_fit):
        yield from _stacked_among(groups, np.flatnonzero(chosen), wanted)


def _stacked_among(groups: GroupTable, left: Array, wanted: Wanted) -> Iterator[Stacked]:
    """Take the first group that is left as an example, stack all those of its form, and repeat."""
    texts = groups.table["model_json"]
    fruitless = 0
    for _ in range(_MOST_EXAMPLES):
        if len(left) < _FEWEST_GROUPS or fruitless == _MOST_FRUITLESS_SEARCHES:
            return
        example = groups.model(int(left[0]))
        form = _form(example, wanted) if example else None
        if example is None or form is None:
            left = left[1:]
            continue
        places, fields = read_alike(texts if len(left) == len(texts) else texts.take(left), form)
        fruitless += len(places) < _LEAST_SHARE * len(left)
        if len(places):
            yield from _by_loss(left[places], example, fields)
        left = np.delete(left, np.append(places, 0))


def _by_loss(groups: Array, example: FitRecord, fields: dict[str, Any]) -> Iterator[Stacked]:
    """One stack for each loss among these groups. A guarded fit may have another efficiency, and so another loss."""
    quoted = fields["inference"].get("mm") or fields["inference"].get("own")
    if quoted is None:
        yield Stacked(groups, example, _with_fields(example, fields))
        return
    for efficiency in np.unique(quoted["efficiency"]).tolist():
        chosen = quoted["efficiency"] == efficiency
        own = _chosen(fields, chosen)
        (own["inference"].get("mm") or own["inference"]["own"])["efficiency"] = efficiency
        yield Stacked(groups[chosen], example, _with_fields(example, own))


def _form(model: FitRecord, wanted: Wanted) -> dict[str, Any] | None:
    """The fields that scoring reads, as `read_alike` takes them. None for a model that is not likely to share them."""
    if model.aliased or any(factor.learned for factor in model.design.variables.variables):
        return None
    inference: dict[str, Any] = _floats(model.inference, "scale", "cutoff", "threshold_factor", "rounding")
    use = wanted.fit_of(model)
    if use == "refit":
        if model.inference.refit is None:
            return None
        inference["refit"] = _coefficients(model.inference.refit)
    if use == "mm" or wanted.needs_errors:
        errors = model.inference.mm if use == "mm" else model.quoted
        if errors is None or None in errors.standard_errors:
            return None
        quoted = _coefficients(errors) | _floats(errors, "scale", "noise", "efficiency", "degrees_of_freedom")
        if wanted.interval_kind == "mean":
            # Other kinds of errors give each term its own degrees of freedom.
            if errors.errors != "sandwich":
                return None
            quoted["errors"] = errors.errors
        if wanted.interval is not None:
            quoted["covariance"] = errors.covariance
        inference["mm" if model.inference.mm else "own"] = quoted
    identity = {"format_version": model.format_version, "levels": model.levels, "aliased": []}
    if model.use and not wanted.use:
        identity["use"] = model.use
    return identity | _coefficients(model) | {"inference": inference}


def _floats(record: object, *names: str) -> dict[str, Any]:
    return {name: float(getattr(record, name)) for name in names}


def _coefficients(fit: FitRecord | Refit | Errors) -> dict[str, Any]:
    intercept = {} if fit.intercept is None else _floats(fit, "intercept")
    return intercept | {"coefficients": {name: float(value) for name, value in fit.coefficients.items()}}


def _chosen(fields: Any, chosen: Array) -> Any:
    if isinstance(fields, dict):
        return {name: _chosen(value, chosen) for name, value in fields.items()}
    if isinstance(fields, list):
        return [_chosen(value, chosen) for value in fields]
    return fields[chosen] if isinstance(fields, np.ndarray) else fields


def _with_fields(record: Any, fields: Any) -> Any:
    if not is_dataclass(record) or isinstance(record, type):
        return fields
    return replace(record, **{name: _with_fields(getattr(record, name), value) for name, value in fields.items()})
