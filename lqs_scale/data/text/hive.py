"""Hive's key=value folders as columns. Their values are typed as the cells of a CSV file are."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import takewhile
from urllib.parse import quote, unquote

import pyarrow as pa

from lqs_scale.core.options import TextFormat
from lqs_scale.data.source import ColumnHints, Source

_FOLDER = re.compile(r"(?<=/)([^/=]+)=([^/]*)(?=/)")
_NULLS = ("__HIVE_DEFAULT_PARTITION__", "NULL", "null", "")
"""As engines write a missing key. Among text, any other word is a value: NA may be a region."""


@dataclass(frozen=True)
class Partitions:
    """The columns that the folders give."""

    columns: dict[str, pa.Array] = field(default_factory=dict)
    """Each column, with one value for each file."""
    digit_columns: frozenset[str] = frozenset()
    column_notes: dict[str, str] = field(default_factory=dict)

    def of_file(self, number: int) -> dict[str, pa.Scalar]:
        """The values that a file's folders give all its rows."""
        return {name: column[number] for name, column in self.columns.items()}

    def described(self, source: Source) -> Source:
        """The source, which has these columns, with what was learned of them."""
        return replace(
            source,
            partition_columns=frozenset(self.columns),
            digit_columns=source.digit_columns | self.digit_columns,
            column_notes=source.column_notes | self.column_notes,
        )


def keys_of(path: str) -> dict[str, str]:
    """The keys and values of the folders in a path, each of which has a slash on both sides."""
    return {unquote(key): unquote(text) for key, text in _FOLDER.findall(path)}


def folder_of(keys: dict[str, str | None]) -> str:
    """The reverse of `keys_of`, without the outer slashes. Some readers do not unescape a key, so none is escaped."""
    texts = (quote(text, safe="") if text else _NULLS[0] for text in keys.values())
    return "/".join(f"{key}={text}" for key, text in zip(keys, texts, strict=True))


def short_name(path: str) -> str:
    """A file's name, after those of its partition's folders."""
    *folders, name = path.split("/")
    return "/".join([*reversed(list(takewhile(lambda folder: "=" in folder, reversed(folders)))), name])


def partitions(
    root: str, paths: Sequence[str], stored: Sequence[str], request: ColumnHints, options: TextFormat
) -> Partitions:
    """The partition columns of the folders below the root. A column that is `stored` in the files is left to them."""
    of_files = [keys_of(path[len(root) :]) for path in paths]
    names = [name for name in dict.fromkeys(key for keys in of_files for key in keys) if name not in stored]
    if not names:
        return Partitions()
    of_files += [keys_of(f"{folder[len(root) :]}/") for folder in request.skipped_folders]
    from lqs_scale.data.text.numbers import Profile, infer_converters  # Its imports are slow.

    # Where a model's levels are numbers, folders such as k=1.50 must be read as numbers too.
    known_numbers = [name for name in request.categories if request.is_code(name)]
    categories = [name for name in request.categories if name not in known_numbers]
    request = replace(request, categories=categories, numbers=[*request.numbers, *known_numbers])
    texts = {name: [keys.get(name, "") for keys in of_files] for name in names}
    cells = {name: pa.array(["" if text in _NULLS else text for text in some]) for name, some in texts.items()}
    profiles = {name: Profile.of(cells[name], name, request, options.date_format) for name in names}
    # Programs name the folders, so their numbers have a decimal point whatever the files hold.
    converters = infer_converters(profiles, request, replace(options, decimal="."), semicolons=False)
    columns = {}
    for name, converter in converters.items():
        # Folders that are not all numbers or dates, such as store=7 beside store=online, are levels.
        is_text = pa.types.is_string(converter.kind) or pa.types.is_null(converter.kind)
        as_text = [None if text in _NULLS else text for text in texts[name]]
        columns[name] = pa.array(as_text, pa.string()) if is_text else converter.values(cells[name])
    return Partitions(
        {name: column[: len(paths)] for name, column in columns.items()},
        frozenset(name for name, converter in converters.items() if converter.is_code),
        {name: converter.note for name, converter in converters.items() if converter.note},
    )


def with_constants(batch: pa.RecordBatch, constants: dict[str, pa.Scalar], wanted: Sequence[str]) -> pa.RecordBatch:
    """The batch with those wanted columns that it lacks and that have one value in all its rows."""
    for name, value in constants.items():
        if name in wanted and name not in batch.schema.names:
            batch = batch.append_column(name, pa.repeat(value, batch.num_rows))
    return batch
