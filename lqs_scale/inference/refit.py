"""The refit: the plain regression of the inliers."""

import numpy as np

from lqs_scale.inference.standard_errors import intervals
from lqs_scale.model.inference import Refit
from lqs_scale.model.terms import Design
from lqs_scale.numerics.inverse import InverseRoot
from lqs_scale.passes.moments import Moments, MomentsJob


def refit(job: MomentsJob, moments: Moments, design: Design) -> Refit:
    """β + (XᵀWX)⁻¹XᵀWr over the inliers, with the usual errors σ²·(XᵀWX)⁻¹ (Rousseeuw and Leroy, 1987).

    Where the inliers do not determine a coefficient, it keeps its robust value and gets no error.
    """
    inverse = InverseRoot.of(moments.gram[:-1, :-1])
    explained = moments.gram[-1, :-1] @ inverse.root
    root_in_user_units = job.whitening.matrix @ inverse.root
    beta = job.beta + root_in_user_units @ explained

    df = moments.kept - inverse.root.shape[1]
    variance = max(moments.gram[-1, -1] - explained @ explained, 0) / max(df, 1e-9)
    errors = np.sqrt(variance * (root_in_user_units**2).sum(axis=1))
    known = inverse.determined(job.whitening) & (df >= 1)
    return Refit(
        **design.named(beta),
        approximate_standard_errors=design.spread_known(errors.tolist(), known),
        approximate_95_intervals=design.spread_known(intervals(beta, errors, max(df, 1)), known),
    )
