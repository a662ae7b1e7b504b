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
    r"""Static traffic assignment, as a game with one agent for each origin.

    Origin :math:`i` chooses the flow :math:`x_i` of its own trips on every link:

    .. math::

        \min_{x_i} \; c(v)^\top x_i \quad \text{subject to} \quad x_i \ge 0, \quad B x_i = b_i.

    Here :math:`B` is the incidence matrix, and :math:`b_i` holds the origin's trips. The flow is
    zero on banned links, and on links out of other zones that may not be crossed. The volume
    :math:`v` is the sum of all flows, in car equivalents. A link's cost :math:`c` is
    `time + toll_weight * toll + length_weight * length`.

    The concept `"wardrop"` is the user equilibrium, and `"social"` the system optimum. Under
    `"nash"` each origin routes its trips as one fleet.

    Parameters
    ----------
    network
        The links.
    trips
        A dict from `(origin, destination)` to the demand, if all vehicles are alike.
    classes
        In place of `trips`, a dict from names to `VehicleClass` objects.
    toll_weight
        The time that a unit of toll is worth. By default the network's tolls do not count.
    length_weight
        The time that a unit of length is worth. By default lengths do not count.
    caps
        A dict from a link `(from, to)`, or a tuple of links, to the most volume that they may carry
        together. By default there are none.
    cap_ratio
        If it is given, every link is capped at this multiple of its capacity.
    preload
        A fixed volume on each link, such as that of buses. It counts in the times and the caps.
    delay
        A function from the links' volumes, including the preload, to a CVXPY expression of their
        times. It may also be such an expression in one variable. By default the times are the
        network's own.

    Attributes
    ----------
    game
        The `Game`. It has the population `"origins"`, or one for each class, the aggregate
        `"volume"` and, with caps, the coupling constraint `"caps"`.
    network
        The links.
    origins
        The nodes at which trips start, in increasing order.

    Raises
    ------
    InfeasibleError
        If no path leads from an origin to one of its destinations.

    Examples
    --------
    Forty vehicles choose between two parallel links.

    >>> from cvxgame.models import traffic
    >>> network = traffic.Network([1, 1], [2, 2], 10, free_time=[1, 2], b=1, power=1)
    >>> model = traffic.Assignment(network, {(1, 2): 40})
    >>> model.game.solve("wardrop")["volume"].round(2).tolist()
    [30.0, 10.0]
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
        """Choose the tolls under which the user equilibrium has the least total cost.

        Tolls are nonnegative and in units of time. The optimum is local. The search begins from the
        marginal-cost tolls, which are optimal if every link may have one. Unless that reaches the
        system optimum, a second search begins from no tolls.

        Parameters
        ----------
        links
            The links that may have a toll, each as `(from, to)` or `(from, to, key)`. By default
            all may.
        most
            The largest toll allowed. By default there is no limit.
        **options
            Options for `Game.design`.

        Returns
        -------
        Tolls
            The tolls, and the user equilibria without and with them.

        Examples
        --------
        >>> from cvxgame.models import traffic
        >>> network = traffic.Network([1, 1], [2, 2], 10, free_time=[1, 2], b=1, power=1)
        >>> model = traffic.Assignment(network, {(1, 2): 40})
        >>> model.design_tolls([(1, 2, 0)]).tolls.round(2).tolist()
        [0.5, 0.0]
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
        """Compute each link's time, plus its toll and length at the assignment's weights.

        Parameters
        ----------
        volume
            The volume on each link, in car equivalents and without the preload.

        Returns
        -------
        numpy.ndarray
            The cost of each link, in units of time.

        Examples
        --------
        >>> from cvxgame.models import traffic
        >>> network = traffic.Network([1, 1], [2, 2], 10, free_time=[1, 2], b=1, power=1)
        >>> model = traffic.Assignment(network, {(1, 2): 40})
        >>> model.link_costs([30, 10]).tolist()
        [4.0, 4.0]
        """
        return self._delay.times(self._load(volume)) + self._charge

    def objective(self, volume: ArrayLike | cg.Equilibrium) -> float:
        r"""Evaluate Beckmann's function, which the user equilibrium minimizes.

        For the volumes :math:`v_a` and the link costs :math:`c_a`, it is

        .. math::

            \sum_a \int_0^{v_a} c_a(u) \, du.

        Parameters
        ----------
        volume
            The volume on each link without the preload, or a result of this model's game. If the
            classes weigh tolls or lengths differently, it must be the result.

        Returns
        -------
        float
            The function's value.

        Examples
        --------
        >>> from cvxgame.models import traffic
        >>> network = traffic.Network([1, 1], [2, 2], 10, free_time=[1, 2], b=1, power=1)
        >>> model = traffic.Assignment(network, {(1, 2): 40})
        >>> model.objective([30, 10])
        105.0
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
        """Compute the share of all costs that would be saved if each trip took its cheapest path.

        The paths come from Dijkstra's algorithm, independently of the solve. Costs include the
        caps' tolls. For `"social"` and `"nash"` they are marginal costs, so that an exact solution
        of any concept has a gap of 0.

        Parameters
        ----------
        eq
            A result of this model's game.

        Returns
        -------
        float
            The relative gap.

        Examples
        --------
        >>> from cvxgame.models import traffic
        >>> network = traffic.Network([1, 1], [2, 2], 10, free_time=[1, 2], b=1, power=1)
        >>> model = traffic.Assignment(network, {(1, 2): 40})
        >>> abs(model.relative_gap(model.game.solve("wardrop"))) < 1e-6
        True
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
        """Tabulate each link's volume, capacity, time, cost and toll.

        Parameters
        ----------
        eq
            A result of this model's game.

        Returns
        -------
        pandas.DataFrame
            A row for each link, in the network's order. `volume` is in car equivalents, without the
            preload, and `cap_toll` is in units of time. Each class has a column of its vehicles.

        Examples
        --------
        >>> from cvxgame.models import traffic
        >>> network = traffic.Network([1, 1], [2, 2], 10, free_time=[1, 2], b=1, power=1)
        >>> model = traffic.Assignment(network, {(1, 2): 40})
        >>> model.link_table(model.game.solve("wardrop"))["time"].round(2).tolist()
        [4.0, 4.0]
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
        """Tabulate the demand and the cost of the cheapest path for each origin and destination.

        Parameters
        ----------
        eq
            A result of this model's game.

        Returns
        -------
        pandas.DataFrame
            A row for each pair and class. `cost` includes the caps' tolls, and at a user
            equilibrium every used path has that cost. `free_cost` is the cost with only the preload
            on the roads. With no weights and no caps, both are times.

        Examples
        --------
        >>> from cvxgame.models import traffic
        >>> network = traffic.Network([1, 1], [2, 2], 10, free_time=[1, 2], b=1, power=1)
        >>> model = traffic.Assignment(network, {(1, 2): 40})
        >>> model.trip_table(model.game.solve("wardrop")).round(2).to_dict("records")
        [{'origin': 1, 'destination': 2, 'demand': 40.0, 'cost': 4.0, 'free_cost': 1.0}]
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
        """Tabulate each cap, the volume on its links, and the toll that enforces it.

        Parameters
        ----------
        eq
            A result of this model's game.

        Returns
        -------
        pandas.DataFrame
            A row for each of `caps`, and then for each link under `cap_ratio`. `volume` includes
            the preload, and `toll` is in units of time.

        Examples
        --------
        >>> from cvxgame.models import traffic
        >>> network = traffic.Network([1, 1], [2, 2], 10, free_time=[1, 2], b=1, power=1)
        >>> model = traffic.Assignment(network, {(1, 2): 40}, caps={(1, 2, 0): 20})
        >>> model.cap_table(model.game.solve("wardrop"))["toll"].round(2).tolist()
        [3.0]
        """
        import pandas as pd

        volume = self._capped @ self._load(self._volume_in(eq))
        tolls = eq.multiplier("caps") if self._cap_names else np.zeros(0)
        return pd.DataFrame(
            {"links": self._cap_names, "cap": self._limits, "volume": volume, "toll": tolls}
        )

    def write_flows(self, eq: cg.Equilibrium, path: FilePath) -> None:
        """Write the links' volumes and costs as a TNTP flow file.

        Parameters
        ----------
        eq
            A result of this model's game.
        path
            The file to write or replace.

        Examples
        --------
        >>> from cvxgame.models import traffic
        >>> network = traffic.Network([1, 1], [2, 2], 10, free_time=[1, 2], b=1, power=1)
        >>> model = traffic.Assignment(network, {(1, 2): 40})
        >>> model.write_flows(model.game.solve("wardrop"), "small_flow.tntp")
        >>> traffic.read_flows("small_flow.tntp", network).round(2).tolist()
        [30.0, 10.0]
        """
        volume = self._volume_in(eq)
        write_flows(path, self.network, volume, self.link_costs(volume))

    def draw(
        self, eq: cg.Equilibrium, positions: Mapping[int, tuple[float, float]] | None = None
    ) -> Figure:
        """Draw a map on which colour shows each link's delay, and width its volume.

        Parameters
        ----------
        eq
            A result of this model's game.
        positions
            A dict from nodes to `(x, y)`, as `read_positions` gives. By default a GMNS network's
            own positions are used, and any other layout is schematic.

        Returns
        -------
        matplotlib.figure.Figure
            The map.

        Examples
        --------
        >>> from cvxgame.models import traffic
        >>> network = traffic.Network([1, 1], [2, 2], 10, free_time=[1, 2], b=1, power=1)
        >>> model = traffic.Assignment(network, {(1, 2): 40})
        >>> model.draw(model.game.solve("wardrop")).savefig("volumes.png")
        """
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
        """The toll that the caps put on each link, for one car equivalent."""
        tolls = eq.multiplier("caps") if self._cap_names else np.zeros(0)
        return np.asarray(np.maximum(self._capped.T @ tolls, 0.0))

    def _load(self, volume: ArrayLike) -> Floats:
        """The volume on each link plus its preload."""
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
