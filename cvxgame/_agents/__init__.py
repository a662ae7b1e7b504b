"""Batches of agents that keep their data and strategies, and answer a broadcast with sums."""
