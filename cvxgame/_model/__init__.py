"""What a modeler declares, as CVXPY objects."""
