"""A result as HTML. The templates escape everything that they are given."""

from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from lqs_scale.model.result import FitResult
from lqs_scale.report import wording


def rendered(template: str, **values: Any) -> str:
    templates = Environment(loader=PackageLoader("lqs_scale", "report"), autoescape=True, undefined=StrictUndefined)
    return templates.get_template(template).render(**values)


def filled(template: str, result: FitResult, **more: Any) -> str:
    lines = {"fitted": wording.what_was_fitted, "errors": wording.about_the_errors, "fit": wording.about_the_fit}
    values = {name: write(result) for name, write in lines.items()}
    return rendered(template, result=result, advice=wording.advice(result), **values, **more)


def fragment(result: FitResult) -> str:
    """For a notebook."""
    return filled("notebook.html", result, coefficients=wording.coefficient_rows(result))
