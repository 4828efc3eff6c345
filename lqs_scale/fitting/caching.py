"""Reading a store only once in a fit."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from lqs_scale.core.control import Control
from lqs_scale.core.errors import InputError, first_line, option
from lqs_scale.data.formats.parquet_shard import ParquetShard
from lqs_scale.data.source import Source
from lqs_scale.data.storage import leases
from lqs_scale.data.storage.cache import Cache, cache_of_a_run
from lqs_scale.data.storage.paths import local_path, require_unchanged


@contextmanager
def cached(opened: Callable[[Cache | None], Source], setting: str | None, control: Control) -> Iterator[Source]:
    """The source that `opened` gives, with a cache until the block ends if it is Parquet in a store.

    `setting` is the option `cache`. Opening a source may read some of it, so the cache comes first.
    """
    if setting == "off":
        yield opened(None)
        return
    with cache_of_a_run(local_path(str(setting)) if setting else None) as cache:
        source = opened(cache)
        first = source.shards[0] if source.shards else None
        if not (isinstance(first, ParquetShard) and first.cache):
            yield source
            return
        try:
            leases.hold(cache.folder)
        except OSError as error:
            cause = f"cannot keep a cache in {str(cache.folder.parent)!r} ({first_line(error)})"
            if setting:
                raise InputError(f"{cause}; name another folder, or give {option('cache', 'off')}") from error
            control.note(f"{cause}, so each pass fetches the data again")
        yield source
    # Passes that read the cache could not notice a change.
    require_unchanged(first.filesystem, source.files)
