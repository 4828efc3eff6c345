"""The fit of one group, by the same pipeline as any other. Whatever goes wrong in it stays in its row."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from lqs_scale.core.control import Control
from lqs_scale.core.errors import LqsError, first_line
from lqs_scale.core.options import Options
from lqs_scale.data.grouping.partition import GroupBatch, with_rows
from lqs_scale.data.source import Source
from lqs_scale.design.columns import Columns
from lqs_scale.estimation.estimator import Estimator
from lqs_scale.fitting.pipeline import prepared, run_pipeline
from lqs_scale.model.groups import FAILED, Outcome
from lqs_scale.runtime.base import WorkerDied
from lqs_scale.runtime.choice import Runtimes
from lqs_scale.runtime.objects import ObjectLost

OUT_OF_MEMORY = "the fit ran out of memory; resume with more memory, or give fewer terms"
KILLED_ITS_WORKER = "the fit kept killing its worker, most likely for lack of memory; resume with more memory"
"""These two errors may be the machine's fault, so a resumed run tries such a group again."""


@dataclass(frozen=True)
class Recipe:
    """What all groups share."""

    empty: Source
    columns: Columns
    estimator: Estimator
    options: Options
    spell: Callable[[str], str]
    deadline: float | None
    """On the wall clock, which is the only one that nodes share."""

    def fit(self, source: Source, available: Runtimes, parent: Control | None = None) -> Outcome | None:
        """One group's outcome. None if it was cut short, since that is not the fit that the group gets alone."""
        left = None if self.deadline is None else self.deadline - time.time()
        control = Control(left, spell=self.spell, parent=parent)
        if control.should_stop():
            return None
        try:
            result = run_pipeline(source, self.columns, self.estimator, self.options, control, available, advised=False)
            return None if result.stopped else Outcome.of(result)
        except ObjectLost:
            raise
        except Exception as error:
            return None if control.stopped else Outcome.without_fit(source.rows, FAILED, self.spell(_cause(error)))

    def fit_each(self, batch: GroupBatch, available: Runtimes, parent: Control | None = None) -> Iterator[Outcome]:
        """The outcomes of a batch's groups, up to the first that is cut short."""
        for table in batch.tables():
            outcome = self.fit(with_rows(self.empty, table), available, parent)
            if outcome is None:
                return
            yield outcome

    def on_a_worker(self, batch: GroupBatch) -> list[Outcome]:
        """The outcomes of a batch's groups, fitted on one CPU of a Ray worker."""
        alone = replace(self.options.run, ray="off", threads=1)
        with prepared(replace(self.options, run=alone), Control()) as available:
            return list(self.fit_each(batch, available))


def _cause(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return OUT_OF_MEMORY
    if isinstance(error, WorkerDied):
        return KILLED_ITS_WORKER
    return first_line(error) if isinstance(error, LqsError) else f"the solve failed ({first_line(error)})"


def load_modules() -> None:
    """A worker that is sent this imports all that a fit needs, ahead of its first task."""
