"""Generate a town, and drivers for any roads."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cvxgame import ModelError

from .._arrays import generator
from .._roads.network import check_size
from ._graph import MAIN_KPH, SIDE_KPH, directed

MAX_TOWN_SIZE = 300
BLOCK_METRES = 80.0


class Drivers(NamedTuple):
    """The drivers of a `RouteChoice`, as a named tuple.

    Attributes
    ----------
    origins
        The node at which each driver starts.
    destinations
        The node at which each driver ends.
    gamma
        The weight on keeping to the preferred route, as one number or one for each driver.

    Examples
    --------
    >>> from cvxgame.models import route
    >>> route.Drivers(origins=[0, 1], destinations=[3, 2])
    Drivers(origins=[0, 1], destinations=[3, 2], gamma=2.0)
    """

    origins: Sequence[Hashable]
    destinations: Sequence[Hashable]
    gamma: ArrayLike = 2.0


def random_drivers(graph: Any, count: int = 60, *, seed: int = 0) -> Drivers:
    """Draw drivers, each with two different random nodes and `gamma` uniform on [0.5, 3.5].

    Parameters
    ----------
    graph
        A NetworkX graph. The nodes are drawn from its largest strongly connected component.
    count
        The number of drivers.
    seed
        The seed of the random numbers. With one seed, a smaller population is the start of a larger
        one.

    Returns
    -------
    Drivers
        The origins, destinations and weights.

    Examples
    --------
    >>> from cvxgame.models import route
    >>> len(route.random_drivers(route.generate_town(), 5).origins)
    5
    """
    import networkx as nx

    if isinstance(count, bool) or not isinstance(count, int | np.integer) or count < 1:
        raise ModelError(f"The number of drivers must be a whole number from 1 up, not {count!r}.")
    roads = directed(graph)
    check_size(int(count), len(roads.edges), "drivers")
    simple: Any = nx.DiGraph([edge[:2] for edge in roads.edges])
    largest = max(nx.strongly_connected_components(simple), key=len)
    nodes = [node for node in roads.nodes if node in largest]
    if len(nodes) < 2:
        raise ModelError(
            "No two nodes can reach each other both ways, so trips cannot be drawn at random. "
            "Give them as `Drivers(origins, destinations)`."
        )
    first, second, third = generator(seed).random((count, 3)).T
    origins = (first * len(nodes)).astype(int)
    destinations = (origins + 1 + (second * (len(nodes) - 1)).astype(int)) % len(nodes)
    return Drivers([nodes[i] for i in origins], [nodes[i] for i in destinations], 0.5 + 3 * third)


def generate_town(size: int = 6, *, seed: int = 0) -> Any:
    """Generate an uneven square grid of streets, with blocks of about 80 metres.

    Two main roads cross near the middle. From size 4 on, a river leaves only three bridges between
    north and south.

    Parameters
    ----------
    size
        The number of nodes along each side, from 2 to 300.
    seed
        The seed of the nodes' random displacements.

    Returns
    -------
    networkx.Graph
        The town. Nodes are numbered by rows from the south-west, and have `x` and `y`. Edges have a
        `length` in metres and a `speed_kph`.

    Examples
    --------
    >>> from cvxgame.models import route
    >>> town = route.generate_town(3)
    >>> town.number_of_nodes(), town.number_of_edges()
    (9, 12)
    """
    import networkx as nx

    if not isinstance(size, int | np.integer) or not 2 <= size <= MAX_TOWN_SIZE:
        raise ModelError(f"A town's size is a whole number from 2 to {MAX_TOWN_SIZE}, not {size}.")
    middle = size // 2
    rows, columns = np.divmod(np.arange(size * size), size)
    jitter = generator(seed).uniform(-0.2, 0.2, (size * size, 2))
    places = BLOCK_METRES * (np.c_[columns, rows] + jitter)
    town: Any = nx.Graph()
    town.add_nodes_from((node, {"x": x, "y": y}) for node, (x, y) in enumerate(places.tolist()))

    def build(start: int, end: int, main: bool) -> None:
        length = float(np.linalg.norm(places[start] - places[end]))
        town.add_edge(start, end, length=length, speed_kph=MAIN_KPH if main else SIDE_KPH)

    for node, (row, column) in enumerate(zip(rows, columns, strict=True)):
        if column < size - 1:
            build(node, node + 1, main=row == middle)
        if row < size - 1 and (row != middle - 1 or column in (0, middle, size - 1)):
            build(node, node + size, main=column == middle)
    return town
