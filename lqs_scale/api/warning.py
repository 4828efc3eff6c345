"""Warnings, as Python's caller gets them."""

import inspect
import os
import traceback
import warnings

from lqs_scale.core.control import Control
from lqs_scale.core.errors import LqsWarning

_PACKAGE = os.path.dirname(os.path.dirname(__file__))


def warn(message: str) -> None:
    """Give an `LqsWarning`, attributed to the first caller outside this package."""
    files = (frame.f_code.co_filename for frame, _ in traceback.walk_stack(inspect.currentframe()))
    level = next((k for k, file in enumerate(files, 1) if not file.startswith(_PACKAGE)), 1)
    warnings.warn(message, LqsWarning, stacklevel=level)


def warn_of(control: Control) -> None:
    """Give each of the call's warnings, and then in one all that was guessed or left out."""
    for message in control.warnings:
        warn(message)
    if notes := [*control.told, *control.announced]:
        warn(". Also, ".join(notes))
