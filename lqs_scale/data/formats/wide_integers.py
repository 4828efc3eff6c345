"""The 128-bit integers of polars, for which Arrow has no type."""

from typing import Any

from pyarrow import fs

from lqs_scale.core.errors import InputError
from lqs_scale.data.storage.paths import Location

_ARROWS_REFUSAL = "Integers with more than 64 bits"


def narrowed(frame: Any) -> Any:
    """A lazy frame of polars with those columns as decimals, or as text where they have over 38 digits."""
    import polars as pl

    for name, kind in frame.collect_schema().items():
        if str(kind) in ("Int128", "UInt128"):
            # By its place, since polars would read a name such as ^a$ as a pattern.
            column = pl.nth(frame.collect_schema().names().index(name))
            decimals = column.cast(pl.Decimal(38, 0), strict=False)
            all_fit = frame.select(decimals.null_count() == column.null_count()).collect().item()
            frame = frame.with_columns(decimals if all_fit else column.cast(pl.String))
    return frame


def is_the_cause(error: InputError) -> bool:
    """Whether a file could not be opened because it has such a column."""
    return _ARROWS_REFUSAL in str(error.__cause__)


def scanned(kind: str, location: Location, files: list[fs.FileInfo]) -> Any:
    """Such Parquet or Feather files as a lazy frame of polars."""
    cause = f"{location.text!r} has a column of 128-bit integers, which only polars reads"
    if not isinstance(location.filesystem, fs.LocalFileSystem):
        raise InputError(f"{cause}; copy it to this machine, or store that column as text")
    try:
        import polars as pl
    except ImportError:
        raise InputError(f"{cause}; install polars, or store that column as text") from None
    paths = [info.path for info in files]
    in_folders = paths != [location.path]
    return (pl.scan_parquet if kind == "parquet" else pl.scan_ipc)(paths, hive_partitioning=in_folders, glob=False)
