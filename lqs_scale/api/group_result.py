"""The outcome of a fit by groups."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any, overload
from uuid import UUID

from lqs_scale.api.prediction import augmented, predictions
from lqs_scale.api.quantile_result import QuantileFits, result_of
from lqs_scale.api.result import FitResult
from lqs_scale.api.warning import warn
from lqs_scale.core.control import Control
from lqs_scale.core.errors import InputError
from lqs_scale.core.problem import Array
from lqs_scale.data.formats.frames import is_instance
from lqs_scale.data.grouping import groups_file
from lqs_scale.data.storage.paths import locate
from lqs_scale.data.tables import python_values
from lqs_scale.groups.table import GroupTable
from lqs_scale.scoring.wanted import Wanted

if TYPE_CHECKING:
    import pandas as pd

    from lqs_scale.data.tables import Table


def _as_typed(value: Any) -> Any:
    return str(value) if isinstance(value, UUID) or is_instance(value, "pandas", "Period") else value


@dataclass(frozen=True, repr=False)
class GroupFits:
    """One fit for each group. `fits[key]` is a group's `FitResult`, and iterating gives the keys.

    With several key columns a key is a tuple. None stands for null. With several τ, a group's fit is a `QuantileFits`.

    Attributes
    ----------
    table : pyarrow.Table
        A row for each group, in the order of the keys; see docs/groups.md.

    Examples
    --------
    >>> import lqs_scale
    >>> data = {"shop": [*"aaaabbbb"], "x": [1, 2, 3, 4] * 2, "y": [1.1, 1.9, 3.1, 4.0, 2.1, 4.0, 5.9, 8.1]}
    >>> fits = lqs_scale.fit_groups(data, "shop")
    >>> list(fits), round(fits["b"].coefficients["x"])
    (['a', 'b'], 2)
    """

    table: "Table"

    @cached_property
    def _rows(self) -> GroupTable:
        return GroupTable(self.table)

    @cached_property
    def _keys(self) -> list[tuple[Any, ...]]:
        return list(zip(*(python_values(self.table, name) for name in self._rows.header.key_columns), strict=True))

    @cached_property
    def _places(self) -> dict[tuple[Any, ...], int]:
        """Each group by its keys. A period or a UUID is also found by its text, and by what is stored for it."""
        stored = zip(*(self.table[name].to_pylist() for name in self._rows.header.key_columns), strict=True)
        spelt = [tuple(map(_as_typed, key)) for key in self._keys]
        return {key: group for keys in (stored, spelt, self._keys) for group, key in enumerate(keys)}

    def _place(self, key: Any) -> int | None:
        values = key if isinstance(key, tuple | list) else [key]
        # NaN, which alone differs from itself, counts as null.
        return self._places.get(tuple(None if value != value else value for value in values))

    def __len__(self) -> int:
        return len(self.table)

    def __iter__(self) -> Iterator[Any]:
        return (key[0] if len(key) == 1 else key for key in self._keys)

    def __contains__(self, key: Any) -> bool:
        return self._place(key) is not None

    def __getitem__(self, key: Any) -> FitResult | QuantileFits:
        group = self._place(key)
        if group is None:
            raise KeyError(key)
        record = self._rows.record(group)
        if record is None:
            raise InputError(f"the group {self._rows.label(group)} has no fit: {self.table['error'][group].as_py()}")
        return result_of(record)

    def __repr__(self) -> str:
        return f"<GroupFits of {self._rows.header.formula!r}: {len(self)} groups by {self._rows.header.by}>"

    def to_sql(
        self,
        table: str,
        dialect: str = "duckdb",
        use: str | None = None,
        *,
        target: bool = True,
        prefix: str = "",
        tables: str | PathLike[str] | None = None,
    ) -> str:
        """One SELECT that scores each row of a table with its own group's fit, by a join on the groups' keys.

        Parameters
        ----------
        table, dialect, use, target, prefix, tables
            As for `FitResult.to_sql`.

        Returns
        -------
        str

        Examples
        --------
        >>> import lqs_scale
        >>> data = {"shop": [*"aaaabbbb"], "x": [1, 2, 3, 4] * 2, "y": [1.1, 1.9, 3.1, 4.0, 2.1, 4.0, 5.9, 8.1]}
        >>> "LEFT JOIN" in lqs_scale.fit_groups(data, "shop").to_sql("sales")
        True
        """
        from lqs_scale.sql.query import Export, select

        return select(
            self._rows, Export(table, dialect, use, bool(target), prefix, tables), Control(on_warning=warn).warn
        )

    def save(self, path: str | PathLike[str]) -> None:
        """Write the groups file, which is Parquet, atomically. `lqs_scale.load` reads it back.

        Parameters
        ----------
        path : path
            A local path or an s3:// URI.

        Examples
        --------
        >>> import tempfile, lqs_scale
        >>> data = {"shop": [*"aaaabbbb"], "x": [1, 2, 3, 4] * 2, "y": [1.1, 1.9, 3.1, 4.0, 2.1, 4.0, 5.9, 8.1]}
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     lqs_scale.fit_groups(data, "shop").save(f"{folder}/shops.parquet")
        ...     len(lqs_scale.load(f"{folder}/shops.parquet"))
        2
        """
        location = locate(path)
        if self._rows.header.stopped and groups_file.is_whole(location):
            warn(f"this fit did not reach all its groups, and replaces one in {location.text!r} that did")
        groups_file.write(self.table, location)

    def augment(self, data: Any, use: str | None = None) -> "pd.DataFrame":
        """As `FitResult.augment`, with each row's own model. A row of an unseen or failed group gets NaN.

        Parameters
        ----------
        data : path, frame, table or dict
        use : {"lqs", "refit", "mm"}, optional

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> import lqs_scale
        >>> data = {"shop": [*"aaaabbbb"], "x": [1, 2, 3, 4] * 2, "y": [1.1, 1.9, 3.1, 4.0, 2.1, 4.0, 5.9, 8.1]}
        >>> lqs_scale.fit_groups(data, "shop").augment({"shop": "b", "x": 3, "y": 60})["is_outlier"].tolist()
        [True]
        """
        return augmented(self._rows, data, use)

    def summary(self) -> str:
        """The text that the `fit` command prints: the outcomes, the coefficients' spread and the most outliers.

        Examples
        --------
        >>> import lqs_scale
        >>> data = {"shop": [*"aaaabbbb"], "x": [1, 2, 3, 4] * 2, "y": [1.1, 1.9, 3.1, 4.0, 2.1, 4.0, 5.9, 8.1]}
        >>> lqs_scale.fit_groups(data, "shop").summary().splitlines()[0]
        'y ~ x, by LQS, in 2 groups of shop.'
        """
        from lqs_scale.report.text import of_groups

        return of_groups(self._rows)

    @overload
    def predict(
        self, data: Any, use: str | None = None, interval: None = None, interval_kind: str = "row"
    ) -> Array: ...

    @overload
    def predict(self, data: Any, use: str | None, interval: float, interval_kind: str = "row") -> "Table": ...

    @overload
    def predict(self, data: Any, use: str | None = None, *, interval: float, interval_kind: str = "row") -> "Table": ...

    def predict(
        self, data: Any, use: str | None = None, interval: float | None = None, interval_kind: str = "row"
    ) -> "Array | Table":
        """As `FitResult.predict`, with each row's own model. A row of an unseen or failed group gets NaN.

        Parameters
        ----------
        data : path, frame, table or dict
        use : {"lqs", "refit", "mm"}, optional
            The default is each group's own, as for `FitResult.predict`.
        interval : float, optional
        interval_kind : {"row", "mean"}

        Returns
        -------
        ndarray or pyarrow.Table

        Examples
        --------
        >>> import lqs_scale
        >>> data = {"shop": [*"aaaabbbb"], "x": [1, 2, 3, 4] * 2, "y": [1.1, 1.9, 3.1, 4.0, 2.1, 4.0, 5.9, 8.1]}
        >>> lqs_scale.fit_groups(data, "shop").predict({"shop": ["b", "a"], "x": [3, 3]}).round().tolist()
        [6.0, 3.0]
        """
        return predictions(self._rows, data, Wanted(use, None, interval, interval_kind))
