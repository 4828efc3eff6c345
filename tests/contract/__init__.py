"""The contract: what every estimator owes, tried for each one that is registered.

Each `test_*.py` states one rule in its first line, but for `test_cases.py`, which checks that the rules reach every
estimator. A new estimator joins by being registered. It needs a line in `estimators.py` only if it must be given
arguments, or has several optima.
"""
