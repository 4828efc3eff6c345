"""The table of groups, read by row number. Scoring and the report work on this."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from lqs_scale.core.errors import InputError
from lqs_scale.core.problem import Array
from lqs_scale.data import groups_file
from lqs_scale.data.cells import numbers
from lqs_scale.model import file as model_file
from lqs_scale.model.groups import PREFIXES, Header
from lqs_scale.model.result import FitResult

_PARTICULARS = re.compile(r"""(?<!\w)('[^']*'|"[^"]*")|\d[\d.e+]*""")
_OPENING_WORDS = 4
"""Once names and numbers are taken out, so many words tell one kind of message from another."""


class Kind(NamedTuple):
    """Messages that differ only in their particulars."""

    groups: list[int]
    example: str
    """That of the first group."""


@dataclass(frozen=True)
class GroupTable:
    table: Any

    @cached_property
    def header(self) -> Header:
        return groups_file.header_of(self.table)

    @property
    def terms(self) -> list[str]:
        own = self.table.column_names[len(self.header.by) :]
        return [name.removeprefix(PREFIXES[0]) for name in own if name.startswith(PREFIXES[0])]

    def numbers(self, column: str) -> Array:
        return numbers(self.table[column].combine_chunks())

    def first_model(self) -> FitResult:
        """All have the same columns."""
        for group in range(len(self.table)):
            if model := self.model(group):
                return model
        raise InputError("no group has a fit; see the column 'error' of the groups file, and fit again")

    def label(self, group: int) -> str:
        values = (self.table[name][group].as_py() for name in self.header.key_columns)
        shown = ("null" if value is None else repr(value) if isinstance(value, str) else value for value in values)
        return ", ".join(f"{name}={value}" for name, value in zip(self.header.by, shown, strict=True))

    def model(self, group: int) -> FitResult | None:
        text = self.table["model_json"][group].as_py()
        return text and model_file.parse(text.encode(), f"row {group + 1} of the groups file")

    def kinds(self, column: str) -> list[Kind]:
        """Of the errors or of the warnings, the commonest first."""
        kinds: dict[tuple[str, ...], Kind] = {}
        for group, text in enumerate(self.table[column].to_pylist()):
            for message in text.split("\n") if text else ():
                opening = tuple(_PARTICULARS.sub("", message).split()[:_OPENING_WORDS])
                groups = kinds.setdefault(opening, Kind([], message)).groups
                groups += [group] * (groups[-1:] != [group])
        return sorted(kinds.values(), key=lambda kind: -len(kind.groups))
