"""Notes on where a documented rule gives another model than the owner of the data may expect."""

from collections.abc import Iterator

from lqs_scale.data.categories import declared_order, is_boolean
from lqs_scale.data.source import Source
from lqs_scale.design.syntax import quoted
from lqs_scale.model.formula import Factor
from lqs_scale.model.terms import Design


def surprises(source: Source, design: Design) -> Iterator[str]:
    """Notes on ordered categories and booleans. Each gives the term that does what was probably meant."""
    for factor in design.variables.factors:
        if not factor.is_plain:
            continue
        if factor.kind == "levels" and factor.reference is None:
            yield from _of_order(source, factor)
        elif factor.kind == "number" and is_boolean(source.kinds[factor.columns[0]]):
            yield from _of_boolean(design, factor)


def _of_order(source: Source, factor: Factor) -> Iterator[str]:
    (column,) = factor.columns
    order = declared_order(source, column)
    if order and order[0] != min(order):
        quote = "'" if '"' in order[0] else '"'
        yield (
            f"the category {column!r} is ordered from {order[0]!r}, but levels are sorted as text, so the reference "
            f"is {min(order)!r}; to start from its own first level, write C({quoted(column)}, "
            f"ref={quote}{order[0]}{quote}) in a formula"
        )


def _of_boolean(design: Design, factor: Factor) -> Iterator[str]:
    terms = [set(term) for term in design.variables.terms]
    for term in design.variables.terms:
        others = [label for label in term if label != factor.label]
        if factor.label in term and others and set(others) not in terms:
            yield (
                f"{factor.label!r} is a boolean, which counts as 0 or 1, so {':'.join(others)!r} has no effect where "
                f"it is false; to fit one on each side, write C({quoted(factor.columns[0])})"
            )
            return
