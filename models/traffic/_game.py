"""Static traffic assignment as a game with one agent for each origin."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

import cvxgame as cg

from .._arrays import Floats, one_each
from .._roads.network import Digraph, strategies_of
from .._text import FilePath, listed
from ._classes import Demand, VehicleClass, link_charges
from ._delays import Bpr, GivenDelay
from ._files import write_flows
from ._links import Network
from ._tolls import Tolls, tolled_links

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_OPTIMAL = 1e-6  # relative: a total cost this near the least is as near as a solve comes
_MOST_DENSE = 1_000_000  # origins times nodes, in data that are then quicker dense


class Assignment:
    """Each origin chooses the flow x of its own trips on every link, to

        minimize    cost(volume) @ x
        subject to  x >= 0,  B x = b,  x = 0 on banned links and on those out of other zones,

    where B is the incidence matrix and b holds the origin's trips. The volume is the sum of all
    flows, in car equivalents. A link's cost is its time + toll_weight * toll + length_weight *
    length. "wardrop" is the user equilibrium, "social" the system optimum, and in "nash" each
    origin routes its trips as one fleet.

    Parameters
    ----------
    network
        The links.
    trips
        The demand by `(origin, destination)`, if all vehicles are alike.
    classes
        In place of `trips`, a `VehicleClass` for each name.
    toll_weight, length_weight
        The time that a unit of toll, or of length, is worth.
    caps
        The most volume on a link `(from, to)`, or on a tuple of links together.
    cap_ratio
        It caps every link at that multiple of its capacity.
    preload
        A fixed volume on each link, such as that of buses. It counts in the times and the caps.
    delay
        The links' times in place of the network's own: a function that takes their volumes, with
        the preload, and gives a CVXPY expression. It may also be an expression in one variable.

    Attributes
    ----------
    game
        It has the population "origins", or one for each class, and the coupling constraint "caps".
    """

    def __init__(
        self,
        network: Network,
        trips: Mapping[tuple[int, int], float] | None = None,
        *,
        classes: Mapping[str, VehicleClass] | None = None,
        toll_weight: float = 0.0,
        length_weight: float = 0.0,
        caps: Mapping[Any, float] | None = None,
        cap_ratio: float | None = None,
        preload: ArrayLike = 0.0,
        delay: Any = None,
    ) -> None:
        self.network, self._has_classes = network, classes is not None
        self._roads = roads = _digraph(network)
        self._charge = link_charges(network, toll_weight, length_weight)
        self._classes = [
            Demand(name, given, network, roads, (toll_weight, length_weight), self._has_classes)
            for name, given in _as_classes(trips, classes).items()
        ]
        self.origins = tuple(np.unique([o for c in self._classes for o in c.origins]).tolist())
        self._preload = one_each(preload, len(network), "The preload")
        most = sum(each.size * each.trips.sum() for each in self._classes)
        self._delay = (
            Bpr(network) if delay is None else GivenDelay(delay, network, self._preload, most)
        )

        self._capped, self._limits = roads.cap_rows({} if caps is None else caps)
        self._cap_names = list(caps or {})
        if cap_ratio is not None:
            self._cap_names += [(link,) for link in roads.edges]
            ratio = one_each(cap_ratio, 1, "The cap ratio", positive=True)
            self._capped = sp.vstack([self._capped, sp.eye_array(len(network))], format="csr")
            # A centroid's connector stands for no road.
            is_connector = (network.capacity == 0) & bool(network._centroids)
            self._limits = np.r_[
                self._limits, np.where(is_connector, np.inf, ratio * network.capacity)
            ]
        self._volume = cg.Total(len(network), name="volume")
        self.game = self._declare()

    def _declare(self, tolls: Any = 0.0) -> cg.Game:
        incidence, times = self._roads.incidence(), self._times()
        groups = [self._population(each, incidence, times + tolls) for each in self._classes]
        room = self._limits - self._capped @ self._preload
        caps = {"caps": self._capped @ self._volume <= room} if room.size else {}
        return cg.Game(groups, coupling=caps, coords={"link": self._roads.labels()})

    def _times(self) -> Any:
        return self._delay.expression(self._volume + self._preload)

    def _population(self, demand: Demand, incidence: Any, times: Any) -> cg.Population:
        nodes, links = incidence.shape
        x = cp.Variable(links, name=f"{demand.name}_flow" if self._has_classes else "x")
        b, closed = cp.Parameter(nodes, name="b"), cp.Parameter(links, nonneg=True, name="closed")
        balance = demand.balance()
        data = {b: balance if np.prod(balance.shape) > _MOST_DENSE else balance.toarray()}
        constraints = [x >= 0, incidence @ x == b]
        if (is_closed := demand.closed_links()).any():
            constraints.append(cp.multiply(closed, x) <= 0)
            data[closed] = is_closed
        if demand.is_banned.any():
            constraints.append(x[np.flatnonzero(demand.is_banned)] <= 0)
        adds = {self._volume: x if demand.size == 1 else demand.size * x}
        cost = (times + demand.charges) @ x
        return cg.Population(
            x, cost, constraints, data, name=demand.name, adds=adds, labels=demand.origins
        )

    def design_tolls(
        self, links: Iterable[Any] | None = None, *, most: float | None = None, **options: Any
    ) -> Tolls:
        """The tolls, in units of time, under which the user equilibrium has the least total cost.

        `links` lists those that may have one, as (from, to); by default all. No toll is negative,
        or above `most`. The optimum is local, so the search begins both with no tolls and with
        the marginal-cost ones, which are best if every link has one. `options` go to `Game.design`.
        """
        where = tolled_links(self._roads, links)
        tolls = cp.Parameter(where.shape[1], "tolls", nonneg=True)
        limit = [] if most is None else [tolls <= one_each(most, 1, "`most`", positive=True)[0]]
        game = self._declare(where @ tolls)
        total = sum(
            (self._times() + each.charges) @ flow
            for each, flow in zip(self._classes, self._class_totals(game), strict=True)
        )
        before, best = (self.game.solve(concept) for concept in ("wardrop", "social"))
        vehicles = sum(flows.sum(axis=0) for flows in self._flows(best))
        marginal = where.T @ (self._delay.slopes(self._load(best["volume"])) * vehicles)
        designs = []
        for tolls.value in (marginal, 0 * marginal):
            designs.append(game.design(total, tolls, limit, concept="wardrop", **options))
            if designs[-1].value <= (1 + _OPTIMAL) * best.total_cost:
                break
        design = min(designs, key=lambda found: found.value)
        return Tolls(where @ design[tolls], before, design, self._roads, self._congestion)

    def link_costs(self, volume: ArrayLike) -> Floats:
        """Each link's time at these volumes, plus its toll and length at the common weights."""
        return self._delay.times(self._load(volume)) + self._charge

    def objective(self, volume: ArrayLike | cg.Equilibrium) -> float:
        """Beckmann's function, which the user equilibrium minimizes: the costs' integrals.

        If the classes weigh tolls or lengths differently, give the result and not its volumes.
        """
        if isinstance(volume, cg.Equilibrium):
            pairs = zip(self._classes, self._flows(volume), strict=True)
            charged = sum(each.size * each.charges @ flows.sum(axis=0) for each, flows in pairs)
            load = self._load(self._volume_in(volume))
        else:
            first, *others = (each.charges for each in self._classes)
            if not all(np.array_equal(first, other) for other in others):
                raise cg.ModelError(
                    "The classes weigh tolls or lengths differently, so the volumes do not tell "
                    "the objective. Give the result itself."
                )
            load = self._load(volume)
            charged = first @ (load - self._preload)
        return float(self._delay.integrals(self._preload, load).sum() + charged)

    def relative_gap(self, eq: cg.Equilibrium) -> float:
        """The share of all costs that would be saved if every trip took its cheapest path.

        The paths come from Dijkstra's algorithm, not from the solver. Costs include the caps'
        tolls, and for "social" and "nash" they are marginal costs, so each concept gives 0.
        """
        each_flows, load = self._flows(eq), self._load(self._volume_in(eq))
        times, slopes = self._delay.times(load), self._delay.slopes(load)
        vehicles, paid, least = sum(flows.sum(axis=0) for flows in each_flows), 0.0, 0.0
        for each, flows in zip(self._classes, each_flows, strict=True):
            prices = times + each.charges + each.size * self._cap_tolls(eq)
            prices += each.size * slopes * vehicles * (eq.concept == "social")
            parts = (
                [slice(None)]
                if eq.concept != "nash"
                else [slice(k, k + 1) for k in range(flows.shape[0])]
            )
            for origins in parts:
                own = flows[origins].sum(axis=0)
                felt = prices + each.size * slopes * own * (eq.concept == "nash")
                paid += felt @ own
                least += each.least_costs(felt, origins) @ each.trips[origins].data
        return float((paid - least) / paid) if paid else 0.0

    def link_table(self, eq: cg.Equilibrium) -> pd.DataFrame:
        """A row for each link, in the network's order. `cap_toll` is in units of time.

        `volume` is in car equivalents, without the preload. Each class has a column of vehicles.
        """
        import pandas as pd

        volume = self._volume_in(eq)
        costs = self.link_costs(volume)
        more = {"preload": self._preload} if self._preload.any() else {}
        if self._has_classes:
            pairs = zip(self._classes, self._flows(eq), strict=True)
            more |= {f"{each.name}_flow": flows.sum(axis=0) for each, flows in pairs}
        return pd.DataFrame({"from": self.network.tails, "to": self.network.heads}).assign(
            volume=volume,
            capacity=self.network.capacity,
            time=costs - self._charge,
            cost=costs,
            cap_toll=self._cap_tolls(eq),
            **more,
        )

    def trip_table(self, eq: cg.Equilibrium) -> pd.DataFrame:
        """A row for each origin and destination, with the cost of the cheapest path between them.

        `cost` includes the caps' tolls, and at a user equilibrium every used path has it.
        `free_cost` is that with the preload alone. With no weights and no caps, both are times.
        """
        import pandas as pd

        times, empty = map(self._delay.times, (self._load(self._volume_in(eq)), self._preload))
        tables = []
        for each in self._classes:
            columns: dict[str, Any] = {"class": each.name} if self._has_classes else {}
            columns |= dict(zip(("origin", "destination"), each.pairs(), strict=True))
            columns["demand"] = each.trips.data
            columns["cost"] = each.least_costs(
                times + each.charges + each.size * self._cap_tolls(eq)
            )
            columns["free_cost"] = each.least_costs(empty + each.charges)
            tables.append(pd.DataFrame(columns))
        return pd.concat(tables, ignore_index=True)

    def cap_table(self, eq: cg.Equilibrium) -> pd.DataFrame:
        """A row for each of `caps`, and then for each link under `cap_ratio`."""
        import pandas as pd

        volume = self._capped @ self._load(self._volume_in(eq))
        tolls = eq.multiplier("caps") if self._cap_names else np.zeros(0)
        return pd.DataFrame(
            {"links": self._cap_names, "cap": self._limits, "volume": volume, "toll": tolls}
        )

    def write_flows(self, eq: cg.Equilibrium, path: FilePath) -> None:
        """Write the volumes and the link costs as a TNTP flow file."""
        volume = self._volume_in(eq)
        write_flows(path, self.network, volume, self.link_costs(volume))

    def draw(
        self, eq: cg.Equilibrium, positions: Mapping[int, tuple[float, float]] | None = None
    ) -> Figure:
        """A map of volumes and delays. Without `positions` the layout is schematic."""
        from .._roads.picture import Panel, draw_map, placed

        volume = self._volume_in(eq)
        positions = self.network._positions if positions is None else positions
        title = f"{eq.concept.capitalize()}, {self._all_trips:,.0f} trips"
        title += "" if eq.converged else " (not converged)"
        return draw_map(
            self._roads,
            None if positions is None else placed(self._roads, positions),
            [Panel(title, self._congestion(volume), volume)],
            colour_label="Delay (the network's unit of time)",
            width_label="{:,g} vehicles",
            marked=self._cap_tolls(eq) > 1e-6 * self.link_costs(volume).mean(),
            marked_label="Tolled by a cap",
        )

    @property
    def _all_trips(self) -> float:
        return float(sum(each.trips.sum() for each in self._classes))

    def _class_totals(self, game: cg.Game) -> list[Any]:
        """Each class's vehicles on each link, as expressions."""
        if len(self._classes) == 1:
            return [self._volume / self._classes[0].size]
        return [group.sum(group.strategy) for group in game.groups]

    def _flows(self, eq: cg.Equilibrium) -> list[Any]:
        """For each class, a sparse row for each origin."""
        return [
            strategies_of(eq, c.name, (len(c.origins), len(self.network))) for c in self._classes
        ]

    def _volume_in(self, eq: cg.Equilibrium) -> Floats:
        pairs = zip(self._classes, self._flows(eq), strict=True)
        return np.asarray(sum(each.size * flows.sum(axis=0) for each, flows in pairs))

    def _cap_tolls(self, eq: cg.Equilibrium) -> Floats:
        """On each link, for one car equivalent."""
        tolls = eq.multiplier("caps") if self._cap_names else np.zeros(0)
        return np.asarray(np.maximum(self._capped.T @ tolls, 0.0))

    def _load(self, volume: ArrayLike) -> Floats:
        """With the preload."""
        given = np.asarray(volume, dtype=float)
        rounding = (given < 0) & (given > -1e-6 * self._all_trips)
        return self._preload + one_each(
            np.where(rounding, 0.0, given), len(self.network), "The volume"
        )

    def _congestion(self, volume: Floats) -> Floats:
        return self._delay.times(self._load(volume)) - self._delay.times(0 * self._preload)


