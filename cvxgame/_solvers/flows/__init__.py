"""Sparse flows in a network: spanning trees, node potentials and cycles. See docs/paths.md."""
