"""All agents' linear models as one quadratic problem, for games whose price slope is symmetric.

minimize  sum_i (F_i'd_i + d_i'H_i d_i / 2)  +  shift' P shift / 2
subject to each agent's rows, shift = the change of the aggregate, and the coupling.
"""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxgame._arrays import Array, Matrices, Sparse, largest
from cvxgame._methods.options import Stop
from cvxgame._responses.block import Block
from cvxgame._responses.crowd import Crowd, OutOfTime, State
from cvxgame._responses.sums import Slopes
from cvxgame._sets import Cones
from cvxgame._solvers.engines import run_clarabel
from cvxgame._solvers.problems import Scaled, Status
from cvxgame._solvers.refine import refine


@dataclass(frozen=True, eq=False)
class Piece:
    """A block's step is `directions @ t`, with `rhs - rows @ t` in the cones."""

    block: Block
    directions: Sparse
    rows: Sparse
    rhs: Array
    cones: Cones
    sections: Array  # for each row, which kind of cone it is in


@dataclass(frozen=True, eq=False)
class Solution:
    steps: list[Array]
    row_duals: list[Array]
    duals: Array


def symmetric_price(crowd: Crowd, slopes: Slopes) -> tuple[Sparse, float]:
    """The nearest convex price slope, and the share of the agents' slopes that it misses."""
    found = crowd.price_slope(slopes.price)
    price = sp.csr_array((found + found.T) / 2)
    if crowd.width:
        least = float(Matrices.of(price).least_eigenvalues()[0, 0])
        price = price - least * sp.eye_array(crowd.width) if least < 0 else price
    missed = 0.0
    for block in crowd.blocks():
        agents, slope = block.agents, block.anchor.in_aggregate
        if agents.program.share and largest(slope.values) + largest(price.data):
            few = slice(0, min(agents.count, 8))
            true = slope.of_agents(few).tiled(few.stop, down=True, across=False)
            spreading = agents.strategy_matrix.of_agents(few).T
            fitted = spreading.tiled(few.stop, down=True, across=False) @ price
            missed = max(
                missed, abs(true - fitted).sum() / max(abs(true).sum(), abs(fitted).sum(), 1e-300)
            )
    return price, missed


def solve_stacked(
    crowd: Crowd,
    state: State,
    pieces: Sequence[Piece],
    price: Sparse,
    rho: float,
    softness: Array | None,
    exactly: bool,
) -> Solution:
    """With `softness`, a coupling row may be exceeded by that much per unit of added toll."""
    instance, width = crowd.instance, crowd.width
    hessians, gradients, effects = zip(*(_model(piece, rho) for piece in pieces), strict=True)
    effect = sp.hstack(effects, format="csr")
    reach = abs(effect).max(axis=1).toarray() if effect.shape[1] else np.zeros(effect.shape[0])
    unit = np.where(reach > 0, reach, crowd.row_units(state.seen)) * instance.model.size**0.5
    priced = np.flatnonzero((price.diagonal() > 0) & (reach[:width] > 0))
    tolled = np.flatnonzero(crowd.limited)
    soft = tolled if softness is not None else tolled[:0]
    to_shift, to_excess = sp.diags_array(unit[priced]), unit[width + soft]
    hessian = sp.block_diag(
        [
            *hessians,
            to_shift @ price[priced][:, priced] @ to_shift / (instance.model.share or 1.0),
            sp.diags_array(to_excess**2 / softness[soft] if softness is not None else to_excess),
        ],
        format="csr",
    )
    gradient = np.r_[
        np.concatenate(gradients), np.zeros(len(priced)), state.duals[soft] * to_excess
    ]
    shared = np.r_[priced, width + tolled]
    rows = sp.block_array(
        [
            [sp.block_diag([piece.rows for piece in pieces]), None],
            [
                sp.diags_array(1 / unit[shared]) @ effect[shared],
                -sp.eye_array(len(shared), len(priced) + len(soft)),
            ],
        ],
        format="csr",
    )
    room = np.r_[(state.signal - state.aggregate)[priced], -crowd.excess(state.total)[tolled]]
    rhs = np.r_[np.concatenate([piece.rhs for piece in pieces]), room / unit[shared]]
    is_equal = np.r_[np.ones(len(priced), dtype=bool), instance.is_equality[tolled]]
    own = Cones(zero=int(is_equal.sum()), nonneg=int((~is_equal).sum()))
    cones = Cones.joined([*((piece.cones, 1) for piece in pieces), (own, 1)])
    sections = np.concatenate([*(piece.sections for piece in pieces), 1 - is_equal])
    t, z = _solve(
        hessian,
        gradient,
        rows,
        rhs,
        cones,
        sections,
        exactly,
        len(shared),
        softness is not None,
        crowd.deadline,
    )
    duals = np.zeros(len(instance.bound))
    duals[tolled] = z[len(z) - len(tolled) :] / unit[width + tolled]
    ts = np.split(t, np.cumsum([piece.directions.shape[1] for piece in pieces]))
    return Solution(
        [
            (p.directions @ part).reshape(p.block.anchor.y.shape)
            for p, part in zip(pieces, ts, strict=False)
        ],
        np.split(z, np.cumsum([len(piece.rhs) for piece in pieces]))[:-1],
        crowd.admissible(duals),
    )