def _as_classes(trips: Any, classes: Any) -> Mapping[str, VehicleClass]:
    if (trips is None) == (classes is None):
        raise cg.ModelError("Give either `trips`, or `classes` that each have their own trips.")
    if classes is None:
        return {"origins": VehicleClass(trips)}
    is_sound = isinstance(classes, Mapping) and all(
        isinstance(name, str) and name and isinstance(given, VehicleClass)
        for name, given in classes.items()
    )
    if not (is_sound and classes):
        raise cg.ModelError(
            "`classes` must map names to `VehicleClass`es, as in "
            '`{"trucks": VehicleClass(trips, car_equivalents=2.5)}`.'
        )
    if taken := [repr(name) for name in classes if name in ("volume", "link", "caps")]:
        raise cg.ModelError(f"A result uses {listed(taken)} itself. Give the class another name.")
    return dict(classes)


def _digraph(network: Network) -> Digraph:
    """The key of a link counts the earlier links between the same nodes."""
    seen: dict[tuple[int, int], int] = {}
    edges = []
    for ends in zip(network.tails.tolist(), network.heads.tolist(), strict=True):
        seen[ends] = seen.get(ends, -1) + 1
        edges.append((*ends, seen[ends]))
    return Digraph(tuple(np.union1d(network.tails, network.heads).tolist()), tuple(edges))
