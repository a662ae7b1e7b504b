"""The lengths, speeds, times and directions in a table of edges, as GMNS and OSMnx give them."""

import csv
import io
import os
from collections import Counter
from pathlib import Path

import numpy as np

from cvxgame import ModelError

from .._arrays import Flags, Floats
from .._tables.units import SECONDS, Units
from .._text import decode, listed, read_bytes, words
from .osm_speeds import osm_speeds
from .table_columns import Columns
from .uses import unknown_uses

_MILE = 1609.344
_METRES = Units(
    {"m": 1.0, "km": 1e3, "mi": _MILE, "ft": 0.3048}, "--length-unit", "mm cm yd yard yards"
)
_KPH = Units({"kph": 1.0, "mph": _MILE / 1e3, "mps": 3.6}, foreign="knots kn")
_DEGREE = 111_195.0  # metres along a meridian
_LONGEST_DEGREES = 0.5  # of a typical road, if its ends are in degrees
_DETOURS = (0.8, 1.5)  # a typical road's length over the distance between its ends
_TOO_SHORT = 0.01  # of that distance, in any unit of coordinates that is in use
_WAYS = {"true": 1, "yes": 1, "1": 1, "1.0": 1, "false": 0, "no": 0, "0": 0, "0.0": 0, "-1": -1}


def measures(
    lines: Columns, source: object, length_unit: str | None, places: Floats | None
) -> dict[str, Floats]:
    """`length`, `speed_kph` and `travel_time` where the table has them. NaN is an empty cell.

    `places` has the x and the y of each row's two ends.
    """
    table, columns = lines.table, lines.columns
    config = _gmns_config(source) if _is_gmns(lines) else {}
    found, unit = {}, None
    if "length" in columns:
        unit = _METRES.find(table, columns["length"], length_unit)
        unit = unit or next(iter(_METRES.named(config.get("long_length", ""))), None)
        is_osmnx = table.find("osmid") or table.find("key") or table.find("highway")
        # OSMnx's tables, and those in Oldenburg's format, which has no header, are in metres.
        usual = "m" if is_osmnx or not table.has_header else None
        if places is not None:
            unit = _checked_unit(lines, unit, places)
        if (unit or usual) != "m":
            _METRES.account(table, "Length", columns["length"], unit, unit or "m")
        found["length"] = lines.numbers("length", _METRES.of_cells(unit or "m"))
    if "speed" in columns:
        stated = _KPH.beside(table, columns["speed"])
        stated = stated or next(iter(_KPH.named(config.get("speed", ""))), None)
        speed = stated or ("mph" if unit in ("mi", "ft") else "kph")
        _KPH.account(table, "Speed", columns["speed"], stated, speed)
        found["speed_kph"] = speeds = lines.numbers("speed", _KPH.of_cells(speed), may_lack=True)
        if (speeds == 0).any():
            raise ModelError(
                f"{table.at(int((speeds == 0).argmax()))}: the speed is 0; give one, leave the "
                "cell empty, or remove the road."
            )
    if "time" in columns:
        name, stated = table.names[columns["time"]], SECONDS.beside(table, columns["time"])
        if stated is None and words(name) != ["travel", "time"]:
            raise ModelError(
                f"{table.source}: {name!r} has no unit; call it '{name} (s)' or '{name} (min)'."
            )
        table.notes.append(f"Time on an empty road: {name!r}, in {stated or 's'}.")
        units = SECONDS.of_cells(stated or "s")
        found["travel_time"] = lines.numbers("time", units, may_lack="length" in columns)
    return found


def _checked_unit(lines: Columns, unit: str | None, places: Floats) -> str | None:
    """Return the unit of the lengths, and warn if they do not fit the nodes' coordinates.

    If no unit is stated, coordinates in degrees can determine it.
    """
    table, (x, y) = lines.table, places
    lengths = lines.numbers("length", _METRES.of_cells(unit or "m"))
    apart = np.hypot(x[0] - x[1], y[0] - y[1])
    if not (is_known := (apart > 0) & (lengths > 0)).any():
        return unit
    is_global = np.abs(x).max() <= 180 and np.abs(y).max() <= 90 and (places % 1).any()
    if in_degrees := is_global and np.median(apart[is_known]) < _LONGEST_DEGREES:
        apart = _DEGREE * np.hypot((x[0] - x[1]) * np.cos(np.radians(y[0])), y[0] - y[1])
    ratio = float(np.median(lengths[is_known] / apart[is_known]))
    factors = {name: f / _METRES.factors[unit or "m"] for name, f in _METRES.factors.items()}
    fitting = [name for name, f in factors.items() if _DETOURS[0] <= ratio * f <= _DETOURS[1]]
    if (unit or "m") in fitting:
        return unit or ("m" if in_degrees else None)
    if not (fitting if in_degrees else ratio < _TOO_SHORT and not unit):
        return unit
    found = unit or (fitting[0] if in_degrees and len(fitting) == 1 else None)
    name = table.quoted([lines.columns["length"]])
    fit = f" They would fit in {listed(fitting, 'or')}." if fitting else ""
    table.warn(
        f"In {unit or 'm'}, the lengths in {name} "
        f"are {ratio:.2g} times the distances between the roads' ends.{fit} They are read in "
        f"{found or 'm'}; --length-unit sets the unit."
    )
    return found or "m"


