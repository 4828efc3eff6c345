"""Which columns of text hold numbers, and under which convention.

Each run of rows gives a `Profile`, and profiles add up. So a column's type rests on all its rows, in any order.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from lqs_scale.core.errors import listing, option
from lqs_scale.core.options import TextFormat
from lqs_scale.core.problem import Array
from lqs_scale.data.cells import (
    MISSING,
    MISSING_NUMBER,
    OFFICIAL_MARKS,
    as_numbers,
    cleaned,
    count,
    matches,
    number_pattern,
    trimmed,
    unmarked,
    without,
)
from lqs_scale.data.source import ColumnHints
from lqs_scale.data.text.dates import parse_timestamps

_PLAIN = r"^(-?(0|[1-9]\d{0,17})(\.\d+)?(e[-+]?\d+)?|NA|)$"
"""What programs write. Such cells need neither tidying nor a close look."""
_ROWS_THAT_SETTLE = 200
"""How many cells of a plain column are looked at closely."""
_MOST_UNITS = 3
_SHORTEST = r"^(-?(0|[1-9]\d{0,14})([.,]\d*[1-9]|[.,]0)?|-?\d([.,]\d*[1-9])?e[-+]\d+|-?inf)$"
"""Numbers that are written as they would be printed, so that nothing is lost in reading them."""
_TOO_PRECISE = r"^[^e]*[1-9][.,]?(\d[.,]?){17}"


class Cell(NamedTuple):
    """One cell, as a message names it."""

    text: str
    row: int
    location: str = ""

    def __str__(self) -> str:
        return f"{self.text[:40]!r} in {self.location}"


@dataclass(frozen=True)
class Profile:
    """How many of a column's cells are of each kind."""

    counts: Counter[str] = field(default_factory=Counter)
    firsts: dict[str, Cell] = field(default_factory=dict)
    """The first cell of each kind that a message may have to name."""

    @staticmethod
    def of(raw: pa.Array, name: str, request: ColumnHints, date_format: str | None) -> "Profile":
        """The profile of these cells of the column `name`."""
        if declared := _found_among(raw, request.marks_of(name)):
            rest = Profile.of(_blanked(raw, list(declared.values())), name, request, date_format)
            return Profile(Counter(untidy=1), {kind: Cell(text, 0) for kind, text in declared.items()}) + rest
        passthrough = request.is_passthrough(name)
        plain = pc.all(matches(raw, _PLAIN), min_count=0).as_py()
        if request.may_be_date(name) and (date_format or not plain):
            return Profile(Counter(untidy=1)) + _profile_numbers(raw, passthrough) + _profile_dates(raw, date_format)
        if not plain:
            return Profile(Counter(untidy=1)) + _profile_numbers(raw, passthrough)
        if not passthrough and len(raw) > _ROWS_THAT_SETTLE:
            # A few plain cells settle everything, once one shows the decimal point, or if no cell has one.
            first_rows = _profile_numbers(raw[:_ROWS_THAT_SETTLE], passthrough)
            if "stray ," in first_rows.firsts or (first_rows.counts["present"] and not count(matches(raw, "[.e]"))):
                share = count(matches(raw, r"\d")) / first_rows.counts["present"]
                return replace(first_rows, counts=Counter({k: round(v * share) for k, v in first_rows.counts.items()}))
        return _profile_numbers(raw, passthrough)

    def __add__(self, later: "Profile") -> "Profile":
        return Profile(self.counts + later.counts, self.firsts | later.firsts | self.firsts)

    def with_locations(self, lines: Array, rows_before: int, where: str) -> "Profile":
        """This profile, with each named cell's row and line in the whole file. `where` formats a line's number."""
        before, _, after = where.partition("{}")
        cells = {
            kind: cell._replace(location=f"row {rows_before + cell.row + 1} ({before}{lines[cell.row]}{after})")
            for kind, cell in self.firsts.items()
        }
        return replace(self, firsts=cells)

    @property
    def units(self) -> list[str]:
        """The units that the numbers are written with, such as $ or kg. "" stands for numbers without one."""
        return [kind.removeprefix("unit ") for kind in self.firsts if kind.startswith("unit ")]

    @property
    def missing_marks(self) -> tuple[str, ...]:
        """The declared texts and the statistical offices' marks that stand for missing values here."""
        return tuple(kind.removeprefix("missing ") for kind in self.firsts if kind.startswith("missing "))

    @property
    def mark(self) -> str | None:
        """The decimal mark under which more of the cells are numbers, if they differ."""
        point = self.counts["valid ."]
        comma = self.counts["valid ,"]
        if point == comma:
            return None
        return "." if point > comma else ","

    def looks_numeric(self, expected: bool) -> bool:
        """Whether at least half the cells are numbers. `expected` says that the caller needs numbers."""
        counts = self.counts
        # "36 months" is as likely a level as an amount; "3.5 kg" throughout is not.
        if 2 * counts["worded"] > counts["present"] and not (expected or (counts["marked"] and len(self.units) == 1)):
            return False
        return 2 * counts["number"] >= counts["present"]


