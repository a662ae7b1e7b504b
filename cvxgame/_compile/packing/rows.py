"""The coupling rows that each agent touches within its window."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import Array, Pattern, join, spread
from cvxgame._base.sparse_rows import SparseRows, entries_at
from cvxgame._compile import graph
from cvxgame._compile.batch import BatchData
from cvxgame._compile.graph import Node, Scope
from cvxgame._compile.packing.shorten import NotShortened

_MOST_WIDE = 32  # rows that span several steps, each of which every agent must then carry
_AT_ONCE = 2_000_000  # coefficients


@dataclass(frozen=True, eq=False)
class LocalRows:
    pattern: Pattern  # on the shortened variables
    values: Array
    places: Array  # for each agent, the row of the game that each stands for


def local_rows(batch: BatchData, window: Array, is_equality: Array) -> LocalRows:
    """A row on a single step joins only the agents that have a coefficient in it."""
    program, (count, length) = batch.program, window.shape
    horizon, matrix = program.strategy.size, program.coupling_matrix
    rows, step = matrix.pattern.rows, matrix.pattern.cols % horizon
    variables, height = program.own // horizon, len(is_equality)
    first, last = np.full(height, horizon), np.full(height, -1)
    np.minimum.at(first, rows, step)
    np.maximum.at(last, rows, step)
    if len(wide := np.flatnonzero(first < last)) > _MOST_WIDE:
        raise NotShortened
    # Where each coefficient lies in the matrix's values. One past the end stands for zero.
    entry = sp.csr_array(
        (np.arange(len(rows)) + 1, (rows, matrix.pattern.cols)), matrix.pattern.shape
    )
    values = graph.concatenate([graph.zeros(1), matrix.values])
    shifts = horizon * np.arange(variables)
    parts: list[tuple[Array, Array, Array, Array]] = []  # places, and rows, columns and values
    for kind in (False, True):
        narrow = np.flatnonzero((first == last) & (is_equality == kind))
        if not narrow.size:
            continue
        table = _by_step(narrow, first[narrow], horizon)
        cols = np.arange(horizon)[:, None, None] + shifts
        at = np.broadcast_arrays(table[:, :, None], cols)
        entries = np.reshape(entry[at[0].ravel(), at[1].ravel()], at[0].shape) * (at[0] >= 0)
        places, found = _touched(
            batch, values, window, np.where(table < 0, narrow[0], table), entries
        )
        slot, own = np.indices((places.shape[1], variables)).reshape(2, -1)
        parts.append((places, slot, own * length + slot // (places.shape[1] // length or 1), found))
    cols = (window[:, None, :] + shifts[:, None]).reshape(count, -1)
    for row in wide:
        found = node_at(values, entry[[row]].toarray()[0][cols], batch)
        every = np.arange(cols.shape[1])
        parts.append((np.full((count, 1), row), 0 * every, every, found))
    starts = np.cumsum([0, *(places.shape[1] for places, *_ in parts)])
    nothing = np.zeros((count, 0), dtype=int)
    pattern = Pattern(
        np.concatenate([nothing[0], *(p[1] + s for p, s in zip(parts, starts, strict=False))]),
        np.concatenate([nothing[0], *(part[2] for part in parts)]),
        (int(starts[-1]), variables * length),
    )
    found = join([nothing * 0.0, *(part[3] for part in parts)])
    is_shared = (found == found[:1]).all()
    return LocalRows(
        pattern, found[:1] if is_shared else found, join([nothing, *(p[0] for p in parts)])
    )


def charges(batch: BatchData, duals: Array) -> SparseRows:
    """A'lambda over the whole horizon, from the rows that have a multiplier."""
    matrix = batch.program.coupling_matrix
    paid = np.flatnonzero(duals[matrix.pattern.rows])
    places = (np.arange(len(paid)), matrix.pattern.cols[paid])
    weights = sp.csr_array(
        (duals[matrix.pattern.rows[paid]], places), (len(paid), matrix.pattern.shape[1])
    )
    node = graph.pick(matrix.values, paid)
    found = (
        sp.csr_array(node_at(node, spread(places[0][None], len(part)), part)) @ weights
        for part in _chunks(batch, len(paid))
    )
    return SparseRows(sp.vstack(list(found), format="csr"))


def node_at(node: Node, entries: Array, batch: BatchData) -> Array:
    """For each agent, the entries of a node in its row of `entries`, and no others."""
    if node.inputs.isdisjoint(batch.data):
        return entries_at(Scope(batch.shared)(node), entries)
    if node.op == "leaf":
        return entries_at(batch.data[node.detail], entries)
    if node.op in ("add", "multiply", "power", "function"):
        return graph.compute(node, [node_at(arg, entries, batch) for arg in node.args])
    if node.op == "concatenate":
        ends = np.cumsum([0, *(arg.size for arg in node.args)])
        found, which = np.zeros(entries.shape), np.searchsorted(ends, entries, side="right") - 1
        for k in np.flatnonzero(np.bincount(which.ravel())):
            is_mine = which == k
            cols = is_mine.any(axis=0)
            inner = np.where(is_mine[:, cols], entries[:, cols] - ends[k], 0)
            found[:, cols] += np.where(is_mine[:, cols], node_at(node.args[k], inner, batch), 0.0)
        return found
    if node.op != "linear":
        raise NotShortened
    matrix, found = node.detail.matrix, np.zeros(entries.shape)
    starts, terms = matrix.indptr[entries], np.diff(matrix.indptr)[entries]
    for nth in range(terms.max(initial=0)):
        at = np.where(nth < terms, starts + nth, 0)
        term = matrix.data[at] * node_at(node.args[0], matrix.indices[at], batch)
        found += np.where(nth < terms, term, 0.0)
    return found


def _by_step(rows: Array, steps: Array, horizon: int) -> Array:
    """The rows of each step, and then -1."""
    order, counts = np.argsort(steps, kind="stable"), np.bincount(steps, minlength=horizon)
    table = np.full((horizon, counts.max()), -1)
    table[steps[order], np.arange(len(rows)) - (np.cumsum(counts) - counts)[steps[order]]] = rows[
        order
    ]
    return table


def _touched(
    batch: BatchData, values: Node, window: Array, table: Array, entries: Array
) -> tuple[Array, Array]:
    """Of the rows at each step of its window, those in which an agent is, and its coefficients."""
    found = []
    for part in _chunks(batch, window.shape[1] * entries[0].size):
        steps = window[part.span]
        at = entries[steps]
        numbers = node_at(values, at.reshape(len(part), -1), part).reshape(at.shape)
        is_absent = ~numbers.any(axis=3)
        order = np.argsort(is_absent, axis=2, kind="stable")[:, :, : (~is_absent).sum(axis=2).max()]
        found.append(
            (table[steps[:, :, None], order], np.take_along_axis(numbers, order[..., None], 2))
        )
    most = max(places.shape[2] for places, _ in found)

    def padded(array: Array, filler: Any) -> Array:
        widths = [(0, (most - size) * (axis == 2)) for axis, size in enumerate(array.shape)]
        return np.pad(array, widths, constant_values=filler).reshape(len(array), -1)

    places = np.concatenate([padded(places, table[0, 0]) for places, _ in found])
    return places, np.concatenate([padded(numbers, 0.0) for _, numbers in found])


def _chunks(batch: BatchData, width: int) -> Iterator[BatchData]:
    return batch.split(max(_AT_ONCE // max(width, 1), 1))
