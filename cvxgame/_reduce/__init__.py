"""From the declared form to the reduced form, and back. See docs/reduction.md."""
