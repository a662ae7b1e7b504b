"""`cvxgame ev`."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from cvxgame import InfeasibleError, ModelError, cli

from .._arrays import Floats, one_each
from .._text import listed
from ._base_load import BASE_LOAD, read_base_load
from ._calendar import HOURS
from ._calendar_report import add_calendar_findings
from ._charges import Charges, read_charges
from ._fleet import Fleet, generate_fleet
from ._game import base_by_step, charging_game, mean_cap
from ._report import add_findings

_PRESET_CAPS = {"figure": 0.5, "printed": 0.55}

# Options, by the input that they are for.
_GENERATED = ["agents", "seed", "preset", "feeders"]
_CHARGES = ["start", "end", "energy", "energy_unit", "feeder", "charger_limit", "sheet"]
_CHARGES += ["from_date", "to_date", "step", "swap_dates"]
_BASE = ["base_time", "base_column", "base_sheet", "base_total", "base_unit", "base_swap_dates"]
_EITHER_FILE = ["date_order", "decimal", "timezone", "encoding"]


def _add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "charges",
        nargs="?",
        type=Path,
        metavar="CHARGES",
        help="a CSV, JSON or xlsx table with a start, an end and an energy in each row "
        "(default: the paper's fleet)",
    )
    add = parser.add_argument_group("the game").add_argument
    add("--cost", choices=["sqrt", "affine", "quadratic"], default="sqrt", help="default: sqrt")
    add(
        "--cap",
        metavar="KW",
        help="the most mean kW per vehicle: one number, 24 with commas between, or 'none' "
        "(default: the paper's for a generated fleet, none for a file)",
    )
    add("--site-cap", metavar="KW", help="the most total kW: one number, or 24")
    add(
        "--feeder-cap",
        action="append",
        metavar="[FEEDER=]KW",
        help="the most total kW on every feeder, or on the one named; may be repeated",
    )

    add = parser.add_argument_group("a generated fleet").add_argument
    add("--agents", type=int, metavar="M", help="the number of vehicles (default: 100)")
    add("--seed", type=int, help="default: 0")
    add("--preset", choices=_PRESET_CAPS, help="the paper's Figure 1 (default), or its text")
    add("--feeders", type=int, metavar="N", help="deal the vehicles to feeders 1 to N")

    add = parser.add_argument_group("a file of charges").add_argument
    add("--start", metavar="COLUMN", help="by name or number; DATE+TIME joins two")
    add("--end", metavar="COLUMN")
    add("--energy", metavar="COLUMN")
    add("--energy-unit", metavar="UNIT", help="Wh, kWh or MWh")
    add("--feeder", metavar="COLUMN", help="the column that names each charge's feeder")
    add("--charger-limit", type=float, metavar="KW", help="default: 7.4")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    swap = "swap day and month back in dates up to the 12th"
    add("--swap-dates", action="store_true", default=None, help=swap)

    add = parser.add_argument_group("the real calendar, in place of one cyclic day").add_argument
    add("--from", dest="from_date", metavar="DATE", help="the first day, such as 2019-03-04")
    add("--to", dest="to_date", metavar="DATE", help="the last day on which a charge may start")
    add("--step", type=int, metavar="MINUTES", help="default: 60")

    add = parser.add_argument_group("a base load of your own").add_argument
    add("--base-load", type=Path, metavar="FILE", help="a table of loads per vehicle, by time")
    add("--base-total", action="store_true", default=None, help="it is the whole fleet's load")
    add("--base-time", metavar="COLUMN")
    add("--base-column", metavar="COLUMN")
    add("--base-unit", metavar="UNIT", help="W, kW, MW or GW, or Wh to GWh in each interval")
    add("--base-sheet", metavar="NAME")
    add("--base-swap-dates", action="store_true", default=None, help=swap)

    add = parser.add_argument_group("either file").add_argument
    add("--date-order", type=str.lower, choices=["dmy", "mdy", "ymd"])
    add("--decimal", metavar="MARK", help="'.' or ','")
    add("--timezone", metavar="ZONE", help="count hours in this zone, such as America/Denver")
    add("--encoding", metavar="NAME", help="of a file that is neither UTF-8 nor UTF-16")


def _run(options: argparse.Namespace) -> cli.Report:
    _refuse_idle_options(options)
    cap = _cap(options)
    site_cap = None if options.site_cap is None else _hourly(options.site_cap, "--site-cap")
    fleet, charges, notes = _fleet(options)
    base = _base_load(options, fleet, notes)
    feeder_caps = _feeder_caps(options.feeder_cap or [], fleet, notes)
    if (calendar := fleet.calendar) is not None:
        base = base_by_step(base, calendar)
        cap, site_cap = (None if kw is None else calendar._by_hour(kw) for kw in (cap, site_cap))
        feeder_caps = {label: calendar._by_hour(kw) for label, kw in feeder_caps.items()}
    cap = mean_cap(fleet, cap, site_cap)
    game = charging_game(fleet, cost=options.cost, base_load=base, cap=cap, feeder_caps=feeder_caps)
    try:
        report = cli.solve(game, options)
    except InfeasibleError as error:
        raise InfeasibleError(f"{error} {_about_caps(options, fleet)}") from None
    report.notes += notes
    findings = add_findings if fleet.calendar is None else add_calendar_findings
    findings(report, fleet, charges, base, cap, feeder_caps)
    return report


def _about_caps(options: argparse.Namespace, fleet: Fleet) -> str:
    """What the game's words mean on the command line."""
    caps = _given(options, ["cap", "site_cap", "feeder_cap"]) or ["cap"]
    steps = "hours of the day"
    if fleet.calendar is not None:
        steps = f"steps of {fleet.calendar.step_minutes} minutes from {fleet.calendar.times[0]}"
    return (
        f"Entries count {steps}, and mean_charge is the total kW over {len(fleet):,} vehicles. "
        f"Raise {listed(['--' + name.replace('_', '-') for name in caps], 'or')}."
    )