def _found_among(raw: pa.Array, marks: list[str]) -> dict[str, str]:
    """Those of the marks that some cell holds, each under its kind in a profile."""
    if not marks:
        return {}
    found = pc.is_in(pa.array(marks), pc.unique(unmarked(trimmed(raw)))).to_pylist()
    return {f"missing {mark}": mark for mark, is_there in zip(marks, found, strict=True) if is_there}


def _blanked(raw: pa.Array, marks: Sequence[str]) -> pa.Array:
    return pc.if_else(pc.is_in(unmarked(trimmed(raw)), pa.array(marks, pa.string())), "", raw) if marks else raw


def _profile_numbers(raw: pa.Array, passthrough: bool) -> Profile:
    """Count the cells that are numbers under each convention.

    For a `passthrough` column, which is only written out again, also count those that a number would preserve.
    """
    text = without(trimmed(raw), MISSING)
    (cells, units, bracketed, full_width) = cleaned(raw)
    valid = {mark: matches(cells, number_pattern(mark)) for mark in ".,"}
    number = pc.or_(*valid.values())
    masks = {
        "filled": pc.not_equal(trimmed(raw), ""),
        "text": text.is_valid(),
        "present": cells.is_valid(),
        "number": number,
        "whole": matches(cells, r"^[-+]?\d{1,18}$"),
        "digits": matches(text, r"^\d+$"),
        "code": matches(text, r"^(0\d+|\d{19,})$"),
        "boolean": pc.is_in(cells, pa.array(["true", "false"])),
        "marked": matches(cells, "[.,]"),
    } | {f"valid {mark}": mask for mark, mask in valid.items()}
    named = {f"stray {mark}": pc.invert(mask) for mark, mask in valid.items()}
    named |= {"mark ,": pc.match_substring(cells, ","), "mark .,": masks["marked"]}
    named["unit "] = number if units is None else pc.and_(number, units.is_null())
    if units is not None:
        masks["worded"] = matches(units, r"^[^\p{Sc}%]+$")
        named |= {
            f"unit {unit}": pc.equal(units, unit) for unit in units.drop_null().unique()[:_MOST_UNITS].to_pylist()
        }
    if cells.null_count:
        named |= {kind: pc.equal(text, mark) for kind, mark in _found_among(raw, OFFICIAL_MARKS).items()}
    if passthrough:
        masks["integer"] = matches(text, r"^(0|-?[1-9]\d{0,17})$")
        masks["point zero"] = matches(text, "[.,]0$")
        masks["shortest"] = pc.and_not(matches(text, _SHORTEST), matches(text, _TOO_PRECISE))
    counts = Counter(
        {kind: count(mask) for kind, mask in masks.items()} | {"bracketed": bracketed, "full_width": full_width}
    )
    rows = {kind: pc.index(mask, True).as_py() for kind, mask in named.items()}
    return Profile(counts, {kind: Cell(raw[row].as_py().strip(), row) for kind, row in rows.items() if row >= 0})