def uses_of(lines: Columns) -> list[str] | None:
    """Each row's `allowed_uses`, if the table has them."""
    table = lines.table
    if not (named := table.find("allowed_uses") + table.find("allowed_use")):
        return None
    lines.columns["uses"], uses = named[0], list(table.text(named[0]))
    if unknown := unknown_uses(uses):
        table.warn(
            f"The uses {listed(list(map(repr, unknown)))} are not known, so their "
            "links are open to all vehicles. Write auto, car, truck, bus, bike or walk."
        )
    return uses


def tagged_speeds(lines: Columns, imputes: bool) -> Floats:
    """Each road's speed from OpenStreetMap's `maxspeed` tag, or NaN where it is unknown.

    If `imputes` is true, a road without a limit takes the mean of its kind of `highway`.
    """
    table = lines.table
    if not (limits := table.find("maxspeed")):
        return np.full(len(table), np.nan)
    lines.columns["maxspeed"], highways = limits[0], [""] * len(table)
    table.notes.append(f"Speed: {table.quoted(limits[:1])}, in kph unless a cell says mph.")
    if imputes and (kinds := table.find("highway")):
        lines.columns["highway"], highways = kinds[0], list(table.values(kinds[0]))
        table.notes.append("A road without a limit takes the mean of its kind of highway.")
    return osm_speeds(list(table.values(limits[0])), highways)


def directions(lines: Columns, tails: list[int], heads: list[int]) -> tuple[Flags, Flags] | None:
    """Whether each row gives an edge forward, and one back. None if the table does not say."""
    table, columns = lines.table, lines.columns
    if "directed" in columns:
        columns.pop("oneway", None)
    elif "oneway" not in columns:  # as AequilibraE and TransCAD have it, and not a compass point
        for named in table.find("direction") + table.find("dir"):
            if set(table.values(named)) <= {"1", "0", "-1"}:
                columns["directed"] = named
    column = columns.get("directed", columns.get("oneway"))
    if column is None:
        pairs = {(tail, head) for tail, head in zip(tails, heads, strict=True) if tail != head}
        is_osmnx = table.find("key") and any(pair[::-1] in pairs for pair in pairs)
        if not (_is_gmns(lines) or is_osmnx):
            return None
        table.notes.append("Each row is one-way, as no column gives directions.")
        return np.ones(len(table), dtype=bool), np.zeros(len(table), dtype=bool)
    way = table.values(column).map(_WAYS | {"": int("directed" in columns)}).to_numpy(float)
    if np.isnan(way).any():
        row = int(np.isnan(way).argmax())
        raise ModelError(
            f"{table.at(row)}: {table.quoted([column])} is {table.text(column).iloc[row]!r}; "
            "write true for one way, false for both, or -1 for the way back alone."
        )
    forward, back = way >= 0, way <= 0
    if "oneway" in columns:  # OSMnx lists a two-way street once in each direction
        unpaired = Counter((tails[row], heads[row]) for row in np.flatnonzero(way == 0))
        for row in np.flatnonzero(way == 0).tolist():
            unpaired[heads[row], tails[row]] -= 1
            back[row] = unpaired[heads[row], tails[row]] < 0
    table.notes.append(
        f"Direction: {table.quoted([column])}, by which {(way != 0).sum():,} of {len(way):,} "
        "rows are one-way."
    )
    return forward, back


def _is_gmns(lines: Columns) -> bool:
    return words(lines.table.names[lines.columns["from"]]) == ["from", "node", "id"]


def _gmns_config(source: object) -> dict[str, str]:
    """GMNS keeps its units in a file beside the links."""
    if not isinstance(source, str | os.PathLike):
        return {}
    path = Path(source).with_name("config.csv")
    if not path.is_file():
        return {}
    rows = csv.DictReader(io.StringIO(decode(read_bytes(path), str(path))[0]), restval="")
    return next(rows, {})
