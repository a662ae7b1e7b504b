"""Take directed edges, their times and the nodes' positions from a NetworkX graph."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from cvxgame import ModelError

from .._arrays import Floats
from .._roads.network import Digraph, Edge
from .._roads.osm_speeds import osm_speeds

MAIN_KPH, SIDE_KPH = 50.0, 30.0


def directed(graph: Any) -> Digraph:
    """Each undirected road gives two edges in a row. A loop lies on no route and is left out."""
    import networkx as nx

    if not isinstance(graph, nx.Graph):
        raise ModelError(f"The roads must be a NetworkX graph, not {type(graph).__name__}.")
    edges: list[Edge] = []
    roads: list[Edge] = list(graph.edges)
    for tail, head, *key in roads:
        if tail != head:
            edges.append((tail, head, *key))
            if not graph.is_directed():
                edges.append((head, tail, *key))
    if not edges:
        raise ModelError("The graph has no road between two nodes.")
    return Digraph(tuple(graph.nodes), tuple(edges))


def free_times(graph: Any, edges: tuple[Edge, ...]) -> Floats:
    """Seconds: `travel_time`, or else `length` in metres at `speed_kph` or at `maxspeed`."""
    tags = ([graph.edges[edge].get(tag) for edge in edges] for tag in ("maxspeed", "highway"))
    limits = np.nan_to_num(osm_speeds(*tags), nan=SIDE_KPH)

    def seconds(edge: Edge, limit: float) -> float:
        given = graph.edges[edge]
        if "travel_time" in given:
            return attribute(graph, edge, "travel_time", positive=False)
        if "length" not in given:
            raise ModelError(
                f"The edge {edge!r} has neither a `travel_time` in seconds nor a `length` in "
                "metres. Set one with `networkx.set_edge_attributes`."
            )
        speed = attribute(graph, edge, "speed_kph") if "speed_kph" in given else limit
        return 3.6 * attribute(graph, edge, "length", positive=False) / speed

    return np.array(list(map(seconds, edges, limits)))


def attribute(graph: Any, edge: Edge, name: str, *, positive: bool = True) -> float:
    if name not in graph.edges[edge]:
        raise ModelError(f"The edge {edge!r} has no attribute `{name}`.")
    given = graph.edges[edge][name]
    try:
        value = float(given)  # GraphML files hold numbers as text
    except (TypeError, ValueError):
        value = math.nan
    if not math.isfinite(value) or value < 0 or (positive and value == 0):
        rule = "positive" if positive else "not negative"
        raise ModelError(
            f"The `{name}` of the edge {edge!r} is {given!r}, but must be a finite number that "
            f"is {rule}."
        )
    return value


def positions(graph: Any) -> Floats | None:
    """The nodes' `x` and `y`, or their `pos`. None unless every node has them."""
    try:
        places = [
            (given["x"], given["y"]) if "x" in given else given["pos"][:2]
            for _, given in graph.nodes(data=True)
        ]
        found = np.array(places, dtype=float)
    except (KeyError, TypeError, ValueError):
        return None
    return found if np.isfinite(found).all() else None
