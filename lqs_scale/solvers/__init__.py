"""The MIP solvers behind one model. The only importer of gurobipy and highspy, and only on use."""
