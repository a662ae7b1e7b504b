"""Turn a driver's probabilities on edges into routes."""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from .._arrays import Floats
from .._roads.network import Digraph, Edge

NEGLIGIBLE = 1e-7


class Route(NamedTuple):
    """One path of a driver, as a named tuple from `RouteChoice.routes`.

    Attributes
    ----------
    nodes
        The nodes in order, from the origin to the destination.
    edges
        The directed edges in order.
    probability
        The probability that the driver takes this path.
    seconds
        The path's travel time, including queues.

    Examples
    --------
    >>> from cvxgame.models import route
    >>> town = route.generate_town(2)
    >>> model = route.RouteChoice(town, route.Drivers([0, 1], [3, 2]))
    >>> eq = model.game.solve("wardrop")
    >>> likeliest = model.routes(eq, 0)[0]
    >>> likeliest.nodes[0], likeliest.nodes[-1], len(likeliest.edges)
    (0, 3, 2)
    """

    nodes: tuple[Hashable, ...]
    edges: tuple[Edge, ...]
    probability: float
    seconds: float


def split_into_routes(
    roads: Digraph, flow: Floats, origin: int, destination: int, times: Floats
) -> list[Route]:
    """Peel off well-used paths until none is left. Flow round a closed loop is in no route."""
    start = roads.nodes[origin]
    if origin == destination:
        return [Route((start,), (), 1.0, 0.0)]
    left = flow.copy()
    routes: list[Route] = []
    while True:
        costs = np.divide(1, left, out=np.full(len(left), np.inf), where=left > NEGLIGIBLE)
        path = roads.trace(roads.shortest_paths(origin, costs)[1], destination)
        if not path:
            return sorted(routes, key=lambda route: -route.probability)
        probability = float(left[path].min())
        left[path] -= probability
        edges = tuple(roads.edges[edge] for edge in path)
        nodes = (start, *(edge[1] for edge in edges))
        routes.append(Route(nodes, edges, probability, float(times[path].sum())))
