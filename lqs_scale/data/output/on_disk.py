"""Publishing on a file system. The files wait in a hidden folder beside the output, and are swapped in by renaming.

A run holds a lock on a file in that folder. If it is killed, the next run finds the lock free, puts back whatever had
been moved aside and not yet replaced, and removes the folder.
"""

import json
import os
import secrets
import shutil
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO

from lqs_scale.data.output.parts import SUCCESS, PartFiles, Written
from lqs_scale.data.storage.paths import reporting

_PREFIX = ".lqs-scale-"
_LOCK = "lock"
_LOCK_TO_BE = "lock-to-be"
_PLAN = "plan"
"""Lists the folders that are being replaced, from the output's parent. The k-th is moved aside to `old-k`."""
_ABANDONED_AFTER_SECONDS = 86_400
"""For a hidden folder without a lock, as earlier releases left them."""


@contextmanager
def staged_on_disk(
    final: PartFiles, only_partitions: bool
) -> Iterator[tuple[PartFiles, Callable[[list[Written]], None]]]:
    """Where to write, and the function that publishes. It replaces the whole folder, or only the partitions written."""
    target = Path(final.folder.path).resolve()
    hidden = target.with_name(f"{_PREFIX}{secrets.token_hex(6)}")
    with reporting("write", final.folder.text):
        lock = _locked(hidden)
        (hidden / "new").mkdir(parents=True)
    try:
        parts = final._replace(folder=replace(final.folder, path=str(hidden / "new")), is_staged=True)
        yield parts, partial(_publish, parts, target, only_partitions)
    finally:
        lock.close()
        with suppress(OSError):
            _clear_away(hidden)


def clear_abandoned(output: str) -> None:
    """Undo and remove what killed runs have left beside this output."""
    for hidden in Path(output).resolve().parent.glob(f"{_PREFIX}{'[0-9a-f]' * 12}"):
        with suppress(OSError):
            if _is_abandoned(hidden):
                _clear_away(hidden)
            elif not (hidden / "new").exists():
                # Its run was killed as it began or ended. One that is only just beginning makes the folder again.
                (hidden / _LOCK_TO_BE).unlink(missing_ok=True)
                hidden.rmdir()


def _locked(hidden: Path) -> IO[str]:
    """The lock gets its name only once it is held. Where files cannot be locked, it never does."""
    hidden.mkdir(parents=True, exist_ok=True)
    try:
        lock = (hidden / (_LOCK if sys.platform == "win32" else _LOCK_TO_BE)).open("w")
    except FileNotFoundError:
        return _locked(hidden)
    if sys.platform == "win32":
        return lock
    import fcntl

    with suppress(OSError):
        fcntl.flock(lock, fcntl.LOCK_EX)
        os.rename(lock.name, hidden / _LOCK)
    return lock


def _is_abandoned(hidden: Path) -> bool:
    """It may raise `OSError` instead of saying no."""
    if not (hidden / _LOCK).exists():
        return time.time() - hidden.stat().st_mtime > _ABANDONED_AFTER_SECONDS
    if sys.platform == "win32":
        (hidden / _LOCK).unlink()  # Windows removes no file that is open.
        return True
    import fcntl

    with (hidden / _LOCK).open("r+") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    return True


def _publish(parts: PartFiles, target: Path, only_partitions: bool, written: list[Written]) -> None:
    new = Path(parts.folder.path)
    hidden = new.parent
    with reporting("write", parts.folder.text):
        # A worker that was killed leaves its draft behind.
        for draft in new.rglob(".*.tmp"):
            draft.unlink()
        for file in written:
            os.rename(parts.written_as(file.name).path, new / file.name)
        if only_partitions and target.is_dir():
            partitions = sorted({file.partition for file in written})
            (target / SUCCESS).unlink(missing_ok=True)
            _swap_in(hidden, {target / partition: new / partition for partition in partitions})
            (target / SUCCESS).touch()
        else:
            (new / SUCCESS).touch()
            _swap_in(hidden, {target: new})


def _swap_in(hidden: Path, replacements: dict[Path, Path]) -> None:
    (hidden / _PLAN).write_text(json.dumps([str(target.relative_to(hidden.parent)) for target in replacements]))
    for number, (target, new) in enumerate(replacements.items()):
        target.parent.mkdir(parents=True, exist_ok=True)
        if os.path.lexists(target):
            target.rename(hidden / f"old-{number}")
        new.rename(target)


def _clear_away(hidden: Path) -> None:
    """The plan goes before what was moved aside, so that a folder which is partly removed is never put back."""
    targets = []
    with suppress(FileNotFoundError, ValueError):
        targets = json.loads((hidden / _PLAN).read_text())
    for number, name in enumerate(targets):
        old = hidden / f"old-{number}"
        if os.path.lexists(old) and not os.path.lexists(hidden.parent / name):
            old.rename(hidden.parent / name)
    (hidden / _PLAN).unlink(missing_ok=True)
    for entry in hidden.iterdir():
        if entry.name != _LOCK:
            shutil.rmtree(entry, ignore_errors=True)
    shutil.rmtree(hidden, ignore_errors=True)
