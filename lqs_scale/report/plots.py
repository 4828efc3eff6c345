"""The report's figures, as PNG bytes."""

import base64
import html
import io
import math
import warnings
from collections.abc import Iterator
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure
from scipy.special import ndtri

from lqs_scale.core.errors import InputError
from lqs_scale.core.files import replacing
from lqs_scale.core.problem import Array
from lqs_scale.model.record import FitRecord, as_vector, outlier_scale
from lqs_scale.report.diagnostics import Diagnostics
from lqs_scale.report.wording import fit_name, quoted_name, response

INLIER = "#2563a8"
OUTLIER = "#c8440a"
GUIDE = "#777777"
_MOST_COEFFICIENTS = 40
_MOST_FEATURES = 18
_MOST_LABELLED_LEVELS = 24
# A column's name is text, even if it holds dollar signs.
_STYLE: Any = {"text.parse_math": False, "axes.spines.top": False, "axes.spines.right": False, "font.size": 10}


class Plot(NamedTuple):
    """One figure. A notebook shows it as a picture."""

    title: str
    caption: str
    png: bytes
    wide: bool = False

    def save(self, path: str | PathLike[str]) -> None:
        """Write the picture to a local PNG file, atomically."""
        if "://" in str(path):
            raise InputError(f"save() writes local files, not {path!r}; upload the bytes in png")
        if Path(path).suffix.lower() != ".png":
            raise InputError(f"a plot is a PNG image, so it cannot be saved as {str(path)!r}; end the name in .png")
        with replacing(Path(path)) as draft:
            draft.write_bytes(self.png)

    def __repr__(self) -> str:
        return f"Plot(title={self.title!r}, caption={self.caption!r})"

    def _repr_png_(self) -> bytes:
        return self.png

    def _repr_html_(self) -> str:
        encoded = base64.b64encode(self.png).decode()
        image = f'<img alt="{html.escape(self.title)}" src="data:image/png;base64,{encoded}">'
        # A notebook reads the text between two dollar signs as mathematics, unless they lie in different elements.
        caption = html.escape(f"{self.title}. {self.caption}").replace("$", "<span>$</span>")
        return f"<figure>{image}<figcaption>{caption}</figcaption></figure>"


class Plots(list[Plot]):
    """A list of figures, which a notebook shows as pictures."""

    def _repr_html_(self) -> str:
        return "".join(plot._repr_html_() for plot in self)


class _Residuals(NamedTuple):
    """The sample's residuals, as the figures show them."""

    values: Array
    is_scaled: bool
    limit: float
    """Where the dotted lines go."""
    is_marked: Array
    names: tuple[str, str]
    """The legend's labels for the unmarked rows and for the marked ones."""

    @staticmethod
    def of(result: FitRecord, found: Diagnostics) -> "_Residuals":
        """A quantile has no outliers, so the rows on its rarer side are marked. An exact fit has no scale."""
        residuals = found.sample.y - found.fitted
        if result.tau is not None:
            names = ("below", "above") if result.tau >= 0.5 else ("above", "below")
            return _Residuals(residuals, False, 0.0, (residuals > 0) == (result.tau >= 0.5), names)
        scale = outlier_scale(result, found.use)
        is_outlier = found.scorer.is_outlier(found.sample)
        unit = scale or 1
        residuals = residuals / found.scorer.scale_factors(found.sample)
        return _Residuals(residuals / unit, scale > 0, found.scorer.threshold / unit, is_outlier, ("inlier", "outlier"))

    @property
    def label(self) -> str:
        """The label of the residuals' axis."""
        return "residual / scale" if self.is_scaled else "residual"


def plots(result: FitRecord, found: Diagnostics) -> list[Plot]:
    """All the figures of one model."""
    return finished(chain(_draw(result, found), _coefficients(result), _against_features(result, found)))


def finished(drawn: Iterator[tuple[str, str, Any]]) -> list[Plot]:
    """The figures as images.

    `drawn` draws each figure as it is asked for its title, its caption and one of its axes.
    """
    with rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        return [Plot(title, caption, _png(axes), axes.figure.get_figwidth() > 6) for title, caption, axes in drawn]


