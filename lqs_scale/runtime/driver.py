"""A child process that starts a private Ray, or joins a cluster, on behalf of one fit.

Ray reads its settings from the environment, installs signal handlers and allows one connection per process. In a
process of its own, none of that touches the caller. Messages are pickles on its standard input and output.
"""

import json
import logging
import os
import pickle
import secrets
import shutil
import site
import socket
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from queue import SimpleQueue
from typing import IO, Any, NoReturn

import psutil

from lqs_scale.core.errors import first_line, option
from lqs_scale.runtime.actors import HOME_VARIABLES, ActorPool

_OBJECT_STORE_BYTES = 2**30
"""Accumulators and models pass through the store. The rows of groups do too, and spill to disk beyond this."""
_LONGEST_TEMPORARY_PATH = 16

_CONNECT_SECONDS = 10
"""Ray itself retries a dead address for many minutes."""


def private_settings(home: Path) -> dict[str, str]:
    """The environment that keeps a head node on loopback, silent and behind a token."""
    # Without this file in HOME, every head asks the cloud metadata address where it is running.
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    return {
        **dict.fromkeys(HOME_VARIABLES, str(home)),
        "PYTHONUSERBASE": site.getuserbase(),
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": secrets.token_hex(32),
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "RAY_USAGE_STATS_ENABLED": "0",
        # Under `uv run` Ray would upload the working directory, data included.
        "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    }


def start_private_ray(scratch: str, cpus: int, spill: str | None = None) -> None:
    """Start a head node that keeps to loopback. Objects that do not fit in memory go to `spill`, or else to `scratch`.

    This changes the process's environment, and must come before anything imports Ray.
    """
    os.environ.update(private_settings(Path(scratch)), RAY_TMPDIR=scratch)
    memory = min(_OBJECT_STORE_BYTES, psutil.virtual_memory().available // 4)
    resources = {"num_cpus": cpus, "num_gpus": 0, "resources": {"TPU": 0}, "object_store_memory": memory}
    _connect("local", include_dashboard=False, object_spilling_directory=spill, **resources)


def _join(address: str) -> None:
    """Connect to a running cluster, and leave its settings as they are."""
    if address != "auto":
        host, _, port = address.rpartition(":")
        if not host or not port.isdigit() or "/" in host:
            is_dashboard = address.lower().startswith(("http://", "https://"))
            raise ValueError("a dashboard takes only jobs" if is_dashboard else "not auto, local, off or HOST:PORT")
        socket.create_connection((host.strip("[]"), int(port)), timeout=_CONNECT_SECONDS).close()
    os.environ["RAY_ENABLE_UV_RUN_RUNTIME_ENV"] = "0"
    _connect(address)


def _connect(address: str, **settings: Any) -> None:
    import ray

    ray.init(address=address, log_to_driver=False, logging_level=logging.ERROR, **settings)


def messages(stream: IO[bytes]) -> Iterator[Any]:
    """The pickled messages on a stream, until the other end closes or dies."""
    with suppress(EOFError, OSError, pickle.UnpicklingError):
        while True:
            yield pickle.load(stream)


def sender(stream: IO[bytes]) -> Callable[[Any], None]:
    """A function that pickles a message onto the stream.

    If the other end has gone, that shows where its messages are read.
    """

    def send(message: Any) -> None:
        content = pickle.dumps(message, 5)
        # A stream that has been closed raises ValueError.
        with suppress(OSError, ValueError):
            stream.write(content)
            stream.flush()

    return send


def _end(*folders: str) -> NoReturn:
    """Kill the child processes and exit. A private Ray holds nothing worth saving, and may still be starting."""
    stopped: set[psutil.Process] = set()
    while new := set(psutil.Process().children(recursive=True)) - stopped:
        stopped |= new
        for process in new:
            with suppress(psutil.Error):
                process.suspend()
    for process in stopped:
        with suppress(psutil.Error):
            process.kill()
    for folder in folders:
        shutil.rmtree(folder, ignore_errors=True)
    os._exit(0)


def _scratch_folder() -> str:
    """A temporary folder with a short path. Ray puts sockets in it, whose paths are limited to about 100 bytes."""
    if os.name == "posix" and len(tempfile.gettempdir()) > _LONGEST_TEMPORARY_PATH:
        with suppress(OSError):
            return tempfile.mkdtemp(prefix="lqs", dir="/tmp")
    return tempfile.mkdtemp(prefix="lqs")


def main(address: str | None, cpus: int) -> None:
    """Start or join Ray, and serve the parent's messages until it says stop or goes away."""
    send = sender(os.fdopen(os.dup(1), "wb"))
    inbox = SimpleQueue[Any]()
    os.dup2(2, 1)
    scratch = _scratch_folder()
    # Spilled rows may be many, so they go where the user said, however long that path is.
    spill = tempfile.mkdtemp(prefix="lqs-scale-spill-")
    home = os.path.expanduser("~") if address is None else None

    def listen() -> None:
        for message in messages(sys.stdin.buffer):
            inbox.put(message)
            if message == ("stop",):
                break
        # On a cluster the pool first gets a moment to kill its actors. They would go with this process anyway.
        finished.wait(1 if address else 0)
        _end(scratch, spill)

    finished = threading.Event()
    listener = threading.Thread(target=listen)
    listener.start()
    try:
        if address is None:
            start_private_ray(scratch, cpus, spill)
        else:
            _join(address)
        ActorPool(inbox, send, home).serve()
    except Exception as error:
        if address is None:
            send(("failed", f"Ray failed ({first_line(error)}); {option('ray', 'off')} does without it"))
        else:
            remedy = (
                f"give the head's HOST:PORT (usually port 6379) and its RAY_AUTH_TOKEN, or {option('ray', 'local')}"
            )
            send(("failed", f"cannot join the Ray cluster {address!r} ({first_line(error)}); {remedy}"))
    finished.set()
    listener.join()


if __name__ == "__main__":
    main(*json.loads(sys.argv[1]))
