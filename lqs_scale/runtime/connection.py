"""Joining a Ray cluster, or starting a private one that talks to nothing but loopback."""

import logging
import os
import secrets
import site
import socket
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

import psutil

from lqs_scale.core.errors import LqsError, first_line


@contextmanager
def environment(settings: dict[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in settings}
    os.environ.update(settings)
    try:
        yield
    finally:
        for name, value in before.items():
            os.environ.pop(name, None)
            if value is not None:
                os.environ[name] = value


def private_settings(home: Path) -> dict[str, str]:
    """The environment that keeps a head node on loopback, silent and behind a token."""
    # Without this file in HOME, every head asks the cloud metadata address where it is running.
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    return {
        "HOME": str(home),
        "PYTHONUSERBASE": site.getuserbase(),
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": secrets.token_hex(32),
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "RAY_USAGE_STATS_ENABLED": "0",
        # Under `uv run` Ray would upload the working directory, data included.
        "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    }


@contextmanager
def private_ray(cpus: int | None, lean: bool = True) -> Iterator[None]:
    """Ray's processes die with the thread that enters this block, so that thread must outlive their use.

    Without `lean`, Ray starts all its usual helpers.
    """
    # Ray puts sockets here, and a socket's path is limited to about 100 bytes.
    parent = None if len(tempfile.gettempdir()) <= 16 else "/tmp"
    with tempfile.TemporaryDirectory(prefix="lqs", dir=parent, ignore_cleanup_errors=True) as scratch:
        try:
            with environment(private_settings(Path(scratch))):
                _start(scratch, cpus, lean)
            yield
        finally:
            _stop(scratch)


def _start(scratch: str, cpus: int | None, lean: bool) -> None:
    import ray
    from ray._private import ray_constants
    from ray._raylet import AuthenticationTokenLoader

    from lqs_scale.runtime.lean_head import lean_head

    # Ray reads these once, and the caller may have imported it before our settings were made.
    ray_constants.ENABLE_RAY_CLUSTER = ray_constants.RAY_ENABLE_UV_RUN_RUNTIME_ENV = False
    AuthenticationTokenLoader.instance().reset_cache()
    try:
        with lean_head() if lean else nullcontext() as settings:
            ray.init(
                address="local",
                num_cpus=cpus,
                num_gpus=0,
                resources={"TPU": 0},
                object_store_memory=min(2**30, psutil.virtual_memory().available // 4),
                include_dashboard=False,
                log_to_driver=False,
                logging_level=logging.ERROR,
                _temp_dir=scratch,
                _system_config=settings,
            )
    except Exception as error:
        raise LqsError(f"Ray did not start ({first_line(error)}); use --ray off to run in-process") from error


def _is_alive(process: psutil.Process) -> bool:
    """An orphan that has ended may wait long for the system to take note."""
    with suppress(psutil.Error):
        return bool(process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
    return False


def _stop(scratch: str) -> None:
    import ray
    from ray._private import ray_constants
    from ray._raylet import AuthenticationTokenLoader

    ours, helpers = [], []
    for child in psutil.Process().children():
        with suppress(psutil.Error):
            if any(scratch in word for word in child.cmdline()):
                ours += [child, *child.children(recursive=True)]
                helpers += [child] * (child.name() not in ("raylet", "gcs_server"))
    # Ray would wait a second for its Python helpers, which hold nothing, to end by themselves.
    for process in helpers:
        with suppress(psutil.Error):
            process.kill()
    ray.shutdown()
    # Workers and agents would notice within seconds that their node is gone; do not leave them that long.
    for process in ours:
        with suppress(psutil.Error):
            process.kill()
    deadline = time.monotonic() + 1
    while any(map(_is_alive, ours)) and time.monotonic() < deadline:
        time.sleep(0.005)
    AuthenticationTokenLoader.instance().reset_cache()
    ray_constants.ENABLE_RAY_CLUSTER = ray_constants.env_bool(
        ray_constants.ENABLE_RAY_CLUSTERS_ENV_VAR, not ray_constants.IS_WINDOWS_OR_OSX
    )


@contextmanager
def joined_ray(address: str) -> Iterator[None]:
    """The cluster's own settings are left as they are. An empty address means that we are on it already."""
    if not address:
        yield
        return
    remedy = "give the head's HOST:PORT (usually port 6379) and its RAY_AUTH_TOKEN, or use --ray local"
    try:
        if address != "auto":
            host, _, port = address.rpartition(":")
            if not host or not port.isdigit() or "/" in host:
                raise ValueError("not auto, local, off or HOST:PORT")
            # Ray itself retries a dead address for many minutes.
            socket.create_connection((host.strip("[]"), int(port)), timeout=10).close()
        with environment({"RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0"}), warnings.catch_warnings():
            import ray

            warnings.simplefilter("ignore", FutureWarning)
            ray.init(address=address, log_to_driver=False, logging_level=logging.ERROR)
    except Exception as error:
        raise LqsError(f"cannot join the Ray cluster {address!r} ({first_line(error)}); {remedy}") from error
    try:
        yield
    finally:
        ray.shutdown()
