"""Where pickles of format 1 look for the classes of a result. Nothing imports this."""

from lqs_scale.api.result import FitResult
from lqs_scale.model.inference import Inference, Refit
from lqs_scale.model.record import Aggregation, Candidate

__all__ = ["Aggregation", "Candidate", "FitResult", "Inference", "Refit"]
