"""One value is one level, one key and one cluster, however it is stored. This file alone decides what is one value.

A typed value, such as a number, a date or a boolean, has one name in every storage type. Text keeps its spelling, and
stands for a value only where a program would print the value so: `1.0` is 1, but `007` and `1.10` are codes.
"""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from functools import cached_property, partial
from typing import NamedTuple
from unicodedata import normalize

import numpy as np

from lqs_scale.core.problem import Array

MISSING = -1
UNSEEN = -2
"""In place of a row's level."""
MAY_BE_RESPELT = r"\.0$|\de[-+]\d|\d\.\d{13}|^-0$|\d:\d\d|^(?i:true|false)$"
"""Found in every text that `meaning` changes."""

_NUMBER = re.compile(r"[-+]?(\d{1,80}(\.\d{0,80})?|\.\d{1,80})([eE][-+]?\d{1,3})?", re.ASCII)
_PRINTED_NUMBER = re.compile(r"-?(0|[1-9]\d*)(\.0|\.\d*[1-9])?|-?[1-9](\.\d*[1-9])?e[-+]\d{1,3}", re.ASCII)
_PADDED = re.compile(r"[-+]?0\d", re.ASCII)
_MOMENT = re.compile(
    r"(?P<date>\d{4}-\d\d-\d\d)[T ](?P<clock>\d\d:\d\d(:\d\d)?)(?P<fraction>\.\d+)?"
    r" ?(?P<zone>Z|UTC|[-+]\d\d(:?\d\d)?)?",
    re.ASCII,
)
_SPAN = re.compile(r"((?P<days>-?\d+) days? \+?)?(?P<clock>\d\d:\d\d:\d\d)(?P<fraction>\.\d+)?", re.ASCII)
_BOOLEANS = {"true": "1", "false": "0"}
_MOST_DIGITS = 40
"""A number that would take more is written with an exponent."""
_DIGITS_OF_A_WIDENED_FLOAT = 15


class Labels(NamedTuple):
    """The distinct values in some rows of a column."""

    texts: list[str]
    """As Arrow prints them. Models of formats 1 and 2 hold their levels so."""
    places: Array
    """Each row's place among them, or MISSING."""
    values: list[str] | None = None
    """Their names as values, unless the column holds text."""

    @property
    def names(self) -> list[str]:
        """What they are called as levels."""
        return self.texts if self.values is None else self.values


def value_name(printed: str) -> str:
    """The name of a typed value: 1 for 1.00, and 2024-01-31 for that day's midnight. A zone is turned into UTC."""
    if _NUMBER.fullmatch(printed):
        return _number_name(Decimal(printed))
    if moment := _MOMENT.fullmatch(printed):
        return _moment_name(moment)
    if span := _SPAN.fullmatch(printed):
        days = f"{span['days']} days " if int(span["days"] or 0) else ""
        return days + span["clock"] + _trimmed(span["fraction"])
    return printed.lower() if printed.lower() in _BOOLEANS else printed


def duration_name(nanoseconds: int) -> str:
    """Whole days, and then the time on a clock."""
    seconds, rest = divmod(nanoseconds, 10**9)
    days, seconds = divmod(seconds, 86_400)
    return value_name(f"{days} days {timedelta(seconds=seconds)!s:0>8}.{rest:09d}")


def meaning(text: str) -> str:
    """What the texts that stand for one value have in common. A moment without a zone counts as one in UTC."""
    if _NUMBER.fullmatch(text) and not is_number(text):
        return text
    name = value_name(text)
    return name.removesuffix("Z").removesuffix(" 00:00:00") if _MOMENT.fullmatch(name) else name


def merged(texts: Iterable[str]) -> dict[str, str]:
    """For each text, the one that stands for all those with its meaning: the shortest."""
    firsts: dict[str, str] = {}
    return {text: firsts.setdefault(meaning(text), text) for text in sorted(texts, key=lambda one: (len(one), one))}


def is_number(text: str) -> bool:
    """Whether the text is a number as a program prints it, and so no code such as 007."""
    return _PRINTED_NUMBER.fullmatch(text) is not None


