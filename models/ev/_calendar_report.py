"""What `cvxgame ev` shows and writes for charges on a calendar."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cvxgame import cli

from .._arrays import Floats
from ._charges import Charges
from ._fleet import Fleet, on_arrival
from ._picture import draw_calendar
from ._report import LEAST_TOLL, about_feeders, feeder_columns, vehicle_columns


def add_calendar_findings(
    report: cli.Report,
    fleet: Fleet,
    charges: Charges | None,
    base: Floats,
    cap: Floats | None,
    feeder_caps: Mapping[Any, Floats],
) -> None:
    eq, calendar, count = report.eq, fleet.calendar, len(fleet)
    assert calendar is not None
    kw, hours, times = eq.to_sparse("cars"), calendar._hours, calendar.times.astype(str)
    total, at_once = kw.sum(axis=0), on_arrival(fleet)
    # Multipliers are per kW in a step, and the cap's is that of all vehicles together.
    toll = np.zeros(len(calendar)) if cap is None else eq.multiplier("cap") / (count * hours)
    feeders, paid = {}, kw @ toll * hours
    for label, limit in feeder_caps.items():
        is_on, price = fleet.feeder == label, eq.multiplier(f"cap on feeder {label}")
        feeders[label] = {"charging_kw": is_on @ kw, "cap_kw": limit, "toll": price / hours}
        paid += is_on * (kw @ price)
    delivered = float(total.sum() * hours)

    report.lines += [
        f"Delivered {delivered:,.1f} kWh of the {fleet.need.sum():,.1f} kWh needed.",
        f"Charging peaks at {total.max():,.1f} kW in equilibrium ({times[total.argmax()]}), and at "
        f"{at_once.max():,.1f} kW at full power on arrival ({times[at_once.argmax()]}).",
        "The site has no cap (--site-cap sets one)."
        if cap is None
        else f"The cap has a toll in {(toll > LEAST_TOLL).sum():,} of the {len(calendar):,} steps.",
        *about_feeders(feeders),
    ]
    report.fields |= {
        "step_minutes": calendar.step_minutes,
        "first_step": str(times[0]),
        "energy_kwh": delivered,
        "peak_kw": float(total.max()),
        "peak_on_arrival_kw": float(at_once.max()),
        "on_arrival": at_once / count,
        "base_load": base,
        "cap": cap,
        "toll": toll,
        "feeders": feeders,
        "left_out": {} if charges is None else charges.left_out,
    }
    report.tables["steps.csv"] = lambda: {
        "time": times,
        "base_load_kw_per_vehicle": base,
        "charging_kw": total,
        "on_arrival_kw": at_once,
        "cap_kw": np.full(len(calendar), np.nan) if cap is None else cap * count,
        "toll": toll,
        "step": np.arange(len(calendar)),
    }
    report.tables["vehicles.csv"] = lambda: vehicle_columns(eq, fleet, charges, paid)
    used = kw.tocoo()
    report.tables["charging.csv"] = lambda: {
        "vehicle": used.row,
        "time": times[used.col],
        "kw": used.data,
        "step": used.col,
    }
    if feeders:
        report.tables["feeders.csv"] = lambda: feeder_columns(feeders, "time", times)
    report.pictures["load.png"] = lambda: draw_calendar(eq, fleet, base_load=base, cap=cap)
