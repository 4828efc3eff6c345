"""A table of groups in words and rows of text, for the terminal and for the report."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from lqs_scale.core.problem import Array
from lqs_scale.groups.table import GroupTable
from lqs_scale.model.groups import FAILED, NOT_REACHED
from lqs_scale.report.wording import estimator_name, number

_MOST_KINDS, _MOST_TERMS = 10, 40
_MAD = 1.4826
"""Makes the median absolute deviation estimate a normal's standard deviation."""


class Across(NamedTuple):
    """One term in all groups, with NaN where a group lacks it or has it aliased."""

    term: str
    values: Array
    errors: Array

    @property
    def present(self) -> Array:
        return self.values[np.isfinite(self.values)]

    def distances(self, n: Array) -> Array:
        """From the median, against the spread between groups and a group's own error, or that usual at its size."""
        apart, known = self.values - np.median(self.present), np.isfinite(self.errors)
        with np.errstate(all="ignore"):
            usual = np.median((self.errors * np.sqrt(n))[known]) / np.sqrt(n) if known.any() else 0.0
            return apart / np.hypot(_MAD * np.nanmedian(np.abs(apart)), np.where(known, self.errors, usual))


def across(groups: GroupTable) -> list[Across]:
    """The MM estimate, or a group's own fit if it has none. The terms that most groups have come first."""
    found = []
    for term in groups.terms:
        own, mm, errors = (groups.numbers(prefix + term) for prefix in ("coef_", "mm_", "se_"))
        found.append(Across(term, np.where(np.isnan(mm), own, np.where(np.isnan(errors), np.nan, mm)), errors))
    kept = sorted((one for one in found if len(one.present)), key=lambda one: -len(one.present))[:_MOST_TERMS]
    return [one for one in found if any(one is other for other in kept)]


def _counted(count: int) -> str:
    return f"{count} group" + "s" * (count != 1)


def outcomes(groups: GroupTable) -> list[str]:
    header, counts = groups.header, Counter(groups.table["status"].to_pylist())
    fitted = len(groups.table) - counts[FAILED] - counts[NOT_REACHED]
    where = f"in {_counted(len(groups.table))} of {', '.join(header.by)}"
    return [
        f"{header.formula}, by {estimator_name(header.estimator)}, {where}.",
        f"{fitted} fitted"
        + f" ({counts['optimal']} proved optimal)" * bool(counts["optimal"])
        + f", {counts[FAILED]} failed"
        + f", {counts[NOT_REACHED]} not reached ({header.stopped})" * bool(counts[NOT_REACHED])
        + ".",
    ]


def messages(groups: GroupTable) -> list[str]:
    """The errors and then the warnings, with one line for each kind."""
    lines = []
    for column, what in (("error", "no fit"), ("warnings", "a warning")):
        kinds = groups.kinds(column)
        for members, example in kinds[:_MOST_KINDS]:
            which = ", such as" if len(members) > 1 else ","
            lines.append(f"{what} in {_counted(len(members))}{which} {groups.label(members[0])}: {example}")
        lines += [f"{len(kinds) - _MOST_KINDS} more kinds are in the column {column!r}"] * (len(kinds) > _MOST_KINDS)
    return lines


def spread_rows(groups: GroupTable) -> list[list[str]]:
    name = "MM estimate" if any(np.isfinite(one.errors).any() for one in across(groups)) else "coefficient"
    rows = [[name, "groups", "least", "25%", "median", "75%", "greatest"]]
    for one in across(groups):
        rows.append(
            [one.term, str(len(one.present)), *(number(v, 4) for v in np.quantile(one.present, np.arange(5) / 4))]
        )
    return rows


def outlier_rows(groups: GroupTable, most: int) -> list[list[str]]:
    n, outliers = groups.numbers("n"), np.nan_to_num(groups.numbers("outliers"))
    return [
        ["most outliers", "n", "outliers", "share"],
        *(
            [groups.label(g), number(n[g], 10), number(outliers[g], 10), f"{outliers[g] / n[g]:.1%}"]
            for g in np.argsort(-outliers, kind="stable")[:most].tolist()
            if outliers[g]
        ),
    ]


def differing_rows(groups: GroupTable, most: int) -> list[list[str]]:
    """Each group by the term in which it lies farthest from the others."""
    terms, n = across(groups), groups.numbers("n")
    rows = [["group", "n", "term", "estimate", "s.e.", "median of all", "distance"]]
    distances = np.nan_to_num(np.abs([np.zeros(len(n)), *(one.distances(n) for one in terms)]), posinf=np.inf)
    for g in np.argsort(-distances.max(axis=0), kind="stable")[:most].tolist():
        if k := int(distances[:, g].argmax()):
            one = terms[k - 1]
            values = one.values[g], None if np.isnan(one.errors[g]) else one.errors[g], np.median(one.present)
            rows.append(
                [
                    groups.label(g),
                    number(n[g], 10),
                    one.term,
                    *(number(v, 4) for v in values),
                    number(distances[k, g], 3),
                ]
            )
    return rows
