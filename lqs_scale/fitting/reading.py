"""Where a fit's passes run, and where they are saved."""

from functools import partial

import numpy as np

from lqs_scale.core.control import Control
from lqs_scale.core.errors import InputError
from lqs_scale.core.options import Options, as_keywords
from lqs_scale.data.source import Source
from lqs_scale.kernels.draws import uniforms
from lqs_scale.passes import sampling
from lqs_scale.passes.reader import Reader
from lqs_scale.runtime.checkpoint import Checkpoint
from lqs_scale.runtime.choice import Runtimes

_FREE_ON_RESUME = ("time_limit", "ray", "threads", "checkpoint", "cache")
"""The options that may differ between a run and the one that resumes it."""
_GROUPED_IN_MANIFEST = ("encoding", "delimiter", "decimal")
"""The manifests of all releases hold these under one name."""
_MOST_VALUES_WHILE_RAY_STARTS = 2e9
"""Up to here, threads finish a pass about as soon as a private Ray could start and do it."""


def reader_for(
    source: Source, features: int, uses_ray: bool, checkpoint: Checkpoint | None, control: Control, runtimes: Runtimes
) -> Reader:
    """Data in files is read on Ray if it is large and the method `uses_ray` anyway, or if Ray was asked for."""
    is_large = source.rows > sampling.sample_size(features + 1)
    if source.in_memory or not (is_large or runtimes.joins_cluster):
        return Reader(source, runtimes.local, control.on_stage, checkpoint)
    runtime = runtimes.pick(needs_ray=uses_ray)
    # The first kernel that a process runs takes most of a second to load, which a worker can spend ahead.
    runtime.start(partial(uniforms, 0, np.arange(1)), len(source.shards))
    waits_for_ray = runtimes.asked_for or source.rows * features > _MOST_VALUES_WHILE_RAY_STARTS
    return Reader(source, runtime, control.on_stage, checkpoint, None if waits_for_ray else runtimes.local)


def checkpoint_for(source: Source, options: Options, control: Control, **more: object) -> Checkpoint | None:
    """The checkpoint that the options name, if any. It belongs to this data, these options and `more`."""
    if options.run.checkpoint is None:
        return None
    if not source.files:
        raise InputError("a checkpoint needs data in files, so that it can tell when they change; give a path")
    keywords = {name: value for name, value in as_keywords(options).items() if name not in _FREE_ON_RESUME}
    keywords["text"] = {name: keywords.pop(name) for name in _GROUPED_IN_MANIFEST}
    checkpoint = Checkpoint(options.run.checkpoint, {"data": [source.files, source.rows], **keywords, **more})
    if checkpoint.has_entries:
        control.announce(f"resuming from the checkpoint in {str(checkpoint.folder)!r}")
    return checkpoint
