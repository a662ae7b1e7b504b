"""What `cvxgame ev` shows and writes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

import cvxgame as cg
from cvxgame import cli

from .._arrays import Floats
from .._text import listed
from ._calendar import HOURS
from ._charges import Charges
from ._fleet import Fleet
from ._picture import draw_load

_TIMES = [f"{hour:02}:00" for hour in range(HOURS)]
LEAST_TOLL = 1e-6
"""Below this a toll is rounding; prices here are from 0.1 to 10."""


def add_findings(
    report: cli.Report,
    fleet: Fleet,
    charges: Charges | None,
    base: Floats,
    cap: Floats | None,
    feeder_caps: Mapping[Any, Floats],
) -> None:
    eq = report.eq
    mean = np.asarray(eq.aggregate)
    # The cap bounds an average, so its multiplier is the toll of all vehicles together.
    toll = np.zeros(HOURS) if cap is None else np.asarray(eq.multiplier("cap")) / len(fleet)
    feeders = {
        label: {
            "charging_kw": eq["cars"][fleet.feeder == label].sum(axis=0),
            "cap_kw": limit,
            "toll": np.asarray(eq.multiplier(f"cap on feeder {label}")),
        }
        for label, limit in feeder_caps.items()
    }
    delivered = float(mean.sum() * len(fleet))

    report.lines += [
        f"Delivered {delivered:,.1f} kWh of the {fleet.need.sum():,.1f} kWh needed.",
        f"Charging peaks at {mean.max():.3f} kW per vehicle; {_about_cap(cap, toll)}.",
    ]
    report.lines += about_feeders(feeders)
    report.lines += ["", *_by_hour(base, mean, toll)]

    report.fields |= {
        "energy_kwh": delivered,
        "base_load": base,
        "cap": cap,
        "toll": toll,
        "feeders": feeders,
        "left_out": {} if charges is None else charges.left_out,
    }
    report.tables["hours.csv"] = lambda: {
        "hour": np.arange(HOURS),
        "base_load_kw": base,
        "charging_kw": mean,
        "cap_kw": np.full(HOURS, np.nan) if cap is None else cap,
        "toll": toll,
    }
    report.tables["vehicles.csv"] = lambda: _vehicles(eq, fleet, charges)
    if feeders:
        report.tables["feeders.csv"] = lambda: feeder_columns(feeders, "hour", np.arange(HOURS))
    report.pictures["load.png"] = lambda: draw_load(eq, base_load=base, cap=cap)


def about_feeders(feeders: Mapping[Any, Mapping[str, Floats]]) -> list[str]:
    tolled = [str(label) for label, f in feeders.items() if f["toll"].max() > LEAST_TOLL]
    which = f": {listed(tolled)}" if tolled else ""
    return [f"Of {len(feeders)} capped feeders, {len(tolled)} have a toll{which}."] * bool(feeders)


def _about_cap(cap: Floats | None, toll: Floats) -> str:
    if cap is None:
        return "there is no cap on the mean"
    size = f"of {cap[0]:g} kW" if np.ptp(cap) == 0 else f"of {cap.min():g} to {cap.max():g} kW"
    hours = int((toll > LEAST_TOLL).sum())
    return f"the cap {size} has " + (f"a toll in {hours} of the hours" if hours else "no toll")


def _by_hour(base: Floats, mean: Floats, toll: Floats) -> list[str]:
    """The two halves of the day, side by side."""
    head = f"{'Hour':5} {'Base kW':>9} {'Charge kW':>10} {'Toll':>9}"
    rows = [
        f"{time} {kw:9.2f} {abs(charge):10.3f} {f'{price:.3g}' if price > LEAST_TOLL else '-':>9}"
        for time, kw, charge, price in zip(_TIMES, base, mean, toll, strict=True)
    ]
    halves = zip([head, *rows[:12]], [head, *rows[12:]], strict=True)
    return [f"{morning}     {evening}" for morning, evening in halves]


def _vehicles(eq: cg.Equilibrium, fleet: Fleet, charges: Charges | None) -> dict[str, Any]:
    tolls = (eq.toll("cars") * eq["cars"]).sum(axis=1)
    hourly = {f"kw_{hour:02}": kw for hour, kw in enumerate(eq["cars"].T)}
    return vehicle_columns(eq, fleet, charges, tolls) | hourly


def vehicle_columns(
    eq: cg.Equilibrium, fleet: Fleet, charges: Charges | None, tolls: Floats
) -> dict[str, Any]:
    columns = {
        "vehicle": np.arange(len(fleet)),
        "line": None if charges is None else charges.lines,
        "id": None if charges is None else charges.ids,
        "feeder": fleet.feeder,
        "need_kwh": fleet.need,
        "cost": eq.costs("cars"),
        "tolls": tolls,
    }
    return {name: column for name, column in columns.items() if column is not None}


def feeder_columns(feeders: dict[Any, dict[str, Floats]], name: str, steps: Any) -> dict[str, Any]:
    return {
        "feeder": [label for label in feeders for _ in steps],
        name: np.tile(steps, len(feeders)),
        **{
            column: np.concatenate([feeder[column] for feeder in feeders.values()])
            for column in ("charging_kw", "cap_kw", "toll")
        },
    }
