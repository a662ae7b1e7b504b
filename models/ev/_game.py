"""The paper's game of charging electric vehicles."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any, Literal

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

import cvxgame as cg

from .._arrays import Floats, as_floats
from .._text import listed
from ._base_load import BASE_LOAD
from ._calendar import HOURS, Calendar, by_step
from ._fleet import Fleet

MAX_FEEDER_CAPS = 200


def charging_game(
    fleet: Fleet,
    *,
    cost: Literal["sqrt", "affine", "quadratic"] = "sqrt",
    base_load: ArrayLike = BASE_LOAD,
    cap: ArrayLike | None = None,
    feeder_caps: Mapping[Any, ArrayLike] | None = None,
    site_cap: ArrayLike | None = None,
) -> cg.Game:
    """Each of the "cars" minimizes its cost subject to 0 <= x <= rate and sum(x) >= need.

    With d the base load and sigma the mean charge, both in kW per vehicle, the cost is

        "sqrt"       0.15 sqrt((d + sigma) / 12) @ x
        "affine"     0.15 (d + sigma) / 12 @ x
        "quadratic"  0.05 |x|^2 + (d + sigma) @ x

    `cap` bounds sigma, and `site_cap` the total kW. `feeder_caps` bounds the total kW on each
    feeder that it names. Each cap is one number or 24. The coupling constraints are named "cap"
    and "cap on feeder A".

    On a calendar, sums and costs count each step by its hours. The base load and the caps may
    then also have a number for each step.
    """
    calendar, steps = fleet.calendar, fleet.rate.shape[1]
    hours, base = (
        1.0 if calendar is None else calendar._hours,
        _base(base_load, calendar, cost == "sqrt"),
    )
    sigma, x = cg.Average(steps, name="mean_charge"), cp.Variable(steps, name="x")
    rate, need = cp.Parameter(steps, name="rate"), cp.Parameter(name="need")
    if cost == "sqrt":
        bill = 0.15 * cp.sqrt((base + sigma) / 12) @ x
    elif cost == "affine":
        bill = 0.15 * ((base + sigma) / 12) @ x
    elif cost == "quadratic":
        bill = 0.05 * cp.sum_squares(x) + (base + sigma) @ x
    else:
        raise cg.ModelError(f"The cost is 'sqrt', 'affine' or 'quadratic', not {cost!r}.")

    feeder_caps = feeder_caps or {}
    if len(feeder_caps) > MAX_FEEDER_CAPS:
        raise cg.ModelError(
            f"There are caps on {len(feeder_caps):,} feeders; the limit is {MAX_FEEDER_CAPS}."
        )
    on = {feeder: cp.Parameter(name=f"on_{feeder}") for feeder in feeder_caps}
    bill, energy = (bill, cp.sum(x)) if hours == 1 else (hours * bill, hours * cp.sum(x))
    cars = cg.Population(
        x,
        cost=bill,
        constraints=[x >= 0, x <= rate, energy >= need],
        data={rate: fleet.rate, need: fleet.need}
        | {on[feeder]: _members(fleet, feeder) for feeder in feeder_caps},
        name="cars",
        labels=fleet._ids,
    )
    most = mean_cap(fleet, cap, site_cap)
    coupling = {} if most is None else {"cap": sigma <= _quotable(most)}
    for feeder, kw in feeder_caps.items():
        limit = _quotable(by_step(kw, calendar, f"The cap on feeder {feeder}"))
        coupling[f"cap on feeder {feeder}"] = cars.sum(on[feeder] * x) <= limit
    return cg.Game([cars], coupling=coupling, coords=fleet._coords)


def mean_cap(fleet: Fleet, cap: ArrayLike | None, site_cap: ArrayLike | None) -> Floats | None:
    """The lower of the two in each step, per vehicle."""
    given = [(cap, 1, "The cap"), (site_cap, len(fleet), "The site's cap")]
    caps = [
        by_step(kw, fleet.calendar, what) / share for kw, share, what in given if kw is not None
    ]
    return np.min(caps, axis=0) if caps else None


def _quotable(limits: Floats) -> ArrayLike:
    """One number where all steps agree, so that messages can quote it."""
    return limits if np.ptp(limits) else float(limits[0])


def base_by_step(base_load: ArrayLike, calendar: Calendar | None) -> Floats:
    base, sizes = as_floats(base_load, "The base load"), (HOURS, len(calendar or range(HOURS)))
    if base.ndim != 1 or len(base) not in sizes or not np.isfinite(base).all():
        other = f", or {sizes[1]:,}, one for each step" * bool(calendar)
        raise cg.ModelError(
            f"The base load must be {HOURS} finite numbers, one for each hour{other}."
        )
    if calendar is None:
        return base
    return calendar._by_hour(base) if base_load is BASE_LOAD else calendar._spread(base)


def _base(base_load: ArrayLike, calendar: Calendar | None, positive: bool) -> Floats:
    base = base_by_step(base_load, calendar)
    if positive and base.min() < 0:
        when = calendar.times[base.argmin()] if calendar else f"{base.argmin():02}:00"
        raise cg.ModelError(
            f"The base load is negative at {when}, where the square-root price is undefined; use "
            "the affine or the quadratic cost."
        )
    return base


def _members(fleet: Fleet, feeder: Hashable) -> ArrayLike:
    if fleet.feeder is None:
        raise cg.ModelError("There are caps on feeders, but the fleet has no feeders.")
    members = np.asarray(fleet.feeder == feeder, dtype=float)
    if not members.any():
        known = listed([repr(label) for label in dict.fromkeys(fleet.feeder.tolist())])
        raise cg.ModelError(f"No vehicle is on feeder {feeder!r}; the feeders are {known}.")
    return members
