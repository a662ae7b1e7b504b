"""Turn a driver's probabilities on edges into routes."""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from .._arrays import Floats
from .._roads.network import Digraph, Edge

NEGLIGIBLE = 1e-7


class Route(NamedTuple):
    """A path, the probability that the driver takes it, and its travel time with queues."""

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
