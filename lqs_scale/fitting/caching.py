"""Reading a store only once in a fit."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from lqs_scale.core.control import Control
from lqs_scale.core.errors import InputError, first_line, option
from lqs_scale.data.formats.parquet_shard import ParquetShard
from lqs_scale.data.source import Source
from lqs_scale.data.storage import leases
from lqs_scale.data.storage.cache import cache_of_a_run
from lqs_scale.data.storage.paths import local_path, require_unchanged


@contextmanager
def cached(source: Source, setting: str | None, control: Control) -> Iterator[Source]:
    """The source, with a cache until the block ends if it is Parquet in a store. `setting` is the option `cache`."""
    shards = [shard for shard in source.shards if isinstance(shard, ParquetShard) and not shard.is_local]
    if setting == "off" or not shards:
        yield source
        return
    with cache_of_a_run(local_path(str(setting)) if setting else None) as cache:
        try:
            leases.hold(cache.folder)
        except OSError as error:
            cause = f"cannot keep a cache in {str(cache.folder.parent)!r} ({first_line(error)})"
            if setting:
                raise InputError(f"{cause}; name another folder, or give {option('cache', 'off')}") from error
            control.note(f"{cause}, so each pass fetches the data again")
        yield replace(source, shards=[replace(shard, cache=cache) for shard in shards])
    # Passes that read the cache could not notice a change.
    require_unchanged(shards[0].filesystem, source.files)
