"""What a running fit shares with its caller: when to stop, and where messages go."""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Literal

from lqs_scale.core.errors import spelt


def ignore(message: str) -> None:
    """Drop a message that nobody listens to."""


@dataclass
class Control:
    """Where the messages of one call go, and whether it should wind up.

    Parameters
    ----------
    time_limit : float, optional
        Seconds from now.
    on_stage, on_note, on_warning : callable, optional
        Each takes a line of text: what the call is doing, what it guessed, and what deserves a look.

    Examples
    --------
    >>> import lqs_scale
    >>> data = {"x": [1, 2, 3, 4, 5, 6, 7, 8], "y": [2.1, 3.9, 6.2, 7.8, 10.1, 11.9, 14.2, 50]}
    >>> import tempfile
    >>> notes = []
    >>> control = lqs_scale.Control(on_note=notes.append)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     lqs_scale.score(lqs_scale.fit(data), data, f"{folder}/scores", control=control).rows
    8
    """

    time_limit: float | None = None
    on_stage: Callable[[str], None] = ignore
    on_note: Callable[[str], None] = ignore
    on_warning: Callable[[str], None] = ignore
    interrupted: bool = False
    stopped: Literal["time limit", "interrupt"] | None = None
    """Why work was cut short; None as long as nothing was."""
    warnings: list[str] = field(default_factory=list)
    started: float = field(default_factory=time.monotonic)
    told: list[str] = field(default_factory=list)
    spell: Callable[[str], str] = spelt
    """Writes the options that a message names as its reader would type them."""
    flag: bytearray = field(default_factory=lambda: bytearray(1))
    """Set once work should stop, for compiled code, which can read no clock."""
    parent: "Control | None" = None
    """The control of an enclosing call, whose interruption stops this one too."""
    announced: list[str] = field(default_factory=list)
    on_progress: Callable[[str], None] = ignore
    """Takes a line now and then, for the log of a long job."""
    on_alert: Callable[[str], None] = ignore
    _noted: set[str] = field(default_factory=set, repr=False)
    _timer: threading.Timer | None = field(default=None, repr=False)

    def reserve(self, seconds: float) -> None:
        """Bring the deadline forward by these seconds, for the work that must follow, and set `flag` when it comes."""
        if self.time_limit is not None:
            self.started -= seconds
            self._timer = threading.Timer(self.remaining(), self.should_stop)
            self._timer.daemon = True
            self._timer.start()

    def release(self) -> None:
        """Cancel the timer that `reserve` started, once the work that can be cut short is over."""
        if self._timer is not None:
            self._timer.cancel()

    def remaining(self) -> float:
        """Seconds until the time limit, or infinity if there is none."""
        if self.time_limit is None:
            return math.inf
        return max(0.0, self.started + self.time_limit - time.monotonic())

    def should_stop(self) -> bool:
        """Whether the call was interrupted or is out of time. The reason is recorded, and ends up in the result."""
        if self.interrupted or (self.parent and self.parent.interrupted):
            self.stopped = "interrupt"
        elif self.remaining() < 1e-3:
            self.stopped = "time limit"
        self.flag[0] = self.stopped is not None
        return self.stopped is not None

    def interrupt(self) -> None:
        """Ask all work to wind up, compiled code included."""
        self.interrupted = True
        self.flag[0] = 1

    def note(self, message: str) -> None:
        """Report something in passing. It is not recorded in the result."""
        self.on_note(self.spell(message))

    def note_once(self, message: str) -> None:
        """The same, unless it was said before."""
        if message not in self._noted:
            self._noted.add(message)
            self.note(message)

    def tell(self, message: str) -> None:
        """Report what was guessed or left out. It is recorded in the result, and Python's caller is warned of it."""
        text = self.spell(message)
        if text not in self.told:
            self.told.append(text)
            self.on_note(text)

    def announce(self, message: str) -> None:
        """Report how the work went. Python's caller is warned of it, but the result does not hold it."""
        self.announced.append(self.spell(message))
        self.on_note(self.announced[-1])

    def alert(self, message: str) -> None:
        """Report what cannot wait for the end of the call, not even in Python. The result does not hold it."""
        self.on_alert(self.spell(message))

    def warn(self, message: str) -> None:
        """Report something doubtful. It is recorded in the result's warnings."""
        text = self.spell(message)
        if text not in self.warnings:
            self.warnings.append(text)
            self.on_warning(text)

    @contextmanager
    def catching_interrupt(self) -> Iterator[None]:
        """The first Ctrl-C asks the fit to wind up; the second one aborts it."""
        # A handler that is not Python's own is the caller's, and stays.
        usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
        if not usual or threading.current_thread() is not threading.main_thread():
            yield
            return

        def handle(number: int, frame: object) -> None:
            if self.interrupted:
                raise KeyboardInterrupt
            self.interrupt()
            # The signal may have arrived in the middle of another message.
            with suppress(RuntimeError):
                self.on_note("winding up with the best fit so far; press Ctrl-C again to abort")

        signal.signal(signal.SIGINT, handle)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
