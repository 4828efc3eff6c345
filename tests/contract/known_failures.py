"""The cases that fail today, each with its reason. They are strict: remove a line when its fault is mended."""

_START_MOVES = "the panel MM's start changes when c·x is added to y, and the fit ends in another local optimum"
_EFFECT_REJECTED = "the panel MM takes the treated rows for outliers when their effect is large"
_EFFECTS_UNSETTLED = "the panel MM's start depends on the size of the absorbed effects"
_HEAVY_LEVEL = "the panel MM finds a scale of 0 when one level holds over half the weight"
_DRAWN_OPTIMUM = "the panel MM's optimum depends on which rows are paired, and no warning says so"
_COPIES_PAIRED = "the panel MM pairs a row with its own copies, which shrinks the scale, but not with its own weight"
_SPARSE_WINDOW = "a level with hardly a row in the quantile's window inflates the errors of other terms"

KNOWN_FAILURES = {
    "test_a_huge_slope[mm-workers]": _START_MOVES,
    "test_a_huge_slope[mm-job_training]": _START_MOVES,
    "test_a_huge_treatment_effect[mm-firms]": _EFFECT_REJECTED,
    "test_a_huge_treatment_effect[mm-firms_one_treated_state]": _EFFECT_REJECTED,
    "test_a_huge_treatment_effect[mm-firms_two_way_clusters]": _EFFECT_REJECTED,
    "test_a_huge_treatment_effect[mm-workers]": _START_MOVES,
    "test_a_huge_treatment_effect[mm-guns]": _EFFECT_REJECTED,
    "test_a_huge_treatment_effect[mm-job_training]": _EFFECT_REJECTED,
    "test_a_huge_treatment_effect[mm-weeks_worked]": _EFFECT_REJECTED,
    "test_a_large_treatment_effect[mm-firms_one_treated_state]": _EFFECT_REJECTED,
    "test_a_large_treatment_effect[mm-workers]": _START_MOVES,
    "test_a_large_treatment_effect[mm-guns]": _EFFECT_REJECTED,
    "test_a_large_treatment_effect[mm-job_training]": _EFFECT_REJECTED,
    "test_a_large_treatment_effect[mm-weeks_worked]": _EFFECT_REJECTED,
    "test_huge_effects_of_an_absorbed_factor[mm-heavy_firm]": _HEAVY_LEVEL,
    "test_huge_effects_of_an_absorbed_factor[mm-workers]": _EFFECTS_UNSETTLED,
    "test_huge_effects_of_an_absorbed_factor[mm-job_training]": _EFFECTS_UNSETTLED,
    "test_a_noisy_table_is_no_exact_fit[mm-heavy_firm]": _HEAVY_LEVEL,
    "test_shuffled_rows[mm-weeks_worked]": _DRAWN_OPTIMUM,
    "test_other_seeds[mm-workers]": _DRAWN_OPTIMUM,
    "test_other_seeds[mm-weeks_worked]": _DRAWN_OPTIMUM,
    "test_repeated_rows[mm-firms]": _COPIES_PAIRED,
    "test_repeated_rows[mm-firms_by_state]": _COPIES_PAIRED,
    "test_repeated_rows[mm-two_periods]": _COPIES_PAIRED,
    "test_repeated_rows[mm-unbalanced]": _COPIES_PAIRED,
    "test_repeated_rows[mm-workers]": _COPIES_PAIRED,
    "test_a_new_level_of_a_category[lad-zones_in_groups]": _SPARSE_WINDOW,
    "test_a_new_level_of_a_category[quantile-zones_in_groups]": _SPARSE_WINDOW,
}
