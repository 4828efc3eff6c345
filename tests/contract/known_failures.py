"""The cases that fail today, each with its reason. They are strict: remove a line when its fault is mended."""

_SPARSE_WINDOW = "a level with hardly a row in the quantile's window inflates the errors of other terms"

KNOWN_FAILURES = {
    "test_a_new_level_of_a_category[lad-zones_in_groups]": _SPARSE_WINDOW,
    "test_a_new_level_of_a_category[quantile-zones_in_groups]": _SPARSE_WINDOW,
}
