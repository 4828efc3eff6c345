"""Submit a fit or score job to a Ray cluster, follow its log, and exit with its status.

python jobs/submit.py fit s3://bucket/data/ --out s3://bucket/model.json
python jobs/submit.py score s3://bucket/model.json s3://bucket/data/ --out s3://bucket/scores/
"""

import argparse
import logging
import os
import shlex
import sys
import time
from pathlib import Path

from entry import check_destination
from ray.job_submission import JobDetails, JobStatus, JobSubmissionClient

import lqs_scale
from lqs_scale.core.errors import first_line

PATIENCE = 600.0
"""Seconds for which the head may be out of reach."""
PAUSE = 1.0
"""Seconds between questions."""


def follow(client: JobSubmissionClient, job: str) -> JobDetails:
    """Print the log until the job ends. It is asked for whole, so a dropped tunnel loses and repeats nothing."""
    shown = 0
    heard = time.monotonic()
    lost = False
    while True:
        try:
            info = client.get_job_info(job)
            log = client.get_job_logs(job)
        except (OSError, RuntimeError) as error:
            if time.monotonic() - heard > PATIENCE:
                raise
            if not lost:
                print(f"Lost the head ({first_line(error)}); the job goes on. Reconnecting.", file=sys.stderr)
            lost = True
        else:
            print(log[shown:], end="", flush=True)
            shown = max(shown, len(log))
            heard = time.monotonic()
            lost = False
            if info.status.is_terminal():
                return info
        time.sleep(PAUSE)


def main() -> int:
    """Submit the job that the arguments describe, and return its exit status."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    default = os.environ.get("RAY_API_SERVER_ADDRESS", "http://127.0.0.1:8265")
    parser.add_argument("--address", default=default, help="the head's dashboard (default: %(default)s)")
    parser.add_argument("command", choices=["fit", "score"])
    parser.add_argument("arguments", nargs=argparse.REMAINDER, help="as for the command of that name")
    given = parser.parse_args()
    check_destination(given.arguments)
    logging.disable(logging.INFO)
    # Ray lets these variables override the address that it is given.
    for name in ("RAY_ADDRESS", "RAY_API_SERVER_ADDRESS"):
        os.environ.pop(name, None)
    try:
        client = JobSubmissionClient(given.address)
        job = client.submit_job(
            entrypoint=shlex.join(["python", f"{given.command}.py", *given.arguments]),
            runtime_env={
                "working_dir": str(Path(__file__).parent),
                "py_modules": [str(Path(lqs_scale.__file__).parent)],
                "excludes": ["__pycache__"],
            },
        )
    except Exception as error:
        print(f"error: cannot submit ({first_line(error)}); check --address and the token", file=sys.stderr)
        return 1
    print(f"Submitted {job}", file=sys.stderr)
    try:
        info = follow(client, job)
    except KeyboardInterrupt:
        print(f"The job goes on; end it with `ray job stop {job}`.", file=sys.stderr)
        return 130
    except (OSError, RuntimeError) as error:
        print(f"error: lost the head ({first_line(error)}); ask `ray job status {job}`", file=sys.stderr)
        return 1
    print(f"{job}: {info.status}", file=sys.stderr)
    return 0 if info.status == JobStatus.SUCCEEDED else info.driver_exit_code or 1


if __name__ == "__main__":
    sys.exit(main())
