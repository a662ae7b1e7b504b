"""The paper's travel time: the free-flow time plus a smoothed mean wait in a queue."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from cvxgame import ModelError

from .._arrays import Floats, one_each

CAPACITY = 0.004
"""The paper's f: the share of all drivers that an edge lets through in a second."""

PEAK = 30.0
"""The paper's h, in seconds. Its own 7,200 makes f h = 28.8, which no share of drivers reaches."""


def travel_time(
    share: Any,
    free_time: ArrayLike = 0.0,
    *,
    capacity: ArrayLike = CAPACITY,
    peak: float = PEAK,
    smoothing: ArrayLike | None = None,
) -> Any:
    r"""Compute the seconds on an edge: its free-flow time plus the mean wait in its queue.

    If the share :math:`\sigma` of all drivers takes the edge, the wait is

    .. math::

        \begin{cases}
        0 & \sigma \le f h - \Delta, \\
        (\sigma - f h + \Delta)^2 / (8 f \Delta) & \lvert \sigma - f h \rvert < \Delta, \\
        (\sigma - f h) / (2 f) & \sigma \ge f h + \Delta.
        \end{cases}

    Parameters
    ----------
    share
        The share :math:`\sigma`, as a number, a vector over edges or a CVXPY expression.
    free_time
        The seconds on the empty edge. By default it is 0, which gives the wait alone.
    capacity
        The share :math:`f` of all drivers that the edge lets through in a second, by default 0.004.
    peak
        The duration :math:`h` of the peak period in seconds, by default 30.
    smoothing
        The half-width :math:`\Delta` of the quadratic piece. By default it is the paper's
        :math:`(\sqrt{(fh)^2 + 4fh} - fh) / 2`, but at most :math:`fh`, so that an empty road has no
        queue.

    Returns
    -------
    numpy.ndarray or cvxpy.Expression
        The times, in the shape of `share`. They are an expression if `share` is one.

    Examples
    --------
    >>> from cvxgame.models import route
    >>> route.travel_time([0.0, 0.12, 0.52], free_time=10).round(2).tolist()
    [10.0, 13.75, 60.0]
    """
    symbolic = isinstance(share, cp.Expression)
    sigma = share if symbolic else cp.Constant(np.asarray(share, dtype=float))

    def each(value: ArrayLike, what: str, positive: bool = True) -> Floats:
        return one_each(value, sigma.size, what, positive=positive).reshape(sigma.shape)

    if sigma.ndim > 1:
        raise ModelError(f"The shares must be one number or a vector, not of shape {sigma.shape}.")
    f = each(capacity, "The capacity")
    served = f * each(peak, "The peak's duration")
    if smoothing is None:
        delta = np.minimum((np.sqrt(served**2 + 4 * served) - served) / 2, served)
    else:
        delta = each(smoothing, "The smoothing")
    # huber(u) is u^2 up to 1 and 2 u - 1 from there on, and u = 1 at the end of the band.
    into_band = cp.pos(sigma - (served - delta)) / (2 * delta)
    wait = cp.multiply(delta / (2 * f), cp.huber(into_band))
    time = each(free_time, "The free-flow time", positive=False) + wait
    return time if symbolic else np.asarray(time.value)
