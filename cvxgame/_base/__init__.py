"""Batched arrays and sets, whole-file writes, and errors."""
