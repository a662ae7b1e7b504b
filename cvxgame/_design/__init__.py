"""Derivatives of an equilibrium, and the design of parameters. See docs/design.md."""
