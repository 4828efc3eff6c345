"""A result as HTML. The templates escape everything that they are given."""

from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from lqs_scale.model.record import FitRecord
from lqs_scale.report import wording


def rendered(template: str, **values: Any) -> str:
    """A template with these values in it."""
    templates = Environment(loader=PackageLoader("lqs_scale", "report"), autoescape=True, undefined=StrictUndefined)
    return templates.get_template(template).render(**values)


def filled(template: str, result: FitRecord, **more: Any) -> str:
    """A template with a result's sentences in it, and with `more`."""
    return rendered(
        template,
        result=result,
        fitted=wording.what_was_fitted(result),
        errors=[*wording.about_the_errors(result), *wording.about_the_default(result)],
        fit=wording.about_the_fit(result),
        advice=wording.advice(result),
        **more,
    )


def fragment(result: FitRecord) -> str:
    """The result as a notebook shows it."""
    return filled("notebook.html", result, coefficients=wording.coefficient_rows(result))
