"""From a formula's tree to its factors and terms, given the columns of a source.

The rules are R's, which extend the notation of Wilkinson and Rogers (1973).
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple
from unicodedata import normalize

from lqs_scale.core.errors import InputError, unknown
from lqs_scale.core.options import split_formula
from lqs_scale.data.chunks import is_date, is_text
from lqs_scale.data.source import Source
from lqs_scale.design.syntax import CATEGORY_FUNCTIONS, Node, formula_error, parse, parse_absorbed
from lqs_scale.model.formula import CALENDAR, FUNCTIONS, Factor, Formula, Step
from lqs_scale.model.terms import MAX_COEFFICIENTS

Terms = list[tuple[str, ...]]
"""The empty term is the intercept."""
_REFERENCE = ("ref", "reference", "base")
_WHOLE_TERMS = (*CATEGORY_FUNCTIONS, "poly", "bs", "offset")
_KNOWN = [*(name for name in FUNCTIONS if name != "negative"), "I", "C", "poly", "bs", "offset", *CALENDAR]
_MOST_DEGREE = 20
_MOST_SPLINE_COLUMNS = 200


class NamedColumns(NamedTuple):
    """What a formula says of the columns before any data is read."""

    categories: list[str]
    numbers: list[str]
    named: list[str] | None
    """All the columns that the formula uses, or None if it has a dot."""


def named_columns(text: str) -> NamedColumns:
    """The columns that a formula names. One is a category only if it appears nowhere but in C() or after the |."""
    left, right = parse(text)
    calls = [node for node in right.walk() if node.kind == "call"]
    in_c = [call.parts[0].value for call in calls if call.value in CATEGORY_FUNCTIONS and call.parts[0].kind == "name"]
    arithmetic = [left, *(call for call in calls if call.value not in CATEGORY_FUNCTIONS)]
    names = [node.value for node in (*left.walk(), *right.walk()) if node.kind == "name"]
    has_dot = any(node.kind == "dot" for node in right.walk())
    absorbed = [node.value for factor in parse_absorbed(text) for node in factor]
    return NamedColumns(
        categories=[name for name in [*in_c, *absorbed] if names.count(name) == in_c.count(name)],
        numbers=[node.value for top in arithmetic for node in top.walk() if node.kind == "name"],
        named=None if has_dot else names,
    )


def expand(text: str, source: Source, others: list[str], categorical: list[str]) -> tuple[Formula, bool]:
    """The formula, and whether it has an intercept. A dot stands for those `others` that the target does not use."""
    left, right = parse(text)
    expander = _Expander(text, source, categorical)
    response = expander.factor(left, as_number=True)
    if not response.columns:
        raise formula_error(text, left.position, "the target must use a column")
    expander.dot = [name for name in others if name not in response.columns]
    terms = expander.terms(right, [()])
    if (response.label,) in terms:
        raise formula_error(text, right.position, f"the target {response.label!r} is also a term; take it out")
    ordered = tuple(sorted(filter(None, terms), key=len))
    used = {label for term in ordered for label in term}
    factors = tuple(factor for label, factor in expander.factors.items() if label in used)
    return Formula(split_formula(text)[0], response, factors, ordered, tuple(expander.offsets)), () in terms


@dataclass
class _Expander:
    text: str
    source: Source
    categorical: list[str]
    dot: list[str] = field(default_factory=list)
    factors: dict[str, Factor] = field(default_factory=dict)
    offsets: list[Factor] = field(default_factory=list)

    def error_at(self, node: Node, cause: object) -> InputError:
        return formula_error(self.text, node.position, cause)

    def terms(self, node: Node, before: Terms, sign: str = "+") -> Terms:
        """The terms so far, with those of the node added or taken away."""
        if node.kind == "sign":
            return self.terms(node.parts[0], before, "+" if node.value == sign else "-")
        if node.kind == "number":
            if node.value not in ("0", "1"):
                raise self.error_at(
                    node, "the only numbers among terms are 0 and 1, for the intercept; arithmetic goes in I()"
                )
            adds_intercept = (node.value == "1") == (sign == "+")
            return self.distinct(node, [(), *before]) if adds_intercept else [term for term in before if term]
        if node.kind == "call" and node.value == "offset" and sign == "+":
            self.offsets.append(replace(self.factor(self.arguments(node, "x")["x"], as_number=True), label=node.typed))
            return before
        if sign == "+" and (node.kind == "group" or (node.kind == "chain" and node.operators[0].text in "+-")):
            # Brackets keep what they take away to themselves, but for the intercept.
            own = [term for term in before if not term or node.kind == "chain"]
            for part, operator in zip(node.parts, ["+", *(token.text for token in node.operators)], strict=True):
                own = self.terms(part, own, operator)
            return self.distinct(node, [*(term for term in before if term and node.kind == "group"), *own])
        found = self.products(node)
        if sign == "+":
            return self.distinct(node, before + found)
        removed = [set(term) for term in found]
        return [term for term in before if set(term) not in removed]

    def products(self, node: Node) -> Terms:
        """The terms that one summand stands for."""
        if node.kind == "dot":
            return [self.term(Node("name", name, node.position)) for name in self.dot]
        if node.kind in ("name", "call", "text"):
            return [self.term(node)]
        if node.kind != "chain" or node.operators[0].text in "+-":
            if any(part.kind == "call" and part.value == "offset" for part in node.walk()):
                raise self.error_at(node, "an offset can only be added to the other terms")
            return list(filter(None, self.terms(node, [])))
        left = self.products(node.parts[0])
        for token, part in zip(node.operators, node.parts[1:], strict=True):
            if token.text in ("^", "**"):
                base = left
                for _ in range(min(self.whole_number(part, 1, MAX_COEFFICIENTS), len(base)) - 1):
                    left = self.distinct(node, left + self.crossed(node, left, base))
            elif token.text == "/":
                outer = tuple(dict.fromkeys(label for term in left for label in term))
                left = self.distinct(node, left + self.crossed(node, [outer], self.products(part)))
            elif token.text in ("*", ":"):
                right = self.products(part)
                main_effects = left + right if token.text == "*" else []
                left = self.distinct(node, main_effects + self.crossed(node, left, right))
            else:
                raise formula_error(self.text, token.position, "a comparison goes in I()")
        return left

    def crossed(self, node: Node, left: Terms, right: Terms) -> Terms:
        """Every product of a left term and a right one."""
        return self.distinct(node, (tuple(dict.fromkeys(a + b)) for a in left for b in right))

    def distinct(self, node: Node, terms: Iterable[tuple[str, ...]]) -> Terms:
        first: dict[frozenset[str], tuple[str, ...]] = {}
        for term in terms:
            first.setdefault(frozenset(term), term)
            if len(first) > MAX_COEFFICIENTS:
                raise self.error_at(node, f"this makes over {MAX_COEFFICIENTS} terms; ask for fewer")
        return list(first.values())

    def term(self, node: Node) -> tuple[str]:
        factor = self.factor(node)
        if self.factors.setdefault(factor.label, factor) != factor:
            raise self.error_at(node, f"a column and a function are both called {factor.label!r}; rename the column")
        return (factor.label,)

    def factor(self, node: Node, as_number: bool = False) -> Factor:
        if node.kind == "name":
            name = self.column(node)
            kind = self.source.kinds[name]
            as_levels = not as_number and (
                name in self.categorical or (is_text(kind) and name not in self.source.column_errors)
            )
            return Factor.of(name, "levels" if as_levels else "number", is_date(kind) and not as_levels)
        factor = (
            self.call_factor(node) if node.kind == "call" and not as_number else Factor(node.typed, self.steps(node))
        )
        zones = (getattr(self.source.kinds[str(name)], "tz", None) for kind, name in factor.steps if kind in CALENDAR)
        return replace(factor, zone=next(filter(None, zones), None))

    def call_factor(self, node: Node) -> Factor:
        """A call that may be more than arithmetic: a category, a polynomial or a spline."""
        if node.value in CATEGORY_FUNCTIONS:
            given = self.arguments(node, "x", "ref")
            plain = (("column", self.column(given["x"])),) if given["x"].kind == "name" else None
            return Factor(
                node.typed, plain or self.steps(given["x"]), "levels", reference=self.reference(given.get("ref"))
            )
        if node.value == "poly":
            given = self.arguments(node, "x", "degree", "raw")
            size = self.whole_number(given["degree"], 1, _MOST_DEGREE) if "degree" in given else 1
            raw = "raw" in given and given["raw"].value in ("TRUE", "True", "T", "1")
            return Factor(node.typed, self.steps(given["x"]), "powers" if raw else "poly", size)
        if node.value == "bs":
            given = self.arguments(node, "x", "df", "degree")
            degree = self.whole_number(given["degree"], 1, 5) if "degree" in given else 3
            size = self.whole_number(given["df"], degree, _MOST_SPLINE_COLUMNS) if "df" in given else degree
            return Factor(node.typed, self.steps(given["x"]), "bs", size, degree)
        return Factor(node.typed, self.steps(node), "levels" if node.value in CALENDAR[1:] else "number")

    def steps(self, node: Node) -> tuple[Step, ...]:
        """An arithmetic expression as steps in postfix order."""
        if node.kind == "number" or (node.kind == "name" and node.value == "pi" and not self.source.find("pi")):
            value = math.pi if node.kind == "name" else float(node.value)
            if math.isinf(value):
                raise self.error_at(node, "this number is too large")
            return (("number", value),)
        if node.kind == "name":
            name = self.column(node)
            return (("days" if is_date(self.source.kinds[name]) else "column", name),)
        if node.kind in ("group", "sign"):
            inner = self.steps(node.parts[0])
            return (*inner, ("call", "negative")) if node.value == "-" else inner
        if node.kind == "chain" and node.operators[0].text != ":":
            steps = list(self.steps(node.parts[0]))
            for part, token in zip(node.parts[1:], node.operators, strict=True):
                steps += [*self.steps(part), ("call", token.text.replace("**", "^"))]
            return tuple(steps)
        if node.kind != "call":
            raise self.error_at(
                node, "a number or a column should come here; a column's name goes in `backticks`, not quotes"
            )
        return self.call_steps(node)

    def call_steps(self, node: Node) -> tuple[Step, ...]:
        if node.value in _WHOLE_TERMS:
            raise self.error_at(node, f"{node.value}() must be a term of its own, after the ~")
        if node.value not in _KNOWN:
            raise self.error_at(node, unknown("function", node.value, _KNOWN))
        given = self.arguments(node, "x", "base") if node.value == "log" else self.arguments(node, "x")
        if node.value in CALENDAR:
            kind = self.source.kinds[self.column(given["x"])] if given["x"].kind == "name" else None
            if kind is None or not (is_date(kind) or is_text(kind)):
                raise self.error_at(given["x"], f"{node.value}() takes a column of dates")
            return ((node.value, self.column(given["x"])),)
        steps = list(self.steps(given["x"]))
        if node.value != "I":
            steps.append(("call", node.value))
        if "base" in given:
            steps += [*self.steps(given["base"]), ("call", "log"), ("call", "/")]
        return tuple(steps)

    def column(self, node: Node) -> str:
        try:
            return self.source.column(node.value)
        except InputError as error:
            raise self.error_at(node, error) from None

    def arguments(self, call: Node, *names: str) -> dict[str, Node]:
        """A call's arguments by these names, whether they were given by name or by position."""
        given: dict[str, Node] = {}
        for k, part in enumerate(call.parts):
            if part.kind != "keyword":
                name = names[min(k, len(names) - 1)]
            elif part.value in _REFERENCE and "ref" in names:
                name = "ref"
            else:
                name = part.value
            if name not in names or name in given or (k == 0 and name != "x"):
                raise self.error_at(part, f"this argument does not fit {call.value}({', '.join(names)})")
            given[name] = part.parts[0] if part.kind == "keyword" else part
        return given

    def whole_number(self, node: Node, least: int, most: int) -> int:
        if node.kind != "number" or not least <= float(node.value) <= most or float(node.value) % 1:
            raise self.error_at(node, f"a whole number from {least} to {most} should come here")
        return int(float(node.value))

    def reference(self, node: Node | None) -> str | None:
        """The reference level that an argument names. It may stand inside Treatment(), as in patsy and formulaic."""
        if node is not None and node.kind == "call" and node.value in ("Treatment", "contr.treatment"):
            node = node.parts[0].parts[0] if node.parts[0].kind == "keyword" else node.parts[0]
        if node is not None and node.kind not in ("text", "name", "number", "sign"):
            raise self.error_at(node, 'a level should come here, such as ref="North"')
        return None if node is None else normalize("NFC", node.typed if node.kind == "sign" else node.value)
