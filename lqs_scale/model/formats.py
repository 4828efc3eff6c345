"""The formats of the model file, and the keys in which they differ."""

from typing import Any

FORMAT_VERSION = 4

_ADDED_IN_FORMAT = {
    2: (
        "aliased",
        "skipped_columns",
        "weight_kind",
        "rows_used",
        "formula",
        "dates",
        "undefined",
        "advice",
        "agreement",
        "inference.threshold_factor",
        "inference.mm",
    ),
    3: (
        "missing",
        "dependences",
        "typed_levels",
        "column_kinds",
        "absorbed",
        "tau",
        "advice.options",
        "inference.own",
        "inference.mm.unguarded",
        "inference.mm.cluster_counts",
        "inference.mm.effective_freedom",
        "inference.mm.withheld",
        "inference.mm.against_least_squares",
        "inference.mm.wald_tests.*.degrees_of_freedom",
        "inference.mm.wald_tests.*.effective_freedom",
        "inference.mm.wald_tests.*.coefficients",
        "inference.mm.wald_tests.*.reason",
    ),
    4: (
        "use",
        "lineage",
        "inference.mm_inliers",
        "inference.mm.covariance_root",
        "inference.own.covariance_root",
        "inference.mm.serial",
        "inference.own.serial",
        "inference.mm.draws",
        "inference.own.draws",
        "inference.mm.own_scales",
        "absorbed.sparse_terms",
        "absorbed.noisy_levels",
        "absorbed.least_squares",
    ),
}
"""The keys that each format brought; * is any key. A record of an earlier format is saved without them."""


def in_format(content: dict[str, Any], version: int) -> dict[str, Any]:
    """Take out of a record's content the keys that came after this format."""
    for later in range(FORMAT_VERSION, version, -1):
        for path in _ADDED_IN_FORMAT[later]:
            _remove(content, path.split("."))
    return content


def _remove(content: Any, path: list[str]) -> None:
    """Delete the key at the end of the path, wherever the path leads that far."""
    key, *rest = path
    if content is None:
        return
    if not rest:
        del content[key]
        return
    for inner in content.values() if key == "*" else [content[key]]:
        _remove(inner, rest)
