"""Where pickles of format 2 look for the classes of a result. Nothing imports this."""

from lqs_scale.api.result import FitResult
from lqs_scale.model.inference import MM, Inference, Refit, WaldTest
from lqs_scale.model.record import Advice, Aggregation, Agreement, Candidate

__all__ = ["MM", "Advice", "Aggregation", "Agreement", "Candidate", "FitResult", "Inference", "Refit", "WaldTest"]
