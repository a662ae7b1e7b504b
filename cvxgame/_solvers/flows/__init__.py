"""Flows in a network, kept sparse: spanning trees, node potentials and cycles. See docs/paths.md."""
