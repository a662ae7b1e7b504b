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
    """Each driver chooses the probability x of taking each directed edge, to

        minimize    gamma / 2 |x - preferred|^2 + travel_time(sigma) @ x
        subject to  0 <= x <= 1,  B x = b,

    where sigma is the share of all drivers on each edge, B is the incidence matrix, b marks the
    origin and the destination, and the preferred route is the quickest on empty roads.

    `graph` is any NetworkX graph. `capacity`, `peak` and `smoothing` are as in `travel_time`;
    `capacity` may also name an attribute of the edges. `caps` maps an edge, or a tuple of edges,
    to the most that their shares may add up to.

    `game` is the game, with the population "drivers" and the coupling constraint "caps".
    `edges` gives the order of the edges in every array.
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
        """The seconds on each edge, given the share of drivers on each."""
        return travel_time(share, self.free_time, **self._queue)

    def routes(self, eq: cg.Equilibrium, driver: int) -> list[Route]:
        """One driver's strategy as routes with probabilities, the likeliest first."""
        if not 0 <= driver < len(self._origins):
            raise cg.ModelError(
                f"Drivers are numbered 0 to {len(self._origins) - 1}, not {driver}."
            )
        flows = self._flows(eq)
        return self._routes(driver, flows[driver], self.travel_time(flows.mean(axis=0)))

    def edge_table(self, eq: cg.Equilibrium) -> pd.DataFrame:
        """A row for each directed edge: its share of the drivers, and its times and toll."""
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
        """A row for each route of each driver."""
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
        """A row for each cap: the share of drivers under it, and its toll on each of them."""
        import pandas as pd

        share = self._capped @ self._flows(eq).mean(axis=0)
        # The constraint is on the average, so its multiplier is M times the toll.
        tolls = eq.multiplier("caps") / len(self._origins) if self._cap_names else np.zeros(0)
        return pd.DataFrame(
            {"edges": self._cap_names, "cap": self._limits, "share": share, "toll_seconds": tolls}
        )

    def draw(self, eq: cg.Equilibrium, *, before: cg.Equilibrium | None = None) -> Figure:
        """A map of the queueing time. `before`, a result without the caps, goes beside it."""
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
