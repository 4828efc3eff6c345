"""Python's cycle collector, in processes that run nothing but this package."""

import gc


def collect_garbage_rarely() -> None:
    """At its usual pace it takes a fifth of the time of importing the libraries, and finds next to nothing."""
    gc.set_threshold(50_000)
