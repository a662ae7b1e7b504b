"""The paper's game of route choice."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

import cvxgame as cg

from .._arrays import Floats, one_each
from .._roads.network import Edge, check_size, strategies_of
from .._text import listed
from ._generate import Drivers
from ._graph import attribute, directed, free_times, positions
from ._paths import Route, split_into_routes
from ._queue import CAPACITY, PEAK, travel_time

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class RouteChoice:
    r"""The game in which each driver trades a preferred route against travel time.

    Driver :math:`i` chooses the probability :math:`x_i` of taking each directed edge:

    .. math::

        \min_{x_i} \; \frac{\gamma_i}{2} \lVert x_i - \hat x_i \rVert_2^2 + t(\sigma)^\top x_i
        \quad \text{subject to} \quad 0 \le x_i \le 1, \quad B x_i = b_i.

    Here :math:`\sigma` is the share of all drivers on each edge, :math:`t` is `travel_time`,
    :math:`B` is the incidence matrix, and :math:`b_i` marks the origin and the destination. The
    preferred route :math:`\hat x_i` is the quickest on empty roads.

    Parameters
    ----------
    graph
        Any NetworkX graph. An undirected road gives two edges. Each needs a `travel_time` in
        seconds, or a `length` in metres. The speed is its `speed_kph`, or else follows from
        OpenStreetMap's tags, or is 30 km/h.
    drivers
        The origins, destinations and weights :math:`\gamma_i`, as `Drivers`.
    capacity
        The share of all drivers that an edge lets through in a second, by default 0.004. It is one
        number, one for each edge, or the name of an attribute of the edges.
    peak
        The duration of the peak period in seconds, by default 30.
    smoothing
        Half the width of the range of shares over which a queue sets in. The default is that of
        `travel_time`.
    caps
        A dict from an edge `(from, to)`, or a tuple of edges, to the most that their shares may add
        up to. By default there are none.

    Attributes
    ----------
    game
        The `Game`. It has the population `"drivers"`, the aggregate `"share"` and, with caps, the
        coupling constraint `"caps"`.
    edges
        The directed edges, in the order that every array has them.
    free_time
        The seconds on each edge when it is empty.
    preferred
        A row for each driver, with 1 on the edges of its preferred route and 0 elsewhere.

    Raises
    ------
    InfeasibleError
        If no road leads from a driver's origin to its destination.

    Examples
    --------
    >>> from cvxgame.models import route
    >>> town = route.generate_town(2)
    >>> model = route.RouteChoice(town, route.Drivers([0, 1], [3, 2]))
    >>> eq = model.game.solve("wardrop")
    >>> len(model.edges), eq["drivers"].shape, eq.converged
    (8, (2, 8), True)
    """

    def __init__(
        self,
        graph: Any,
        drivers: Drivers,
        *,
        capacity: ArrayLike | str = CAPACITY,
        peak: float = PEAK,
        smoothing: ArrayLike | None = None,
        caps: Mapping[Any, float] | None = None,
    ) -> None:
        self._roads = roads = directed(graph)
        self._positions = positions(graph)
        self._in_degrees = "4326" in str(graph.graph.get("crs"))
        self.edges: tuple[Edge, ...] = roads.edges
        self.free_time = free_times(graph, roads.edges)
        if isinstance(capacity, str):
            capacity = [attribute(graph, edge, capacity) for edge in roads.edges]
        self._queue: dict[str, Any] = {"capacity": capacity, "peak": peak, "smoothing": smoothing}
        self._place(drivers)
        self.preferred = self._quickest_routes()
        self._capped, self._limits = roads.cap_rows({} if caps is None else caps)
        self._cap_names = list(caps or {})
        self.game = self._declare()

    def _declare(self) -> cg.Game:
        incidence = self._roads.incidence()
        nodes, edges = incidence.shape
        ends = np.zeros((len(self._origins), nodes))
        ends[np.arange(len(ends)), self._origins] -= 1
        ends[np.arange(len(ends)), self._destinations] += 1

        sigma, x = cg.Average(edges, name="share"), cp.Variable(edges, name="x")
        gamma = cp.Parameter(nonneg=True, name="gamma")
        preferred, b = cp.Parameter(edges, name="preferred"), cp.Parameter(nodes, name="b")
        drivers = cg.Population(
            x,
            cost=gamma / 2 * cp.sum_squares(x - preferred) + self.travel_time(sigma) @ x,
            constraints=[x >= 0, x <= 1, incidence @ x == b],
            data={gamma: self._gamma, preferred: self.preferred, b: ends},
            name="drivers",
        )
        caps = {"caps": self._capped @ sigma <= self._limits} if self._limits.size else {}
        return cg.Game([drivers], coupling=caps, coords={"edge": self._roads.labels()})

    def travel_time(self, share: Any) -> Any:
        """Compute the seconds on each edge, including the wait in its queue.

        Parameters
        ----------
        share
            The share of all drivers on each edge, as numbers or a CVXPY expression.

        Returns
        -------
        numpy.ndarray or cvxpy.Expression
            The times. They are an expression if `share` is one.

        Examples
        --------
        >>> from cvxgame.models import route
        >>> town = route.generate_town(2)
        >>> model = route.RouteChoice(town, route.Drivers([0, 1], [3, 2]))
        >>> eq = model.game.solve("wardrop")
        >>> bool((model.travel_time(eq.aggregate) >= model.free_time).all())
        True
        """
        return travel_time(share, self.free_time, **self._queue)

    def routes(self, eq: cg.Equilibrium, driver: int) -> list[Route]:
        """Split one driver's strategy into routes, each with its probability.

        Parameters
        ----------
        eq
            A result of this model's game.
        driver
            The driver's position, counted from 0.

        Returns
        -------
        list of Route
            The routes, with the likeliest first.

        Examples
        --------
        >>> from cvxgame.models import route
        >>> town = route.generate_town(2)
        >>> model = route.RouteChoice(town, route.Drivers([0, 1], [3, 2]))
        >>> eq = model.game.solve("wardrop")
        >>> [(way.nodes, round(way.probability, 1)) for way in model.routes(eq, 0)]
        [((0, 1, 3), 0.5), ((0, 2, 3), 0.5)]
        """
        if not 0 <= driver < len(self._origins):
            raise cg.ModelError(
                f"Drivers are numbered 0 to {len(self._origins) - 1}, not {driver}."
            )
        flows = self._flows(eq)
        return self._routes(driver, flows[driver], self.travel_time(flows.mean(axis=0)))

    def edge_table(self, eq: cg.Equilibrium) -> pd.DataFrame:
        """Tabulate each directed edge's share of the drivers, its times and its toll.

        Parameters
        ----------
        eq
            A result of this model's game.

        Returns
        -------
        pandas.DataFrame
            A row for each edge, in the order of `edges`.

        Examples
        --------
        >>> from cvxgame.models import route
        >>> town = route.generate_town(2)
        >>> model = route.RouteChoice(town, route.Drivers([0, 1], [3, 2]))
        >>> eq = model.game.solve("wardrop")
        >>> list(model.edge_table(eq).columns)
        ['from', 'to', 'share', 'free_seconds', 'queue_seconds', 'toll_seconds']
        """
        import pandas as pd

        share = self._flows(eq).mean(axis=0)
        table = pd.DataFrame(list(self.edges), columns=["from", "to", "key"][: len(self.edges[0])])
        return table.assign(
            share=share,
            free_seconds=self.free_time,
            queue_seconds=travel_time(share, **self._queue),
            toll_seconds=eq.toll("drivers")[0],
        )

    def route_table(self, eq: cg.Equilibrium) -> pd.DataFrame:
        """Tabulate the routes of all drivers, with their probabilities and travel times.

        Parameters
        ----------
        eq
            A result of this model's game.

        Returns
        -------
        pandas.DataFrame
            A row for each route of each driver.

        Examples
        --------
        >>> from cvxgame.models import route
        >>> town = route.generate_town(2)
        >>> model = route.RouteChoice(town, route.Drivers([0, 1], [3, 2]))
        >>> eq = model.game.solve("wardrop")
        >>> list(model.route_table(eq).columns)
        ['driver', 'origin', 'destination', 'probability', 'seconds', 'nodes']
        """
        import pandas as pd

        flows, nodes = self._flows(eq), self._roads.nodes
        times = self.travel_time(flows.mean(axis=0))
        return pd.DataFrame(
            {
                "driver": driver,
                "origin": nodes[self._origins[driver]],
                "destination": nodes[self._destinations[driver]],
                "probability": route.probability,
                "seconds": route.seconds,
                "nodes": " > ".join(map(str, route.nodes)),
            }
            for driver, flow in enumerate(flows)
            for route in self._routes(driver, flow, times)
        )

    def cap_table(self, eq: cg.Equilibrium) -> pd.DataFrame:
        """Tabulate each cap, the share of drivers on its edges, and its toll in seconds.

        Parameters
        ----------
        eq
            A result of this model's game.

        Returns
        -------
        pandas.DataFrame
            A row for each cap, with the columns `edges`, `cap`, `share` and `toll_seconds`.

        Examples
        --------
        >>> from cvxgame.models import route
        >>> town, drivers = route.generate_town(2), route.Drivers([0], [3])
        >>> model = route.RouteChoice(town, drivers, caps={(0, 1): 0.2})
        >>> model.cap_table(model.game.solve("wardrop"))["share"].round(3).tolist()
        [0.2]
        """
        import pandas as pd

        share = self._capped @ self._flows(eq).mean(axis=0)
        # The constraint is on the average, so its multiplier is M times the toll.
        tolls = eq.multiplier("caps") / len(self._origins) if self._cap_names else np.zeros(0)
        return pd.DataFrame(
            {"edges": self._cap_names, "cap": self._limits, "share": share, "toll_seconds": tolls}
        )

    def draw(self, eq: cg.Equilibrium, *, before: cg.Equilibrium | None = None) -> Figure:
        """Draw a map on which colour shows the queueing time, and width the share of drivers.

        Parameters
        ----------
        eq
            A result of this model's game.
        before
            A result for the same roads and drivers without the caps, to draw beside it. By default
            there is one map.

        Returns
        -------
        matplotlib.figure.Figure
            The map.

        Examples
        --------
        >>> from cvxgame.models import route
        >>> town = route.generate_town(2)
        >>> model = route.RouteChoice(town, route.Drivers([0, 1], [3, 2]))
        >>> eq = model.game.solve("wardrop")
        >>> model.draw(eq).savefig("queues.png")
        """
        from .._roads.picture import Panel, draw_map

        def panel(result: cg.Equilibrium, suffix: str) -> Panel:
            share = self._flows(result).mean(axis=0)
            title = f"{result.concept.capitalize()}, {len(self._origins):,} drivers{suffix}"
            title += "" if result.converged else " (not converged)"
            return Panel(title, travel_time(share, **self._queue), 100 * share)

        return draw_map(
            self._roads,
            self._positions,
            [panel(eq, "")]
            if before is None
            else [panel(before, ", without caps"), panel(eq, ", with caps")],
            colour_label="Queueing time (s)",
            width_label="{:g}% of drivers",
            marked=self._capped.sum(axis=0) > 0,
            marked_label="Site of a cap",
            in_degrees=self._in_degrees,
        )

    def _flows(self, eq: cg.Equilibrium) -> Floats:
        return np.asarray(
            strategies_of(eq, "drivers", (len(self._origins), len(self.edges))).toarray()
        )

    def _routes(self, driver: int, flow: Floats, times: Floats) -> list[Route]:
        ends = self._origins[driver], self._destinations[driver]
        return split_into_routes(self._roads, flow, *ends, times)

    def _place(self, drivers: Drivers) -> None:
        if not isinstance(drivers, Drivers):
            raise cg.ModelError(
                "Give the drivers as `Drivers(origins, destinations)` or `random_drivers(graph, "
                f"count)`, not as {type(drivers).__name__}."
            )
        self._origins = self._roads.locate(drivers.origins, "origin")
        self._destinations = self._roads.locate(drivers.destinations, "destination")
        count = len(self._origins)
        if not count or count != len(self._destinations):
            raise cg.ModelError(
                f"There are {count:,} origins and {len(self._destinations):,} destinations. "
                "Give one of each for every driver."
            )
        check_size(count, max(len(self.edges), len(self._roads.nodes)), "drivers")
        self._gamma = one_each(drivers.gamma, count, "The drivers' gamma")

    def _quickest_routes(self) -> Floats:
        roads, stranded = self._roads, []
        routes = np.zeros((len(self._origins), len(self.edges)))
        for origin in np.unique(self._origins):
            least, last = roads.shortest_paths(origin, self.free_time)
            for driver in np.flatnonzero(self._origins == origin):
                destination = self._destinations[driver]
                routes[driver, roads.trace(last, destination)] = 1
                if np.isinf(least[destination]):
                    stranded.append(int(driver))
        if stranded:
            first = min(stranded)
            others = f" Drivers {listed([str(d) for d in sorted(stranded)])} have no route."
            raise cg.InfeasibleError(
                f"Driver {first} cannot reach {roads.nodes[self._destinations[first]]!r} from "
                f"{roads.nodes[self._origins[first]]!r}: no road leads there."
                + others
                * (len(stranded) > 1)
            )
        return routes
