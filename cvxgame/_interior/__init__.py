"""The interior-point method on the reduced form. docs/interior.md has its mathematics."""
