"""A formula's text as a tree. The text is parsed, and never evaluated."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from lqs_scale.core.errors import InputError
from lqs_scale.core.options import split_formula

MAX_LENGTH = 10_000
"""Characters: far beyond what anyone types."""
MAX_DEPTH = 40
"""Levels of nesting: well within Python's stack."""
_CONTEXT_LENGTH = 30
"""Characters that a message shows on either side of a mistake."""
NAME = r"(?:[^\W\d]|\.(?!\d))[\w.]*"
_TOKEN = re.compile(
    r"(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)|(?P<quoted>`(?:[^`]|``)+`)|(?P<text>\"[^\"]*\"|'[^']*')"
    rf"|(?P<name>{NAME})|(?P<mark>\*\*|[<>=!]=|\S)"
)
_PRECEDENCE = {"<": 1, "<=": 1, ">": 1, ">=": 1, "==": 1, "!=": 1, "+": 2, "-": 2, "*": 3, "/": 3, ":": 4, "^": 6}
"""How tightly each operator binds, as in R. A sign binds at 5."""
CATEGORY_FUNCTIONS = ("C", "factor", "as.factor")
_ONLY_IN_FIXEST = {
    "~": "instrumental variables are not supported; use fixest or pyfixest for those, or fit the reduced form, with "
    "the instrument as a feature",
    "[": "varying slopes such as firm[x] are not supported; for up to 500 levels write y ~ x:C(firm) | firm, or else "
    "fit one model for each level, as groups",
}


class Token(NamedTuple):
    """A word or a sign, and the character at which it begins."""

    kind: str
    text: str
    position: int


@dataclass(frozen=True)
class Node:
    """A part of a formula."""

    kind: str
    """number, name, text, dot, call, keyword, sign, group, or chain: operands with an operator between each two."""
    value: str
    position: int
    parts: tuple["Node", ...] = ()
    operators: tuple[Token, ...] = ()
    typed: str = ""
    """Its text without the spaces."""

    def walk(self) -> Iterator["Node"]:
        """This node and all below it."""
        yield self
        for part in self.parts:
            yield from part.walk()


def formula_error(text: str, position: int, cause: object) -> InputError:
    """An error that points at this position in the formula."""
    before = text[:position]
    after = text[position:]
    if len(before) > _CONTEXT_LENGTH:
        before = f"...{before[-_CONTEXT_LENGTH:]}"
    if len(after) > _CONTEXT_LENGTH:
        after = f"{after[:_CONTEXT_LENGTH]}..."
    return InputError(f"at character {position + 1} of the formula, {before + '»' + after!r}: {cause}")


def quoted(column: str) -> str:
    """A column's name as a formula needs it."""
    return column if re.fullmatch(NAME, column) and column != "." else "`" + column.replace("`", "``") + "`"


def parse(text: object) -> tuple[Node, Node]:
    """The trees of a formula's left and right sides, without any absorbed factors."""
    if not isinstance(text, str) or len(text) > MAX_LENGTH:
        raise InputError(f"a formula must be text of at most {MAX_LENGTH} characters; `.` stands for all other columns")
    parser = _Parser(text, 0, len(split_formula(text)[0]))
    if parser.next.text == "~":
        raise formula_error(text, 0, "the target is missing; write it before the ~")
    left = parser.expression(1, 0)
    parser.expect("~", "as in y ~ x")
    right = parser.expression(1, 0)
    parser.expect("", "")
    return left, right


def parse_absorbed(text: str) -> list[list[Node]]:
    """The names in each factor after the |, as in `firm + state:year`. fixest's `state^year` is the same."""
    start = split_formula(text)[1]
    if start is None:
        return []
    parser = _Parser(text, start, len(text))
    _refuse_what_only_fixest_has(text, parser.tokens)
    whole = parser.expression(1, 0)
    if parser.next.text == "|":
        raise formula_error(
            text, parser.next.position, "a formula has one |, before its absorbed factors; add them with +"
        )
    parser.expect("", "")
    factors = [list(map(_bare, _operands(factor, (":", "^")))) for factor in _operands(whole, ("+",))]
    for node in (node for names in factors for node in names):
        if node.kind != "name":
            raise formula_error(text, node.position, "an absorbed factor is a column, or columns with : between them")
    return factors