@dataclass(frozen=True)
class Known:
    """A model's levels of one column, or its keys, and the way to find a later table's values among them."""

    names: Sequence[str | None]
    are_values: bool
    """Whether they came from typed values. Any spelling of such a value finds it, `007` included."""

    def places(self, labels: Labels) -> list[int]:
        """Each distinct value's place among the names, or UNSEEN. The closest kind of match wins."""
        is_loose = self.are_values or labels.values is not None
        found = []
        for text, name in zip(labels.texts, labels.names, strict=True):
            # Under a model of typed values, Arrow's text may be another value's name: a duration's is a bare count.
            place = self._exact.get(name if self.are_values else text)
            if place is None:
                place = self._by_meaning.get(_normal_meaning(name))
            if place is None and is_loose:
                place = self._by_value.get(_loose_meaning(name, self.are_values))
            found.append(UNSEEN if place is None else place)
        return found

    @cached_property
    def _exact(self) -> dict[str | None, int]:
        return {name: place for place, name in enumerate(self.names)}

    @cached_property
    def _by_meaning(self) -> dict[str, int]:
        return {_normal_meaning(name): place for place, name in enumerate(self.names) if name is not None}

    @cached_property
    def _by_value(self) -> dict[str, int | None]:
        return _unambiguous(self.names, partial(_loose_meaning, padded_too=self.are_values))


def stored_forms(number: float, kind: str | None) -> list[float]:
    """The float64 values that a column may give for this number. `kind` is the column's special kind, if any.

    A number that was stored as float32 is another once it is widened: 0.1 becomes 0.10000000149011612. In a column of
    another type that counts too, unless it is a whole number that might be there in its own right.
    """
    with np.errstate(over="ignore"):
        single = float(np.float32(number))
        half = float(np.float16(number))
    forms = [number]
    if kind == "float32" or single % 1 or abs(single) > 2**63:
        forms.append(single)
    if kind == "float16":
        forms.append(half)
    return [form for form in dict.fromkeys(forms) if form == number or (form and np.isfinite(form))]


def mismatch(name: str, here: str, fitted: str) -> str:
    """The words for a column most of whose values the model does not know, given one value from each side."""
    words = f"here {name!r} holds values such as {here[:60]!r}, but in the fit it held those such as {fitted[:60]!r}"
    if is_number(here) != is_number(fitted):
        return f"{words}; if one side has value labels and the other their codes, give both the same"
    return f"{words}; if they should match, write both alike"


def _normal_meaning(text: str) -> str:
    return meaning(normalize("NFC", text))


def _loose_meaning(text: str, padded_too: bool) -> str:
    """Where one side is typed, every spelling of a number is that number, and a boolean is 0 or 1."""
    if _PADDED.match(text) and not padded_too:
        return text
    name = meaning(value_name(text))
    return _BOOLEANS.get(name, name)


def _unambiguous(names: Sequence[str | None], key: Callable[[str], str]) -> dict[str, int | None]:
    places: dict[str, int | None] = {}
    for place, name in enumerate(names):
        if name is not None:
            places[key(name)] = None if key(name) in places else place
    return places


def _number_name(number: Decimal) -> str:
    if not number:
        return "0"
    if abs(number.adjusted()) > _MOST_DIGITS:
        return repr(float(number)) if abs(number.adjusted()) < 300 else str(number)
    digits = f"{number:f}"
    digits = digits.rstrip("0").rstrip(".") if "." in digits else digits
    if "." in digits and len(digits.lstrip("-0.")) >= _DIGITS_OF_A_WIDENED_FLOAT:
        # A float32 that was widened to float64 gains digits: 0.1 becomes 0.10000000149011612.
        with np.errstate(over="ignore"):
            narrow = np.float32(digits)
        if float(narrow) == float(digits):
            return np.format_float_positional(narrow, trim="-")
    return digits


def _moment_name(parts: re.Match[str]) -> str:
    zone = (parts["zone"] or "").replace("UTC", "Z")
    try:
        moment = datetime.fromisoformat(f"{parts['date']} {parts['clock']}{zone}")
        moment = moment.astimezone(UTC).replace(tzinfo=None) if zone else moment
    except (ValueError, OverflowError):
        return parts[0]
    name = moment.isoformat(" ") + _trimmed(parts["fraction"])
    return f"{name}Z" if zone else name.removesuffix(" 00:00:00")


def _trimmed(fraction: str | None) -> str:
    return (fraction or "").rstrip("0").rstrip(".")
