"""The interior-point iteration for eliminated agents, in compiled loops over packs of agents.

A *pack* is a few agents of the same sparsity pattern, which a loop processes side by side.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from cvxgame._base.arrays import Array, largest
from cvxgame._interior import packed_loops
from cvxgame._interior.active_set import ActiveSetVariables
from cvxgame._interior.packed_loops import Aim, PackIndex, Pairs, State
from cvxgame._interior.variables import StepLimits, Variables
from cvxgame._solvers.kkt import Blocks
from cvxgame._solvers.kkt.block_loops import Solve
from cvxgame._solvers.kkt.packs import Packs
from cvxgame._solvers.native.lanes import as_indices, new_vectors


def pack_labels(variables: Variables) -> Array:
    """For each row of K, one bit if it is a variable's, and one for each kind of slack."""
    found = as_indices(variables.signs > 0)
    for bit, (_, _, rows) in enumerate(variables.slacks, start=1):
        found[rows] += 1 << bit
    return found


def _slacks_in_packs(variables: Variables, packs: Packs) -> list[Array]:
    """For each slack of each pack: its row among all packs', its sign, and its places in s."""
    kinds = []
    for sign, among_slacks, of_rows in variables.slacks:
        slots = np.full(len(packs.nodes), -1, np.int32)
        slots[of_rows] = np.arange(among_slacks.start, among_slacks.stop, dtype=np.int32)
        rows = np.flatnonzero(slots.take(packs.rows[:, 0]) >= 0)
        kinds.append((rows, np.full(len(rows), sign), slots.take(packs.rows.take(rows, axis=0))))
    order = np.argsort(np.concatenate([rows for rows, _, _ in kinds]), kind="stable")
    return [np.concatenate(each).take(order, axis=0) for each in zip(*kinds, strict=True)]


class PackedVariables:
    """A compiled version of the iteration of `Variables`, for sets without cones.

    From `measure` to `unpack`, the slacks and multipliers of `variables` are out of date. Only
    x is always current.
    """

    def __init__(self, variables: ActiveSetVariables, blocks: Blocks) -> None:
        self._variables, self._blocks, packs = variables, blocks, blocks.packs
        leaders, size = packs.rows[:, 0], len(packs.rows)
        nodes = packs.nodes.take(leaders)

        rows, signs, self._slots = _slacks_in_packs(variables, packs)
        starts = as_indices(np.searchsorted(rows, packs.first_rows))
        pairs = Pairs(starts, nodes[rows], signs, *(new_vectors(len(rows)) for _ in range(3)))

        rows = np.flatnonzero(leaders < variables.n)
        starts = as_indices(np.searchsorted(rows, packs.first_rows))
        places = PackIndex(starts, nodes[rows], packs.rows[rows])
        point, limits, rhs = (new_vectors(size) for _ in range(3))
        np.r_[np.zeros(variables.n), variables.limits].take(packs.rows, out=limits, mode="clip")
        signs = variables.signs[leaders]
        self._state = State(
            packs.first_rows, signs, places, pairs, point, limits, rhs, blocks.solved
        )
        self._is_packed, self._aim = False, Aim(False, 0.0)
        self._lengths = new_vectors(0)  # of a step that only x has taken so far
        self._room = new_vectors(blocks.longest)

    def measure(self, gradient: Array, damping: float) -> tuple[Array, float]:
        """Each agent's gap, and the largest other error. It also sets the diagonal of K."""
        if not self._is_packed:
            variables, state = self._variables, self._state
            variables.point.take(self._blocks.packs.rows, out=state.point, mode="clip")
            variables.s.take(self._slots, out=state.pairs.s, mode="clip")
            variables.z.take(self._slots, out=state.pairs.z, mode="clip")
            self._is_packed = True
        gaps, errors = self._for_each_pack()
        blocks, last_step = self._blocks, (self._state, self._aim, self._lengths)
        results = (blocks.diagonal, gaps, errors)
        packed_loops.measure(*last_step, blocks.matrix, gradient, damping, *results, self._room)
        self._lengths = new_vectors(0)
        return self._by_agent(gaps), largest(errors)

    def solver(self, target: float | None) -> Callable[[Solve], None]:
        """What runs each pass of the predictor's solve, or with a target the corrector's."""
        self._aim, self._limits = Aim(target is not None, target or 0.0), self._for_each_pack()
        return partial(
            packed_loops.solve, self._state, self._aim, self._blocks.packed, *self._limits
        )

    def step_limits(self) -> StepLimits:
        return StepLimits(*map(self._by_agent, self._limits))

    def advance(self, lengths: Array) -> None:
        """Move x. The slacks and multipliers follow in `measure`, once the step is accepted."""
        self._lengths = lengths.take(self._blocks.packs.agents)
        packed_loops.move(self._state, self._lengths, self._variables.x)

    def unpack(self) -> None:
        """Hand the point back to `variables`, with the active set that the last step suggests."""
        if not self._is_packed:
            return
        variables, pairs = self._variables, self._state.pairs
        if len(self._lengths):
            packed_loops.finish_step(self._state, self._aim, self._lengths)
            variables.is_active[self._slots] = pairs.products > 0
        variables.scaled_multipliers[:] = self._blocks.unpacked(self._state.point)[variables.n :]
        variables.s[self._slots], variables.z[self._slots] = pairs.s, pairs.z
        self._is_packed, self._lengths = False, new_vectors(0)

    def _for_each_pack(self) -> tuple[Array, Array]:
        count = len(self._blocks.packs.counts)
        return new_vectors(count), new_vectors(count)

    def _by_agent(self, vectors: Array) -> Array:
        found = np.zeros(self._variables.region.count)
        found[self._blocks.packs.agents] = vectors
        return found