def _refuse_what_only_fixest_has(text: str, tokens: list[Token]) -> None:
    for token in tokens:
        if token.kind == "mark" and token.text in _ONLY_IN_FIXEST:
            raise formula_error(text, token.position, _ONLY_IN_FIXEST[token.text])


def _bare(node: Node) -> Node:
    """An absorbed factor is a category anyway, so `factor(year)` is `year`."""
    return node.parts[0] if node.kind == "call" and node.value in CATEGORY_FUNCTIONS and len(node.parts) == 1 else node


def _operands(node: Node, operators: tuple[str, ...]) -> list[Node]:
    if node.kind == "chain" and all(token.text in operators for token in node.operators):
        return [operand for part in node.parts for operand in _operands(part, operators)]
    return [node]


class _Parser:
    """A precedence-climbing parser of text[start:end]."""

    def __init__(self, text: str, start: int, end: int) -> None:
        found = [Token(str(match.lastgroup), match[0], match.start()) for match in _TOKEN.finditer(text, start, end)]
        self.text = text
        self.tokens = [*found, Token("end", "", end)]
        self.at = 0

    @property
    def next(self) -> Token:
        return self.tokens[self.at]

    def take(self) -> Token:
        self.at += 1
        return self.tokens[self.at - 1]

    def expect(self, mark: str, hint: str) -> None:
        if self.next.text != mark:
            wanted = f"{mark!r} is missing here, {hint}" if mark else "an operator such as + is missing here"
            if self.next.kind != "end":
                wanted += "; put a name that has spaces or signs in `backticks`"
            raise formula_error(self.text, self.next.position, wanted)
        self.take()

    def node(self, start: int, kind: str, value: str = "", *parts: Node, operators: tuple[Token, ...] = ()) -> Node:
        typed = "".join(token.text for token in self.tokens[start : self.at])
        return Node(kind, value, self.tokens[start].position, parts, operators, typed)

    def precedence(self) -> int:
        return _PRECEDENCE.get(self.next.text.replace("**", "^"), 0) if self.next.kind == "mark" else 0

    def expression(self, least: int, depth: int) -> Node:
        """Parse operators of precedence `least` or more. Equal ones make one chain, so a long sum is no deep tree."""
        if depth > MAX_DEPTH:
            raise formula_error(self.text, self.next.position, f"it is nested over {MAX_DEPTH} deep; simplify it")
        start = self.at
        left = self.operand(depth)
        while self.precedence() >= least:
            level = self.precedence()
            parts = [left]
            operators = []
            while self.precedence() == level:
                operators.append(self.take())
                # A power groups to the right.
                parts.append(self.expression(min(level + 1, _PRECEDENCE["^"]), depth + 1))
            left = self.node(start, "chain", "", *parts, operators=tuple(operators))
        return left

    def operand(self, depth: int) -> Node:
        start = self.at
        token = self.take()
        if token.text in ("+", "-"):
            return self.node(start, "sign", token.text, self.expression(5, depth + 1))
        if token.text == "(":
            inside = self.expression(1, depth + 1)
            self.expect(")", "to close the bracket")
            return self.node(start, "group", "", inside)
        if token.kind == "name" and self.next.text == "(":
            return self.node(start, "call", token.text, *self.arguments(depth + 1))
        if token.kind in ("quoted", "text"):
            inside_quotes = token.text[1:-1].replace("``", "`") if token.kind == "quoted" else token.text[1:-1]
            return self.node(start, "name" if token.kind == "quoted" else "text", inside_quotes)
        if token.kind in ("name", "number"):
            return self.node(start, "dot" if token.text == "." else token.kind, token.text)
        cause = (
            "this quote is never closed"
            if token.text and token.text in "`'\""
            else "a column, a number or a bracket should come here"
        )
        raise formula_error(self.text, token.position, cause)

    def arguments(self, depth: int) -> list[Node]:
        found: list[Node] = []
        while not found or self.next.text == ",":
            self.take()
            start = self.at
            if self.next.kind == "name" and self.tokens[start + 1].text == "=":
                name = self.take()
                self.take()
                found.append(self.node(start, "keyword", name.text, self.expression(1, depth)))
            else:
                found.append(self.expression(1, depth))
        self.expect(")", "to close the function")
        return found
