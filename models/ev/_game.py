"""The paper's game of charging electric vehicles."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any, Literal

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

import cvxgame as cg

from .._arrays import Floats, as_floats, one_each
from .._text import listed
from ._base_load import BASE_LOAD
from ._fleet import HOURS, Fleet

MAX_FEEDER_CAPS = 200


def charging_game(
    fleet: Fleet,
    *,
    cost: Literal["sqrt", "affine", "quadratic"] = "sqrt",
    base_load: ArrayLike = BASE_LOAD,
    cap: ArrayLike | None = None,
    feeder_caps: Mapping[Any, ArrayLike] | None = None,
) -> cg.Game:
    """Each of the "cars" minimizes its cost subject to 0 <= x <= rate and sum(x) >= need.

    With d the base load and sigma the mean charge, both in kW per vehicle, the cost is

        "sqrt"       0.15 sqrt((d + sigma) / 12) @ x
        "affine"     0.15 (d + sigma) / 12 @ x
        "quadratic"  0.05 |x|^2 + (d + sigma) @ x

    `cap` bounds sigma. `feeder_caps` bounds the total kW on each feeder that it names. Each
    cap is one number or 24. The coupling constraints are named "cap" and "cap on feeder A".
    """
    base = _base(base_load, positive=cost == "sqrt")
    sigma, x = cg.Average(HOURS, name="mean_charge"), cp.Variable(HOURS, name="x")
    rate, need = cp.Parameter(HOURS, name="rate"), cp.Parameter(name="need")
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
    cars = cg.Population(
        x,
        cost=bill,
        constraints=[x >= 0, x <= rate, cp.sum(x) >= need],
        data={rate: fleet.rate, need: fleet.need}
        | {on[feeder]: _members(fleet, feeder) for feeder in feeder_caps},
        name="cars",
    )
    coupling = {} if cap is None else {"cap": sigma <= _limit(cap, "The cap")}
    for feeder, kw in feeder_caps.items():
        limit = _limit(kw, f"The cap on feeder {feeder}")
        coupling[f"cap on feeder {feeder}"] = cars.sum(on[feeder] * x) <= limit
    return cg.Game([cars], coupling=coupling)


def _limit(kw: ArrayLike, what: str) -> ArrayLike:
    """One number where all hours agree, so that messages can quote it."""
    hourly = one_each(kw, HOURS, what)
    return hourly if np.ptp(hourly) else float(hourly[0])


def _base(base_load: ArrayLike, positive: bool) -> Floats:
    base = as_floats(base_load, "The base load")
    if base.shape != (HOURS,) or not np.isfinite(base).all():
        raise cg.ModelError(f"The base load must be {HOURS} finite numbers, one for each hour.")
    if positive and base.min() < 0:
        raise cg.ModelError(
            f"The base load is negative at {base.argmin():02}:00, where the square-root price is "
            "undefined; use the affine or the quadratic cost."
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