def _model(piece: Piece, rho: float) -> tuple[Sparse, Array, Sparse]:
    block, directions = piece.block, piece.directions
    count, anchor = block.agents.count, block.anchor
    hessian = block.curvature(rho).symmetric.tiled(count, down=True, across=True)
    effect = block.agents.contribution[0].tiled(count, down=False, across=True)
    gradient = np.broadcast_to(anchor.marginal, anchor.y.shape).ravel()
    return directions.T @ hessian @ directions, directions.T @ gradient, effect @ directions


def _solve(
    hessian: Sparse,
    gradient: Array,
    rows: Sparse,
    rhs: Array,
    cones: Cones,
    sections: Array,
    exactly: bool,
    shared: int,
    is_reduced: bool,
    deadline: float,
) -> tuple[Array, Array]:
    if not gradient.size:
        return gradient, np.zeros(len(rhs))
    order = np.argsort(sections, kind="stable")
    # A limit that is very far away must not set the solver's tolerances.
    factors = np.where(sections == 1, 1 / np.maximum(rhs / 1e4, 1.0), 1.0)
    diagonal = hessian.diagonal()
    typical = float(np.median(diagonal[diagonal > 0])) if diagonal.any() else 0.0
    cost = max(typical, float(np.abs(gradient).mean())) or 1.0
    one = np.ones((1, 1))
    problem = Scaled(
        Matrices.of(hessian / cost),
        gradient[None] / cost,
        Matrices.of((sp.diags_array(factors) @ rows)[order]),
        (rhs * factors)[None, order],
        cones,
        one,
        one,
        one,
    )
    # Many agents that meet in few rows factor fastest without supernodes.
    method = "qdldl" if shared <= 300 else "auto"
    found = run_clarabel(
        problem,
        1e-11 if is_reduced or exactly else 1e-8,
        direct_solve_method=method,
        time_limit=max(deadline - time.perf_counter(), 1e-3),
    )
    if time.perf_counter() > deadline:
        raise OutOfTime
    if exactly and found.status[0] in (Status.SOLVED, Status.FAILED):
        better, is_exact = refine(problem, found, rounds=4, pivoting=False)
        found = better if is_exact[0] else found
    if found.status[0] != Status.SOLVED:
        raise Stop(f"the central problem ended as {Status(found.status[0]).name.lower()}")
    z = np.empty(len(rhs))
    z[order] = found.z[0]
    return found.u[0], z * factors * cost
