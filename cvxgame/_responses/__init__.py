"""Blocks of agents that answer a broadcast signal with sums."""
