"""A groups file in SQL: a table of each group's coefficients, and one expression for all groups that share a design."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from sqlglot import exp

from lqs_scale.core.problem import Array
from lqs_scale.data.chunks import Chunk
from lqs_scale.groups.table import GroupTable
from lqs_scale.model.quantiles import fits_in
from lqs_scale.model.record import FitRecord
from lqs_scale.runtime.checkpoint import digest
from lqs_scale.scoring.scorer import Scorer
from lqs_scale.sql.arithmetic import case
from lqs_scale.sql.columns import Columns
from lqs_scale.sql.dialects import Dialect, Sql
from lqs_scale.sql.fits import FitInSql, Fitted
from lqs_scale.sql.lookups import Lookup


class _Group(NamedTuple):
    place: int
    form: int
    """Groups of one form have the same expressions, and differ only in their rows of the table."""
    scorers: list[Scorer]
    """One for each quantile, or else just one."""


def fitted_by_groups(groups: GroupTable, scorer_of: Callable[[FitRecord], Scorer], dialect: Dialect) -> Fitted:
    """The expressions of all groups. A row gets null if its group is unknown or has no fit."""
    numbers_of_forms: dict[str, int] = {}
    forms: list[FitInSql] = []
    found = []
    for place in range(len(groups.table)):
        if record := groups.record(place):
            fits = fits_in(record)
            scorers = list(map(scorer_of, fits))
            one = scorers[0]
            shape = digest([one.design, one.estimability, one.flags_by_level and one.level_scales])
            if shape not in numbers_of_forms:
                numbers_of_forms[shape] = len(forms)
                forms.append(FitInSql(fits[0], one, dialect))
            found.append(_Group(place, numbers_of_forms[shape], scorers))

    first = found[0].scorers[0]
    flags = first.has_target and first.flags_outliers
    coefficients = {f"b{k + 1}": [group.scorers[k].beta for group in found] for k in range(len(found[0].scorers))}
    predicting = list(coefficients)
    has_flagging_fit = flags and any(not np.array_equal(one.beta, one.robust_beta) for *_, (one, *_) in found)
    if has_flagging_fit:
        coefficients["r"] = [group.scorers[0].robust_beta for group in found]
    lookup = _lookup(groups, found, coefficients, flags, dialect)
    sizes = {group.form: len(group.scorers[0].beta) for group in found}

    def looked_up(prefix: str, form: int) -> Array:
        columns = np.empty(sizes[form], object)
        for j in range(len(columns)):
            columns[j] = lookup.column(f"{prefix}_{j + 1}")
        return columns

    def by_form(values: list[Sql]) -> Sql:
        return case([(exp.column("form", lookup.name).eq(form), value) for form, value in enumerate(values)])

    predictions = [
        by_form([fit.prediction(looked_up(prefix, form)) for form, fit in enumerate(forms)]) for prefix in predicting
    ]
    if not flags:
        return Fitted(predictions, None, None, [lookup])
    flagging_fit = None
    if has_flagging_fit:
        flagging_fit = by_form([fit.linear(looked_up("r", form)) for form, fit in enumerate(forms)])
    return Fitted(
        predictions, flagging_fit, by_form([fit.threshold(lookup.column("threshold")) for fit in forms]), [lookup]
    )


def _lookup(
    groups: GroupTable, found: list[_Group], coefficients: dict[str, list[Array]], flags: bool, dialect: Dialect
) -> Lookup:
    """The keys, the form and the coefficients of each group. Those of a smaller design are padded with zeros."""
    numbers = {"form": np.array([group.form for group in found])}
    for prefix, betas in coefficients.items():
        longest = max(map(len, betas))
        padded = np.array([np.pad(beta, (0, longest - len(beta))) for beta in betas])
        numbers |= {f"{prefix}_{j}": values for j, values in enumerate(padded.T, 1)}
    if flags:
        numbers["threshold"] = np.array([group.scorers[0].threshold for group in found], float)
    header = groups.header
    keys = groups.table.select(header.key_columns).rename_columns(header.by).take([group.place for group in found])
    (batch,) = keys.combine_chunks().to_batches()
    return Lookup.of("fits", Columns(groups.first_model(), dialect), Chunk(batch), numbers)
