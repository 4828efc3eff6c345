"""Submit a fit or score job to a Ray cluster, follow its log, and exit with its status.

python jobs/submit.py fit s3://bucket/data/ --out s3://bucket/model.json
python jobs/submit.py score s3://bucket/model.json s3://bucket/data/ --out s3://bucket/scores/
"""

import argparse
import asyncio
import logging
import os
import shlex
import sys
import time
from pathlib import Path

from aiohttp import ClientError
from entry import check_destination
from ray.job_submission import JobDetails, JobStatus, JobSubmissionClient
from same_code import DIFFERS, installed_digest

import lqs_scale
from lqs_scale.core.errors import first_line

PATIENCE = 600.0
"""Seconds for which the head may be out of reach."""
PAUSE = 1.0
"""Seconds between attempts to reach it."""


class Follower:
    """Prints a job's log as the head streams it."""

    def __init__(self, client: JobSubmissionClient, job: str) -> None:
        self._client = client
        self._job = job
        self._shown = 0
        self._lost_at: float | None = None

    def follow(self) -> JobDetails:
        """Until the job ends. A dropped tunnel loses and repeats nothing."""
        while True:
            try:
                asyncio.run(self._stream())
                info = self._client.get_job_info(self._job)
                if info.status.is_terminal():
                    # A stream that was cut can look as if it had ended.
                    self._show(self._client.get_job_logs(self._job), 0)
                    return info
            except (OSError, RuntimeError, ClientError) as error:
                self._wait_out(error)
            time.sleep(PAUSE)

    async def _stream(self) -> None:
        """Each stream starts at the top of the log."""
        position = 0
        async for text in self._client.tail_job_logs(self._job):
            self._show(text, position)
            position += len(text)
            self._lost_at = None

    def _show(self, text: str, position: int) -> None:
        print(text[self._shown - position :], end="", flush=True)
        self._shown = max(self._shown, position + len(text))

    def _wait_out(self, error: Exception) -> None:
        if self._lost_at is None:
            self._lost_at = time.monotonic()
            print(f"Lost the head ({first_line(error)}); the job goes on. Reconnecting.", file=sys.stderr)
        if time.monotonic() - self._lost_at > PATIENCE:
            raise error


def follow(client: JobSubmissionClient, job: str) -> JobDetails:
    """Print the log until the job ends."""
    return Follower(client, job).follow()


def run_job(address: str, command: list[str], ship: bool) -> int:
    """Submit the command, follow it, and return its exit status. Unless the package is shipped, the nodes' is used."""
    entrypoint = shlex.join(["python", *command])
    runtime_env = {"working_dir": str(Path(__file__).parent), "excludes": ["__pycache__"]}
    if ship:
        runtime_env["py_modules"] = [str(Path(lqs_scale.__file__).parent)]
    else:
        entrypoint = f"python same_code.py {installed_digest()} && {entrypoint}"
    try:
        client = JobSubmissionClient(address)
        job = client.submit_job(entrypoint=entrypoint, runtime_env=runtime_env)
    except Exception as error:
        print(f"error: cannot submit ({first_line(error)}); check --address and the token", file=sys.stderr)
        return 1
    print(f"Submitted {job}", file=sys.stderr)
    try:
        info = follow(client, job)
    except KeyboardInterrupt:
        print(f"The job goes on; end it with `ray job stop {job}`.", file=sys.stderr)
        return 130
    except (OSError, RuntimeError, ClientError) as error:
        print(f"error: lost the head ({first_line(error)}); ask `ray job status {job}`", file=sys.stderr)
        return 1
    if not ship and info.driver_exit_code == DIFFERS:
        print("The cluster has other code installed, so the package is shipped with the job.", file=sys.stderr)
        return run_job(address, command, ship=True)
    print(f"{job}: {info.status}", file=sys.stderr)
    return 0 if info.status == JobStatus.SUCCEEDED else info.driver_exit_code or 1


def main() -> int:
    """Submit the job that the arguments describe, and return its exit status."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    default = os.environ.get("RAY_API_SERVER_ADDRESS", "http://127.0.0.1:8265")
    parser.add_argument("--address", default=default, help="the head's dashboard (default: %(default)s)")
    parser.add_argument("--ship", action="store_true", help="ship the package even if the nodes have the same one")
    parser.add_argument("command", choices=["fit", "score"])
    parser.add_argument("arguments", nargs=argparse.REMAINDER, help="as for the command of that name")
    given = parser.parse_args()
    check_destination(given.arguments)
    logging.disable(logging.INFO)
    # Ray lets these variables override the address that it is given.
    for name in ("RAY_ADDRESS", "RAY_API_SERVER_ADDRESS"):
        os.environ.pop(name, None)
    return run_job(given.address, [f"{given.command}.py", *given.arguments], given.ship)


if __name__ == "__main__":
    sys.exit(main())
