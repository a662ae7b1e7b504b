"""Loops that run as machine code, on several agents side by side. See docs/compiled.md."""
