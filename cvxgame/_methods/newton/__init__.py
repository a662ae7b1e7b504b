"""Newton's method on the prices. docs/newton.md has its mathematics."""
