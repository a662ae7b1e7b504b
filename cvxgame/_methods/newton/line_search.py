"""Choose the next trial length in a line search on the dual function.

With nearly linear costs, the derivative along the line rises in sharp steps, on which Newton's
method and the secant method are slow. The function's values then locate the step.
"""

from typing import NamedTuple

import numpy as np

_INSIDE, _LEAST_SECANT = 1e-3, 0.1  # of the bracket: the least by which a try shrinks it
_FLAT = 0.2  # of the mean rate: a slope that rises less has not met its step yet


class LinePoint(NamedTuple):
    """The dual function and its derivative at the step length `t`.

    The dual function is a known quadratic minus the sum of the agents' optimal values.
    """

    t: float
    slope: float
    quadratic_slope: float
    agents_value: float


def next_length(last: LinePoint, rate: float, low: LinePoint, high: LinePoint) -> float:
    """`rate` is the slope's derivative at the last point. The minimum is between the other two."""
    width, rise = high.t - low.t, high.slope - low.slope
    if rate * width > rise:
        newton = last.t - last.slope / rate
        if low.t < newton < high.t:
            return newton
    mean = (low.quadratic_slope + high.quadratic_slope) / 2
    mean -= (high.agents_value - low.agents_value) / width
    meeting = (high.slope - mean) / rise  # of the tangents at both ends
    secant = -low.slope / rise
    if not 0 < meeting < 1:  # rounding, or a game without a dual function
        return low.t + width * float(np.clip(secant, _LEAST_SECANT, 0.5))
    if last is low and rate * width < _FLAT * rise:  # still flat, so the step is a sharp one
        return low.t + width * float(np.clip(meeting, _INSIDE, 1 - _INSIDE))
    # The root of the widest straight ramp that has this mean.
    half = min(meeting, 1 - meeting)
    return low.t + width * float(np.clip(meeting + half * (2 * secant - 1), _INSIDE, 1 - _INSIDE))
