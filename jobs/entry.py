"""A Ray job that runs any command of lqs-scale: `python entry.py COMMAND ...`."""

import argparse
import os
import sys

from lqs_scale.cli import main
from lqs_scale.data.storage.remote import SCHEMES

_MUST_WRITE = ("fit", "score", "report")


def check_destination(arguments: list[str], command: str = "fit") -> None:
    """Exit unless the results go somewhere that lasts.

    A job runs in a temporary folder, which Ray deletes along with anything written there.
    """
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--out")
    parser.add_argument("--checkpoint")
    given = parser.parse_known_args(arguments)[0]
    if command == "generate" and not any(map(_lasts, arguments)):
        sys.exit("error: a job's folder is deleted when it ends; give OUT as an absolute shared path")
    if command in _MUST_WRITE and not _lasts(given.out or ""):
        sys.exit("error: a job's folder is deleted when it ends; give --out as s3://... or an absolute shared path")
    if given.checkpoint is not None and not os.path.isabs(given.checkpoint):
        sys.exit("error: a job's folder is deleted when it ends; give --checkpoint as an absolute path")


def _lasts(path: str) -> bool:
    return path.partition("://")[0] in SCHEMES or os.path.isabs(path)


def run(command: str) -> None:
    """The command line as it is. Its default, `--ray auto`, joins the job's cluster."""
    if "--help" not in sys.argv:
        check_destination(sys.argv[1:], command)
    sys.argv.insert(1, command)
    main()


if __name__ == "__main__":
    run(sys.argv.pop(1))
