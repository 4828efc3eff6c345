"""What a running fit shares with its caller: when to stop, and where messages go."""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Literal


def _ignore(message: str) -> None:
    """Drop a message that nobody listens to."""


@dataclass
class Control:
    time_limit: float | None = None
    on_stage: Callable[[str], None] = _ignore
    on_note: Callable[[str], None] = _ignore
    on_warning: Callable[[str], None] = _ignore
    interrupted: bool = False
    stopped: Literal["time limit", "interrupt"] | None = None
    """Why work was cut short; None as long as nothing was."""
    warnings: list[str] = field(default_factory=list)
    started: float = field(default_factory=time.monotonic)

    def remaining(self) -> float:
        if self.time_limit is None:
            return math.inf
        return max(0.0, self.started + self.time_limit - time.monotonic())

    def should_stop(self) -> bool:
        """Ask before each piece of optional work. A yes is recorded, and ends up in the result."""
        if self.interrupted:
            self.stopped = "interrupt"
        elif self.remaining() == 0:
            self.stopped = "time limit"
        return self.stopped is not None

    def warn(self, message: str) -> None:
        self.warnings.append(message)
        self.on_warning(message)

    @contextmanager
    def catching_interrupt(self) -> Iterator[None]:
        """The first Ctrl-C asks the fit to wind up; the second one aborts it."""
        if threading.current_thread() is not threading.main_thread():
            yield
            return

        def handle(number: int, frame: object) -> None:
            if self.interrupted:
                raise KeyboardInterrupt
            self.interrupted = True
            # The signal may have arrived in the middle of another message.
            with suppress(RuntimeError):
                self.on_note("winding up with the best fit so far; press Ctrl-C again to abort")

        previous = signal.signal(signal.SIGINT, handle)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, previous or signal.default_int_handler)
