"""Which new columns are asked for, and whether a model and its data can give them."""

from collections.abc import Callable
from dataclasses import dataclass

from lqs_scale.core.errors import InputError, option, unknown
from lqs_scale.core.options import FITS, InferenceOptions
from lqs_scale.model.record import FitRecord, fit_to_apply
from lqs_scale.model.terms import Design
from lqs_scale.scoring.intervals import INTERVAL_KINDS, check_level


@dataclass(frozen=True)
class Wanted:
    """The options of `lqs_scale.score` that decide the new columns."""

    use: str | None = None
    cutoff: float | None = None
    interval: float | None = None
    interval_kind: str = "row"
    robustness_weights: bool = False
    scaled_residual: bool = False

    def __post_init__(self) -> None:
        if self.use and self.use not in FITS:
            raise unknown("fit", str(self.use), FITS)
        if self.cutoff is not None:
            InferenceOptions(cutoff=self.cutoff)
        if self.interval_kind not in INTERVAL_KINDS:
            raise unknown("kind of interval", str(self.interval_kind), INTERVAL_KINDS)
        if self.interval is not None:
            check_level(self.interval, "interval")
        elif self.interval_kind != Wanted.interval_kind:
            raise InputError(f"{option('interval_kind')} needs a coverage; add {option('interval', 0.95)}")

    @property
    def needs_errors(self) -> bool:
        """Whether only a model with a quoted estimate can give all the columns."""
        return self.interval is not None or self.robustness_weights

    def fit_of(self, model: FitRecord) -> str:
        """Which of the model's fits gives the predictions."""
        return fit_to_apply(model, self.use, prefers_mm=self.interval is not None)


def flags_as_fitted(model: FitRecord, wanted: Wanted) -> bool:
    """Whether rows are flagged about as those were that the model counted: the fits of one model flag much alike."""
    return model.tau is None and (wanted.cutoff is None or wanted.cutoff >= model.inference.cutoff)


def fit_without_intervals(model: FitRecord, wanted: Wanted) -> InputError:
    """The error for an interval round a fit that has no errors."""
    cause = "only the MM estimate has intervals" if model.inference.mm else "only the model's own fit has intervals"
    if model.use is None:
        return InputError(f"{cause}; drop {option('use')} or {option('interval')}")
    if not wanted.use:
        cause = f"this model was fitted with {option('use', model.use)}, but {cause}"
    with_intervals = "mm" if model.inference.mm else "lqs"
    return InputError(f"{cause}; give {option('use', with_intervals)}, or drop {option('interval')}")


def check_matched(
    model: FitRecord, design: Design, has_target: bool, wanted: Wanted, tell: Callable[[str], None]
) -> None:
    """Refuse, or tell of, what the data lacks for the wanted columns."""
    if model.absorbed and wanted.interval is not None:
        raise InputError(f"a panel's effects have no errors, so it has no intervals; drop {option('interval')}")
    if model.tau is not None:
        _check_for_a_quantile(wanted)
    if wanted.robustness_weights and not has_target:
        remedy = f"add it or drop {option('robustness_weights')}"
        raise InputError(f"robustness weights need the target {model.target!r}, which the data lacks; {remedy}")
    if wanted.scaled_residual and not has_target:
        remedy = f"add it or drop {option('scaled_residual', True)}"
        raise InputError(f"a scaled residual needs the target {model.target!r}, which the data lacks; {remedy}")
    needs_noise = has_target or (wanted.interval is not None and wanted.interval_kind == "row")
    if needs_noise and design.weights.are_precisions and design.weights.column is None:
        tell(f"the data lacks the precisions {model.weights!r}, so no row is flagged or has its own interval")


def _check_for_a_quantile(wanted: Wanted) -> None:
    if wanted.interval is not None and wanted.interval_kind == "row":
        raise InputError(
            "a quantile has no interval for a new row; fit a low and a high one for that, or give "
            f"{option('interval_kind', 'mean')} for the interval of the quantile itself"
        )
    for name in ("cutoff", "robustness_weights", "scaled_residual"):
        if getattr(wanted, name):
            raise InputError(f"the fit of a quantile flags no outliers and weighs no row down; drop {option(name)}")
