"""The agents' side of a solve.

Batches of agents keep their own data and strategies, and answer each broadcast of prices with sums
over their agents.
"""
