"""Where to look for a better point once an optimizer has stopped, as a pattern search would."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cvxgame._base.arrays import LAST_DIGITS, Array, largest
from cvxgame._design.kinks import SAME
from cvxgame._design.region import Region

SHRINKING = 30.0  # of a step that gains nothing
_LENGTHS = SHRINKING ** -np.arange(-np.log(LAST_DIGITS) / np.log(SHRINKING))
_POLLED, _POLLS = 6, 4  # numbers that get a ray of their own, and its steps if no slope guides it
_STILL = 1e-3  # of its unit: a number that has moved less may have one that is far too small
_AMBITION = 1e5  # times the least gain that counts: what the first step of such a number promises

Ray = tuple[Array, Iterator[Array]]
"""The numbers whose units it tests, and its points, ever nearer."""


@dataclass(frozen=True, eq=False)
class Poll:
    region: Region
    point: Array
    units: Array
    least: float  # the gain that counts

    def rays(self, loose: Array, held: Array, travel: Array, level: float) -> Iterator[Ray]:
        """From the gradient on each side of a kink, and each number's way from the start.

        Slopes that differ by less than `level` are the same.
        """
        units, each = self.units, np.arange(len(self.units))
        is_same = np.allclose(loose * units, held * units, SAME, level, equal_nan=True)
        sides = [np.nan_to_num(slopes) for slopes in ([loose] if is_same else [loose, held])]
        for slopes in filter(np.any, sides):
            yield each, self._along(-slopes * units**2 / largest(slopes * units), slopes)
        slopes, is_still = sides[0], np.abs(travel) < _STILL * units
        ahead = np.where(slopes < 0, self.region.upper[each], self.region.lower[each])
        for entry in np.flatnonzero(is_still & (slopes != 0) & (ahead != self.point))[:_POLLED]:
            step = -_AMBITION * self.least / slopes[entry]
            if abs(step) > units[entry]:
                yield each[[entry]], self._along(step * (each == entry), slopes)
        # A start that no slope has left may be a saddle, or the worst point.
        blind = [each == k for k in np.flatnonzero(np.isnan(loose) | is_still.all())[:_POLLED]]
        for which in blind + [each >= 0] * (len(blind) > 1):
            for sign in (1.0, -1.0):
                yield each, self._along(sign * which * units, None)

    def _along(self, step: Array, slopes: Array | None) -> Iterator[Array]:
        """While the slopes promise a gain. A step that the constraints cut short is passed over."""
        for length in _LENGTHS[: _POLLS if slopes is None else None]:
            move = self.region.nearest(self.point + length * step) - self.point
            if slopes is not None and -slopes @ move <= self.least:
                return
            if SHRINKING * largest(move / self.units) >= length * largest(step / self.units):
                yield self.point + move
