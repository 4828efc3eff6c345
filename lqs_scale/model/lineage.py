"""Where a model came from."""

from dataclasses import dataclass, field

from lqs_scale.core.version import VERSION


@dataclass(frozen=True, kw_only=True)
class Lineage:
    """What made a model, and from which rows."""

    package_version: str = VERSION
    data: list[str] = field(default_factory=list)
    """The paths, without any credentials. There are none for a frame."""
    where: str | None = None
    table_version: int | None = None
    """That of a Delta table, or the snapshot of an Iceberg table."""
