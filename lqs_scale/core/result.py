"""Where pickles of format 1 look for the classes of a result."""

from lqs_scale.model.result import Aggregation, Candidate, FitResult, Inference, Refit

__all__ = ["Aggregation", "Candidate", "FitResult", "Inference", "Refit"]
