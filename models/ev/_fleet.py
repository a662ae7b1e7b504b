"""Fleets of vehicles: generated, or folded from real stays onto a cyclic day."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from cvxgame import ModelError

from .._arrays import Floats, generator

HOURS = 24
MAX_VEHICLES = 10_000_000


@dataclass(frozen=True, eq=False)
class Fleet:
    """Vehicles on a cyclic day, whose hour `t` runs from t:00 to an hour later."""

    rate: Floats
    """The most that each vehicle can draw in each hour, in kW: one row of 24 a vehicle."""
    need: Floats
    """The energy that each vehicle needs, in kWh."""
    feeder: NDArray[Any] | None = None
    """The label of each vehicle's feeder."""

    def __post_init__(self) -> None:
        try:
            rate, need = np.asarray(self.rate, dtype=float), np.asarray(self.need, dtype=float)
        except (TypeError, ValueError):
            raise ModelError("A fleet's rate and need must be arrays of numbers.") from None
        if need.ndim != 1 or need.size == 0 or rate.shape != (need.size, HOURS):
            raise ModelError(
                f"A fleet has a rate of shape (vehicles, {HOURS}) and a need of shape "
                f"(vehicles,), not {rate.shape} and {need.shape}."
            )
        object.__setattr__(self, "rate", rate)
        object.__setattr__(self, "need", need)
        if self.feeder is not None:
            object.__setattr__(self, "feeder", np.asarray(self.feeder))
            if np.shape(self.feeder) != need.shape:
                raise ModelError(f"A fleet of {need.size:,} needs as many feeder labels.")

    def __len__(self) -> int:
        return len(self.need)


def generate_fleet(
    size: int = 100,
    *,
    preset: Literal["figure", "printed"] = "figure",
    feeders: int | None = None,
    seed: int = 0,
) -> Fleet:
    """Draw the paper's fleet, with charger limits from U[1, 5] kW.

    "figure" is the fleet behind the paper's Figure 1: needs from U[1.5, 4.5] kWh, scaled to a
    mean of 3, plugged in from the evening to the morning. "printed" is the one in its text:
    needs from U[0.5, 1.5] kWh and random windows, lengthened where too short for the need.
    With `feeders`, vehicles are dealt in turn to feeders 1, 2, ...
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
    shown = energy / covered.sum(axis=1)
    # The margin keeps a vehicle that must draw its limit throughout feasible after rounding.
    rate = covered * np.maximum(limit, shown * (1 + 1e-9))[:, None]
    return rate, int((shown > limit * (1 + 1e-9)).sum())
