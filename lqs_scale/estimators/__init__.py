"""The estimators, one to a folder. Each is described in its `estimator.py`, which loads no compiled code."""
