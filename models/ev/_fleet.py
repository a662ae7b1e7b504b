"""Fleets of vehicles: generated, or folded from real stays onto a cyclic day."""

from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from cvxgame import ModelError

from .._arrays import Floats, generator
from ._calendar import HOURS, Calendar

MAX_VEHICLES = 10_000_000
MAX_PLUGGED = 50_000_000  # steps of all stays together


@dataclass(frozen=True, eq=False)
class Fleet:
    """Electric vehicles, each with the energy that it needs and the power that it can draw.

    The horizon is a repeating day whose hour `t` begins at t:00, or a `Calendar`. `len(fleet)` is
    the number of vehicles.

    Attributes
    ----------
    rate
        The most that each vehicle can draw in each step, in kW, which is zero while it is away. It
        has a row of 24 for each vehicle. On a calendar it is a SciPy sparse array with a column for
        each step.
    need
        The energy that each vehicle needs, in kWh.
    feeder
        The label of the feeder, or supply line, of each vehicle. By default there are none.
    calendar
        The `Calendar`, or by default None for a repeating day.

    Examples
    --------
    >>> import numpy as np
    >>> from cvxgame.models import ev
    >>> fleet = ev.Fleet(rate=np.full((2, 24), 3.7), need=[10, 20])
    >>> len(fleet)
    2
    """

    rate: Any
    need: Floats
    feeder: NDArray[Any] | None = None
    calendar: Calendar | None = None
    # The ids that a reader found. A fleet that is made from this one does not inherit them.
    _ids: list[str] | None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        try:
            rate = (np.asarray if self.calendar is None else sp.csr_array)(self.rate, dtype=float)
            need = np.asarray(self.need, dtype=float)
        except (TypeError, ValueError):
            raise ModelError("A fleet's rate and need must be arrays of numbers.") from None
        steps = HOURS if self.calendar is None else len(self.calendar)
        if need.ndim != 1 or need.size == 0 or rate.shape != (need.size, steps):
            raise ModelError(
                f"A fleet has a rate of shape (vehicles, {steps}) and a need of shape "
                f"(vehicles,), not {rate.shape} and {need.shape}."
            )
        object.__setattr__(self, "rate", rate)
        object.__setattr__(self, "need", need)
        if self.feeder is not None:
            object.__setattr__(self, "feeder", np.asarray(self.feeder))
            if np.shape(self.feeder) != need.shape:
                raise ModelError(f"A fleet of {need.size:,} needs as many feeder labels.")

    @property
    def _coords(self) -> dict[str, Any]:
        return (
            {"hour": np.arange(HOURS)} if self.calendar is None else {"time": self.calendar.times}
        )

    def __len__(self) -> int:
        return len(self.need)


def generate_fleet(
    size: int = 100,
    *,
    preset: Literal["figure", "printed"] = "figure",
    feeders: int | None = None,
    seed: int = 0,
) -> Fleet:
    """Draw a random fleet on a repeating day, with chargers of 1 to 5 kW.

    Parameters
    ----------
    size
        The number of vehicles, at most 10,000,000.
    preset
        `"figure"` is the fleet of the paper's Figure 1. Its needs are uniform from 1.5 to 4.5 kWh
        and scaled to a mean of 3, and it is plugged in from evening to morning. `"printed"` is the
        fleet of the paper's text. Its needs are uniform from 0.5 to 1.5 kWh, and its stays are
        random and lengthened where the need requires it.
    feeders
        The number of feeders. Vehicles are assigned in turn to feeders 1, 2 and so on. By default
        there are none.
    seed
        The seed of the random numbers.

    Returns
    -------
    Fleet
        The vehicles.

    Examples
    --------
    >>> from cvxgame.models import ev
    >>> fleet = ev.generate_fleet(4, feeders=2)
    >>> fleet.rate.shape, fleet.feeder.tolist(), float(fleet.need.mean().round(6))
    ((4, 24), [1, 2, 1, 2], 3.0)
    """
    if not isinstance(size, Integral) or not isinstance(feeders, Integral | None):
        raise ModelError("The numbers of vehicles and of feeders must be whole numbers.")
    if not 1 <= size <= MAX_VEHICLES:
        raise ModelError(f"A fleet has from 1 to {MAX_VEHICLES:,} vehicles, not {size:,}.")
    if feeders is not None and not 1 <= feeders <= size:
        raise ModelError(f"A fleet of {size:,} has from 1 to {size:,} feeders, not {feeders:,}.")
    random = generator(seed)
    limit, need = random.uniform(1, 5, size), random.uniform(0.5, 1.5, size)
    if preset == "figure":
        need *= 3 / need.mean()
        arrival = random.integers(17, 24, size)
        stay = HOURS + random.integers(9, 12, size) - arrival
    elif preset == "printed":
        first, last = np.sort(random.integers(0, HOURS, (2, size)), axis=0)
        arrival = (first + 13) % HOURS  # the paper's day starts at 13:00
        stay = np.maximum(last - first + 1, np.ceil(need / limit).astype(int))
    else:
        raise ModelError(f"The preset is 'figure' or 'printed', not {preset!r}.")
    since_arrival = (np.arange(HOURS, dtype=np.int8) - arrival.astype(np.int8)[:, None]) % HOURS
    rate = (since_arrival < stay[:, None]) * limit[:, None]
    return Fleet(rate, need, None if feeders is None else np.arange(size) % feeders + 1)


