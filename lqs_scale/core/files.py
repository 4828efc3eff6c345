"""Local files that appear whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from lqs_scale.core.errors import InputError


def is_within(path: str, folder: str) -> bool:
    """Whether `path` is `folder` or lies under it. The file system decides, since it knows of links and of case."""
    if not os.path.exists(folder):
        return False
    routes = Path(os.path.abspath(path)), Path(path).resolve()
    return any(os.path.exists(p) and os.path.samefile(p, folder) for route in routes for p in (route, *route.parents))


def check_writable(path: Path) -> None:
    """Fail now, rather than after the work, if `path` cannot become a file."""
    if path.is_dir():
        raise InputError(f"{str(path)!r} is a folder; name a file to write")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"cannot write {str(path)!r}: {str(folder)!r} is not a writable folder")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path that takes the place of `path` if the block succeeds."""
    check_writable(path)
    path = path.resolve()
    if path.exists() and not path.is_file():
        raise InputError(f"{str(path)!r} is not a regular file; name a file to write")
    draft = path.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        draft.replace(path)
    except OSError as error:
        raise InputError(f"cannot write {str(path)!r}: {error.strerror or error}") from error
    finally:
        draft.unlink(missing_ok=True)
