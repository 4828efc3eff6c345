"""Lists of columns, as people type them in one text."""

import csv
import re
from collections.abc import Sequence


def split_names(text: str) -> list[str]:
    """A comma-separated list. An entry that holds a comma goes in double quotes."""
    entries = next(csv.reader([" ".join(text.splitlines())], skipinitialspace=True), [])
    return [entry.strip() for entry in entries if entry.strip()]


def split_entries(text: str) -> list[str]:
    """A list of factors: as `split_names` takes it, or as fixest's `~firm + year`."""
    return [part.strip() for entry in split_names(text.strip().removeprefix("~")) for part in entry.split("+")]


def split_combined(entry: str) -> list[str]:
    """The names in a combination such as state:year, or fixest's state^year."""
    return [name.strip() for name in re.split("[:^]", entry)]


def possible_columns(entries: str | Sequence[str]) -> list[str]:
    """The columns that a list of factors may mean. Each sign in it may be part of a name, or may part two."""
    if isinstance(entries, str):
        entries = [entries, *split_names(entries), *split_entries(entries)]
    return list(dict.fromkeys(name for entry in entries for name in (entry, *split_combined(entry))))
