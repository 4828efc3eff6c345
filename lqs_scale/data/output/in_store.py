"""Publishing in a store, which cannot rename a folder. `_SUCCESS` is absent while the content is not one run's.

Files that must not show yet are uploaded under names that readers skip, and moved once all is well. A move is a copy
within the store, which takes the rights to get and to delete. So a first output without checks is written in place.
"""

import posixpath
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from lqs_scale.core.errors import InputError
from lqs_scale.data.output.parts import SUCCESS, PartFiles, Written
from lqs_scale.data.storage.paths import REQUESTS_AT_ONCE, Location, contents, reporting, write_text

UNFINISHED = "_UNFINISHED"
"""Marks a folder whose first run has not ended. Unless `_SUCCESS` is there too, the next run may replace it unasked."""


@contextmanager
def staged_in_a_store(
    final: PartFiles, only_partitions: bool, is_checked: bool
) -> Iterator[tuple[PartFiles, Callable[[list[Written]], None]]]:
    """Where to write, and the function that publishes. It replaces the whole folder, or only the partitions written."""
    out = final.folder
    with reporting("write", out.text):
        old = {info.path for info in contents(out) if info.size or info.base_name == SUCCESS}
    if not old:
        write_text(out.child(UNFINISHED), "")
    parts = final._replace(is_staged=is_checked or bool(old) or only_partitions)
    published: list[Written] = []
    try:
        yield parts, partial(_publish, parts, old, only_partitions, published)
    except BaseException:
        # Once old files may be gone, the new ones are all that there is.
        if not published:
            remove_tagged(parts)
            if not old:
                _remove_if_allowed(out.child(UNFINISHED))
        raise


def remove_tagged(parts: PartFiles) -> None:
    """Remove what a failed run has written, as far as that is possible."""
    with suppress(OSError, InputError):
        own = [info.path for info in contents(parts.folder) if parts.tag in info.base_name]
        _at_once(parts.folder.filesystem.delete_file, own)


def _publish(
    parts: PartFiles, old: set[str], only_partitions: bool, published: list[Written], written: list[Written]
) -> None:
    out = parts.folder
    marker = out.child(SUCCESS)
    replaced = old - {marker.path}
    if only_partitions:
        partitions = {out.child(file.partition).path for file in written}
        replaced = {path for path in replaced if posixpath.dirname(path) in partitions}

    def move(file: Written) -> None:
        out.filesystem.move(parts.written_as(file.name).path, out.child(file.name).path)

    with reporting("write", out.text):
        if marker.path in old:
            _remove_if_allowed(out.child(UNFINISHED))
            with suppress(FileNotFoundError):
                out.filesystem.delete_file(marker.path)
        _at_once(move, written if parts.is_staged else [])
        published += written
        _at_once(out.filesystem.delete_file, replaced)
    write_text(marker, "")
    _remove_if_allowed(out.child(UNFINISHED))


def _remove_if_allowed(location: Location) -> None:
    with suppress(OSError):
        location.filesystem.delete_file(location.path)


def _at_once(request: Callable[[Any], None], items: Iterable[Any]) -> None:
    with ThreadPoolExecutor(REQUESTS_AT_ONCE) as pool:
        list(pool.map(request, items))