def only_the_first(most: int, count: int) -> str:
    """The end of a caption, if not all of so many panels are drawn."""
    return f" Only the first {most} are drawn." if count > most else ""


def _draw(result: FitRecord, found: Diagnostics) -> Iterator[tuple[str, str, Any]]:
    shown = _Residuals.of(result, found)
    if len(result.coefficients) == 1 and not result.levels:
        yield _line(result, found, shown)

    axes = _scatter(found.fitted, shown.values, shown, "fitted value", shown.label, shown.limit)
    caption = "Rows outside the dotted lines are outliers."
    if found.use == "refit":
        caption = f"The residuals are the refit's, and the outliers are those of the {fit_name(result, 'lqs')} fit."
    if result.tau is not None:
        caption = f"At every fitted value, the share {result.tau:g} of the rows should lie below the dotted line."
    yield "Residuals against fitted values", caption, axes

    if result.tau is None:
        yield _against_the_normal(shown)
    if found.distances is not None:
        axes = _scatter(
            found.distances, shown.values, shown, "robust distance of the features", shown.label, shown.limit
        )
        axes.axvline(found.distance_cutoff, color=GUIDE, linestyle=":")
        if result.tau is None:
            caption = "Rows right of the vertical line have unusual features; outliers there drag least squares most."
            yield "Outlier map", caption, axes
        else:
            yield (
                "Leverage",
                "Rows far right of the vertical line have unusual features, and can drag a quantile.",
                axes,
            )


def _line(result: FitRecord, found: Diagnostics, shown: _Residuals) -> tuple[str, str, Any]:
    sample = found.sample
    axes = _scatter(sample.xt[-1], sample.y, shown, result.design.slopes[0], response(result))
    ends = np.array([np.ones(2), [sample.xt[-1].min(), sample.xt[-1].max()]])[-len(sample.xt) :]
    axes.autoscale_view()
    axes.set_ylim(axes.get_ylim())
    axes.plot(ends[-1], found.scorer.beta @ ends, color="black", label=fit_name(result, found.use))
    if found.ordinary is None:
        _legend(axes)
        return "The data and the line", "Each row's effects have been taken off its response.", axes
    axes.plot(ends[-1], found.ordinary @ ends, color=GUIDE, linestyle="--", label="least squares")
    _legend(axes)
    if result.tau is not None:
        return "The data and both lines", "Least squares describes the mean, and the fit a quantile.", axes
    return "The data and both lines", "Least squares follows the outliers; a robust line need not.", axes


def _against_the_normal(shown: _Residuals) -> tuple[str, str, Any]:
    order = np.argsort(shown.values)
    normal = ndtri((np.arange(len(order)) + 0.5) / len(order))
    ordered = shown._replace(is_marked=shown.is_marked[order])
    axes = _scatter(normal, shown.values[order], ordered, "normal quantile", shown.label, shown.limit)
    # The line goes through the inliers as a sample of their own would lie, wherever the outliers push them.
    inliers = ~ordered.is_marked
    if shown.is_scaled and inliers.any():
        own = ndtri((np.arange(inliers.sum()) + 0.5) / inliers.sum())
        axes.plot(normal[inliers], own, color="black", linewidth=1)
    return "Normal Q-Q plot", "The black curve is where the inliers would lie if they were Gaussian.", axes