def _profile_dates(raw: pa.Array, date_format: str | None) -> Profile:
    cells = without(unmarked(trimmed(raw)), MISSING_NUMBER)
    counts = Counter[str]()
    firsts = dict[str, Cell]()
    read = {how: parse_timestamps(cells, how) for how in dict.fromkeys(filter(None, [date_format, "dmy", "mdy"]))}
    masks = {f"no date {how}": pc.and_(cells.is_valid(), found.is_null()) for how, (found, _) in read.items()}
    masks["two dates"] = pc.not_equal(read["dmy"][0], read["mdy"][0])
    for how, (found, zoned) in read.items():
        counts.update({f"date {how}": len(found) - found.null_count, "zoned": zoned})
    for kind, mask in masks.items():
        row = pc.index(mask, True).as_py()
        if row >= 0:
            firsts[kind] = Cell(cells[row].as_py(), row)
    return Profile(counts, firsts)


class Converter(NamedTuple):
    """How a column's cells become values."""

    kind: pa.DataType
    mark: str = "."
    plain: bool = False
    verbatim: bool = False
    """Whether text keeps its spaces, and words such as NA unless the file's quotes show them to be missing values."""
    error: str | None = None
    """Why the column cannot be read as numbers or dates. It is then read as text."""
    note: str | None = None
    """How the column was read, if that may surprise."""
    is_code: bool = False
    date_format: str = ""
    missing_marks: tuple[str, ...] = ()

    def values(self, raw: pa.Array, quotes_text: bool = False) -> pa.Array:
        """The cells as values of `kind`."""
        if pa.types.is_string(self.kind):
            missing = [""] if self.verbatim and not quotes_text else MISSING
            return unmarked(without(raw if self.verbatim else trimmed(raw), missing, trimmed(raw)))
        raw = _blanked(raw, self.missing_marks)
        if self.date_format:
            return parse_timestamps(unmarked(trimmed(raw)), self.date_format)[0].cast(self.kind)
        if pa.types.is_null(self.kind):
            return pa.nulls(len(raw))
        if pa.types.is_boolean(self.kind):
            return pc.equal(cleaned(raw).cells, "true")
        if self.plain:
            return pc.if_else(pc.is_in(raw, pa.array(["", "NA"])), None, raw).cast(self.kind)
        return as_numbers(raw, self.mark, self.kind)


def infer_converters(
    profiles: dict[str, Profile], request: ColumnHints, options: TextFormat, semicolons: bool
) -> dict[str, Converter]:
    """A converter for each column. One whose decimal mark is unclear takes the mark that the others agree on."""
    numeric = {
        name: profile
        for name, profile in profiles.items()
        if profile.looks_numeric(request.is_number(name)) and not request.is_category(name)
    }
    marks = {profile.mark for profile in numeric.values()} - {None}
    file_mark = marks.pop() if len(marks) == 1 else None
    found = {}
    for name, profile in profiles.items():
        counts = profile.counts
        passthrough = request.is_passthrough(name)
        found[name] = Converter(pa.string(), verbatim=passthrough)
        if dated := _date_converter(name, profile, options.date_format):
            found[name] = dated._replace(missing_marks=profile.missing_marks)
        elif name in numeric:
            converter = _number_converter(name, profile, options.decimal or profile.mark or file_mark, semicolons)
            found[name] = found[name] if passthrough and not _preserves(converter, counts) else converter
        elif not request.is_category(name) and 0 < counts["boolean"] == counts["text" if passthrough else "present"]:
            found[name] = Converter(pa.bool_())
    return found


