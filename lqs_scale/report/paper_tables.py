"""The attributes through which the package maketables sets a result beside other packages' in one table."""

from itertools import product
from typing import Any, cast

from lqs_scale.model.inference import Errors
from lqs_scale.model.record import FitRecord
from lqs_scale.model.terms import Categorical

_COLUMNS = {"estimate": "b", "standard_error": "se", "p_value": "p", "low": "ci95l", "high": "ci95u"}
_VCOV_TYPES = {"sandwich": "hetero", "clustered": "CRV", "serial": "HAC", "bootstrap": "bootstrap"}


class ForMaketables:
    """A part of `FitResult`. The table shows the quoted estimate, or the coefficients alone if there is none."""

    @property
    def _record(self) -> FitRecord:
        return cast(FitRecord, self)

    @property
    def __maketables_coef_table__(self) -> Any:
        from lqs_scale.report.frames import coefficients_frame, tidy_frame

        record = self._record
        table = tidy_frame(record, 0.95) if record.quoted else coefficients_frame(record)
        kept = [name not in record.aliased for name in record.design.terms]
        return table.rename(columns=_COLUMNS).set_axis(_as_patsy_names_them(record))[kept]

    def __maketables_stat__(self, key: str) -> Any:
        from lqs_scale.report.wording import quoted_name

        record = self._record
        statistics: dict[str, Any] = {"N": record.rows_used or record.n, "estimator": quoted_name(record)}
        if record.weight_kind == "frequency":
            statistics["N"] = record.n
        if record.tau is not None:
            statistics["estimator"] = f"quantile {record.tau:g}"
        if errors := record.quoted:
            statistics["r2_within" if record.absorbed else "r2"] = errors.r_squared
            statistics["n_clusters"] = errors.clusters
            statistics["se_type"] = self._kind_of_errors(errors)
        return statistics.get(key)

    def _kind_of_errors(self, errors: Errors) -> str:
        if errors.serial:
            return f"serial: {errors.serial.column}"
        if not errors.clusters:
            return errors.errors
        clustered = f"by: {'+'.join(self._cluster_columns)}"
        return f"bootstrap {clustered}" if errors.draws else clustered

    @property
    def _cluster_columns(self) -> list[str]:
        errors = self._record.quoted
        return list(errors.cluster_counts or filter(None, [errors.cluster_column])) if errors else []

    @property
    def __maketables_depvar__(self) -> str:
        return self._record.target

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join("^".join(columns) for columns in self._record.design.absorbed) or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        clusters = self._cluster_columns
        errors = self._record.quoted
        kind = errors.errors if errors else "sandwich"
        return {"vcov_type": _VCOV_TYPES[kind], "clustervar": clusters or None}

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"estimator": "Estimator"}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["estimator", "N", "r2_within" if self._record.absorbed else "r2"]


def _as_patsy_names_them(record: FitRecord) -> list[str]:
    """statsmodels and pyfixest write `Intercept` and `cut[T.Good]`, and like terms should share a row."""
    names = ["Intercept"] if record.design.intercept else []
    for parts in record.design.coded_terms:
        columns = [
            [f"{part.label}[T.{level}]" for level in part.levels[1:]]
            if isinstance(part, Categorical) and part.first
            else part.names
            for part in parts
        ]
        names += [":".join(pieces[::-1]) for pieces in product(*columns[::-1])]
    return names
