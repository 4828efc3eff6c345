"""What a batch of scores must satisfy to be published, and the warnings that stand in where nothing is required."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real

from lqs_scale.core.errors import CheckFailed, InputError, option
from lqs_scale.data.source import Source
from lqs_scale.scoring.scorer import Scorer, ScoreSummary

_FAR_ABOVE = 0.1
_FEWEST_EXCESS_OUTLIERS = 10
"""A warning needs so many outliers more than the fit's share would give."""
_UNPUBLISHED = "nothing was published"


@dataclass(frozen=True)
class Checks:
    """The options of `lqs_scale.score` of these names."""

    max_unscored: float | None = None
    max_outliers: float | None = None
    require_target: bool = False

    def __post_init__(self) -> None:
        for name in ("max_unscored", "max_outliers"):
            share = getattr(self, name)
            if share is not None and not (isinstance(share, Real) and 0 <= float(share) <= 1):
                raise InputError(f"{option(name)} must be a share from 0 to 1, such as 0.05, not {share!r}")

    def __bool__(self) -> bool:
        return self != Checks()

    def judge_columns(self, scorer: Scorer, source: Source) -> None:
        """Whatever can be told before any row is read."""
        if self.max_outliers is not None and not scorer.flags_outliers:
            scorer.require_flags(option("max_outliers"))
        if not self.require_target and self.max_outliers is None:
            return
        asked = option("require_target", True) if self.require_target else option("max_outliers")
        lacking = [source.gaps[name] for name in scorer.design.variables.response.columns if name in source.gaps]
        if not scorer.has_target or (lacking and self.require_target):
            where = repr(lacking[0]) if lacking else source.name
            raise CheckFailed(f"{where} lacks the target {scorer.design.target!r}, which {asked} needs; {_UNPUBLISHED}")

    def judge(self, summary: ScoreSummary, scorer: Scorer, warn: Callable[[str], None]) -> None:
        """Raise `CheckFailed` with every check that fails. Warn of what is unusual and not checked."""
        if failures := self._failures(summary, scorer.design.target):
            raise CheckFailed(f"{'; '.join(failures)}; {_UNPUBLISHED}", summary)
        if not summary.rows:
            warn("the data has no rows, so the scores are empty")
        elif self.max_unscored is None and 2 * summary.without_prediction > summary.rows:
            warn(f"{_unscored(summary)}; to fail on such a batch, give {option('max_unscored')}")
        if self.max_outliers is None and _is_far_above(summary):
            warn(
                f"{_flagged(summary)}, against {summary.fitted_outlier_share:.1%} in the fit, so the data may have "
                f"changed; to fail on such a batch, give {option('max_outliers')}"
            )

    def _failures(self, summary: ScoreSummary, target: str) -> list[str]:
        if self and not summary.rows:
            return ["the data has no rows"]
        failures = []
        if self.max_unscored is not None and summary.without_prediction / summary.rows > self.max_unscored:
            failures.append(f"{_unscored(summary)}, over {option('max_unscored', self.max_unscored)}")
        if self.require_target and not summary.with_target:
            failures.append(f"no row has a value of the target {target!r}")
        if self.max_outliers is not None:
            if not summary.judged:
                failures.append(f"no row has both a prediction and a target, so {option('max_outliers')} cannot hold")
            elif (summary.outliers or 0) / summary.judged > self.max_outliers:
                failures.append(f"{_flagged(summary)}, over {option('max_outliers', self.max_outliers)}")
        return failures


def _unscored(summary: ScoreSummary) -> str:
    share = summary.without_prediction / summary.rows
    return f"{summary.without_prediction} of {summary.rows} rows ({share:.1%}) have no prediction"


def _flagged(summary: ScoreSummary) -> str:
    return f"{summary.outliers} of {summary.judged} rows ({(summary.outliers or 0) / summary.judged:.1%}) are outliers"


def _is_far_above(summary: ScoreSummary) -> bool:
    """Whether the share of outliers is ten points above the fit's, and either twice that or halfway to all rows."""
    usual = summary.fitted_outlier_share
    if usual is None or not summary.outliers:
        return False
    limit = max(usual + _FAR_ABOVE, min(2 * usual, (1 + usual) / 2))
    excess = summary.outliers - usual * summary.judged
    return summary.outliers > limit * summary.judged and excess >= _FEWEST_EXCESS_OUTLIERS
