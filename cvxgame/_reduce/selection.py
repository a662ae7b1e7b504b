"""Evaluate a graph at chosen entries only, which may differ from agent to agent.

After the presolve, an agent keeps few of its entries. So a request for entries of a node is passed
down the graph once, and becomes a function whose cost follows the number of entries. Where a good
part of a node is asked for, the node is evaluated whole, which is then the faster.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import Array, at, entries_in_columns, ranges, spread
from cvxgame._base.caching import cached_property
from cvxgame._compile import graph
from cvxgame._compile.batch import AgentBatch
from cvxgame._compile.graph import Node, Scope

_WHOLE = 0.25  # the share of a node's entries from which evaluating it whole is the faster
_MOVING = frozenset({"y", "s"})
_ENTRYWISE = ("add", "multiply", "power", "function")


class KeptPoint:
    """The kept variables of a batch and the stacked aggregate, both in the declared form.

    Scopes remember the nodes that were evaluated whole. `of_groups` has those of the nodes that
    all agents of a group share, such as a price, so that its batches evaluate them only once.
    """

    def __init__(self, kept: Array, s: Array, of_groups: dict[int, Scope] | None = None) -> None:
        self.kept, self.s = kept, s
        self.of_groups = {} if of_groups is None else of_groups
        self.of_agents: Scope | None = None


Formula: TypeAlias = Callable[[KeptPoint], Array]


class Selector:
    """Makes formulas for a batch. A formula holds on to the batch's data only if it needs them.

    `rest` has all variables while the kept ones, at `agents` and `cols`, are zero.
    """

    def __init__(self, batch: AgentBatch, agents: Array, cols: Array, rest: Array) -> None:
        self._batch, self._agents, self._cols, self._rest = batch, agents, cols, rest
        self._index = batch.in_aggregate.index
        own = {"y"} if self._index is None else _MOVING
        self._by_agent = frozenset({*batch.batch.data, *own})
        self._shared = Scope(batch.batch.shared)

    def formula(self, node: Node, agents: Array, entries: Array) -> Formula:
        """The function that gives `node[agents, entries]` at a point."""
        found = self._formula(node, agents, entries)
        return partial(_constant, found) if isinstance(found, np.ndarray) else found

    def whole(self, node: Node) -> Formula:
        """The function that gives the whole node, with one row if all agents share it."""
        if node.inputs.isdisjoint(self._by_agent):
            return partial(_of_all, node, self._shared, self._batch.batch.group)
        return partial(self._of_each, node)

    def depends_on_point(self, node: Node) -> Array:
        """For each agent, the entries that may be other than zero at some point."""
        return spread(self._known(node) != 0, self._batch.count)

    def may_be_nonzero(self, node: Node, agents: Array, entries: Array) -> Array:
        """A mask of the node's chosen entries that may be nonzero at some point."""
        if node.inputs.isdisjoint(self._batch.batch.data):  # then its pattern says as much
            return np.ones(len(agents), dtype=bool)
        return np.asarray(at(self._known(node), agents, entries) != 0)

    def _known(self, node: Node) -> Array:
        return known_values(node, self._batch, self._filled(np.nan))

    def _formula(self, node: Node, agents: Array, entries: Array) -> Formula | Array:
        if not entries.size:
            return np.zeros(0)
        if node.op == "leaf" and node.detail == "y":
            return self._variables(agents, entries)
        if node.op == "leaf" and node.detail == "s" and self._index is not None:
            return partial(_heard, self._index[agents, entries])
        is_sparse = len(entries) < _WHOLE * self._batch.count * node.size
        if is_sparse and not node.inputs.isdisjoint(self._by_agent):
            if node.op in _ENTRYWISE:
                args = [self._formula(arg, agents, entries) for arg in node.args]
                return _composed(partial(_entrywise, node), args)
            if node.op == "linear":
                return self._linear(node, agents, entries)
            if node.op == "times":
                return self._times(node, agents, entries)
            if node.op == "concatenate":
                return self._concatenated(node, agents, entries)
        if node.inputs.isdisjoint(_MOVING):
            return at(self._batch.scope(node), agents, entries)
        return partial(_gathered, self.whole(node), entries, agents + self._batch.count * entries)

    def _variables(self, agents: Array, cols: Array) -> Formula | Array:
        if agents is self._agents and cols is self._cols:
            return _kept
        wanted, rest = agents * self._batch.program.y.size + cols, at(self._rest, agents, cols)
        positions = np.searchsorted(self._keys, wanted)
        if not (is_kept := self._keys[positions] == wanted).any():
            return rest
        return partial(_kept_or_fixed, np.where(is_kept, positions, 0), is_kept, rest)

    def _linear(self, node: Node, agents: Array, entries: Array) -> Formula | Array:
        matrix, (arg,) = node.detail.matrix, node.args
        if node.detail.in_order:
            inner = self._formula(arg, agents, entries)
            return _composed(partial(_scaled, matrix.data[entries]), [inner])
        lengths = np.diff(matrix.indptr)[entries]
        terms = ranges(matrix.indptr[entries], lengths)
        inner = self._formula(arg, np.repeat(agents, lengths), matrix.indices[terms])
        parts = (matrix.data[terms], np.arange(len(terms)), np.r_[0, np.cumsum(lengths)])
        return _composed(sp.csr_array(parts, (len(entries), len(terms))).dot, [inner])

    def _times(self, node: Node, agents: Array, entries: Array) -> Formula | Array:
        pattern, (values, vector) = node.detail, node.args
        sums, terms = entries_in_columns(pattern.transposed, entries)
        places = ((values, terms), (vector, pattern.cols[terms]))
        args = [self._formula(arg, agents[sums], wanted) for arg, wanted in places]
        return _composed(partial(_sums_of_products, sums, len(entries)), args)

    def _concatenated(self, node: Node, agents: Array, entries: Array) -> Formula | Array:
        starts = np.cumsum([0, *(arg.size for arg in node.args)])
        which = np.searchsorted(starts, entries, side="right") - 1
        places = [np.flatnonzero(which == k) for k in range(len(node.args))]
        args = [
            self._formula(arg, agents[mine], entries[mine] - start)
            for arg, mine, start in zip(node.args, places, starts, strict=False)
        ]
        return _composed(partial(_placed, np.concatenate(places)), args)

    @cached_property
    def _keys(self) -> Array:
        """The kept variables' places among all, in order, and then one past the end."""
        size = self._batch.program.y.size
        return np.append(self._agents * size + self._cols, self._batch.count * size)

    def _filled(self, kept: Array | float) -> Array:
        y = np.array(spread(self._rest, self._batch.count), order="F")
        y.ravel("F")[self._by_columns] = kept
        return y

    @cached_property
    def _by_columns(self) -> Array:
        return np.asarray(self._agents + self._batch.count * self._cols)

    def _of_each(self, node: Node, point: KeptPoint) -> Array:
        if point.of_agents is None:
            point.of_agents = self._batch.at(self._filled(point.kept), point.s)
        return point.of_agents(node)


