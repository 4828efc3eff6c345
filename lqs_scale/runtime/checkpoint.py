"""Saved progress of a long fit.

A fit is deterministic, so resuming means running it again and finding the passes already done.
Each entry is filed under a digest of what was asked, and holds plain arrays, never a pickle.
"""

import dataclasses
import hashlib
import json
import zipfile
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


def digest(value: Any) -> str:
    """A short name for a value that is made of dataclasses, arrays and plain data."""
    return hashlib.sha256(json.dumps(value, default=_plain).encode()).hexdigest()[:32]


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return [value.shape, hashlib.sha256(np.ascontiguousarray(value).data).hexdigest()]
    if dataclasses.is_dataclass(value):
        return [type(value).__name__, {f.name: getattr(value, f.name) for f in dataclasses.fields(value)}]
    return value.item() if isinstance(value, np.generic) else getattr(value, "__qualname__", str(value))


class Checkpoint:
    """A folder of entries that all belong to one fit."""

    def __init__(self, folder: str, identity: dict[str, Any]) -> None:
        """Refuses a folder made under another identity, and names what differs."""
        if "://" in str(folder):
            raise InputError(f"{option('checkpoint')} must be a folder on the driver's file system, not {folder!r}")
        self.folder = Path(folder)
        manifest = self.folder / "checkpoint.json"
        wanted = {name: digest(value) for name, value in identity.items()}
        # An older release's manifest may lack a setting, and its entries may mean something else. They are redone.
        self._prefix = digest([_ENTRY_FORMAT, VERSION, wanted])[:12]
        remedy = f"delete it or name another {option('checkpoint')} folder"
        if not manifest.exists():
            with replacing(manifest) as draft:
                draft.write_text(json.dumps(wanted))
            return
        try:
            found = dict(json.loads(manifest.read_text()))
        except (OSError, ValueError, TypeError) as error:
            raise InputError(f"the checkpoint in {folder!r} is damaged; {remedy}") from error
        if different := [name for name in wanted if found.get(name, wanted[name]) != wanted[name]]:
            raise InputError(
                f"the checkpoint in {folder!r} was made from other data or settings ({', '.join(different)}); {remedy}"
            )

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
