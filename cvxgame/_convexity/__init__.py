"""Proofs that costs are convex, and a search for better strategies where there is no proof."""
