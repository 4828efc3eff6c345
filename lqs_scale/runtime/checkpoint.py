"""Saved progress of a long fit.

A fit is deterministic, so resuming means running it again and finding the passes already done.
Each entry is filed under a digest of what was asked, and holds plain arrays, never a pickle.
"""

import dataclasses
import hashlib
import json
import re
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from lqs_scale.core.accumulator import Accumulator, as_arrays, from_arrays
from lqs_scale.core.errors import InputError, option
from lqs_scale.core.files import replacing
from lqs_scale.core.problem import Array
from lqs_scale.core.version import VERSION

_ENTRY_FORMAT = 4
"""Raise this when a job's accumulator changes its meaning."""
_MANIFEST = "checkpoint.json"
_FINISHED = "finished"
_ENTRY = re.compile(r"[0-9a-f]{12}-.+\.npz")
_FOLDER_OF_A_GROUP = re.compile(r"group-\d+")


def digest(value: Any) -> str:
    """A short name for a value that is made of dataclasses, arrays and plain data."""
    return hashlib.sha256(json.dumps(value, default=_plain).encode()).hexdigest()[:32]


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return [value.shape, hashlib.sha256(np.ascontiguousarray(value).data).hexdigest()]
    if dataclasses.is_dataclass(value):
        return [type(value).__name__, {f.name: getattr(value, f.name) for f in dataclasses.fields(value)}]
    return value.item() if isinstance(value, np.generic) else getattr(value, "__qualname__", str(value))


def mark_finished(folder: str | Path) -> None:
    """Say that the folder's fit is done, so that another fit may take the folder over."""
    with suppress(OSError):
        Path(folder, _FINISHED).touch()


def _empty(folder: Path) -> None:
    """Remove a checkpoint's own files, and no others. The mark goes last, so that a kill midway blocks nothing."""
    with suppress(OSError):
        for entry in folder.iterdir():
            if _ENTRY.fullmatch(entry.name):
                entry.unlink()
            elif _FOLDER_OF_A_GROUP.fullmatch(entry.name):
                _empty(entry)
                with suppress(OSError):
                    entry.rmdir()
        (folder / _MANIFEST).unlink(missing_ok=True)
        (folder / _FINISHED).unlink(missing_ok=True)


class Checkpoint:
    """A folder of entries that all belong to one fit."""

    def __init__(self, folder: str, identity: dict[str, Any]) -> None:
        """A folder of another identity is emptied if its run has finished. Otherwise it is refused."""
        if "://" in str(folder):
            raise InputError(f"{option('checkpoint')} must be a folder on the driver's file system, not {folder!r}")
        self.folder = Path(folder)
        manifest = self.folder / _MANIFEST
        wanted = {name: digest(value) for name, value in identity.items()}
        # An older release's manifest may lack a setting, and its entries may mean something else. They are redone.
        self._prefix = digest([_ENTRY_FORMAT, VERSION, wanted])[:12]
        remedy = f"delete it or name another {option('checkpoint')} folder"
        if manifest.exists():
            try:
                found = dict(json.loads(manifest.read_text()))
            except (OSError, ValueError, TypeError) as error:
                raise InputError(f"the checkpoint in {folder!r} is damaged; {remedy}") from error
            different = [name for name in wanted if found.get(name, wanted[name]) != wanted[name]]
            if not different:
                return
            if not (self.folder / _FINISHED).exists():
                cause = f"was made from other data or settings ({', '.join(different)}), by a run that did not finish"
                raise InputError(f"the checkpoint in {folder!r} {cause}; {remedy}")
            _empty(self.folder)
        with replacing(manifest) as draft:
            draft.write_text(json.dumps(wanted))

    @property
    def has_entries(self) -> bool:
        """Whether any work of this fit is saved."""
        return any(self.folder.glob(f"{self._prefix}-*.npz"))

    def load(self, key: str) -> dict[str, Array] | None:
        """An entry's arrays. None also for a damaged entry, whose work is then simply done again."""
        try:
            with (
                open(self.folder / f"{self._prefix}-{key}.npz", "rb") as file,
                np.load(file, allow_pickle=False) as saved,
            ):
                return dict(saved)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None

    def save(self, key: str, arrays: dict[str, Any]) -> None:
        """Write an entry, whole or not at all."""
        with replacing(self.folder / f"{self._prefix}-{key}.npz") as draft, draft.open("wb") as file:
            np.savez(file, **arrays)

    def load_pass(self, key: str, empty: list[Accumulator]) -> tuple[int, list[Accumulator]]:
        """How many shards of a pass are done, and their accumulators. `empty` holds each job's empty accumulator."""
        saved = self.load(key)
        if saved is None:
            return 0, empty
        return int(saved["done"]), from_arrays(empty, saved, "job")

    def save_pass(self, key: str, done: int, accumulators: list[Accumulator]) -> None:
        """Save the accumulators of a pass's first `done` shards."""
        self.save(key, {"done": done, **as_arrays(accumulators, "job")})
