"""The heuristic: robust starts, the polish, restarts, and the descent to the optimum of all rows."""
