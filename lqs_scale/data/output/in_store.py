"""Publishing in a store, which cannot rename a folder. `_SUCCESS` is absent while the content is not one run's.

Files that must not show yet are uploaded under names that readers skip, and moved once all is well. A move is a copy
within the store, which takes the rights to get and to delete. So a first output without checks is written in place.

Before the first move, a run writes down all its moves and deletions. If it is killed, the next run completes them.
"""

import json
import posixpath
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple

from pyarrow import fs

from lqs_scale.core.errors import InputError
from lqs_scale.data.output.parts import SUCCESS, PartFiles, Written
from lqs_scale.data.storage.paths import REQUESTS_AT_ONCE, Location, contents, read_bytes, reporting, write_text

UNFINISHED = "_UNFINISHED"
"""Marks a folder whose first run has not ended. Unless `_SUCCESS` is there too, the next run may replace it unasked."""
_PLAN = "_PUBLISHING"


class _Plan(NamedTuple):
    """What publishing does. Each path is given by what follows that of the output."""

    moves: list[tuple[str, str]]
    deletions: list[str]


@contextmanager
def staged_in_a_store(
    final: PartFiles, existing: list[fs.FileInfo], only_partitions: bool, is_checked: bool
) -> Iterator[tuple[PartFiles, Callable[[list[Written]], None]]]:
    """Where to write, and the function that publishes. It replaces the whole folder, or only the partitions written."""
    out = final.folder
    old = [info.path for info in existing if info.size]
    is_first = not old and all(info.base_name != SUCCESS for info in existing)
    if is_first:
        write_text(out.child(UNFINISHED), "")
    parts = final._replace(is_staged=is_checked or only_partitions or not is_first)
    begun: list[_Plan] = []
    try:
        yield parts, partial(_publish, parts, old, only_partitions, begun)
    except BaseException:
        # Once a plan may be written down, its files are needed.
        if not begun:
            remove_tagged(parts)
            if is_first:
                _remove_if_allowed(out.child(UNFINISHED))
        raise


def complete_abandoned(out: Location, existing: list[fs.FileInfo]) -> bool:
    """Carry out the plans that killed runs have left, and say whether there were any. A live run is not harmed."""
    names = [info.base_name for info in existing if info.path.startswith(f"{out.path}/{_PLAN}-")]
    for name in names:
        try:
            plan = _Plan(*json.loads(read_bytes(out.child(name))))
        except (ValueError, TypeError) as error:
            raise InputError(f"cannot complete an earlier run into {out.text!r}; remove its file {name!r}") from error
        _carry_out(plan, out, name)
    return bool(names)


def remove_tagged(parts: PartFiles) -> None:
    """Remove what a failed run has written, as far as that is possible."""
    with suppress(OSError, InputError):
        own = [info.path for info in contents(parts.folder) if parts.tag in info.base_name]
        _at_once(parts.folder.filesystem.delete_file, own)


def _publish(
    parts: PartFiles, old: list[str], only_partitions: bool, begun: list[_Plan], written: list[Written]
) -> None:
    out = parts.folder
    if not parts.is_staged:
        _mark_complete(out)
        return
    if only_partitions:
        partitions = {out.child(file.partition).path for file in written}
        old = [path for path in old if posixpath.dirname(path) in partitions]
    moves = [(parts.written_as(file.name).path.removeprefix(out.path), f"/{file.name}") for file in written]
    begun.append(_Plan(moves, [path.removeprefix(out.path) for path in old]))
    write_text(out.child(_PLAN + parts.tag), json.dumps(begun[0]))
    _carry_out(begun[0], out, _PLAN + parts.tag)


def _carry_out(plan: _Plan, out: Location, name: str) -> None:
    """Each step may have been done already."""
    filesystem = out.filesystem

    def move(paths: tuple[str, str]) -> None:
        staged, final = (out.path + path for path in paths)
        try:
            filesystem.move(staged, final)
        except OSError:
            if not filesystem.get_file_info(final).is_file:
                raise
            delete(paths[0])

    def delete(path: str) -> None:
        with suppress(FileNotFoundError):
            filesystem.delete_file(out.path + path)

    with reporting("write", out.text):
        _remove_if_allowed(out.child(UNFINISHED))
        delete(f"/{SUCCESS}")
        _at_once(move, plan.moves)
        _at_once(delete, plan.deletions)
        _mark_complete(out)
        delete(f"/{name}")


def _mark_complete(out: Location) -> None:
    write_text(out.child(SUCCESS), "")
    _remove_if_allowed(out.child(UNFINISHED))


def _remove_if_allowed(location: Location) -> None:
    with suppress(OSError):
        location.filesystem.delete_file(location.path)


def _at_once(request: Callable[[Any], None], items: Iterable[Any]) -> None:
    with ThreadPoolExecutor(REQUESTS_AT_ONCE) as pool:
        list(pool.map(request, items))
