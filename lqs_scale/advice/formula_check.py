"""Trying a formula on the excerpt, before it is suggested."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from lqs_scale.advice.excerpt import Excerpt
from lqs_scale.core.errors import InputError
from lqs_scale.core.problem import Array
from lqs_scale.model.record import FitRecord, counted_outliers

_MOST_FORMULAS = 3
_ORDINARY_SHARE = 0.025
"""Normal noise leaves up to about this share of the rows flagged."""
_MUCH_TIGHTER = 0.5
"""A model that misses by so much hides its outliers. One that narrows the threshold this far may flag a few more."""

FitOther = Callable[[Any, str], FitRecord]
"""Fits an Arrow table with the user's options, but with this formula."""


@dataclass(frozen=True)
class FormulaCheck:
    """Tests other formulas against a fit, by the share of the excerpt's rows that each flags."""

    record: FitRecord
    excerpt: Excerpt
    flagged: Array
    fit_other: FitOther

    def first_that_helps(self, formulas: Iterable[str]) -> str | None:
        """The first formula that flags fewer rows or fits much more tightly. Only a few are tried."""
        return next(filter(self._helps, islice(formulas, _MOST_FORMULAS)), None)

    def _helps(self, formula: str) -> bool:
        try:
            other = self.fit_other(self.excerpt.table, formula)
        except InputError:
            return False
        if other.rows_dropped or other.inference.exact_fit:
            return False
        before = np.average(self.flagged, weights=self.excerpt.block.w)
        after = counted_outliers(other)[1] / other.n
        same_response = other.target == self.record.target
        is_tighter = same_response and _threshold(other) < _MUCH_TIGHTER * _threshold(self.record)
        return bool(after < before - 1e-9 or (is_tighter and after <= _ORDINARY_SHARE))


def _threshold(record: FitRecord) -> float:
    flagging, _ = counted_outliers(record)
    return record.outlier_threshold(use=flagging)
