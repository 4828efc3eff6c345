"""The Python interface. docs/reference.md lists the options."""

import warnings
from dataclasses import fields
from os import PathLike
from typing import Any

from lqs_scale import scoring
from lqs_scale.core import model_file
from lqs_scale.core.control import Control
from lqs_scale.core.errors import LqsWarning, unknown
from lqs_scale.core.options import Options, TextFormat
from lqs_scale.core.result import FitResult
from lqs_scale.data.opening import open_source
from lqs_scale.data.storage import locate, read_bytes


def warn(message: str) -> None:
    warnings.warn(message, LqsWarning, stacklevel=3)


def options_from(settings: dict[str, Any]) -> Options:
    """Keyword arguments as options; those about CSV files may be given at the top level."""
    about_text = [field.name for field in fields(TextFormat)]
    known = [field.name for field in fields(Options) if field.name != "text"] + about_text
    for name in settings:
        if name not in known:
            raise unknown("option", name, known)
    text = TextFormat(**{name: settings.get(name) for name in about_text})
    return Options(text=text, **{name: value for name, value in settings.items() if name not in about_text})


def run_fit(data: Any, options: Options, control: Control) -> FitResult:
    from lqs_scale import pipeline  # Loading and scoring a model need none of the compiled code.

    source = open_source(data, options.text, control.note, options.categorical)
    with control.catching_interrupt():
        return pipeline.fit(source, options, control)


def fit(data: Any, target: str | None = None, features: Any = None, **settings: Any) -> FitResult:
    """Minimise the q-th smallest absolute residual of `target` on `features`.

    `data` is a path (Parquet or CSV: a file, a folder, a glob or s3://), a pandas or polars frame,
    an Arrow table or a Ray Dataset. The settings are the command line's flags, with `_` for `-`.
    The fit runs in-process unless `ray=` asks for Ray or Ray is initialised already.
    """
    options = options_from({"target": target, "features": features, **settings})
    result = run_fit(data, options, Control(options.time_limit))
    for message in result.warnings:
        warn(message)
    return result


def load(path: str | PathLike[str]) -> FitResult:
    """Read a model file, from a local path or s3://."""
    location = locate(path)
    return model_file.parse(read_bytes(location, model_file.MAX_BYTES + 1), location.text)


def score(
    model: FitResult | str | PathLike[str],
    data: Any,
    out: str | PathLike[str],
    *,
    use: str = "lqs",
    cutoff: float | None = None,
    overwrite: bool = False,
    prefix: str = "",
    ray: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    control: Control | None = None,
) -> scoring.ScoreSummary:
    """Write `data` to the Parquet folder `out`, adding `prediction`, and `residual` and `is_outlier` if it can."""
    control = control or Control(on_warning=warn)
    result, protected = (model, []) if isinstance(model, FitResult) else (load(model), [locate(model).path])
    source = open_source(data, TextFormat(encoding, delimiter, decimal), control.note, list(result.levels))
    scorer = scoring.Scorer.of(result, source, use, cutoff)
    return scoring.score(
        scorer, source, locate(out), overwrite=overwrite, prefix=prefix, ray=ray, protected=protected, warn=control.warn
    )
