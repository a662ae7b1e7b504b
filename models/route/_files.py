"""Read roads from tables of nodes and edges: Oldenburg's format, GMNS and OSMnx."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from cvxgame import ModelError

from .._arrays import Floats
from .._roads.columns import FROM, NODE_COLUMNS, TO
from .._roads.uses import allows
from .._text import FilePath, listed
from ._graph import MAIN_KPH, SIDE_KPH

if TYPE_CHECKING:
    import pandas as pd

_EDGE = "linkid edgeid roadid edge link road id"
_EDGE_COLUMNS = {
    "edge": _EDGE,
    "from": FROM,
    "to": TO,
    "length": "length lengthm distance l2distance metres meters km miles",
    "speed": "speed freespeed freeflowspeed speedlimit",
    "time": "traveltime freeflowtime fftt time duration",
    "oneway": "oneway",
    "directed": "directed",
}
_CLASS_COLUMNS = {"edge": _EDGE, "class": "class roadclass type category"}
_METRES_IN_DEGREES = 1e4  # roads this much longer than their ends are apart: a degree is 111 km


def read_roads(
    nodes: FilePath | pd.DataFrame,
    edges: FilePath | pd.DataFrame,
    classes: FilePath | pd.DataFrame | None = None,
    *,
    crop: Sequence[float] | None = None,
    main_classes: Collection[object] = (0, 1, 2),
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    length_unit: str | None = None,
) -> Any:
    """Read a road network from tables of nodes and edges, as of Oldenburg, GMNS or OSMnx.

    Each table is a file or a DataFrame. Without a header its columns are in the order below. Under
    a header, edges may also have a direction, a speed and a travel time.

    Parameters
    ----------
    nodes
        The table of nodes, with the columns `id x y`.
    edges
        The table of roads, with the columns `id from to length`.
    classes
        A table with the columns `edge-id class`. By default no road is a main road.
    crop
        A rectangle `(x0, x1, y0, y1)`. Only the nodes in it, and the roads between them, are kept.
        By default all are kept.
    main_classes
        The classes of the main roads. Where no speed is given, main roads allow 50 km/h and all
        others 30.
    encoding
        The encoding of text files. By default it is UTF-8 or UTF-16, or else Windows-1252.
    decimal
        The decimal mark, `"."` or `","`. By default it is recognized from the numbers.
    sheet
        The sheet of a workbook in which several hold data.
    length_unit
        `"m"`, `"km"`, `"mi"` or `"ft"`. By default it is the one that the table states, or else
        metres.

    Returns
    -------
    networkx.MultiGraph or networkx.MultiDiGraph
        The roads, keyed by their ids. The graph is directed if the roads have directions.
        `graph.graph["notes"]` lists what was assumed or left out.

    Raises
    ------
    ModelError
        If a table cannot be understood, or no road joins two nodes.

    Examples
    --------
    >>> import pandas as pd
    >>> from cvxgame.models import route
    >>> nodes = pd.DataFrame({"id": [1, 2], "x": [0, 500], "y": [0, 0]})
    >>> edges = pd.DataFrame({"id": [7], "from": [1], "to": [2], "length": [500]})
    >>> route.read_roads(nodes, edges, length_unit="m").edges[1, 2, 7]
    {'length': 500.0, 'speed_kph': 30.0}
    """
    import networkx as nx

    # These import pandas, which a generated town does not need.
    from .._roads.edges import directions, measures, tagged_speeds, uses_of
    from .._roads.table_columns import Columns, plain_id

    points = Columns(nodes, NODE_COLUMNS, encoding, decimal, sheet)
    lines = Columns(edges, _EDGE_COLUMNS, encoding, decimal, sheet)
    node_ids, edge_ids = points.unique_ids("node"), lines.unique_ids("edge")
    x, y = points.numbers("x"), points.numbers("y")
    tails, heads = (lines.references(end, node_ids, "node", points) for end in ("from", "to"))
    if (uses := uses_of(lines)) is not None and not (is_open := allows(uses, "car")).all():
        lines.is_wanted = is_open
        lines.table.notes.append(f"Roads left out as cars may not use them: {(~is_open).sum():,}.")
    measured = measures(lines, edges, length_unit, np.array([x[[tails, heads]], y[[tails, heads]]]))
    speeds = measured.get("speed_kph", np.full(len(edge_ids), np.nan))
    if np.isnan(speeds).any():
        speeds = np.where(np.isnan(speeds), tagged_speeds(lines, imputes=classes is None), speeds)
    ways = directions(lines, tails, heads)
    notes = points.notes() + lines.notes()

    main = np.zeros(len(edge_ids), dtype=bool)
    if classes is not None:
        kinds = Columns(classes, _CLASS_COLUMNS, encoding, decimal, sheet)
        kinds.unique_ids("edge")
        classed = kinds.references("edge", edge_ids, "edge", lines)
        wanted = {plain_id(str(kind)).casefold() for kind in main_classes}
        main[classed] = [kind.casefold() in wanted for kind in kinds.ids("class")]
        notes += kinds.notes()
        if len(classed) < len(edge_ids):
            notes.append(
                f"Roads without a class, taken as side roads: {len(main) - len(classed):,}."
            )
        if not main.any():
            notes.append(f"No road is in a main class ({listed(sorted(wanted), 'or')}).")
    unknown = np.isnan(speeds) & np.isnan(measured.get("travel_time", np.nan)) & lines.is_wanted
    measured["speed_kph"] = np.where(unknown, np.where(main, MAIN_KPH, SIDE_KPH), speeds)
    if classes is None and unknown.any():
        which = "All roads" if unknown.all() else f"The {unknown.sum():,} roads without a speed"
        notes.append(f"{which} allow {SIDE_KPH:g} km/h (--classes names the main roads).")

    joined = np.isin(np.arange(len(x)), np.array([tails, heads])[:, lines.is_wanted])
    if not joined.all():
        lone = [repr(name) for name, row in node_ids.items() if not joined[row]]
        notes.append(f"Nodes left out as they are on no road: {listed(lone)}.")
    inside = joined & _inside(x, y, crop)
    kept = inside[tails] & inside[heads] & lines.is_wanted
    loops = kept & np.equal(tails, heads)
    if loops.any():
        notes.append(f"Roads left out as they end where they start: {loops.sum():,}.")
    if not (kept & ~loops).any():
        raise ModelError(
            f"No road joins two nodes{'' if crop is None else ' inside the crop'}. The nodes span "
            f"x from {x.min():g} to {x.max():g} and y from {y.min():g} to {y.max():g}."
        )
    labels = _labels({name: row for name, row in node_ids.items() if joined[row]})
    keys = _labels(edge_ids)
    graph: Any = (nx.MultiDiGraph if ways else nx.MultiGraph)(notes=notes)
    apart = np.hypot(x[tails] - x[heads], y[tails] - y[heads]).sum()
    if np.nansum(measured.get("length", 0)) > _METRES_IN_DEGREES * apart and abs(y).max() < 90:
        graph.graph["crs"] = "EPSG:4326"
    for node in np.flatnonzero(inside).tolist():
        graph.add_node(labels[node], x=float(x[node]), y=float(y[node]))
    for road in np.flatnonzero(kept & ~loops).tolist():
        given = {name: float(of[road]) for name, of in measured.items() if np.isfinite(of[road])}
        ends = labels[tails[road]], labels[heads[road]]
        if not ways or ways[0][road]:
            graph.add_edge(*ends, keys[road], **given)
        if ways and ways[1][road]:
            graph.add_edge(*ends[::-1], keys[road], **given)
    return graph


def _labels(ids: Mapping[str, int]) -> dict[int, Hashable]:
    """Each row's label: integers where that loses nothing, and otherwise text."""
    whole = all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", name) for name in ids)
    return {row: int(name) if whole else name for name, row in ids.items()}


def _inside(x: Floats, y: Floats, crop: Sequence[float] | None) -> Any:
    if crop is None:
        return np.ones(len(x), dtype=bool)
    if len(crop) != 4 or not (crop[0] < crop[1] and crop[2] < crop[3]):
        raise ModelError(
            f"The crop is X0 X1 Y0 Y1 with X0 < X1 and Y0 < Y1, not {' '.join(map(str, crop))}."
        )
    return (crop[0] <= x) & (x <= crop[1]) & (crop[2] <= y) & (y <= crop[3])
