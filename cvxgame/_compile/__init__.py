"""The compiler, which turns CVXPY expressions into arrays and expression graphs."""
