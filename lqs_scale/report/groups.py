"""A table of groups in words and rows of text, for the terminal and for the report."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from lqs_scale.core.errors import counted
from lqs_scale.core.problem import Array
from lqs_scale.data.tables import matches
from lqs_scale.groups.table import GroupTable
from lqs_scale.model.groups import FAILED, NOT_REACHED
from lqs_scale.report.numerals import number
from lqs_scale.report.wording import estimator_name

_MOST_KINDS = 10
_MOST_TERMS = 40
_IS_BOOTSTRAPPED = r'"errors"\s*:\s*"bootstrap"'
_MAD_TO_DEVIATION = 1.4826
"""Makes the median absolute deviation estimate a normal's standard deviation."""


class Across(NamedTuple):
    """One term in all groups, with NaN where a group lacks it or has it aliased."""

    term: str
    values: Array
    errors: Array

    @property
    def present(self) -> Array:
        """The values of the groups that have one."""
        return self.values[np.isfinite(self.values)]

    def distances(self, n: Array) -> Array:
        """Each group's (estimate − median) / √(s² + error²), where s is the scaled MAD of the groups' estimates.

        A group without an error is given the one that is usual for its number of rows, `n`.
        """
        apart = self.values - np.median(self.present)
        known = np.isfinite(self.errors)
        with np.errstate(all="ignore"):
            usual = np.median((self.errors * np.sqrt(n))[known]) / np.sqrt(n) if known.any() else 0.0
            return apart / np.hypot(
                _MAD_TO_DEVIATION * np.nanmedian(np.abs(apart)), np.where(known, self.errors, usual)
            )


def across(groups: GroupTable) -> list[Across]:
    """The commonest terms' values in all groups: the MM estimate, or a group's own fit if it has none."""
    found = []
    for term in groups.terms:
        own, mm, errors = (groups.numbers(prefix + term) for prefix in ("coef_", "mm_", "se_"))
        found.append(Across(term, np.where(np.isnan(mm), own, np.where(np.isnan(errors), np.nan, mm)), errors))
    kept = sorted((one for one in found if len(one.present)), key=lambda one: -len(one.present))[:_MOST_TERMS]
    return [one for one in found if any(one is other for other in kept)]


def outcomes(groups: GroupTable) -> list[str]:
    """What was fitted, and how many groups ended in each way."""
    header = groups.header
    counts = Counter(groups.table["status"].to_pylist())
    ends = f"{len(groups.table) - counts[FAILED] - counts[NOT_REACHED]} fitted"
    if counts["optimal"]:
        ends += f" ({counts['optimal']} proved optimal)"
    ends += f", {counts[FAILED]} failed"
    if counts[NOT_REACHED]:
        ends += f", {counts[NOT_REACHED]} not reached ({header.stopped})"
    where = f"in {counted(len(groups.table), 'group')} of {', '.join(header.by)}"
    lines = [f"{header.formula}, by {estimator_name(header.estimator)}, {where}.", f"{ends}."]
    if bootstrapped := int(matches(groups.table["model_json"], _IS_BOOTSTRAPPED).sum()):
        lines.append(f"The errors of {counted(bootstrapped, 'group')} are from a bootstrap.")
    return lines


def messages(groups: GroupTable) -> list[str]:
    """The errors and then the warnings, with one line for each kind."""
    lines = []
    for column, what in (("error", "no fit"), ("warnings", "a warning")):
        kinds = groups.kinds(column)
        for members, example in kinds[:_MOST_KINDS]:
            which = ", such as" if len(members) > 1 else ","
            lines.append(f"{what} in {counted(len(members), 'group')}{which} {groups.label(members[0])}: {example}")
        if len(kinds) > _MOST_KINDS:
            lines.append(f"{len(kinds) - _MOST_KINDS} more kinds are in the column {column!r}")
    return lines


def spread_rows(groups: GroupTable) -> list[list[str]]:
    """The header, then each term's quartiles across the groups."""
    has_mm = any(np.isfinite(groups.numbers(f"mm_{term}")).any() for term in groups.terms)
    rows = [["MM estimate" if has_mm else "coefficient", "groups", "least", "25%", "median", "75%", "greatest"]]
    for one in across(groups):
        quartiles = np.quantile(one.present, [0, 0.25, 0.5, 0.75, 1])
        rows.append([one.term, str(len(one.present)), *(number(value, 4) for value in quartiles)])
    return rows


def outlier_rows(groups: GroupTable, most: int) -> list[list[str]]:
    """The header, then the groups with the most outliers."""
    n = groups.numbers("n")
    outliers = np.nan_to_num(groups.numbers("outliers"))
    rows = [["most outliers", "n", "outliers", "share"]]
    for group in np.argsort(-outliers, kind="stable")[:most].tolist():
        if outliers[group]:
            share = outliers[group] / n[group]
            rows.append([groups.label(group), number(n[group], 10), number(outliers[group], 10), f"{share:.1%}"])
    return rows


def differing_rows(groups: GroupTable, most: int) -> list[list[str]]:
    """The header, then the groups that lie farthest from the others, each by the term in which it does."""
    terms = across(groups)
    n = groups.numbers("n")
    rows = [["group", "n", "term", "estimate", "s.e.", "median of all", "distance"]]
    if not terms:
        return rows
    distances = np.nan_to_num(np.abs([one.distances(n) for one in terms]), posinf=np.inf)
    farthest = distances.max(axis=0)
    for group in np.argsort(-farthest, kind="stable")[:most].tolist():
        if farthest[group]:
            one = terms[distances[:, group].argmax()]
            error = None if np.isnan(one.errors[group]) else one.errors[group]
            values = [number(value, 4) for value in (one.values[group], error, np.median(one.present))]
            rows.append([groups.label(group), number(n[group], 10), one.term, *values, number(farthest[group], 3)])
    return rows
