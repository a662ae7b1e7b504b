"""Diagnoses of a faulty game: empty sets, unbounded costs, implied bounds and asymmetry."""