def fold(arrival: Floats, stay: Floats, energy: Floats, limit: float) -> tuple[Floats, int]:
    """Hourly rates for stays given in hours, and the number of limits that had to be raised."""
    since = np.arange(HOURS) - arrival[:, None]
    length = np.minimum(stay, HOURS)[:, None]
    covered = np.zeros_like(since)
    for hour in (since, since + HOURS):  # on the day of arrival, and on the next
        covered += np.clip(hour + 1, 0, length) - np.clip(hour, 0, length)
    covered[covered < 1e-12] = 0.0
    limits, raised = _limits(energy / covered.sum(axis=1), limit)
    return covered * limits[:, None], raised


def lay_out(
    start: Floats, end: Floats, energy: Floats, limit: float, calendar: Calendar
) -> tuple[Any, int]:
    """Rates on a calendar for stays given in its seconds, and the number of limits raised."""
    start, end = (
        (times - calendar._start) / (60 * calendar.step_minutes) for times in (start, end)
    )
    first, counts = np.floor(start).astype(int), (np.ceil(end) - np.floor(start)).astype(int)
    if counts.sum() > MAX_PLUGGED:
        raise ModelError(
            f"The stays cover {counts.sum():,} steps in all, and the limit is {MAX_PLUGGED:,}; "
            "choose a longer --step, or fewer days."
        )
    ends = np.r_[0, np.cumsum(counts)]
    steps = np.repeat(first - ends[:-1], counts) + np.arange(ends[-1])
    covered = np.minimum(steps + 1, end.repeat(counts)) - np.maximum(steps, start.repeat(counts))
    limits, raised = _limits(
        energy / (np.add.reduceat(covered, ends[:-1]) * calendar._hours), limit
    )
    return sp.csr_array(
        (covered * limits.repeat(counts), steps, ends), (len(start), len(calendar))
    ), raised


def on_arrival(fleet: Fleet) -> Floats:
    """The total kW in each step of the calendar, if each vehicle charges at once at its limit."""
    assert fleet.calendar is not None
    rate = fleet.rate.sorted_indices()
    counts, drawn = np.diff(rate.indptr), np.r_[0.0, np.cumsum(rate.data)]
    before = drawn[:-1] - drawn[rate.indptr[:-1]].repeat(counts)
    left = (fleet.need / fleet.calendar._hours).repeat(counts) - before
    total = np.bincount(rate.indices, np.clip(left, 0.0, rate.data), len(fleet.calendar))
    return np.asarray(total, dtype=float)


def _limits(shown: Floats, limit: float) -> tuple[Floats, int]:
    # The margin keeps a vehicle that must draw its limit throughout feasible after rounding.
    return np.maximum(limit, shown * (1 + 1e-9)), int((shown > limit * (1 + 1e-9)).sum())
