"""The compiled loops of `PackedVariables`, each of which runs over packs of agents.

Each loop does all its work on a pack while that is in the cache. The steps of the slacks and of the
bounds' multipliers are not stored, as computing them again is quicker than reading them.
"""

from typing import NamedTuple

from cvxgame._solvers.kkt.block_loops import Packed, Solve, Triangle, larger_magnitude, solve_pack
from cvxgame._solvers.native.lanes import (
    IndexVectors,
    Indices,
    Numbers,
    Vector,
    Vectors,
    filled,
    maximum,
    subroutine,
)
from cvxgame._solvers.native.loop import Loop


class PackIndex(NamedTuple):
    """The nodes of the variables, and where each lane's variable is in x."""

    starts: Indices  # of each pack
    nodes: Indices
    places: IndexVectors


class Pairs(NamedTuple):
    """The complementary pairs: the slack s and the multiplier z of each bound or inequality."""

    starts: Indices  # of each pack
    nodes: Indices  # of the bound's variable, or of the inequality
    signs: Numbers  # -1 for a lower bound, 1 for an upper one, and 0 for an inequality
    s: Vectors
    z: Vectors
    products: Vectors  # of the predictor's ds and dz


class State(NamedTuple):
    first_rows: Indices
    signs: Numbers  # of each node: 1 for a variable, and -1 for a row of G
    variables: PackIndex
    pairs: Pairs
    point: Vectors  # x for a variable's node, and z for a row's
    limits: Vectors  # h for a row's node
    rhs: Vectors  # the predictor's
    step: Vectors  # of the point: the last solution with K


class Aim(NamedTuple):
    """The right-hand side of the complementarity equations for one step.

    A corrector changes s z by -s z - (products - target), and a predictor by -s z.
    """

    corrects: bool
    target: float


@Loop
def measure(
    state: State, aim: Aim, lengths: Vectors, matrix: Triangle, gradient: Numbers, damping: float,
    diagonal: Vectors, gaps: Vectors, errors: Vectors, stationarity: Vectors,
) -> None:  # fmt: skip
    """Find each agent's gap and largest residual, the predictor's rhs, and K's diagonal.

    If there are `lengths`, the last step is taken first. `stationarity` is room for one pack.
    """
    variables, pairs, point, rhs = state.variables, state.pairs, state.point, state.rhs
    for pack in range(len(gaps)):
        first, last = state.first_rows[pack], state.first_rows[pack + 1]
        if len(lengths):
            _advance(state, aim, pack, lengths[pack], False)
        gap = error = filled(0.0)
        for k in range(first, last):
            rhs[k], diagonal[k] = filled(0.0) if state.signs[k] > 0 else state.limits[k], 0.0
        for e in range(matrix.starts[first], matrix.starts[last]):
            k, j = first + matrix.rows[e], first + matrix.cols[e]
            if state.signs[j] != state.signs[k]:  # an entry of G, and not of H
                rhs[k] -= matrix.values[e] * point[j]
                rhs[j] -= matrix.values[e] * point[k]
        for i in range(variables.starts[pack], variables.starts[pack + 1]):
            rhs[first + variables.nodes[i]] -= gradient[variables.places[i]]
        for k in range(first, last):
            stationarity[k - first] = -rhs[k]
        for r in range(pairs.starts[pack], pairs.starts[pack + 1]):
            node, s, z = pairs.nodes[r], pairs.s[r], pairs.z[r]
            gap += s * z
            if pairs.signs[r]:
                stationarity[node] += pairs.signs[r] * z
                diagonal[first + node] += z / s
            else:  # a row with a large slack may have a large error
                stationarity[node] = (stationarity[node] + s) / (1 + s)
                diagonal[first + node] = -s / z
        for k in range(first, last):
            error = larger_magnitude(error, stationarity[k - first])
            if damping and state.signs[k] > 0:
                diagonal[k] += damping * abs(stationarity[k - first]) / (1 + abs(point[k]))
        gaps[pack], errors[pack] = gap, error


@Loop
def solve(
    state: State,
    aim: Aim,
    packed: Packed,
    inverse_steps: Vectors,
    second_order: Vectors,
    task: Solve,
) -> None:
    """A pass of the solve with K. If it gives a step, also find how far each agent can take it."""
    pairs, given = state.pairs, task.given
    for pack in range(len(inverse_steps)):
        first, begin, end = state.first_rows[pack], pairs.starts[pack], pairs.starts[pack + 1]
        for k in range(first, state.first_rows[pack + 1]):
            given[k - first] = state.rhs[k] if task.is_first else task.residual[k]
        for r in range(begin, end if aim.corrects and task.is_first else begin):
            correction, sign = pairs.products[r] - aim.target, pairs.signs[r]
            given[pairs.nodes[r]] += correction / (sign * pairs.s[r] if sign else pairs.z[r])
        solve_pack(packed, pack, task)
        steepest = total = filled(0.0)
        for r in range(begin, end if len(task.solution) else begin):
            s_falls, z_falls = _falls(state, aim, first, r)
            product = (s_falls * pairs.s[r]) * (z_falls * pairs.z[r])
            steepest, total = maximum(maximum(s_falls, z_falls), steepest), total + product
            if not aim.corrects:
                pairs.products[r] = product
        inverse_steps[pack], second_order[pack] = steepest, total


@Loop
def move(state: State, lengths: Vectors, x: Numbers) -> None:
    """Set x to where each agent comes by its length along the step."""
    variables = state.variables
    for pack in range(len(lengths)):
        for i in range(variables.starts[pack], variables.starts[pack + 1]):
            k = state.first_rows[pack] + variables.nodes[i]
            x[variables.places[i]] = state.point[k] + lengths[pack] * state.step[k]


@Loop
def finish_step(state: State, aim: Aim, lengths: Vectors) -> None:
    """The products become Tapia's indicator, which is positive where s fell more than z."""
    for pack in range(len(lengths)):
        _advance(state, aim, pack, lengths[pack], True)


@subroutine
def _advance(state: State, aim: Aim, pack: int, length: Vector, indicates: bool) -> None:
    pairs, first = state.pairs, state.first_rows[pack]
    for r in range(pairs.starts[pack], pairs.starts[pack + 1]):
        s_falls, z_falls = _falls(state, aim, first, r)
        pairs.s[r] *= 1 - length * s_falls
        pairs.z[r] *= 1 - length * z_falls
        if indicates:
            pairs.products[r] = s_falls - z_falls
    for k in range(first, state.first_rows[pack + 1]):
        state.point[k] += length * state.step[k]


@subroutine
def _falls(state: State, aim: Aim, first: int, r: int) -> tuple[Vector, Vector]:
    """-ds / s and -dz / z. The solution gives one of them, and complementarity their sum."""
    pairs = state.pairs
    s, z, step = pairs.s[r], pairs.z[r], state.step[first + pairs.nodes[r]]
    inverse, both = 1 / (s * z), filled(1.0)
    if aim.corrects:
        both += (pairs.products[r] - aim.target) * inverse
    if pairs.signs[r]:
        s_falls = pairs.signs[r] * step * z * inverse
        return s_falls, both - s_falls
    z_falls = -step * s * inverse
    return both - z_falls, z_falls
