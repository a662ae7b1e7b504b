"""The default method. docs/newton.md has its mathematics."""
