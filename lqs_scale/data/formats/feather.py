"""Feather and Arrow IPC files, read whole."""

from collections.abc import Callable

from pyarrow import feather

from lqs_scale.core.options import TextFormat
from lqs_scale.data.source import ColumnHints, Source, table_source
from lqs_scale.data.storage.paths import Location, reporting


def read(location: Location, options: TextFormat, note: Callable[[str], None], request: ColumnHints) -> Source:
    """One file as a source."""
    remedy = "it is damaged or not Feather; write it again"
    with reporting("read", location.text, remedy), location.filesystem.open_input_file(location.path) as stream:
        return table_source(feather.read_table(stream), repr(location.text))
