"""Errors whose message is meant for the user: one line with the cause and the remedy."""

from collections.abc import Iterable
from difflib import get_close_matches


class LqsError(Exception):
    """Base of every error that the package raises on purpose."""


class InputError(LqsError, ValueError):
    """The data, an option or a model file cannot be used as given."""


class SolverError(LqsError):
    """A MIP solver is unavailable, or cannot take the model."""


class LqsWarning(UserWarning):
    """The result stands, but something about it deserves a look."""


def listing(names: Iterable[object], most: int = 8) -> str:
    """Quote a few names; `repr` keeps control characters out of the terminal."""
    shown = [repr(name) for name in names]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def unknown(kind: str, name: str, known: Iterable[str]) -> InputError:
    """An error for a misspelt name that suggests the nearest known one."""
    known = list(known)
    folded = {option.casefold(): option for option in known}
    nearest = get_close_matches(name.casefold(), folded, n=1, cutoff=0.5)
    hint = f"did you mean {folded[nearest[0]]!r}? Choose" if nearest else "choose"
    return InputError(f"unknown {kind} {name!r}; {hint} from {listing(known, 12)}")


def first_line(error: BaseException) -> str:
    """A library's error as a fragment of one of ours."""
    lines = str(error).strip().splitlines()
    return lines[0][:300].rstrip(".") if lines else type(error).__name__