def _coefficients(result: FitRecord) -> Iterator[tuple[str, str, Any]]:
    """Each coefficient with its interval, on an axis of its own since their units differ."""
    quoted = result.quoted
    if quoted is None:
        return
    design = result.design
    every = zip(design.terms, as_vector(quoted, design), result.beta(), quoted.intervals_95, strict=True)
    shown = [term for term in every if term[-1] is not None][:_MOST_COEFFICIENTS]
    if not shown:
        return
    panel_rows = math.ceil(len(shown) / 2)
    figure = Figure((11.2, 0.5 * panel_rows + 0.3), layout="constrained")
    for k, (name, value, own, ends) in enumerate(shown):
        axes = figure.add_subplot(panel_rows, 2, k + 1, yticks=[0], ylim=(-1, 1))
        axes.set_yticklabels([name[:40]])
        axes.tick_params(axis="x", labelsize=8)
        axes.tick_params(axis="y", length=0)
        axes.spines["left"].set_visible(False)
        axes.axvline(0, color=GUIDE, linestyle=":")
        axes.plot(np.array(ends), [0, 0], color=INLIER, linewidth=3)
        axes.plot([own], [0], "x", color=GUIDE)
        axes.plot([value], [0], "o", color=INLIER, markersize=5)
    caption = (
        f"The {quoted_name(result)} estimate with its 95% interval. "
        f"The cross is the {fit_name(result, 'lqs')} fit, and the dotted line is 0."
    )
    yield "Coefficients", caption + only_the_first(_MOST_COEFFICIENTS, design.p), axes


def _against_features(result: FitRecord, found: Diagnostics) -> Iterator[tuple[str, str, Any]]:
    shown = list(found.features.items())[:_MOST_FEATURES]
    if not shown:
        return
    residuals = _Residuals.of(result, found)
    panel_rows = math.ceil(len(shown) / 3)
    figure = Figure((11.2, 2.9 * panel_rows), layout="constrained")
    for k, (name, (x, levels)) in enumerate(shown):
        axes = figure.add_subplot(panel_rows, 3, k + 1)
        if levels:
            x = x + np.random.default_rng(0).uniform(-0.3, 0.3, len(x))
            labels = [level[:12] if len(levels) <= _MOST_LABELLED_LEVELS else "" for level in levels]
            axes.set_xticks(range(len(levels)), labels, rotation=45 if len(levels) > 4 else 0)
        _scatter(x, residuals.values, residuals, name, "", residuals.limit, axes)
        axes.set_ylabel(residuals.label if k % 3 == 0 else "")
    more = only_the_first(_MOST_FEATURES, len(found.features))
    yield "Residuals against each feature", f"A bend, a funnel or one crowded place points at the model.{more}", axes


def _scatter(
    x: Array, y: Array, shown: _Residuals, x_label: str, y_label: str, limit: float | None = None, panel: Any = None
) -> Any:
    axes = panel or Figure((5.6, 4.0), layout="constrained").subplots()
    x = np.clip(x, -1e100, 1e100)
    y = np.clip(y, -1e100, 1e100)
    size, alpha = (18, 0.55) if len(x) <= 600 else (5, 0.3)
    marked = shown.is_marked
    axes.scatter(x[~marked], y[~marked], size, INLIER, alpha=alpha, linewidths=0, label=shown.names[0])
    axes.scatter(x[marked], y[marked], 2.2 * size, OUTLIER, marker="^", linewidths=0, label=shown.names[1])
    axes.set(xlabel=x_label[:60], ylabel=y_label[:50])
    if limit is not None:
        for sign in (1, -1):
            axes.axhline(sign * limit, color=GUIDE, linestyle=":")
        if np.abs(y).max() > 10 * limit > 1e-6:
            # Gross outliers would flatten the inliers into a line.
            axes.set_yscale("symlog", linthresh=max(limit, 1), linscale=1.5)
            axes.autoscale_view()
            axes.yaxis.set_major_formatter("{x:g}")
            axes.set_ylabel(f"{y_label} (logarithmic outside the lines)")
    if panel is None:
        _legend(axes)
    return axes


def _legend(axes: Any) -> None:
    legend = axes.legend(frameon=False, ncols=4, loc="lower left", bbox_to_anchor=(0, 1), handletextpad=0.4)
    for marker in legend.legend_handles[:2]:
        marker.set(sizes=[30], alpha=1)


def _png(axes: Any) -> bytes:
    buffer = io.BytesIO()
    axes.figure.savefig(buffer, format="png", dpi=140, metadata={"Software": None})
    return buffer.getvalue()
