"""The frame of `evaluate` as text and as JSON."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from lqs_scale.core.errors import printable
from lqs_scale.report.frames import AGAINST
from lqs_scale.report.numerals import number

_TITLES = {
    "unscored": "unscored",
    "median_residual": "median residual",
    "median_absolute_residual": "median |residual|",
    "outlier_share": "outliers",
    "share_below": "below",
    "mean_loss": "mean loss",
    "share_outside": "outside",
}


def in_json(frame: pd.DataFrame) -> str:
    """The figures of all rows, and a list of each group's key and figures. What is unknown is null."""
    groups = [{"key": key, **_known(figures)} for key, figures in _groups(frame)]
    everything: Any = _known(frame.attrs["all"])
    if "taus" in frame.attrs:
        everything = [{"tau": tau, **_known(figures)} for tau, figures in everything.items()]
    return json.dumps({"all": everything, "groups": groups}, indent=2, default=_shown)


def as_rows(frame: pd.DataFrame, models: Sequence[str]) -> list[list[str]]:
    """The header, then a row for each group and model, and those for all rows last."""
    labelled = [
        (", ".join(f"{name}={_shown(value)}" for name, value in key.items()), own) for key, own in _groups(frame)
    ]
    shown = [name for name in _TITLES if name in frame or AGAINST + name in frame]
    if "taus" in frame.attrs:
        labelled += [(f"all, tau={tau:g}", figures) for tau, figures in frame.attrs["all"].items()]
        shown.remove("outlier_share")
    else:
        labelled.append(("all", frame.attrs["all"]))
    lines = [["", "", "rows", *(_TITLES[name] for name in shown)]]
    for label, figures in labelled:
        for model, prefix in zip(models, ("", AGAINST), strict=False):
            cells = [_cell(name, figures.get(prefix + name)) for name in shown]
            lines.append([printable(label), printable(model) if len(models) > 1 else "", str(figures["rows"]), *cells])
    return lines


def as_text(frame: pd.DataFrame, models: Sequence[str]) -> str:
    """Those rows, aligned."""
    lines = as_rows(frame, models)
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    aligned = (
        [
            cell.ljust(width) if k < 2 else cell.rjust(width)
            for k, (cell, width) in enumerate(zip(line, widths, strict=True))
        ]
        for line in lines
    )
    return "\n".join("  ".join(filter(None, line)) for line in aligned)


def _groups(frame: pd.DataFrame) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    if frame.index.nlevels > 1 if "taus" in frame.attrs else frame.index.names != [None]:
        keys = frame.index.to_frame(index=False).to_dict("records")
        yield from zip(map(_known, keys), frame.to_dict("records"), strict=True)


def _known(values: dict[str, Any]) -> dict[str, Any]:
    return {name: None if pd.isna(value) else value for name, value in values.items()}


def _shown(key: Any) -> str:
    return "null" if key is None else str(key).removesuffix(" 00:00:00")


def _cell(name: str, value: Any) -> str:
    if pd.isna(value):
        return "-"
    if name == "unscored":
        return str(value)
    return f"{value:.1%}" if "share" in name else number(value, 4)
