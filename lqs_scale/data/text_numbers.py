"""The inside of a CSV file: which columns hold numbers, and under which convention they are written."""

from collections.abc import Callable
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from lqs_scale.core.errors import option

_MISSING = ["", "na", "n/a", "#n/a", "<na>", "nan", "null", "\\n"]
_MISSING_NUMBER = [*_MISSING, "-nan", "n.a.", "none", "nil", "missing", ".", "-", "--", "–", "—", "?"]


def _number_pattern(point: str, group: str) -> str:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{group}]\d{{2,3}})*[{group}]\d{{3}})"
    return rf"^[-+]?(({whole}([{point}]\d*)?|[{point}]\d+)(e[-+]?\d+)?|inf|infinity)$"


_PATTERNS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_SPACED = r"^[-+]?\d{1,3}([ '’\x{a0}\x{202f}\x{2009}]\d{3})+([.,]\d*)?$"
_DECORATED = r"^[-+(]?\s*[$€£¥]?\s*[-+]?[\d.,' \x{a0}]*\d[\s\x{a0}]*[$€£¥%)-]?$"


def _count(mask: pa.Array) -> int:
    return pc.sum(mask).as_py() or 0


def _without(values: pa.Array, folded: pa.Array, missing: list[str]) -> pa.Array:
    return pc.if_else(pc.is_in(folded, pa.array(missing)), None, values)


@dataclass(frozen=True)
class TextColumn:
    name: str
    text: pa.Array
    """Trimmed, with null for the usual spellings of a missing value."""
    cells: pa.Array
    """The same in lower case, with spaces between thousands removed."""
    valid: dict[str, pa.Array]
    """For each decimal mark, which cells are numbers under it."""

    @staticmethod
    def of(name: str, trimmed: pa.Array) -> "TextColumn":
        folded = pc.utf8_lower(trimmed)
        cells = pc.replace_substring(_without(folded, folded, _MISSING_NUMBER), "−", "-")
        spaced = pc.match_substring_regex(cells, _SPACED)
        if _count(spaced):
            cells = pc.if_else(spaced, pc.replace_substring_regex(cells, r"[^-+\d.,]", ""), cells)
        valid = {mark: pc.match_substring_regex(cells, pattern) for mark, pattern in _PATTERNS.items()}
        return TextColumn(name, _without(trimmed, folded, _MISSING), cells, valid)

    @property
    def present(self) -> int:
        return len(self.cells) - self.cells.null_count

    @property
    def looks_numeric(self) -> bool:
        numbers = pc.or_(self.valid["."], self.valid[","])
        if 2 * _count(numbers) >= self.present:
            return True
        # Amounts such as $5 or 5% are numbers to their owner, and must not pass for text. Dates may.
        marked = pc.and_(
            pc.match_substring_regex(self.cells, _DECORATED), pc.match_substring_regex(self.cells, "[$€£¥%]")
        )
        return 2 * _count(marked) >= self.present

    def evidence(self) -> str | None:
        """The decimal mark under which more of the cells are numbers, if they differ."""
        point, comma = _count(self.valid["."]), _count(self.valid[","])
        return None if point == comma else "." if point > comma else ","

    def first(self, mask: pa.Array, where: Callable[[int], str]) -> str | None:
        row = pc.index(mask, True).as_py()
        return None if row < 0 else f"column {self.name!r} holds {self.text[row].as_py()[:40]!r} in {where(row)}"

    def ambiguity(self, marks: str, where: Callable[[int], str]) -> str | None:
        found = self.first(pc.match_substring_regex(self.cells, f"[{marks}]"), where)
        return found and (
            f"{found}, where the mark may set off decimals or thousands; "
            f"give {option('decimal', '.')} or {option('decimal', ',')}"
        )

    def stray(self, mark: str, where: Callable[[int], str]) -> str | None:
        found = self.first(pc.invert(self.valid[mark]), where)
        return found and (
            f"{found}, which is not a plain number with the decimal mark {mark!r}; correct or empty that cell, "
            f"leave the column out of {option('features')}, or name it in {option('categorical')}"
        )

    def numbers(self, mark: str) -> pa.Array:
        if self.present == 0:
            return pa.nulls(len(self.cells))
        plain = pc.replace_substring(self.cells, "," if mark == "." else ".", "")
        plain = pc.utf8_ltrim(pc.replace_substring(plain, ",", "."), "+")
        whole = _count(pc.match_substring_regex(plain, r"^-?\d{1,18}$")) == self.present
        return plain.cast(pa.int64() if whole else pa.float64())

    @property
    def is_code(self) -> bool:
        """Digits that a number would not preserve, such as 007 or a 20-digit key."""
        digits = _count(pc.match_substring_regex(self.text, r"^\d+$")) == len(self.text) - self.text.null_count
        return digits and _count(pc.match_substring_regex(self.text, r"^(0\d+|\d{19,})$")) > 0

    def booleans(self) -> pa.Array | None:
        if self.present and _count(pc.is_in(self.cells, pa.array(["true", "false"]))) == self.present:
            return pc.equal(self.cells, "true")
        return None
