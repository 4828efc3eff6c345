"""Private folders that go when the last process that uses them has ended, however it ended.

Each such process holds a shared lock on a file in the folder, which the system releases even after a kill. A janitor,
started with the folder, waits for the exclusive lock and then removes it. The janitor is this file, run as a script,
so the file imports nothing of the package.
"""

import os
import secrets
import shutil
import subprocess
import sys
import tempfile
import threading
from contextlib import suppress
from pathlib import Path

_LOCK_FILE = ".lease"
_SCRATCH_NAME = f"lqs-scale-drafts-{secrets.token_hex(12)}"

_held: dict[Path, int] = {}
"""For each folder that this process uses, the descriptor that holds its lock."""
_changing = threading.Lock()


def hold(folder: Path) -> None:
    """Make the folder if need be, and keep it until this process ends. Raises `OSError` if that is not possible."""
    if sys.platform == "win32":
        raise OSError("this system has no shared file locks")
    import fcntl

    with _changing:
        if folder in _held:
            return
        is_new = _made(folder)
        lock = os.open(folder / _LOCK_FILE, os.O_CREAT | os.O_RDWR, 0o600)
        try:
            fcntl.flock(lock, fcntl.LOCK_SH)
            if is_new:
                _start_janitor(folder)
        except OSError:
            os.close(lock)
            shutil.rmtree(folder, ignore_errors=True)
            raise
        _held[folder] = lock


def scratch() -> Path | None:
    """A folder for temporary files that goes with this process. None where that is not possible."""
    folder = Path(tempfile.gettempdir(), _SCRATCH_NAME)
    with suppress(OSError):
        hold(folder)
    return folder if folder.is_dir() else None


def remove(folder: Path) -> None:
    """Remove the folder now, whoever else uses it."""
    shutil.rmtree(folder, ignore_errors=True)
    with _changing:
        if folder in _held:
            os.close(_held.pop(folder))


def _made(folder: Path) -> bool:
    """Whether this call made the folder. One that is there already must be this user's alone."""
    try:
        folder.mkdir(0o700, parents=True)
    except FileExistsError:
        found = folder.lstat()
        if found.st_uid != os.getuid() or found.st_mode & 0o077:
            raise
        return False
    return True


def _start_janitor(folder: Path) -> None:
    """In a session of its own, so that neither Ctrl-C nor the end of a Ray worker takes it along."""
    silent = subprocess.DEVNULL
    command = [sys.executable, "-I", "-S", __file__, str(folder)]
    subprocess.run(command, stdin=silent, stdout=silent, stderr=silent, start_new_session=True, cwd="/", check=False)


def _be_the_janitor(folder: Path) -> None:
    import fcntl

    with suppress(OSError):
        lock = os.open(folder / _LOCK_FILE, os.O_RDWR)
        # The parent returns at once, which leaves the child with no tie to the process that started it.
        if os.fork() == 0:
            fcntl.flock(lock, fcntl.LOCK_EX)
            shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    _be_the_janitor(Path(sys.argv[1]))
