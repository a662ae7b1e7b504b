"""The game restricted to the cycles of one search, solved by Newton's method. See docs/paths.md."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import Array, Sparse, largest
from cvxgame._base.settings import PATHS
from cvxgame._base.stopping import checkpoint
from cvxgame._methods.options import Stop
from cvxgame._methods.paths.arcs import Terms
from cvxgame._methods.paths.router import Candidates
from cvxgame._methods.paths.tolls import Tolls
from cvxgame._reduce.selection import KeptPoint
from cvxgame._solvers.flows import cycle_loops
from cvxgame._solvers.flows.cycle_loops import Arcs, Cycles, PriceLevels
from cvxgame._solvers.flows.trees import as_rows

_DIFFERENCE = 1e-6  # of the aggregate: the difference step for the externality's derivative
_FITS = 3  # alternations of the fit of the agents' weights, which need be rough only


class _State(NamedTuple):
    flows: Array
    total: Array  # the aggregate, and the coupling's rows
    costs: Array  # of the arcs, without the tolls


class Restricted:
    """The game in which flow may move only along the cycles that the last search found.

    Arrays have an entry for each arc on those cycles, for one router after another.

    For the social optimum, `idle_externality` gives the total cost's gradient in s at no flow.
    """

    def __init__(
        self,
        found: Sequence[Candidates],
        total: Array,
        tolls: Tolls,
        idle_externality: Callable[[Array], Array] | None,
    ) -> None:
        self._found, self._tolls, self._idle = found, tolls, idle_externality
        self._size = len(total) - len(tolls.multipliers)
        self._firsts = np.cumsum([0, *(len(each.flows) for each in found)])
        agents = np.cumsum([0, *(len(each.scales) for each in found)])
        self._owners = np.concatenate(
            [e.arcs.owners + k for e, k in zip(found, agents, strict=False)]
        )
        self._widths = np.concatenate([each.widths for each in found])
        self._cycles = _side_by_side([each.cycles for each in found])
        scales = np.concatenate([each.scales for each in found])
        self._scales = scales[self._owners[self._cycles.indices[self._cycles.indptr[:-1]]]]
        self._adds = self._joined([each.arcs.adds for each in found])
        self._weights: Array | None = None
        self._here = self._state(np.concatenate([each.flows for each in found]), total)

    @property
    def flows(self) -> list[Array]:
        return np.split(self._here.flows, self._firsts[1:-1])

    def solve(self, goal: float, budget: float) -> float:
        """Take Newton steps until the cycles' costs and the tolls' errors are below `goal`.

        `budget` is in steps around a cycle. Returns the length of the last Newton step.
        """
        length, steps = 1.0, PATHS.newton_steps * (1 + 2 * self._tolls.has_rows)
        budget = max(
            budget / steps, PATHS.steps_per_moving_arc * len(self._widths), PATHS.least_steps
        )
        for _ in range(steps):
            checkpoint()
            target, before = self._newton_step(goal, budget)
            length = self._advance(target)
            self._tolls.update(self._here.total[self._size :])
            if before <= goal and self._tolls.error <= goal:
                break
        return length

    def _newton_step(self, goal: float, budget: float) -> tuple[Array, float]:
        """The flows that solve the linear model, and the largest error at its start."""
        here, size, tolls, cycles = self._here, self._size, self._tolls, self._cycles
        points = self._points(here.flows, here.total[:size])
        pairs = list(zip(self._found, points, strict=True))
        observes = self._joined([each.arcs.observes(point) for each, point in pairs])
        own = np.concatenate([each.arcs.curvatures(point) for each, point in pairs])
        if self._weights is None:
            self._weights = self._fitted_weights(observes)
        model = cycles @ self._model(observes)
        adds = sp.csr_array((model.data.real.copy(), model.indices, model.indptr), model.shape)
        pays, own_curvatures = model.data.imag.copy(), abs(cycles) @ own if own.any() else None
        curvatures = np.zeros(cycles.shape[0]) if own_curvatures is None else own_curvatures
        levels, floors = np.zeros(model.shape[1]), np.full(model.shape[1], -np.inf)
        if tolls.has_rows:
            rows = slice(size, len(here.total))
            is_row = (adds.indices >= rows.start) & (adds.indices < rows.stop)
            which = np.repeat(np.arange(len(curvatures)), np.diff(adds.indptr))
            whole = curvatures + np.bincount(which, adds.data * pays * ~is_row, len(curvatures))
            touched = (adds.indices[is_row] - size, adds.data[is_row], pays[is_row])
            tolls.set_penalties(*touched, whole[which[is_row]], self._scales[which[is_row]])
            adds.data[is_row] *= tolls.penalties[touched[0]]
            levels[rows], floors[rows] = tolls.levels(here.total[size:]), tolls.floors
        given = Cycles(
            as_rows(cycles), as_rows(adds), pays, cycles @ here.costs, curvatures, self._scales
        )
        arcs, report = Arcs(here.flows.copy(), self._widths, here.flows, own), np.zeros(2)
        moving = np.empty(cycles.shape[0], np.int32)
        rest = (given, arcs, PriceLevels(levels, floors), moving)
        cycle_loops.sweep(*rest, goal * PATHS.of_goal, 1.0, report)
        before = float(report[cycle_loops.WORST])
        cycle_loops.sweep(*rest, max(goal * PATHS.of_goal, before * PATHS.forcing), budget, report)
        if np.inf in (before, report[cycle_loops.WORST]):
            raise Stop("a cycle of negative cost has unlimited capacity")
        return arcs.flows, before

    def _model(self, observes: Terms) -> Sparse:
        """For each arc, what it adds to each entry, and as the imaginary part what it pays for it.

        The entries are the aggregate, the coupling's rows, and for the social optimum the
        externality. One product of complex matrices keeps both parts in the same places.
        """
        adds, size, width = self._adds, self._size, len(self._here.total)
        is_row = adds.places >= size
        parts = [adds._replace(values=adds.values * (1 + 1j * is_row))]
        parts.append(observes._replace(values=1j * observes.values))
        if self._idle is not None:
            s, flows = self._here.total[:size], self._here.flows
            step = _DIFFERENCE * (np.abs(s) + _DIFFERENCE * (largest(s) or 1.0))
            slopes = (self._externality(flows, s + step) - self._externality(flows, s)) / step
            arcs, places, values = (part[~is_row] for part in adds)
            slopes = np.nan_to_num(slopes, posinf=0.0).clip(0.0)
            parts.append(Terms(arcs, width + places, values * (slopes[places] + 1j)))
            parts.append(observes._replace(places=width + observes.places))
        arcs, places, values = map(np.concatenate, zip(*parts, strict=True))
        shape = (len(self._widths), width + size * (self._idle is not None))
        return sp.csr_array((values, (arcs, places)), shape)

    def _advance(self, target: Array) -> float:
        """Toward the target, until the weighted marginal costs along the step have nearly turned.

        In a game with a potential, that is a line search on the augmented Lagrangian.
        """
        here, length = self._here, 1.0
        step = target - here.flows
        shift, weighted = self._adds.totals(step, len(here.total)), step * self._weights

        def slope(state: _State) -> float:
            prices = np.r_[np.zeros(self._size), self._tolls.prices(state.total[self._size :])]
            tolls = self._adds.charges(prices, len(step)) if prices.any() else 0.0
            return float((state.costs + tolls) @ weighted)

        first = slope(here)
        noise = PATHS.dust * float(np.abs(here.costs) @ np.abs(weighted))
        for _ in range(PATHS.backtracks):
            flows = target if length == 1 else here.flows + length * step
            there = self._state(flows, here.total + length * shift)
            last = slope(there)
            if last <= PATHS.overshoot * abs(first) + noise:
                self._here = there
                return length
            share = abs(first) / (last + abs(first)) if np.isfinite(last) else 0.0
            length *= max(share, PATHS.shortest_cut)
        return 0.0

    def _state(self, flows: Array, total: Array) -> _State:
        s = total[: self._size]
        # Rounding must not take an empty link out of its cost's domain.
        s = np.where(np.abs(s) <= PATHS.dust * largest(s), 0.0, s)
        pairs = zip(self._found, self._points(flows, s), strict=True)
        costs = np.concatenate([each.arcs.costs(point) for each, point in pairs])
        if self._idle is not None:
            prices = np.r_[self._externality(flows, s), 0 * self._tolls.multipliers]
            costs = costs + self._adds.charges(prices, len(flows))
        return _State(flows, np.r_[s, total[self._size :]], costs)

    def _externality(self, flows: Array, s: Array) -> Array:
        assert self._idle is not None
        pairs = zip(self._found, self._points(flows, s), strict=True)
        observes = self._joined([each.arcs.observes(point) for each, point in pairs])
        return np.asarray(self._idle(s) + observes.totals(flows, len(s)))

    def _points(self, flows: Array, s: Array) -> list[KeptPoint]:
        each = zip(self._found, np.split(flows, self._firsts[1:-1]), strict=True)
        known: dict[Any, Any] = {}
        return [found.arcs.point(own, s, known) for found, own in each]

    def _joined(self, parts: Sequence[Terms]) -> Terms:
        moved = (
            t._replace(arcs=t.arcs + first) for t, first in zip(parts, self._firsts, strict=False)
        )
        return Terms(*map(np.concatenate, zip(*moved, strict=True)))

    def _fitted_weights(self, observes: Terms) -> Array:
        """For each arc, the factor that makes its agent's marginal cost the potential's gradient.

        A truck that counts as two cars has the factor two. If a price of slope p enters a cost with
        the slope D and added to with B, the factor w meets w D = p B.
        """
        count, size, adds = len(self._widths), self._size, self._adds
        is_sum = adds.places < size
        added = np.bincount(adds.arcs[is_sum], np.abs(adds.values[is_sum]), count)[observes.arcs]
        kept = np.flatnonzero((added > 0) & (observes.values > 0))
        ratios, places = np.log(added[kept] / observes.values[kept]), observes.places[kept]
        owners, logs = self._owners[observes.arcs[kept]], np.zeros(self._owners.max(initial=0) + 1)

        def means(labels: Array, values: Array, length: int) -> Array:
            counts = np.bincount(labels, None, length).clip(1)
            return np.asarray(np.bincount(labels, values, length) / counts)

        for _ in range(_FITS if self._idle is None else 0):
            logs = means(
                owners, ratios - means(places, ratios - logs[owners], size)[places], len(logs)
            )
        return np.asarray(np.exp(logs)[self._owners])


def _side_by_side(parts: Sequence[Sparse]) -> Sparse:
    """The block diagonal of the matrices, with each row's entries kept in their order."""
    cols, entries = (
        np.cumsum([0, *side]) for side in zip(*((m.shape[1], m.nnz) for m in parts), strict=True)
    )
    indices = np.concatenate([part.indices + k for part, k in zip(parts, cols, strict=False)])
    ends = np.concatenate(
        [[0], *(part.indptr[1:] + k for part, k in zip(parts, entries, strict=False))]
    )
    data = np.concatenate([part.data for part in parts])
    return sp.csr_array(
        (data, indices.astype(np.int32), ends.astype(np.int32)), (len(ends) - 1, cols[-1])
    )
