"""Benchmarks of cvxgame beside its peers. `python benchmarks/run.py` runs them all."""
