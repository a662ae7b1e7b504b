"""The interior-point method on the presolved game. docs/interior.md has its mathematics."""
