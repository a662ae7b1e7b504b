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
    r"""Build the game in which each vehicle charges at the least cost to itself.

    Vehicle :math:`i` chooses its power :math:`x_i` in each hour, given its `rate` :math:`r_i` and
    its `need` :math:`e_i`:

    .. math::

        \min_{x_i} J(x_i, \sigma) \quad \text{subject to} \quad
        0 \le x_i \le r_i, \quad \mathbf{1}^\top x_i \ge e_i.

    The price rises with the base load :math:`d` and the mean charge :math:`\sigma`, both in kW per
    vehicle. On a calendar, energies and costs count each step by its hours, and the base load and
    the caps may also have a number for each step.

    Parameters
    ----------
    fleet
        The vehicles.
    cost
        The form of :math:`J`. `"sqrt"` is :math:`0.15 x_i^\top \sqrt{(d + \sigma) / 12}`,
        `"affine"` is :math:`0.15 x_i^\top (d + \sigma) / 12`, and `"quadratic"` is
        :math:`0.05 x_i^\top x_i + x_i^\top (d + \sigma)`.
    base_load
        The 24 numbers :math:`d`, from midnight. By default they are `BASE_LOAD`.
    cap
        A limit on the mean charge in kW, as one number or 24. By default there is none.
    feeder_caps
        A dict from up to 200 feeder labels to limits on their total kW, each one number or 24. By
        default there are none.
    site_cap
        A limit on the total kW of all vehicles, as one number or 24. By default there is none.

    Returns
    -------
    Game
        A game with the population `"cars"` and the aggregate `"mean_charge"`. The lower of `cap`
        and `site_cap` is the coupling constraint `"cap"`, on the mean charge. The limit on a feeder
        A is `"cap on feeder A"`.

    Examples
    --------
    >>> from cvxgame.models import ev
    >>> eq = ev.charging_game(ev.generate_fleet(10), cap=0.5).solve("nash")
    >>> eq["cars"].shape, float(eq.aggregate.max().round(3))
    ((10, 24), 0.5)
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
    """The limit on the mean charge in each step: the lower of `cap` and `site_cap` per vehicle."""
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
