"""Python's options as the words of a command, and back."""

import csv
import io
import shlex
from collections.abc import Iterator
from typing import Any

from lqs_scale.core.errors import InputError
from lqs_scale.core.options import placeholders, split_names

_REPEATED = {"constraints": "--constraint"}
"""Lists whose entries each get a flag of their own."""


def words_of(name: str, value: Any) -> Iterator[str]:
    """The flag of this option, with its value."""
    flag = f"--{name.replace('_', '-')}"
    if isinstance(value, bool):
        yield flag if value else f"--no-{flag[2:]}"
    elif name == "missing":
        for column, code in placeholders(value):
            text = code if isinstance(code, str) else f"{code:.15g}"
            yield from (flag, text if column is None else f"{column}={text}")
    elif name in _REPEATED:
        yield from (word for entry in value for word in (_REPEATED[name], entry))
    elif isinstance(value, list | tuple):
        line = io.StringIO()
        csv.writer(line, lineterminator="").writerow(value)
        yield from (flag, line.getvalue())
    else:
        yield from (flag, str(value))


def command(start: list[str], options: dict[str, Any]) -> str:
    """A line for the shell."""
    return shlex.join(["lqs-scale", *start, *(word for pair in options.items() for word in words_of(*pair))])


def parsed_list(flag: str, text: str, kind: type) -> list[Any]:
    """A comma-separated list of names or numbers."""
    try:
        return [kind(entry) for entry in split_names(text)]
    except (ValueError, csv.Error) as error:
        what = {int: "whole numbers", float: "numbers"}.get(kind, "names")
        raise InputError(f"--{flag} must be {what} separated by commas, not {text[:60]!r}") from error


def parsed_placeholders(entries: list[str]) -> list[Any]:
    """Each VALUE or COL=VALUE. A value stays text until the type of its column is known."""
    parts = (entry.rpartition("=") for entry in entries)
    return [{column: [value]} if column else value for column, _, value in parts]
