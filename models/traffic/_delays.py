"""A link's time as a function of its load: the network's own BPR function, or the user's."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

import cvxgame as cg

from .._arrays import Floats
from ._links import Network

_STEP = 1e-5  # of a load: the step of a difference, near the cube root of rounding
_FALL = 1e-9  # of a time: a fall that is more than rounding
_PROBES = np.r_[0.0, np.geomspace(1e-6, 1, 49)]  # of the most load: where the slope is checked


class Bpr:
    """free_time * (1 + b * (load / capacity) ** power)."""

    def __init__(self, network: Network) -> None:
        # A link whose time is constant gets a capacity and a power that keep 0 ** 0 and 0 / 0 out.
        self.rises = rises = network.free_time * network.b * network.power > 0
        self._empty = network.free_time * (1 + network.b * (network.power == 0))
        self._factor = np.where(rises, network.free_time * network.b, 0.0)
        self._capacity = np.where(rises, network.capacity, 1.0)
        self._power = np.where(rises, network.power, 1.0)

    def expression(self, load: Any) -> Any:
        return self._empty + cp.multiply(self._factor, cg.power(load / self._capacity, self._power))

    def times(self, load: Floats) -> Floats:
        return np.asarray(self._empty + self._congestion(load))

    def slopes(self, load: Floats) -> Floats:
        return self._power * self._congestion(load) / np.where(load > 0, load, 1.0)

    def integrals(self, low: Floats, high: Floats) -> Floats:
        below, above = (
            (self._empty + self._congestion(load) / (self._power + 1)) * load
            for load in (low, high)
        )
        return np.asarray(above - below)

    def _congestion(self, load: Floats) -> Floats:
        return np.asarray(self._factor * (load / self._capacity) ** self._power)


class GivenDelay:
    """The user's link times, which are checked at loads from `preload` to `preload + most`."""

    def __init__(self, delay: Any, network: Network, preload: Floats, most: float) -> None:
        self._function, self._most = _as_function(delay, len(network)), most
        self._load = cp.Variable(len(network))
        self._times = self.expression(self._load)
        if not isinstance(self._times, cp.Expression) or self._times.shape != (len(network),):
            raise cg.ModelError(
                f"`delay` must give a CVXPY expression with a time for each of the "
                f"{len(network):,} links, not one of shape {np.shape(self._times)}. Multiply link "
                "by link with `cp.multiply`."
            )
        self.rises = np.zeros(len(network), dtype=bool)
        self._check(network, preload)

    def expression(self, load: Any) -> Any:
        return self._function(load)

    def times(self, load: Floats) -> Floats:
        self._load.value = load
        with np.errstate(all="ignore"):
            if (value := self._times.value) is None:
                raise cg.ModelError("`delay` has a parameter without a value. Set its `.value`.")
        return np.asarray(value, dtype=float)

    def slopes(self, load: Floats) -> Floats:
        step = _STEP * np.where(load > 0, load, _STEP * self._most)
        low = np.maximum(load - step, 0.0)
        return np.asarray((self.times(load + step) - self.times(low)) / (load + step - low))

    def integrals(self, low: Floats, high: Floats) -> Floats:
        from scipy.integrate import quad_vec

        means = quad_vec(lambda share: self.times(low + share * (high - low)), 0, 1, epsrel=1e-12)
        return np.asarray(means[0] * (high - low))

    def _check(self, network: Network, preload: Floats) -> None:
        """Refuse times that are negative or that decrease with the load.

        The test is on the derivative at each sampled load, since a time also falls across a pole
        that no flow reaches.
        """

        def refuse(is_wrong: Any, fault: str, load: Floats) -> None:
            if is_wrong.any():
                link = int(is_wrong.argmax())
                raise cg.ModelError(
                    f"The delay on the link from {network.tails[link]} to {network.heads[link]} "
                    f"{fault} at a volume of {load[link]:.4g}. A time must be finite and not "
                    "negative on an empty road, and must not fall as the volume rises."
                )

        first = self.times(preload)
        refuse(~(first >= 0) | np.isinf(first), "is negative or undefined", preload)
        for share in _PROBES:
            load = preload + share * self._most
            times, slopes = self.times(load), self.slopes(load)
            refuse(
                slopes * np.maximum(load, _STEP * self._most) < -_FALL * abs(times), "falls", load
            )
            self.rises |= slopes > 0


def _as_function(delay: Any, links: int) -> Callable[[Any], Any]:
    if not isinstance(delay, cp.Expression) and callable(delay):
        return lambda load: delay(load)
    variables = delay.variables() if isinstance(delay, cp.Expression) else []
    if len(variables) != 1 or variables[0].shape != (links,):
        raise cg.ModelError(
            "`delay` must be a function from the links' volumes to a CVXPY expression of their "
            f"times, or such an expression in one variable with {links:,} entries."
        )

    def swapped(part: Any, load: Any) -> Any:
        if part is variables[0]:
            return load
        return part.copy([swapped(arg, load) for arg in part.args]) if part.variables() else part

    return lambda load: swapped(delay, load)
