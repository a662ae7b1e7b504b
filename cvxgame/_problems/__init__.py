"""Responses, projections and the potential as real CVXPY problems: the compiler's reference.

All is made from the modeler's own expressions, and nothing here imports the compiler.
"""
