"""Submit a command of lqs-scale as a job to a Ray cluster, follow its log, and exit with its status.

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
from typing import Any

from aiohttp import ClientError
from entry import check_destination
from ray.job_submission import JobDetails, JobStatus, JobSubmissionClient
from same_code import installed_digest
from typer.main import get_command

import lqs_scale
from lqs_scale import cli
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


def run_job(address: str, command: list[str], ship: bool, submission_id: str | None = None, wait: bool = True) -> int:
    """Submit the command or join its job, follow that, and return its exit status."""
    entrypoint = shlex.join(["python", *command])
    try:
        client = JobSubmissionClient(address)
        job = _earlier_job(client, submission_id, entrypoint) or _submitted(client, entrypoint, ship, submission_id)
    except Exception as error:
        print(f"error: cannot submit ({first_line(error)}); check --address and the token", file=sys.stderr)
        return 1
    if not wait:
        print(job)
        return 0
    try:
        info = follow(client, job)
    except KeyboardInterrupt:
        print(f"The job goes on; end it with `ray job stop {job}`.", file=sys.stderr)
        return 130
    except (OSError, RuntimeError, ClientError) as error:
        print(f"error: lost the head ({first_line(error)}); ask `ray job status {job}`", file=sys.stderr)
        return 1
    print(f"{job}: {info.status}", file=sys.stderr)
    return 0 if info.status == JobStatus.SUCCEEDED else info.driver_exit_code or 1


def _earlier_job(client: JobSubmissionClient, submission_id: str | None, entrypoint: str) -> str | None:
    """The job of this id, if it is under way or has succeeded. One that has failed makes room for another try."""
    jobs = client.list_jobs() if submission_id else []
    found = next((job for job in jobs if job.submission_id == submission_id), None)
    if found is None:
        return None
    if found.status in (JobStatus.FAILED, JobStatus.STOPPED):
        client.delete_job(submission_id)
        return None
    if found.entrypoint != entrypoint:
        sys.exit(f"error: the job {submission_id!r} is of another command; give another --submission-id")
    print(f"Joined {submission_id}, which is {found.status}", file=sys.stderr)
    return submission_id


def _submitted(client: JobSubmissionClient, entrypoint: str, ship: bool, submission_id: str | None) -> str:
    """Unless the package is shipped, the nodes' is used."""
    runtime_env = {"working_dir": str(Path(__file__).parent), "excludes": ["__pycache__"]}
    if not (ship or _nodes_have_this_code(client, dict(runtime_env))):
        print("The cluster has other code installed, so the package is shipped with the job.", file=sys.stderr)
        ship = True
    if ship:
        runtime_env["py_modules"] = [str(Path(lqs_scale.__file__).parent)]
    try:
        job = client.submit_job(entrypoint=entrypoint, runtime_env=runtime_env, submission_id=submission_id)
    except RuntimeError:
        # Another try of the scheduler may have been quicker.
        if joined := _earlier_job(client, submission_id, entrypoint):
            return joined
        raise
    print(f"Submitted {job}", file=sys.stderr)
    return str(job)


def _nodes_have_this_code(client: JobSubmissionClient, runtime_env: dict[str, Any]) -> bool:
    check = client.submit_job(entrypoint=f"python same_code.py {installed_digest()}", runtime_env=runtime_env)
    while not client.get_job_status(check).is_terminal():
        time.sleep(PAUSE / 5)
    have_it = client.get_job_status(check) == JobStatus.SUCCEEDED
    client.delete_job(check)
    return bool(have_it)


def main() -> int:
    """Submit the job that the arguments describe, and return its exit status."""
    own = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    default = os.environ.get("RAY_API_SERVER_ADDRESS", "http://127.0.0.1:8265")
    own.add_argument("--address", default=default, help="the head's dashboard (default: %(default)s)")
    own.add_argument("--ship", action="store_true", help="ship the package even if the nodes have the same one")
    own.add_argument("--submission-id", help="name the job, so that a retry joins it instead of running it again")
    own.add_argument("--no-wait", action="store_true", help="print the job's id, and do not follow it")
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter, parents=[own])
    parser.add_argument("command", choices=sorted(get_command(cli.app).commands))  # type: ignore[attr-defined]
    parser.add_argument("arguments", nargs=argparse.REMAINDER, help="as for the command of that name")
    given = parser.parse_args()
    # This script's own flags may also follow the command.
    given, arguments = own.parse_known_args(given.arguments, given)
    if "--help" in arguments:
        cli.app([given.command, "--help"], prog_name="submit.py")
    check_destination(arguments, given.command)
    logging.disable(logging.INFO)
    # Ray lets these variables override the address that it is given.
    for name in ("RAY_ADDRESS", "RAY_API_SERVER_ADDRESS"):
        os.environ.pop(name, None)
    command = ["entry.py", given.command, *arguments]
    return run_job(given.address, command, given.ship, given.submission_id, wait=not given.no_wait)


if __name__ == "__main__":
    sys.exit(main())
