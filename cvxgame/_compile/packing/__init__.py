"""Agents that are idle in most of a long horizon, each packed into its own window.

The group is compiled again over the window's length. Each agent hears the aggregate and the tolls
at its own places, and adds to them there. See docs/sparse.md.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import Array, Sparse
from cvxgame._base.errors import ModelError
from cvxgame._base.sets import Sets
from cvxgame._base.sparse_rows import SparseRows, entries_at
from cvxgame._compile import graph
from cvxgame._compile.batch import AgentBatch, BatchData
from cvxgame._compile.epigraph import Epigraph
from cvxgame._compile.lowering import lower
from cvxgame._compile.packing.rows import LocalRows, local_rows
from cvxgame._compile.packing.shorten import NotShortened, Shortened
from cvxgame._compile.presolve import with_forced_bounds
from cvxgame._compile.program import Form, Program, compile_group
from cvxgame._compile.translate import Translator, key
from cvxgame._model.atoms import dense
from cvxgame._model.groups import Group, all_constraints
from cvxgame._model.symbols import Expression

_WORTH_PACKING = 0.5  # of the horizon: a longer window saves less than its places cost


class Packer:
    """For one group. It keeps the windows and the programs from one solve to the next."""

    def __init__(self, group: Group, respells: bool) -> None:
        self._group, self._respells = group, respells
        self._programs: dict[bytes, Program] = {}
        self._sparse: set[Expression] = set()
        self._found: tuple[Shortened, Array] | None = None
        self._data: list[Any] = []  # for which the windows were found

    def packed(self, batch: BatchData, is_equality: Array) -> BatchData | None:
        """None if the declaration, the coupling or the bounds do not allow it."""
        program, data = batch.program, list(self._group._data.values())
        if list(map(id, data)) != list(map(id, self._data)):
            self._data, self._found = data, self._shortened()
        if self._found is None or not (batch.is_at_hand and program.contribution_offset.is_zero):
            return None
        if program.own > sum(variable.size for variable in self._group._variables):
            return None
        is_affine = (program.coupling_matrix.pattern.cols < program.own).all()
        if not (is_affine and program.strategy_matrix.values.inputs.isdisjoint(batch.data)):
            return None
        try:
            packed = self._packed(
                batch, local_rows(batch, self._found[1], is_equality), *self._found
            )
            return packed if self._is_idle_outside(packed) else None
        except (NotShortened, ModelError):  # which the whole horizon reports in the modeler's words
            return None

    def _shortened(self) -> tuple[Shortened, Array] | None:
        """The programs are kept as long as the windows keep their length."""
        group, horizon = self._group, self._group.strategy.size
        sparse = {
            p: rows
            for p, rows in group._data.items()
            if isinstance(rows, SparseRows) and p.shape == (horizon,)
        }
        if not sparse:
            return None
        try:
            used = sum(abs(rows.matrix) for rows in sparse.values())
            window = _windows(used, Shortened(group, sparse, horizon, horizon).margin)
            if self._found and self._found[1].shape == window.shape and self._sparse == set(sparse):
                return self._found[0], window
            self._programs, self._sparse = {}, set(sparse)
            return Shortened(group, self._sparse, horizon, window.shape[1]), window
        except NotShortened:
            return None

    def _packed(
        self, batch: BatchData, rows: LocalRows, short: Shortened, window: Array
    ) -> BatchData:
        form = rows.pattern.rows.tobytes() + rows.pattern.cols.tobytes()
        if form not in self._programs:
            self._programs[form] = self._compiled(batch.program, short, rows)
        program, size = self._programs[form], batch.program.s.size
        leaves = {"unit": np.ones((1, program.own)), "origin": np.zeros((1, program.own))}
        leaves |= {"aggregate_unit": np.ones((1, program.s.size)), "coefficients": rows.values}
        checks = {
            name: check for name, check in batch.checks.items() if batch.data[name].shape[1] == 1
        }
        data = {name: held for name, held in batch.data.items() if held.shape[1] == 1}
        for parameter, source in short.sources.items():
            held = self._group._data.get(source)
            held = dense(source.value).reshape(1, -1) if held is None else held
            data[key(parameter)] = np.asfortranarray(entries_at(held, window))
            if key(source) in batch.checks:
                checks[key(parameter)] = batch.checks[key(source)]
        data["window"] = window
        data["places"] = np.asfortranarray(np.c_[window[:, : program.s.size], size + rows.places])
        found = replace(batch, program=program, data=data, checks=checks, whole=batch.program)
        return found.with_leaves(**leaves)

    def _compiled(self, whole: Program, short: Shortened, rows: LocalRows) -> Program:
        def coupling(_: Epigraph, translate: Translator) -> tuple[graph.Node, graph.Node]:
            own = graph.concatenate([translate(variable) for variable in short.variables])
            terms = graph.pick(own, rows.pattern.cols) * graph.leaf(
                "coefficients", len(rows.pattern.cols)
            )
            return graph.scatter(terms, rows.pattern.rows, rows.pattern.shape[0]), graph.zeros(0)

        lowered = lower(short.group, whole.name, self._respells)
        texts = [self._group._describe(constraint) for constraint in all_constraints(self._group)]
        texts += lowered.texts[len(texts) :]
        if lowered.has_new_variables:
            raise NotShortened
        lowered = replace(lowered, variables=short.variables, texts=texts)
        wiring, slots = whole.wiring, np.arange(sum(s.size for s in short.group._view.symbols))
        wiring = replace(
            wiring, slots=slots, shares=wiring.shares[slots], factors=wiring.factors[slots]
        )
        program = compile_group(short.group, lowered, whole.name, wiring, (), coupling, Form())
        return replace(
            program, cost_text=whole.cost_text, labels=whole.labels, is_merged=whole.is_merged
        )

    def _is_idle_outside(self, packed: BatchData) -> bool:
        """Whether the constraints hold the variables at zero wherever the sparse data are."""
        assert self._found is not None
        short, own = self._found[0], packed.program.own
        sparse = [key(p) for p, source in short.sources.items() if source in self._sparse]
        is_idle = np.logical_and.reduce([{**packed.shared, **packed.data}[k] == 0 for k in sparse])
        is_idle = np.tile(is_idle, len(short.variables))

        def holds(sets: Sets) -> bool:
            return not (is_idle & ((sets.lower[:, :own] != 0) | (sets.upper[:, :own] != 0))).any()

        with np.errstate(all="ignore"):
            sets = AgentBatch(packed).sets
            return bool(sparse) and (holds(sets) or holds(with_forced_bounds(sets)))


def _windows(used: Sparse, margin: int) -> Array:
    """Each agent's steps in order: those it uses, their margins, and idle ones to fill up."""
    count, horizon = used.shape
    near = np.arange(-margin, margin + 1)
    band = sp.diags_array(np.ones(len(near)), offsets=near, shape=(horizon, horizon))
    kept = sp.csr_array((used != 0) @ band if margin else used != 0)
    length = int(np.diff(kept.indptr).max()) + margin + 1
    if length > _WORTH_PACKING * horizon:
        raise NotShortened
    kept.sort_indices()
    sizes = np.diff(kept.indptr)
    # Idle steps come from beside the first stay, so that no agent joins far-off prices.
    firsts = np.r_[kept.indices, 0][kept.indptr[:-1]] * (sizes > 0)
    nearby = np.minimum(firsts, horizon - length)[:, None] + np.arange(length)
    is_spare = SparseRows(kept).at(nearby) == 0
    is_spare &= is_spare.cumsum(axis=1) <= (length - sizes)[:, None]
    window = np.empty((count, length), dtype=np.intp)
    is_kept = np.arange(length) < sizes[:, None]
    window[is_kept], window[~is_kept] = kept.indices, nearby[is_spare]
    return np.asfortranarray(np.sort(window, axis=1))
