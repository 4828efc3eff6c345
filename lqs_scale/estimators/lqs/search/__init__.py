"""The heuristic: preconditioning, robust starts, polish and exact scoring."""