def _date_converter(name: str, profile: Profile, given: str | None) -> Converter | None:
    """The converter of a column of dates. None unless at least half the cells are dates."""
    counts = profile.counts
    firsts = profile.firsts
    how = max("dmy", "mdy", key=lambda order: counts[f"date {order}"])
    if given and 2 * counts[f"date {given}"] >= counts["present"]:
        how = given
    if 2 * counts[f"date {how}"] < max(counts["present"], 1):
        return None
    if stray := firsts.get(f"no date {how}"):
        remedy = f"correct or empty that cell, or give {option('date_format')}"
        return Converter(
            pa.string(), error=f"column {name!r} holds {stray}, which is no date like the others; {remedy}"
        )
    unclear = firsts.get("two dates") if how != given else None
    if unclear and counts["date dmy"] == counts["date mdy"]:
        choices = f"{option('date_format', '%d/%m/%Y')} or {option('date_format', '%m/%d/%Y')}"
        return Converter(
            pa.string(),
            error=f"column {name!r} holds {unclear}, where the day or the month may come first; give {choices}",
        )
    note = unclear and f"the dates of column {name!r} are read with the {'day' if how == 'dmy' else 'month'} first"
    return Converter(pa.timestamp("us", "UTC" if counts["zoned"] else None), date_format=how, note=note)


def _preserves(converter: Converter, counts: Counter[str]) -> bool:
    """Whether the numbers tell every cell apart that the text does, and print as it was written."""
    if converter.error or converter.is_code or (counts["filled"] and not counts["text"]):
        return False
    if counts["integer"] == counts["text"]:
        return True
    return counts["shortest"] == counts["text"] and not (counts["integer"] and counts["point zero"])


def _number_converter(name: str, profile: Profile, mark: str | None, semicolons: bool) -> Converter:
    counts = profile.counts
    firsts = profile.firsts
    units = profile.units
    remedy = f"leave the column out of {option('features')}, or name it in {option('categorical')}"
    # Without evidence, 1.234 is a decimal except where semicolons hint at a decimal comma.
    unclear = firsts.get("mark .," if semicolons else "mark ,")
    error = None
    if stray := firsts.get(f"stray {mark or '.'}"):
        cause = f"which is not a plain number with the decimal mark {mark or '.'!r}"
        declare = f"give {option('missing', {name: [stray.text[:40]]})} if it stands for a missing value"
        error = f"{stray}, {cause}; correct or empty that cell, {declare}, {remedy}"
    elif len(units) > 1:
        error = f"{firsts[f'unit {units[0]}']} but {firsts[f'unit {units[1]}']}; write them all in one unit, {remedy}"
    elif not mark and unclear:
        choices = f"{option('decimal', '.')} or {option('decimal', ',')}"
        error = f"{unclear}, where the mark may set off decimals or thousands; give {choices}"
    if error:
        return Converter(pa.string(), error=f"column {name!r} holds {error}")
    if counts["code"] and counts["digits"] == counts["text"]:
        return Converter(pa.string(), is_code=True, missing_marks=profile.missing_marks)
    mark = mark or "."
    kind = pa.int64() if counts["whole"] == counts["present"] else pa.float64()
    if not counts["present"]:
        kind = pa.null()
    is_plain = mark == "." and not counts["untidy"]
    return Converter(kind, mark, is_plain, note=_note_on_numbers(name, profile), missing_marks=profile.missing_marks)


def _note_on_numbers(name: str, profile: Profile) -> str | None:
    how = []
    for unit in filter(None, profile.units):
        how.append("without their '%', so 5% is 5" if unit == "%" else f"without their {unit!r}")
    if profile.counts["bracketed"]:
        how.append("with brackets or a final minus for a negative")
    if profile.counts["full_width"]:
        how.append("with full-width digits")
    if profile.missing_marks:
        how.append(f"with {listing(profile.missing_marks)} for a missing value")
    return f"the cells of column {name!r} are read as numbers {' and '.join(how)}" if how else None
