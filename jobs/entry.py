"""What the fit and score jobs share."""

import argparse
import os
import sys

from lqs_scale.cli import main
from lqs_scale.data.storage.remote import SCHEMES


def check_destination(arguments: list[str]) -> None:
    """Exit unless the results go somewhere that lasts.

    A job runs in a temporary folder, which Ray deletes along with anything written there.
    """
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument("--out")
    parser.add_argument("--checkpoint")
    given = parser.parse_known_args(arguments)[0]
    if given.out is None or not (given.out.partition("://")[0] in SCHEMES or os.path.isabs(given.out)):
        sys.exit("error: a job's folder is deleted when it ends; give --out as s3://... or an absolute shared path")
    if given.checkpoint is not None and not os.path.isabs(given.checkpoint):
        sys.exit("error: a job's folder is deleted when it ends; give --checkpoint as an absolute path")


def run(command: str) -> None:
    """The command line as it is. Its default, `--ray auto`, joins the job's cluster."""
    check_destination(sys.argv[1:])
    sys.argv.insert(1, command)
    main()
