"""A road network with the link times of the TNTP collection."""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from cvxgame import ModelError

from .._arrays import Flags, Floats, Ints, one_each


@dataclass(init=False, eq=False)
class Network:
    r"""A road network of directed links between numbered nodes.

    The time on a link is the function of the Bureau of Public Roads (BPR). With the volume
    :math:`v`, the capacity :math:`C` and the free-flow time :math:`t_0`, it is

    .. math::

        t(v) = t_0 \left(1 + b \, (v / C)^p\right).

    The constructor takes the attributes below. Each quantity from `capacity` to `toll` may be given
    as one number for all links. `len(network)` is the number of links.

    Attributes
    ----------
    tails
        The node at which each link starts, as an integer.
    heads
        The node at which each link ends, as an integer.
    capacity
        Each link's capacity :math:`C`. It scales the time, and is not a limit on the volume.
    free_time
        Each link's free-flow time :math:`t_0`.
    b
        Each link's factor :math:`b`.
    power
        Each link's exponent :math:`p`.
    length
        Each link's length, which counts by the assignment's `length_weight`.
    toll
        Each link's fixed toll, which counts by the assignment's `toll_weight`.
    first_thru_node
        Nodes with smaller numbers are zones, which may start or end a trip but not be crossed. By
        default any node may be crossed.
    notes
        What was assumed in reading the network from a file.

    Examples
    --------
    >>> from cvxgame.models import traffic
    >>> traffic.Network([1, 2, 1], [2, 3, 3], capacity=900, free_time=[4, 4, 10])
    Network(3 nodes, 3 links)
    """

    tails: Ints
    heads: Ints
    capacity: Floats
    free_time: Floats
    b: Floats
    power: Floats
    length: Floats
    toll: Floats
    first_thru_node: int | None
    notes: tuple[str, ...]
    _closed = frozenset[tuple[int, int]]()  # the ends of links that a reader left out
    # What only GMNS has: each zone's node, nodes that are not crossed, places, and allowed uses.
    _zones = cast("dict[str, int] | None", None)
    _centroids = frozenset[int]()
    _positions = cast("dict[int, tuple[float, float]] | None", None)
    _uses = cast("list[str] | None", None)

    def __init__(
        self,
        tails: ArrayLike,
        heads: ArrayLike,
        capacity: ArrayLike,
        free_time: ArrayLike,
        b: ArrayLike = 0.15,
        power: ArrayLike = 4.0,
        length: ArrayLike = 0.0,
        toll: ArrayLike = 0.0,
        first_thru_node: int | None = None,
        notes: tuple[str, ...] = (),
    ) -> None:
        ends = np.asarray(tails), np.asarray(heads)
        count = ends[0].size
        if not count or any(end.shape != (count,) or end.dtype.kind not in "iu" for end in ends):
            raise ModelError("`tails` and `heads` must each hold one whole number for every link.")
        self.tails, self.heads = (end.astype(np.int64) for end in ends)
        self.capacity = one_each(capacity, count, "The capacity")
        self.free_time = one_each(free_time, count, "The free-flow time")
        self.b = one_each(b, count, "The factor b")
        self.power = one_each(power, count, "The power")
        self.length = one_each(length, count, "The length")
        self.toll = one_each(toll, count, "The toll")
        self.first_thru_node, self.notes = first_thru_node, notes
        blocked = (self.capacity == 0) & (self.free_time * self.b * self.power > 0)
        if blocked.any():
            link = blocked.argmax()
            raise ModelError(
                f"The link from {self.tails[link]} to {self.heads[link]} has capacity 0, so its "
                "time is undefined. Give it a capacity, or remove it."
            )

    def __len__(self) -> int:
        return len(self.tails)

    def _is_zone(self, nodes: Ints) -> Flags:
        """Whether each of the nodes may start or end a trip, but not be crossed."""
        first = -np.inf if self.first_thru_node is None else self.first_thru_node
        return (nodes < first) | np.isin(nodes, list(self._centroids))

    def _zone_nodes(self) -> dict[str, int]:
        """The node for each name that a table of demand may use."""
        return self._zones or {str(n): n for n in np.union1d(self.tails, self.heads).tolist()}

    def _named(self, node: int) -> str:
        zones = [f"zone {name}" for name, known in (self._zones or {}).items() if known == node]
        return zones[0] if zones else str(node)

    def __repr__(self) -> str:
        return f"Network({len(np.union1d(self.tails, self.heads)):,} nodes, {len(self):,} links)"
