"""Convex problems of many agents at once, solved by Clarabel or OSQP and then refined."""