def _of_all(node: Node, shared: Scope, group: int, point: KeptPoint) -> Array:
    return point.of_groups.setdefault(group, shared.at(s=point.s[None]))(node)


def _gathered(whole: Formula, entries: Array, by_columns: Array, point: KeptPoint) -> Array:
    rows = whole(point)
    return rows[0].take(entries) if len(rows) == 1 else rows.ravel("F").take(by_columns)


def _constant(values: Array, _: KeptPoint) -> Array:
    return values


def _kept(point: KeptPoint) -> Array:
    return point.kept


def _kept_or_fixed(positions: Array, is_kept: Array, rest: Array, point: KeptPoint) -> Array:
    return np.where(is_kept, point.kept[positions], rest)


def _heard(places: Array, point: KeptPoint) -> Array:
    return np.asarray(point.s[places])


def _entrywise(node: Node, *args: Array) -> Array:
    return np.asarray(graph.compute(node, [arg[None] for arg in args])[0])


def _scaled(factors: Array, values: Array) -> Array:
    return np.asarray(factors * values)


def _sums_of_products(sums: Array, count: int, left: Array, right: Array) -> Array:
    return np.bincount(sums, left * right, count).astype(float)


def _placed(places: Array, *parts: Array) -> Array:
    found = np.empty(len(places))
    found[places] = np.concatenate(parts)
    return found


def _composed(function: Callable[..., Array], args: list[Formula | Array]) -> Formula | Array:
    """The function of these formulas, or its value if all of them are constants."""
    if all(isinstance(arg, np.ndarray) for arg in args):
        return function(*args)
    return lambda point: function(*(a if isinstance(a, np.ndarray) else a(point) for a in args))


def known_values(node: Node, agents: AgentBatch, y: Array) -> Array:
    """The node, with NaN in each entry that depends on the aggregate or on a NaN in y."""
    unknown = {"y": y, "s": np.full((1, agents.program.s.size), np.nan)}
    return _zeros_kept(node, agents.scope, unknown, {})


def _zeros_kept(
    node: Node, data: Scope, unknown: dict[str, Array], done: dict[Node, Array]
) -> Array:
    """The node's value, with NaN for what is unknown. Zero times an unknown is zero."""
    if node.inputs.isdisjoint(unknown):
        return data(node)
    if node not in done:
        args = [_zeros_kept(arg, data, unknown, done) for arg in node.args]
        if node.op == "leaf":
            done[node] = unknown[node.detail]
        elif node.op == "multiply":
            done[node] = np.where((args[0] == 0) | (args[1] == 0), 0.0, args[0] * args[1])
        elif node.op in (*_ENTRYWISE, "linear", "concatenate") and node.detail != "or_one":
            done[node] = graph.compute(node, args)
        else:
            done[node] = np.full((1, node.size), np.nan)
    return done[node]
