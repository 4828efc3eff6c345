"""Python's options as the words of a command, and back."""

import csv
import io
import shlex
from collections.abc import Iterator
from typing import Any

from lqs_scale.core.errors import InputError, option
from lqs_scale.core.lists import split_names
from lqs_scale.core.options import placeholders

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


def parsed_list(name: str, texts: list[str], kind: type) -> list[Any]:
    """The names or numbers of a list flag. Each time that the flag is given adds a comma-separated list."""
    entries = []
    for text in texts:
        try:
            entries += [kind(entry) for entry in split_names(text)]
        except (ValueError, csv.Error) as error:
            raise _malformed_list(name, text, kind) from error
    return entries


def _malformed_list(name: str, text: str, kind: type) -> InputError:
    what = {int: "whole numbers", float: "numbers"}.get(kind, "names")
    message = f"{option(name)} must be {what} separated by commas, not {text[:60]!r}"
    if name == "clusters":
        message += f"; it counts k-means clusters, so to cluster the errors by a column give {option('cluster_errors')}"
    return InputError(message)


def parsed_columns(name: str, texts: list[str] | None) -> str | list[str] | None:
    """The value of a list flag whose text may be one column's name, commas and all.

    Only the data can tell, so a flag that is given once keeps its text whole.
    """
    if not texts:
        return None
    if len(texts) == 1:
        return texts[0]
    return list(dict.fromkeys(parsed_list(name, texts, str)))


def parsed_placeholders(entries: list[str]) -> list[Any]:
    """Each VALUE or COL=VALUE. A value stays text until the type of its column is known."""
    splits = (entry.rpartition("=") for entry in entries)
    return [{column: [value]} if column else value for column, _, value in splits]