def _given(options: argparse.Namespace, names: list[str]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def _refuse_idle_options(options: argparse.Namespace) -> None:
    for names, applies, to in [
        (_GENERATED, not options.charges, "a generated fleet, not to a file of charges"),
        (_CHARGES, options.charges, "a file of charges, and none is given"),
        (_BASE, options.base_load, "--base-load, which is not given"),
        (_EITHER_FILE, options.charges or options.base_load, "a file, and none is given"),
    ]:
        flags = [
            f"--{name.removesuffix('_date').replace('_', '-')}" for name in _given(options, names)
        ]
        if flags and not applies:
            raise ModelError(f"{listed(flags)} appl{'y' if flags[1:] else 'ies'} to {to}.")


def _fleet(options: argparse.Namespace) -> tuple[Fleet, Charges | None, list[str]]:
    if options.charges:
        charges = read_charges(options.charges, **_given(options, _CHARGES + _EITHER_FILE))
        return charges.fleet, charges, list(charges.notes)
    settings: dict[str, Any] = {"agents": 100, "preset": "figure", "seed": 0}
    settings |= _given(options, _GENERATED)
    note = "Generated fleet: preset {preset!r}, seed {seed}.".format_map(settings)
    return generate_fleet(settings.pop("agents"), **settings), None, [note]


def _base_load(options: argparse.Namespace, fleet: Fleet, notes: list[str]) -> Floats:
    vehicles = len(fleet)
    if not options.base_load:
        notes.append("Base load: the paper's (--base-load sets another).")
        return BASE_LOAD
    base = read_base_load(
        options.base_load,
        time=options.base_time,
        load=options.base_column,
        sheet=options.base_sheet,
        calendar=fleet.calendar,
        unit=options.base_unit,
        swap_dates=bool(options.base_swap_dates),
        **_given(options, _EITHER_FILE),
    )
    notes += base.notes
    if options.base_total:
        notes.append(f"The base load is divided among the {vehicles:,} vehicles.")
        return base.kw / vehicles
    notes.append("The base load is taken to be per vehicle (--base-total divides it).")
    return base.kw


def _cap(options: argparse.Namespace) -> Floats | None:
    if options.cap is not None:
        return None if options.cap.lower() == "none" else _hourly(options.cap, "--cap")
    return None if options.charges else np.full(HOURS, _PRESET_CAPS[options.preset or "figure"])


def _feeder_caps(given: list[str], fleet: Fleet, notes: list[str]) -> dict[Any, Floats]:
    if not given:
        return {}
    if fleet.feeder is None:
        raise ModelError(
            "--feeder-cap needs feeders: give --feeders N for a generated fleet, or "
            "--feeder COLUMN for a file."
        )
    labels = {str(label): label for label in np.unique(fleet.feeder).tolist() if label != ""}
    if blank := int((fleet.feeder == "").sum()):
        notes.append(f"Vehicles whose feeder is blank, and so has no cap: {blank:,}.")
    general, named = {}, {}
    for text in given:
        name, _, kw = text.rpartition("=")
        limit = _hourly(kw, "--feeder-cap")
        if name:
            named[labels.get(name, name)] = limit
        else:
            general = dict.fromkeys(labels.values(), limit)
    return general | named


def _hourly(text: str, option: str) -> Floats:
    try:
        values = [float(part) for part in text.split(",")]
    except ValueError:
        values = []
    if len(values) not in (1, HOURS):
        raise ModelError(
            f"{option} takes kW as one number such as 0.5, or as {HOURS} with commas between "
            f"them, not {text!r}."
        )
    return one_each(values, HOURS, option)


command = cli.Command(
    "EV charging: the paper's fleet, or a file of real charges", _add_arguments, _run
)
