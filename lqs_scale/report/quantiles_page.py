"""Several quantiles as HTML: the report, and what a notebook shows."""

from base64 import b64encode
from typing import TYPE_CHECKING, Any

from lqs_scale.model.quantiles import QuantileRecord
from lqs_scale.report import quantiles, wording
from lqs_scale.report.html import rendered

if TYPE_CHECKING:
    import pandas as pd


def fragment(record: QuantileRecord) -> str:
    """The fits as a notebook shows them."""
    return rendered("quantiles_notebook.html", **_sentences(record))


def render(record: QuantileRecord, evaluation: "pd.DataFrame | None") -> str:
    """The report. It shows each quantile's coverage if the fits were evaluated on some rows."""
    from lqs_scale.report.evaluation import as_rows
    from lqs_scale.report.quantile_plot import quantile_plot

    first = record.fits[0]
    plot = quantile_plot(record, [*first.design.terms] if set(first.coefficients) <= set(first.aliased) else None, 0.95)
    return rendered(
        "quantiles.html",
        **_sentences(record),
        title=f"Quantile regression of {first.target}",
        result=record,
        plot=plot,
        image=b64encode(plot.png).decode(),
        coverage=[] if evaluation is None else [[label, *cells] for label, _, *cells in as_rows(evaluation, [""])],
    )


def _sentences(record: QuantileRecord) -> dict[str, Any]:
    return {
        "fitted": quantiles.what_was_fitted(record),
        "tables": quantiles.coefficient_tables(record),
        "errors": quantiles.about_the_errors(record),
        "fit": quantiles.verdict(record),
        "advice": wording.advice(quantiles.advised_fit(record)),
    }
