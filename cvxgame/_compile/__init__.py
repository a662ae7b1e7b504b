"""CVXPY expressions to arrays. All that touches the internals of CVXPY is here."""
