"""How far to go along the central path, and when to leave it."""

from __future__ import annotations

import numpy as np

from cvxgame._base.arrays import Array

# Gaps, relative to a typical curvature, at which the active set is tried. At the first, a few rows
# in a thousand are still on the wrong side, which whole steps mend.
SETTLING_GAPS = (1e-8, 1e-11, 1e-13)
MOST_SETTLING = 6  # whole steps, after which rows are changing sides in a circle
_TO_BOUNDARY = 0.99  # of the longest step: nearer, the next one would be blocked


def step_length(fall: Array | float, gap: Array | float) -> Array:
    """`fall` is one over the longest step. Without a gap, that step is taken."""
    share = np.where(gap, _TO_BOUNDARY, 1.0)
    return np.asarray(share / np.maximum(fall, share))


def centering_target(gap: Array | float, bend: Array | float, length: Array) -> Array:
    """Mehrotra's: the cube of the share of the gap that the predictor would leave."""
    left = np.clip(1 - length + length**2 * bend / np.where(gap, gap, 1.0), 0.0, 1.0)
    return np.asarray(left**3 * gap)
