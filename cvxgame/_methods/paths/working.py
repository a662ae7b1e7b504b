"""The arcs that some agents may use at present, and the search for better ones."""

import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import LAST_DIGITS, ROUNDING, Array, Sparse, row_largest, spread
from cvxgame._base.sets import Sets
from cvxgame._methods.paths.forest import Forest
from cvxgame._solvers.network import Network

_PATIENCE = 1  # rounds for which an idle arc is kept
_UNUSED = 1e-9  # relative: a flow that an interior-point solver may leave on an idle arc
_OVERRUN, _AT_BOUND = 1e-9, 1e-14  # relative: beyond a solver's error, and within rounding
_MARKS = 2**52  # random ones of this range tell rows apart


class WorkingArcs:
    def __init__(self, network: Network, sets: Sets, count: int, tol: float) -> None:
        self._network, self._count, self._tol = network, count, tol
        self._lower, self._upper = spread(sets.lower, count), spread(sets.upper, count)
        self._is_open = self._upper > self._lower
        self._needed = spread(network.imbalance(sets.lower), count)
        self._supply = np.abs(self._needed).sum(axis=1, keepdims=True) / 2
        # A limit above the whole supply can bind on a circulation only, so it is added on demand.
        self._is_limited = self._upper - self._lower < self._supply * (1 - ROUNDING)
        self._idle = np.full(self._lower.shape, _PATIENCE + 1)
        self._held: Array = np.zeros(self._lower.shape)  # the multipliers of the bounds

    def load(self, costs: Array) -> tuple[Array, Array]:
        """Everything on shortest paths from the sources, and the agents for which that is valid."""
        network, is_source = self._network, self._needed < -ROUNDING * self._supply
        costs = np.where(self._is_open, np.maximum(costs, 0.0), np.inf)
        into = network.reach(costs, np.where(is_source, 0.0, np.inf), is_source)[1]
        used = np.zeros(costs.shape, dtype=bool)
        agents, sinks = np.nonzero(self._needed > 0)
        network.trace(into, agents, sinks, used)
        flows = self._lower + Forest(network, used, used * 1.0).flows(self._needed)
        errors = np.c_[np.abs(network.imbalance(flows)), flows - self._upper, self._lower - flows]
        is_valid = errors.max(axis=1) <= ROUNDING * self._supply[:, 0]
        return np.clip(flows, self._lower, self._upper), is_valid

    def search(self, flows: Array, costs: Array, most: int) -> Array:
        """Take up at most so many paths that beat those in use. Returns the error in costs.

        The flows are exactly optimal for `costs` less that error.
        """
        network, costs = self._network, spread(costs, self._count)
        near = min(_UNUSED, self._tol) * self._size(flows)
        is_used, has_room = flows - self._lower > near, self._upper - flows > near
        self._idle = np.where(is_used, 0, self._idle + 1)
        forest = Forest(network, self._idle <= _PATIENCE + 1, np.where(is_used, flows, -1.0))
        agents, arcs = np.nonzero(is_used)
        is_pinned = np.zeros(self._needed.shape, dtype=bool)
        is_pinned[agents, network.tails[arcs]] = is_pinned[agents, network.heads[arcs]] = True
        labels = forest.potentials(costs - np.where(is_used & has_room, 0.0, self._held))
        far = row_largest(labels) + np.abs(costs).sum(axis=1, keepdims=True)
        unused = np.where(~is_used & self._is_open, costs, np.inf)
        labels, into, on_cycle = network.reach(unused, np.where(is_pinned, labels, far), is_pinned)
        reduced = costs + labels[:, network.tails] - labels[:, network.heads]
        reduced[np.abs(reduced) <= 2 * LAST_DIGITS * far] = 0.0
        error = np.where(reduced > 0, is_used, has_room) * reduced
        better = ~is_used & (error < 0)
        agents, arcs = np.nonzero(better)
        if len(arcs) > most:  # those that save the most, on the flow that they could take over
            inflows = network.inflows(flows - self._lower)[agents, network.heads[arcs]]
            kept = np.argsort(error[agents, arcs] * (inflows + near[agents, 0]))[:most]
            agents, arcs = agents[kept], arcs[kept]
            better[:] = False
            better[agents, arcs] = True
            self._idle[self._idle > 0] = _PATIENCE + 1
        network.trace(into, agents, network.tails[arcs], better)
        self._idle[better | on_cycle] = 0
        self.arcs = self._idle <= _PATIENCE
        return np.asarray(error)

    def cycles(self, flows: Array) -> tuple[Sparse, Sparse, Array]:
        """The directions in which flow can move, and the rows `rows @ t <= room` that stop it."""
        cycles = Forest(self._network, self.arcs, flows - self._lower).cycles()
        arcs = np.flatnonzero(np.diff(cycles.indptr))
        limited = arcs[self._is_limited.ravel()[arcs]]
        arcs, signs = np.r_[arcs, limited], np.repeat([-1.0, 1.0], [len(arcs), len(limited)])
        room = np.where(
            signs < 0, (flows - self._lower).ravel()[arcs], (self._upper - flows).ravel()[arcs]
        )
        # Arcs in series give one row many times over. Keep the tightest.
        marks = np.random.default_rng(0).integers(1, _MARKS, cycles.shape[1])
        keys = (cycles.astype(np.int64) @ marks)[arcs] * signs.astype(np.int64)
        order = np.lexsort((room, keys))
        kept = order[np.r_[True, np.diff(keys[order]) != 0]] if order.size else order
        self._rows = arcs[kept], signs[kept]
        return cycles, sp.diags_array(signs[kept]) @ cycles[arcs[kept]], room[kept]

    def take(self, flows: Array, row_duals: Array) -> Array | None:
        """The flows of a solve within their bounds, or None if it overran one left out."""
        overrun = ~self._is_limited & (flows - self._upper > _OVERRUN * self._size(flows))
        self._is_limited = self._is_limited | overrun
        arcs, signs = self._rows
        self._held = np.bincount(arcs, -signs * row_duals, flows.size).reshape(flows.shape)
        if overrun.any():
            return None
        flows = np.where(flows - self._lower < _AT_BOUND * self._size(flows), self._lower, flows)
        return np.asarray(np.minimum(flows, self._upper))

    def leakage(self, flows: Array) -> Array:
        return row_largest(self._network.imbalance(flows))

    def _size(self, flows: Array) -> Array:
        sizes = np.maximum(self._supply, row_largest(flows))
        return np.where(sizes > 0, sizes, 1.0)
