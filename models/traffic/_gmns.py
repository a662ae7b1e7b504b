"""Read a network in the General Modeling Network Specification: `link.csv` and `node.csv`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from cvxgame import ModelError

from .._arrays import Floats, Ints
from .._roads.columns import FROM, NODE_COLUMNS, TO
from .._roads.edges import directions, measures, uses_of
from .._roads.table_columns import Columns, plain_id
from .._roads.uses import allows
from .._text import listed
from ._links import Network

_LINK_COLUMNS = {
    "edge": "linkid",
    "from": FROM,
    "to": TO,
    "length": "length distance",
    "speed": "freespeed freeflowspeed speed",
    "directed": "directed",
}
# Path4GMNS and DTALite add these, for the first period. The time is in minutes.
_EXTENSIONS = {
    "free_time": "vdf_fftt vdf_fftt1",
    "link_capacity": "vdf_cap vdf_cap1",
    "b": "vdf_alpha vdf_alpha1",
    "power": "vdf_beta vdf_beta1",
    "toll": "toll",
    "lanes": "lanes",
    "capacity": "capacity",
}
_USUAL = {"b": 0.15, "power": 4.0, "toll": 0.0, "lanes": 1.0}


def read_gmns(path: Path, encoding: str | None, length_unit: str | None) -> Network:
    """Times are in minutes, lengths in kilometres, and capacities in vehicles an hour."""
    lines = Columns(path, _LINK_COLUMNS, encoding, None, None)
    table, beside = lines.table, path.with_name("node.csv")
    points = Columns(beside, NODE_COLUMNS, encoding, None, None) if beside.is_file() else None
    ends = [_whole_numbers(lines, end) for end in ("from", "to")]
    places = None
    if points is not None:
        known, x, y = points.unique_ids("node"), points.numbers("x"), points.numbers("y")
        rows = [lines.references(end, known, "node", points) for end in ("from", "to")]
        places = np.array([x[rows], y[rows]])
    uses = uses_of(lines)
    is_road = np.ones(len(table), dtype=bool)
    if uses is not None:
        is_road = np.any([allows(uses, kind) for kind in ("car", "truck", "bus")], axis=0)
    lines.is_wanted = is_road
    numbers = _numbers(lines, measures(lines, path, length_unit, places))
    for name, remedy in (
        ("free_time", "a length and a free_speed"),
        ("capacity", "lanes and a capacity"),
    ):
        is_wrong = is_road & ~(numbers[name] > 0 if name == "capacity" else numbers[name] >= 0)
        if name == "capacity":
            is_wrong &= numbers["free_time"] * numbers["b"] * numbers["power"] > 0
        if is_wrong.any():
            raise ModelError(
                f"{table.at(int(is_wrong.argmax()))}: give the link {remedy}, or remove it."
            )
    ways = directions(lines, *(end.tolist() for end in ends))
    forward, back = (np.flatnonzero(way & is_road) for way in ways or (is_road, ~is_road))
    if not (kept := np.r_[forward, back]).size:
        raise ModelError(f"{table.source} has no link that is open to cars, trucks or buses.")
    if not is_road.all():
        table.notes.append(f"Links left out as no road vehicle may use them: {(~is_road).sum():,}.")
    tails, heads = np.r_[ends[0][forward], ends[1][back]], np.r_[ends[1][forward], ends[0][back]]
    zones = _Zones(points, np.union1d(tails, heads))
    extra = len(zones.tails)
    given: dict[str, Any] = {
        name: np.pad(np.nan_to_num(of[kept]), (0, extra)) for name, of in numbers.items()
    }
    notes = (*lines.notes(), *zones.notes)
    network = Network(np.r_[tails, zones.tails], np.r_[heads, zones.heads], **given, notes=notes)
    network._zones, network._centroids, network._positions = (
        zones.nodes,
        zones.centroids,
        zones.places,
    )
    network._uses = None if uses is None else [uses[row] for row in kept] + [""] * extra
    return network


def _whole_numbers(columns: Columns, quantity: str) -> Ints:
    for row, name in enumerate(ids := columns.ids(quantity)):
        if not (name.isascii() and name.isdigit() and len(name) < 16):
            raise ModelError(
                f"{columns.table.at(row)}: the node {name!r} is no whole number of up to 15 "
                "digits, which an assignment needs. Number the nodes."
            )
    return np.array(list(map(int, ids)), dtype=np.int64)


def _numbers(lines: Columns, measured: dict[str, Floats]) -> dict[str, Floats]:
    """The arguments of a `Network`, with NaN where the table has none."""
    table, found = lines.table, {}
    for quantity, names in _EXTENSIONS.items():
        found[quantity] = np.full(len(table), np.nan)
        if columns := [c for name in names.split() for c in table.find(name)]:
            lines.columns[quantity] = columns[0]
            found[quantity] = lines.numbers(quantity, {"": 1.0}, may_lack=True)
    if "b" not in lines.columns or "power" not in lines.columns:
        table.notes.append(
            "Without VDF_alpha and VDF_beta, the delay has b = 0.15 and the power 4."
        )
    found |= {
        name: np.where(np.isnan(found[name]), usual, found[name]) for name, usual in _USUAL.items()
    }
    length = measured["length"] / 1e3
    minutes = 60 * length / measured.get("speed_kph", np.nan)
    whole, by_lanes = found.pop("link_capacity"), found.pop("lanes") * found["capacity"]
    return found | {
        "length": length,
        "free_time": np.where(np.isnan(found["free_time"]), minutes, found["free_time"]),
        "capacity": np.where(np.isnan(whole), by_lanes, whole),
    }


class _Zones:
    """A zone of one node is that node. One of several gets a centroid, with free links to each."""

    def __init__(self, points: Columns | None, joined: Ints) -> None:
        self.nodes: dict[str, int] | None = None
        self.places: dict[int, tuple[float, float]] | None = None
        self.centroids, self.notes = frozenset[int](), list[str]()
        self.tails = self.heads = np.zeros(0, dtype=np.int64)
        if points is None:
            self.notes.append(
                "There is no node.csv beside the links, so zones are numbers of nodes."
            )
            return
        table, ids = points.table, _whole_numbers(points, "node").tolist()
        places = zip(points.numbers("x").tolist(), points.numbers("y").tolist(), strict=True)
        self.places = dict(zip(ids, places, strict=True))
        kinds = [table.values(c) == "centroid" for c in table.find("node_type")]
        kinds += [table.values(c).isin(["1", "true"]) for c in table.find("is_centroid")]
        is_centroid = np.any(kinds, axis=0) if kinds else np.zeros(len(ids), dtype=bool)
        self.centroids = frozenset(np.array(ids)[is_centroid].tolist())
        members: dict[str, list[int]] = {}
        is_joined = np.isin(ids, joined)
        for column in table.find("zone_id")[:1]:
            for row in np.flatnonzero(is_joined & (table.values(column) != "").to_numpy()):
                members.setdefault(plain_id(table.cells[column].iloc[row].strip()), []).append(
                    ids[row]
                )
        if members:
            self._place(members, max(ids) + 1)
        else:
            self.notes.append(f"{table.source} has no zone_id, so zones are numbers of nodes.")

    def _place(self, members: dict[str, list[int]], first: int) -> None:
        assert self.places is not None
        self.nodes, links, added = {}, [], list[str]()
        for zone, nodes in members.items():
            nodes = [node for node in nodes if node in self.centroids] or nodes
            if len(nodes) == 1:
                self.nodes[zone] = nodes[0]
                continue
            self.nodes[zone] = centroid = first + len(added)
            added.append(zone)
            links += [ends for node in nodes for ends in ((centroid, node), (node, centroid))]
            x, y = np.mean([self.places[node] for node in nodes], axis=0).tolist()
            self.places[centroid] = (x, y)
            self.centroids = self.centroids - set(nodes) | {centroid}
        if added:
            self.tails, self.heads = np.array(links, dtype=np.int64).T
            self.notes.append(
                f"Zones of several nodes, whose trips may begin and end at any: {listed(added)}. "
                f"Their centroids are the new nodes from {first} on."
            )
