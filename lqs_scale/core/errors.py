"""Errors whose message is meant for the user: one line with the cause and the remedy."""

import re
from collections.abc import Callable, Iterable, Sequence
from difflib import get_close_matches
from typing import Any

_OPTION = re.compile("\x02(\\w+)\x1f([^\x03]*)\x03")


def option(name: str, value: object = None) -> str:
    """Stands for an option in a message, until `spelt` writes it as an argument or as a flag.

    The marks are control characters. Users' text cannot forge them, because messages quote it with `repr`.
    """
    return f"\x02{name}\x1f{'' if value is None else repr(value)}\x03"


def spelt(template: str, spell: Callable[[str, str], str] | None = None) -> str:
    """`spell` gets each option's name, and the `repr` of its value or "". The default writes Python."""
    spell = spell or (lambda name, value: f"`{name}={value}`" if value else f"`{name}`")
    return _OPTION.sub(lambda match: spell(*match.groups()), template)


class LqsError(Exception):
    """Base of every error that the package raises on purpose.

    Examples
    --------
    >>> import lqs_scale
    >>> data = {"x": [1, 2, 3, 4, 5, 6, 7, 8], "y": [2.1, 3.9, 6.2, 7.8, 10.1, 11.9, 14.2, 50]}
    >>> try:
    ...     lqs_scale.fit(data, method="fastest")
    ... except lqs_scale.LqsError as error:
    ...     print(str(error)[:24])
    unknown method 'fastest'
    """

    def __init__(self, template: str = "") -> None:
        super().__init__(spelt(template))
        self.template = template


class InputError(LqsError, ValueError):
    """The data, an option or a model file cannot be used as given.

    Examples
    --------
    >>> import lqs_scale
    >>> data = {"x": [1, 2, 3, 4, 5, 6, 7, 8], "y": [2.1, 3.9, 6.2, 7.8, 10.1, 11.9, 14.2, 50]}
    >>> lqs_scale.fit(data, cutoff=-1)
    Traceback (most recent call last):
    lqs_scale.core.errors.InputError: `cutoff` must be a positive number, not -1
    """


class StoreUnreachable(InputError):
    """A store gave no proper answer. It may yet give one to another node, or a little later."""


class SolverError(LqsError):
    """A MIP solver is unavailable, or cannot take the model.

    Examples
    --------
    >>> import lqs_scale
    >>> data = {"x": [1, 2, 3, 4, 5, 6, 7, 8], "y": [2.1, 3.9, 6.2, 7.8, 10.1, 11.9, 14.2, 50]}
    >>> lqs_scale.fit(data, method="mip", formulations=["strong-duality"], solver="highs")
    Traceback (most recent call last):
    lqs_scale.core.errors.SolverError: strong-duality is bilinear, which only Gurobi takes; add `solver='gurobi'`
    """


class CheckFailed(LqsError):
    """A batch of scores fails a check, and so was not published. `summary` has its counts, if its rows were read.

    Examples
    --------
    >>> import tempfile, lqs_scale
    >>> data = {"x": [1, 2, 3, 4, 5, 6, 7, 8], "y": [2.1, 3.9, 6.2, 7.8, 10.1, 11.9, 14.2, 50]}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     lqs_scale.score(lqs_scale.fit(data), data, f"{folder}/scores", max_outliers=0.1)
    Traceback (most recent call last):
    lqs_scale.core.errors.CheckFailed: 1 of 8 rows (12.5%) are outliers, over `max_outliers=0.1`; nothing was published
    """

    def __init__(self, template: str = "", summary: Any = None) -> None:
        super().__init__(template)
        self.summary = summary


class LqsWarning(UserWarning):
    """The result stands, but something about it deserves a look.

    Examples
    --------
    >>> import warnings, lqs_scale
    >>> with warnings.catch_warnings(record=True, action="always", category=lqs_scale.LqsWarning) as seen:
    ...     result = lqs_scale.fit({"x": [1, 2, 3, 4, 5], "y": [2, 4, 6, 8, 0]})
    >>> str(seen[0].message)[:42]
    'exact fit: 4 of 5 rows lie on one plane, s'
    """


def listing(names: Iterable[object], most: int = 8) -> str:
    """Quote a few names; `repr` keeps control characters out of the terminal."""
    return shortened([repr(name) for name in names], most)


def counted(count: int, noun: str) -> str:
    """Such as "1 group" or "2 groups"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def shortened(items: Sequence[str], most: int, separator: str = ", ") -> str:
    """The first few items, and how many more there are."""
    shown = separator.join(items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def unknown(kind: str, name: str, known: Iterable[str]) -> InputError:
    """An error for a misspelt name that suggests the nearest known one."""
    known = list(known)
    folded = {choice.casefold(): choice for choice in known}
    nearest = get_close_matches(name.casefold(), folded, n=1, cutoff=0.5)
    hint = f"did you mean {folded[nearest[0]]!r}? Choose" if nearest else "choose"
    return InputError(f"unknown {kind} {name!r}; {hint} from {listing(known, 12)}")


def first_line(error: BaseException) -> str:
    """A library's error as a fragment of one of ours."""
    if isinstance(error, LqsError):
        return error.template
    lines = str(error).strip().splitlines()
    return lines[0][:300].rstrip(".") if lines else type(error).__name__


def printable(text: str) -> str:
    """Users' text with control characters spelt out, so that it cannot steer the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
