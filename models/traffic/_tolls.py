"""Tolls that were designed for a network, and their picture."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

import cvxgame as cg

from .._arrays import Floats
from .._roads.network import Digraph

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHOWN = 1e-3  # of the largest toll: a smaller one is not marked


@dataclass(frozen=True, eq=False)
class Tolls:
    """The result of `Assignment.design_tolls`.

    Attributes
    ----------
    tolls
        The toll on each link of the network, in units of time.
    before
        The user equilibrium without the tolls.
    design
        The `Design` that chose the tolls. Its `eq` is the user equilibrium with them, and its
        `value` the total cost, not counting the tolls paid.

    Examples
    --------
    >>> from cvxgame.models import traffic
    >>> network = traffic.Network([1, 1], [2, 2], 10, free_time=[1, 2], b=1, power=1)
    >>> model = traffic.Assignment(network, {(1, 2): 40})
    >>> found = model.design_tolls()
    >>> round(found.before.total_cost, 1), round(found.design.value, 1)
    (160.0, 159.2)
    """

    tolls: Floats
    before: cg.Equilibrium
    design: cg.Design
    _roads: Digraph
    _delays: Callable[[Floats], Floats]

    def draw(self, positions: Mapping[int, tuple[float, float]] | None = None) -> Figure:
        """Draw maps of the volumes and delays, without and with the tolls.

        Parameters
        ----------
        positions
            A dict from nodes to `(x, y)`, as `read_positions` gives. By default the layout is
            schematic.

        Returns
        -------
        matplotlib.figure.Figure
            The two maps.

        Examples
        --------
        >>> from cvxgame.models import traffic
        >>> network = traffic.Network([1, 1], [2, 2], 10, free_time=[1, 2], b=1, power=1)
        >>> model = traffic.Assignment(network, {(1, 2): 40})
        >>> model.design_tolls().draw().savefig("tolls.png")
        """
        from .._roads.picture import Panel, draw_map, placed

        sides = {
            f"No tolls: total cost {self.before.total_cost:,.0f}": self.before["volume"],
            f"With tolls: {self.design.value:,.0f}": self.design.eq["volume"],
        }
        return draw_map(
            self._roads,
            None if positions is None else placed(self._roads, positions),
            [Panel(title, self._delays(volume), volume) for title, volume in sides.items()],
            colour_label="Delay (the network's unit of time)",
            width_label="{:,g} vehicles",
            marked=self.tolls > _SHOWN * self.tolls.max(),
            marked_label="Gets a toll",
        )


def tolled_links(roads: Digraph, links: Iterable[Any] | None) -> Any:
    """The matrix that takes each toll to its link."""
    every = sp.eye_array(len(roads.edges), format="csc")
    if links is None:
        return every
    named = list(links) if isinstance(links, Iterable) else []
    if not named or not all(isinstance(link, tuple) for link in named):
        raise cg.ModelError("`links` must list links as (from, to), such as `[(1, 2), (3, 4)]`.")
    return every[:, np.unique([k for link in named for k in roads.positions(link, "toll")])]
