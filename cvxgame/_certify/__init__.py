"""Certificates: checks of a point that share no shortcut with the methods."""
