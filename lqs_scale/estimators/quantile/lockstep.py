"""The rounds of several quantiles, taken together so that they share every pass."""

from collections.abc import Callable, Generator, Iterable, Sequence
from typing import Any, TypeVar

from lqs_scale.core.accumulator import Job
from lqs_scale.core.problem import Array
from lqs_scale.estimators.quantile.band import BandJob, BandsJob, CheckJob, ChecksJob

R = TypeVar("R")
Rounds = Generator[BandJob | CheckJob, Any, R]
"""The work on one quantile. It yields what it wants of all rows, and is sent the answer."""
Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]


def in_lockstep(
    all_rounds: Sequence[Rounds[R]],
    run: Callable[[list[Job[Any]]], list[Any]],
    each: Map,
    before_checks: Callable[[list[Array]], None] = lambda betas: None,
) -> list[R]:
    """The result of each. `run` makes a pass, and `each` does the work between passes.

    `before_checks` gets every quantile's latest fit before a pass that may be the last, for other jobs to share it.
    """
    results: dict[int, R] = {}
    candidates: dict[int, Array] = {}
    answers: dict[int, Any] = dict.fromkeys(range(len(all_rounds)))

    def resumed(k: int) -> BandJob | CheckJob | None:
        try:
            return all_rounds[k].send(answers.pop(k))
        except StopIteration as done:
            results[k] = done.value
            return None

    while places := sorted(answers):
        wanted = dict(zip(places, each(resumed, places), strict=True))
        bands = {k: job for k, job in wanted.items() if isinstance(job, BandJob)}
        checks = {k: job for k, job in wanted.items() if isinstance(job, CheckJob)}
        candidates |= {k: job.beta for k, job in checks.items()}
        if checks and not bands:
            before_checks([candidates[k] for k in range(len(all_rounds))])
        jobs: list[Job[Any]] = [BandsJob(list(bands.values()))] if bands else []
        jobs += [ChecksJob(list(checks.values()))] if checks else []
        found = [one for of_a_job in (run(jobs) if jobs else []) for one in of_a_job.found]
        answers |= zip([*bands, *checks], found, strict=True)
    return [results[k] for k in range(len(all_rounds))]
