"""The table of groups, read by row number. Scoring and the report work on this."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from lqs_scale.core.errors import InputError
from lqs_scale.core.problem import Array
from lqs_scale.data.chunks import is_numeric, joinable_type, numbers
from lqs_scale.data.grouping import groups_file
from lqs_scale.data.tables import python_values
from lqs_scale.model import file as model_file
from lqs_scale.model.groups import PREFIXES, Header, line_of_quantile
from lqs_scale.model.quantiles import Record, first_fit
from lqs_scale.model.record import FitRecord

_PARTICULARS = re.compile(r"""(?<!\w)('[^']*'|"[^"]*")|\d[\d.e+]*""")
_OPENING_WORDS = 4
"""Once names and numbers are taken out, so many words tell one kind of message from another."""


class Kind(NamedTuple):
    """Messages that differ only in their particulars."""

    groups: list[int]
    example: str
    """The message of the first of those groups."""


@dataclass(frozen=True)
class GroupTable:
    """An Arrow table with a row for each group."""

    table: Any

    @cached_property
    def header(self) -> Header:
        """What the groups have in common."""
        return groups_file.header_of(self.table)

    @property
    def terms(self) -> list[str]:
        """The terms whose coefficients have columns in the table."""
        own = self.table.column_names[len(self.header.by) :]
        return [name.removeprefix(PREFIXES[0]) for name in own if name.startswith(PREFIXES[0])]

    @property
    def numeric_keys(self) -> list[str]:
        """The keys that are numbers, by their names in the data."""
        names = zip(self.header.by, self.header.key_columns, strict=True)
        return [name for name, column in names if is_numeric(joinable_type(self.table[column].type))]

    def numbers(self, column: str) -> Array:
        """A column, with NaN for null."""
        return numbers(self.table[column].combine_chunks())

    def first_model(self) -> FitRecord:
        """The model of the first group that has a fit. All the groups' models read the same columns."""
        return first_fit(self.first_record())

    def first_record(self) -> Record:
        """All that the row of that group holds of its fit."""
        for group in range(len(self.table)):
            if record := self.record(group):
                return record
        raise InputError("no group has a fit; see the column 'error' of the groups file, and fit again")

    def label(self, group: int) -> str:
        """A group's keys, for people to read."""
        keys = (_shown(python_values(self.table.slice(group, 1), name)[0]) for name in self.header.key_columns)
        return ", ".join(f"{name}={key}" for name, key in zip(self.header.by, keys, strict=True))

    def model(self, group: int) -> FitRecord | None:
        """A group's fit, or None if it has none. Of several quantiles it is the lowest."""
        record = self.record(group)
        return None if record is None else first_fit(record)

    def of_quantile(self, place: int) -> "GroupTable":
        """The table in which each group has only the quantile at this place."""
        return GroupTable(groups_file.with_one_line_of_each_model(self.table, line_of_quantile(place)))

    def record(self, group: int) -> Record | None:
        """All that a group's row holds of its fit, or None if it has none."""
        text = self.table["model_json"][group].as_py()
        return text and model_file.parse(text.encode(), f"row {group + 1} of the groups file")

    def kinds(self, column: str) -> list[Kind]:
        """The kinds of message in the column of errors or of warnings, the commonest first."""
        kinds: dict[tuple[str, ...], Kind] = {}
        for group, text in enumerate(self.table[column].to_pylist()):
            for message in text.split("\n") if text else ():
                opening = tuple(_PARTICULARS.sub("", message).split()[:_OPENING_WORDS])
                groups = kinds.setdefault(opening, Kind([], message)).groups
                if not groups or groups[-1] != group:
                    groups.append(group)
        return sorted(kinds.values(), key=lambda kind: -len(kind.groups))


def _shown(key: Any) -> str:
    if key is None:
        return "null"
    return repr(key) if isinstance(key, str) else str(key)
