"""Where to look for a better point once an optimizer has stopped, as a pattern search would."""

from collections.abc import Iterator

import numpy as np

from cvxgame._base.arrays import LAST_DIGITS, Array, largest
from cvxgame._design.kinks import SAME
from cvxgame._design.region import Region
from cvxgame._design.steps import linear_step
from cvxgame._design.trials import Seen, StepConstraints

SHRINKING = 30.0  # of a step that gains nothing
_LENGTHS = SHRINKING ** -np.arange(-np.log(LAST_DIGITS) / np.log(SHRINKING))
POLLED, _POLLS = 6, 4  # numbers that get a ray of their own, and its steps if no gradient guides it
_STILL = 1e-3  # of its unit: a number that has moved less may have one that is far too small
_AMBITION = 1e5  # times the least gain that counts: what the first step of such a number promises

Ray = tuple[Array, Iterator[Array]]
"""The numbers whose units it tests, and its points, ever nearer."""


class Poll:
    """The trial points around a point at which an optimizer stopped.

    `least` is the smallest improvement that counts.
    """

    def __init__(self, region: Region, here: Seen, units: Array, least: float) -> None:
        self.region, self.point, self.least = region, here.point, least
        self.units, self._all_units, self._here = units[: region.size], units, here

    def within(self, *rows: StepConstraints, gradient: Array | None = None) -> Iterator[Array]:
        """The best steps by a linear model, under these rows too, while they promise a gain."""
        gradient = self._here.gradient if gradient is None else gradient
        given, radius = (self.region, self.point, self._all_units, [self._here.rows, *rows]), 1.0
        while radius > LAST_DIGITS and (step := linear_step(*given, gradient, radius)) is not None:
            if -gradient @ step <= self.least:
                return
            yield self.region.nearest(self.point + step)
            radius = largest(step / self.units) / SHRINKING

    def restoring(self) -> Array | None:
        """The nearest point that meets the linearized constraints, if there is one."""
        if self._here.is_met:
            return self.region.nearest(self.point)
        step = linear_step(self.region, self.point, self._all_units, [self._here.rows])
        return None if step is None else self.region.nearest(self.point + step)

    def rays(self, loose: Array, held: Array, travel: Array, level: float) -> Iterator[Ray]:
        """From the gradient on each side of a kink, and each number's way from the start.

        Slopes that differ by less than `level` are the same.
        """
        units, each = self.units, np.arange(len(self.units))
        is_same = np.allclose(loose * units, held * units, SAME, level, equal_nan=True)
        sides = [np.nan_to_num(slopes) for slopes in ([loose] if is_same else [loose, held])]
        for slopes in filter(np.any, sides):
            if self._here.shortfall.size:
                yield each, self.within(gradient=slopes)
            else:
                yield each, self._along(-slopes * units**2 / largest(slopes * units), slopes)
        slopes, is_still = sides[0], np.abs(travel) < _STILL * units
        ahead = np.where(slopes < 0, self.region.upper[each], self.region.lower[each])
        for entry in np.flatnonzero(is_still & (slopes != 0) & (ahead != self.point))[:POLLED]:
            step = -_AMBITION * self.least / slopes[entry]
            if abs(step) > units[entry]:
                yield each[[entry]], self._along(step * (each == entry), slopes)
        # A start that no gradient step has left may be a saddle, or the worst point.
        blind = [each == k for k in np.flatnonzero(np.isnan(loose) | is_still.all())[:POLLED]]
        for which in blind + [each >= 0] * (len(blind) > 1):
            for sign in (1.0, -1.0):
                yield each, self._along(sign * which * units, None)

    def _along(self, step: Array, slopes: Array | None) -> Iterator[Array]:
        """Step while the gradients promise a gain, skipping steps that constraints cut short."""
        for length in _LENGTHS[: _POLLS if slopes is None else None]:
            move = self.region.nearest(self.point + length * step) - self.point
            if slopes is not None and -slopes @ move <= self.least:
                return
            if SHRINKING * largest(move / self.units) >= length * largest(step / self.units):
                yield self.point + move
