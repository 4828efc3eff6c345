"""The result of one fit, as the user gets it."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, overload

from lqs_scale.api.prediction import augmented, predictions
from lqs_scale.api.sources import open_for
from lqs_scale.api.warning import warn, warn_of
from lqs_scale.core.control import Control
from lqs_scale.core.errors import InputError
from lqs_scale.core.files import replacing
from lqs_scale.core.options import TextFormat
from lqs_scale.core.problem import Array
from lqs_scale.model.record import FitRecord
from lqs_scale.report.paper_tables import ForMaketables
from lqs_scale.scoring.wanted import Wanted

if TYPE_CHECKING:
    import pandas as pd

    from lqs_scale.data.tables import Table
    from lqs_scale.inference.hypotheses import HypothesisTest
    from lqs_scale.report.plots import Plot


class FitResult(FitRecord, ForMaketables):
    """A fitted model, what was proved about it, and its outliers.

    Attributes
    ----------
    intercept : float or None
    coefficients : dict
        Each term's coefficient, in the data's units.
    objective : float
        The criterion at these coefficients, on all rows.
    lower_bound, bound_scope, status
        What was proved.
    inference : Inference
        The scale, the count of inliers, the refit and the errors.

    Every other key of the model file is an attribute too; see docs/model-file.md.

    Examples
    --------
    >>> import lqs_scale
    >>> data = {"x": [1, 2, 3, 4, 5, 6, 7, 8], "y": [2.1, 3.9, 6.2, 7.8, 10.1, 11.9, 14.2, 50]}
    >>> result = lqs_scale.fit(data)
    >>> result.n, result.q
    (8, 5)
    """

    @staticmethod
    def _of(record: FitRecord) -> "FitResult":
        return FitResult(**vars(record))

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
        """Predictions for rows that fit in memory. `lqs_scale.score` writes those of any number.

        Parameters
        ----------
        data : path, frame, table or dict
            A row gets NaN if it has a missing feature or an unseen level, or lies in an empty cell of an interaction.
            A dict of single values is one row.
        use : {"lqs", "refit", "mm"}, optional
            The default is the `use` that the model was fitted with. Without that it is the estimator's own fit, or
            with an `interval` the one that has errors.
        interval : float, optional
            The share of new clean rows that a prediction interval is to cover, such as 0.95.
        interval_kind : {"row", "mean"}
            With "mean", the interval is for the mean response of such rows instead.

        Returns
        -------
        ndarray or pyarrow.Table
            With `interval`, a table of `prediction`, `prediction_low` and `prediction_high`.

        Examples
        --------
        >>> import lqs_scale
        >>> data = {"x": [1, 2, 3, 4, 5, 6, 7, 8], "y": [2.1, 3.9, 6.2, 7.8, 10.1, 11.9, 14.2, 50]}
        >>> result = lqs_scale.fit(data)
        >>> result.predict({"x": [10]}, use="mm").round().tolist()
        [20.0]
        >>> result.predict({"x": [10]}, interval=0.95).column_names
        ['prediction', 'prediction_low', 'prediction_high']
        """
        return predictions(self, data, Wanted(use, None, interval, interval_kind))

    def augment(self, data: Any, use: str | None = None) -> "pd.DataFrame":
        """Each row's prediction, residual, outlier flag and robustness weight, for rows that fit in memory.

        Parameters
        ----------
        data : path, frame, table or dict
        use : {"lqs", "refit", "mm"}, optional
            The fit behind the prediction, the residual and the flag. The default is the `use` that the model was
            fitted with. Without that it is the MM estimate if there is one, and else the estimator's own fit.

        Returns
        -------
        pandas.DataFrame
            On the data's index if it has one: `prediction` and, given the target, `residual`, `is_outlier` and
            `robustness_weight`, which falls from 1 to 0 as the quoted estimate stops counting the row.

        Examples
        --------
        >>> import lqs_scale
        >>> data = {"x": [1, 2, 3, 4, 5, 6, 7, 8], "y": [2.1, 3.9, 6.2, 7.8, 10.1, 11.9, 14.2, 50]}
        >>> lqs_scale.fit(data).augment(data)["robustness_weight"].round().tolist()
        [1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 0.0]
        """
        return augmented(self, data, use)

    def test(self, hypotheses: str | Sequence[str]) -> "HypothesisTest":
        """Wald's test on the quoted estimate. It needs no data.

        Parameters
        ----------
        hypotheses : str or list of str
            These are tested jointly. Each is an equation, such as "x1 = 2*x2"; or a column's name, which says that
            every term that holds the column is 0.

        Returns
        -------
        HypothesisTest
            With `f`, `terms`, `degrees_of_freedom` and `p_value`; for one equation also `estimate`, `standard_error`
            and a 95% `interval`. If the test is withheld, `p_value` is None and `reason` says why.

        Examples
        --------
        >>> import lqs_scale
        >>> data = {"x": [1, 2, 3, 4, 5, 6, 7, 8], "y": [2.1, 3.9, 6.2, 7.8, 10.1, 11.9, 14.2, 50]}
        >>> lqs_scale.fit(data).test("x = 2").p_value > 0.05
        True
        """
        from lqs_scale.inference.hypotheses import joint_test

        return joint_test(self, hypotheses)

    def tidy(self, level: float = 0.95) -> "pd.DataFrame":
        """The quoted estimate and its errors: the MM estimate beside a trimmed fit, and else the estimator's own.

        Parameters
        ----------
        level : float
            The coverage of the intervals.

        Returns
        -------
        pandas.DataFrame
            Indexed by term, `intercept` first, with the columns `estimate`, `standard_error`, `t`, `p_value`, `low`
            and `high`. What cannot be estimated is NaN.

        Examples
        --------
        >>> import lqs_scale
        >>> data = {"x": [1, 2, 3, 4, 5, 6, 7, 8], "y": [2.1, 3.9, 6.2, 7.8, 10.1, 11.9, 14.2, 50]}
        >>> lqs_scale.fit(data).tidy()["estimate"].round(1).to_dict()
        {'intercept': 0.0, 'x': 2.0}
        """
        from lqs_scale.report.frames import tidy_frame

        return tidy_frame(self, level)

    def effects(self, column: str) -> "pd.Series":
        """The effects of one absorbed factor. Those of every factor but the first have the mean 0.

        Parameters
        ----------
        column : str
            The factor, such as "firm" or "state:year".

        Returns
        -------
        pandas.Series
            Indexed by level.

        Examples
        --------
        >>> import lqs_scale
        >>> data = {"shop": list("aaabbb"), "x": [1, 2, 3, 1, 2, 3], "y": [3.1, 4.8, 7.1, 12.1, 13.8, 16.1]}
        >>> lqs_scale.fit(data, formula="y ~ x | shop", estimator="ls").effects("shop").round().to_dict()
        {'a': 1.0, 'b': 10.0}
        """
        from lqs_scale.scoring.effects import table_of

        return table_of(self.absorbed, column).series()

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
        """One SELECT that gives a table's columns, and those that `lqs_scale.score` would add.

        Parameters
        ----------
        table : str
            Such as "sales" or "shop.sales". Its columns must have the names and the types that they had in the fit.
        dialect : {"duckdb", "sqlite", "postgres", "spark", "bigquery", "snowflake"}
        use : {"lqs", "refit", "mm"}, optional
            As for `lqs_scale.score`.
        target : bool
            Whether the table has the target. Without it, only `prediction` is added.
        prefix : str
            Goes before the names of the new columns.
        tables : path, optional
            A folder for a panel's effects, as Parquet files to load beside `table`. Without it the query holds them.

        Returns
        -------
        str

        Examples
        --------
        >>> import lqs_scale
        >>> data = {"x": [1, 2, 3, 4, 5, 6, 7, 8], "y": [2.1, 3.9, 6.2, 7.8, 10.1, 11.9, 14.2, 50]}
        >>> lqs_scale.fit(data).to_sql("points").splitlines()[-1]
        'FROM "points" AS t) AS t'
        """
        from lqs_scale.sql.query import Export, select

        return select(self, Export(table, dialect, use, bool(target), prefix, tables), Control(on_warning=warn).warn)

    def summary(self, verbose: bool = False) -> str:
        """The text that the `fit` command prints.

        Parameters
        ----------
        verbose : bool
            Adds every candidate and the corrected bound.

        Returns
        -------
        str

        Examples
        --------
        >>> import lqs_scale
        >>> data = {"x": [1, 2, 3, 4, 5, 6, 7, 8], "y": [2.1, 3.9, 6.2, 7.8, 10.1, 11.9, 14.2, 50]}
        >>> lqs_scale.fit(data).summary().splitlines()[0]
        'y ~ x, by LQS on 8 rows.'
        """
        from lqs_scale.report.text import summary

        return summary(self, verbose)

    def _repr_html_(self) -> str:
        from lqs_scale.report.html import fragment

        return fragment(self)

    def plot(self, terms: str | Sequence[str] | None = None, level: float = 0.95) -> "Plot":
        """Coefficients of the quoted estimate with their intervals. It needs no data.

        The levels of one categorical factor are drawn as an event study: in order along the x axis, with the reference
        at 0. A coefficient whose error is withheld has no interval.

        Parameters
        ----------
        terms : str or list of str, optional
            Each is a coefficient's name, a term's label, or a column's name, which stands for every term that holds
            the column. The default is all but the intercept.
        level : float
            The coverage of the intervals.

        Returns
        -------
        Plot
            With a `title`, a `caption`, and the image as the bytes `png`, which `save(path)` writes. A notebook shows
            it as a picture.

        Examples
        --------
        >>> import lqs_scale
        >>> data = {"x": [1, 2, 3, 4, 5, 6, 7, 8], "y": [2.1, 3.9, 6.2, 7.8, 10.1, 11.9, 14.2, 50]}
        >>> lqs_scale.fit(data).plot("x", level=0.9).caption
        'The MM estimate with its 90% interval.'
        """
        from lqs_scale.report.coefficient_plot import coefficient_plot

        return coefficient_plot(self, terms, level)

    def plots(self, data: Any, cutoff: float | None = None, use: str | None = None) -> list["Plot"]:
        """The figures of the report.

        Parameters
        ----------
        data : path, frame, table or dict
            The rows to draw, with the target. Large data is sampled.
        cutoff : float, optional
            Rows beyond this many scales are outliers. The default is the model's.
        use : {"lqs", "refit", "mm"}, optional
            The fit whose residuals and outliers are drawn, as for `lqs_scale.score`.

        Returns
        -------
        list of Plot
            Each has a `title`, a `caption`, and the image as the bytes `png`, which `save(path)` writes. A notebook
            shows the list as pictures.

        Examples
        --------
        >>> import lqs_scale
        >>> data = {"x": [1, 2, 3, 4, 5, 6, 7, 8], "y": [2.1, 3.9, 6.2, 7.8, 10.1, 11.9, 14.2, 50]}
        >>> lqs_scale.fit(data).plots(data)[0].title
        'The data and both lines'
        """
        from lqs_scale.report.diagnostics import diagnose
        from lqs_scale.report.plots import Plots, plots

        control = Control()
        source = open_for(self, data, TextFormat(), control)
        warn_of(control)
        return Plots(plots(self, diagnose(self, source, cutoff, use)))

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model file to a local path, atomically.

        Parameters
        ----------
        path : path

        Examples
        --------
        >>> import lqs_scale
        >>> data = {"x": [1, 2, 3, 4, 5, 6, 7, 8], "y": [2.1, 3.9, 6.2, 7.8, 10.1, 11.9, 14.2, 50]}
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     lqs_scale.fit(data).save(f"{folder}/model.json")
        """
        save_text(self.to_json(), path)


def save_text(text: str, path: str | PathLike[str]) -> None:
    """Write a model file to a local path, whole or not at all."""
    if "://" in str(path):
        raise InputError(f"save() writes local files, not {path!r}; upload the text of to_json()")
    with replacing(Path(path)) as draft:
        draft.write_text(text, encoding="utf-8")
