"""Linear relations between coefficients, from text such as "x1 + 2*x2 <= 1". The text is parsed, never evaluated."""

import re
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from lqs_scale.core.errors import InputError, option, unknown
from lqs_scale.core.options import ConstraintOptions
from lqs_scale.core.problem import Array, Constraints
from lqs_scale.model.terms import Design

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
# A term is a signed number, a signed name, or their product. Tokens are spelt by kind: s, n, * and v.
_TERM = r"(?:n\*?v|v\*n|v|n)"
_SUM = re.compile(rf"s*{_TERM}(?:s+{_TERM})*")


def coefficient_constraints(options: ConstraintOptions, design: Design) -> Constraints:
    """The constraints on β in the user's units. The balls leave the intercept free."""
    if not options:
        return Constraints.none(design.p)
    names = coefficient_places(design)
    rows = []
    for text in options.constraints:
        for row in _inequalities(text, names, design.whole.p):
            if aliased := [name for name in design.aliased if row[names[name]]]:
                remedy = f"drop the constraint, or put that term before those it depends on in {option('features')}"
                raise InputError(f"the constraint {text!r} names {aliased[0]!r}, which is aliased; {remedy}")
            rows.append(row[[*design.kept, -1]])
    slopes = np.eye(design.p)[int(design.intercept) :]
    if options.linf is not None:
        rows += [np.append(sign * unit, -options.linf) for unit in slopes for sign in (1, -1)]
    table = np.array(rows).reshape(-1, design.p + 1)
    ball = slopes if options.l1 or options.l2 else slopes[:0]
    radii = (float(options.l1 or np.inf), float(options.l2 or np.inf))
    return Constraints(table[:, :-1], -table[:, -1], ball, np.zeros(len(ball)), *radii)


def coefficient_places(design: Design) -> dict[str, int]:
    """The index of each term of the whole design, under each name by which a relation may call it."""
    names = {name: j for j, name in enumerate(design.whole.terms)}
    if design.intercept:
        names.setdefault("intercept", 0)
    return names


def _inequalities(text: str, names: dict[str, int], p: int) -> Iterator[Array]:
    """Rows (a, c) that each say aβ + c ≤ 0."""
    for relation, difference in relations(text, names, p, "constraint"):
        if relation not in (">=", "≥"):
            yield difference
        if relation not in ("<=", "≤"):
            yield -difference + 0.0


def relations(text: str, names: dict[str, int], p: int, what: str) -> Iterator[tuple[str, Array]]:
    """Each relation's sign, and (a, c) such that aβ + c is its left side less its right. Messages call it `what`."""
    form = "a linear relation with <=, >= or =, such as 'x1 + 2*x2 <= 1'"
    if what != "constraint":
        form = "a linear equation, such as 'x1 + 2*x2 = 1'"
    malformed = InputError(f"cannot read the {what} {text!r}; write {form}, and put unusual names in `backticks`")
    sides: list[list[tuple[str, str]]] = [[]]
    signs = []
    for kind, token in _tokens(str(text), names, what):
        if kind == "r":
            signs.append(token)
            sides.append([])
        else:
            sides[-1].append((kind, token))
    if not signs or not all(_SUM.fullmatch("".join(kind for kind, _ in side)) for side in sides):
        raise malformed
    sums = [_linear(side, names, p) for side in sides]
    for sign, (left, right) in zip(signs, pairwise(sums), strict=True):
        if not np.isfinite([left, right]).all():
            raise malformed
        if not (left - right)[:-1].any():
            raise InputError(f"the {what} {text!r} involves no coefficient; name one or drop it")
        yield sign, left - right


def _tokens(text: str, names: dict[str, int], what: str) -> Iterator[tuple[str, str]]:
    """Each token's kind and text. The kinds: v, a coefficient; n, a number; s, a sign; r, a relation; * and ?."""
    # A term's name has no spaces of its own between its brackets, but may be typed with some.
    spaceless = {re.sub(r"\s", "", name): name for name in names}
    known = [
        r"\s*".join(map(re.escape, name)) if "(" in name else re.escape(name)
        for name in sorted(names, key=len, reverse=True)
        if not re.fullmatch(_NUMBER, name)
    ]
    pattern = (
        rf"`(?P<quoted>[^`]*)`|(?P<v>(?:{'|'.join(known) or '(?!)'})(?![\w.\[]))|(?P<n>{_NUMBER})"
        r"|(?P<r><=|>=|==?|≤|≥)|(?P<s>[-+])|(?P<word>\w[\w.]*(?:\[[^\]]*\])?)|(?P<other>\S)"
    )
    for match in re.finditer(pattern, text):
        kind = str(match.lastgroup)
        token = match[kind]
        if kind in ("quoted", "word"):
            alike = [token] if token in names else [n for n in names if n.casefold() == token.casefold()]
            if len(alike) != 1:
                raise InputError(f"in the {what} {text!r}: {unknown('coefficient', token, names)}")
            yield "v", alike[0]
        elif kind == "other":
            yield ("*" if token == "*" else "?"), token
        elif kind == "v" and token not in names:
            yield kind, spaceless[re.sub(r"\s", "", token)]
        else:
            yield kind, token


def _linear(tokens: list[tuple[str, str]], names: dict[str, int], p: int) -> Array:
    """Coefficients of a well-formed sum, with its constant last."""
    total = np.zeros(p + 1)
    factor = 1.0
    position = p
    inside = False
    for kind, token in [*tokens, ("s", "+")]:
        if kind == "s" and inside:
            total[position] += factor
            factor = 1.0
            position = p
        inside = kind != "s"
        if kind == "v":
            position = names[token]
        elif kind == "n":
            factor *= float(token)
        elif token == "-":
            factor = -factor
    return total
