"""Prices as sums of ridge functions c * f(u), with u = A sigma + b, and their convex integrals.

| kind  | f(u)               | its integral                 |
|-------|--------------------|------------------------------|
| power | u^p                | u^(p+1) / (p+1), or log(u)   |
| pos   | max(u, 0)^p        | max(u, 0)^(p+1) / (p+1)      |
| exp   | exp(u)             | exp(u)                       |
| log   | log(u)             | u log(u) - u                 |
| queue | huber(max(u,0), p) | see `_queue`                 |
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.special import binom

from cvxgame._base.arrays import Array, Sparse
from cvxgame._model import atom_types, atoms
from cvxgame._model.substitution import is_fixed
from cvxgame._model.symbols import Constraint, Expression
from cvxgame._problems.convex import total
from cvxgame._problems.exact import exact_power
from cvxgame._problems.expansion import Layout, parts

Kind = Literal["power", "pos", "exp", "log", "queue"]

_SAME = 1e-10  # relative: more than rounding leaves of one number computed in two ways


class NoIntegral(Exception):
    """Raised when the price is not a sum of these ridge functions, or is decreasing."""


@dataclass(frozen=True, eq=False)
class Ridge:
    """One atom's ridge functions.

    Each array has an entry, and the matrix a row, for each entry of the atom.
    """

    kind: Kind
    matrix: Sparse
    offset: Array
    p: Array
    factor: Array

    @staticmethod
    def joined(parts: Sequence[Ridge]) -> Ridge:
        """Concatenate ridge functions of one kind."""
        arrays = map(np.concatenate, zip(*((r.offset, r.p, r.factor) for r in parts), strict=True))
        return Ridge(parts[0].kind, sp.vstack([r.matrix for r in parts], format="csr"), *arrays)

    def distinct(self) -> tuple[Array, Array]:
        """One of each set of entries that differ in their factors at most, and each entry's set."""
        mix = np.random.default_rng(0).uniform(1, 2, (self.matrix.shape[1], 2))
        keys = np.c_[self.matrix @ mix, self.offset, self.p] + 0.0
        _, firsts, sets = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        return firsts, sets.ravel()

    def rows(self, at: Array) -> Ridge:
        return Ridge(self.kind, self.matrix[at], self.offset[at], self.p[at], self.factor[at])

    def argument_times(self, scale: Array) -> Ridge:
        matrix = sp.csr_array(sp.diags_array(scale) @ self.matrix)
        return replace(self, matrix=matrix, offset=scale * self.offset)


def ridges(atom: Expression, aggregate: Layout) -> list[Ridge]:
    """Ridges that add up to an entrywise atom of the aggregate. A straight one is a first power."""
    kind, ones = type(atom), np.ones(atom.size)
    if not atoms.is_elementwise(atom):
        raise NoIntegral
    power = atoms.log_power(atom)
    args = [power.base] if power else atom.args
    inner = [
        _terms(cp.broadcast_to(a, atom.shape) if a.size < atom.size else a, aggregate) for a in args
    ]
    if power or kind in atoms.POWERS:
        exponent = power.exponent if power else atom.p
        return [
            _raised(
                _only(inner[0]), np.broadcast_to(atoms.dense(exponent.value), atom.shape).ravel()
            )
        ]
    if kind is atoms.DIVIDE:
        below = _straight(inner[1])
        # A denominator keeps the sign that it has just above zero.
        side = np.sign(np.where(below.offset != 0, below.offset, below.matrix.sum(axis=1)))
        inverse = replace(below.argument_times(side), p=-ones, factor=side)
        return _times(_straight(inner[0]), [inverse])
    if kind is atom_types.multiply:
        first, second = inner if len(inner[0]) == 1 and _is_straight(inner[0][0]) else inner[::-1]
        return _times(_straight(first), second)
    if kind is atoms.HUBER and (base := _only(inner[0])).kind == "pos" and (base.p == 1).all():
        if (base.factor < 0).any():
            raise NoIntegral
        width = float(atom.M.value) * ones
        return [replace(base.argument_times(base.factor), kind="queue", p=width, factor=ones)]
    u = _straight(inner[0])
    if kind in (atom_types.exp, atom_types.log, atom_types.log1p):
        return [
            replace(
                u,
                kind="exp" if kind is atom_types.exp else "log",
                offset=u.offset + (kind is atom_types.log1p),
            )
        ]
    if kind is atom_types.abs:
        return [replace(u, kind="pos", factor=2 * ones), replace(u, factor=-ones)]
    if kind in (atom_types.maximum, atom_types.minimum) and len(inner) == 2:
        v, sign = _straight(inner[1]), 1.0 if kind is atom_types.maximum else -1.0
        # The corner is added to the constant, or else to the flatter line, so that it rises.
        if not is_fixed(atom.args[1]) and (
            is_fixed(atom.args[0]) or u.matrix.sum() < v.matrix.sum()
        ):
            u, v = v, u
        gap = Ridge(
            "pos", sign * (u.matrix - v.matrix), sign * (u.offset - v.offset), ones, sign * ones
        )
        return [gap, v] if v.matrix.count_nonzero() or v.offset.any() else [gap]
    raise NoIntegral


def integral(ridge: Ridge, s: Expression) -> tuple[Expression, list[Constraint]]:
    """The sum of factor * (the integral of f)(u), and constraints on the variables that it adds."""
    u, w, p = ridge.matrix @ s + ridge.offset, ridge.factor, ridge.p
    match ridge.kind:
        case "exp":
            return _convex(w @ cp.exp(u)), []
        case "log":
            return _convex(-w @ cp.entr(u) - w @ u), []
        case "queue":
            return _queue(u, w, p, (1 / 3, 1, 1))
    is_log = p == -1
    at, rest = np.flatnonzero(is_log), np.flatnonzero(~is_log)
    logs = [_convex(w[at] @ cp.log(u[at]))] if at.size else []
    powers = [_powers(ridge.rows(rest), s, 1, w[rest] / (p[rest] + 1))] if rest.size else []
    return total(logs + powers), []


def spending(ridge: Ridge, s: Expression, origin: Array) -> tuple[Expression, list[Constraint]]:
    """The sum of factor * (u - b) f(u), where b is u at the aggregate `origin`."""
    u, w, b = ridge.matrix @ s + ridge.offset, ridge.factor, ridge.matrix @ origin + ridge.offset
    match ridge.kind:
        case "exp":  # CVXPY's v exp(v) ends at v = 0, where this goes on along its tangent
            v, above = u - b, cp.Variable(len(w), nonneg=True)
            return _convex((w * np.exp(b)) @ (cp.xexp(above) - above + v)), [above >= v]
        case "log":
            return _convex(-w @ cp.entr(u) - (w * b) @ cp.log(u)), []
        case "queue":
            main, constraints = _queue(u, w, ridge.p, (1, 3, 2))
            rest, more = _queue(u, -w * b, ridge.p, None)
            return main + rest, constraints + more
    # u^(p+1) - b u^p is a difference of convex terms. In v = u - b it is a sum of them.
    is_expanded, terms = _is_expanded(ridge, b), []
    for k in range(int(ridge.p[is_expanded].max(initial=-1)) + 1):
        weights = np.where(is_expanded, w * binom(ridge.p, k) * b ** (ridge.p - k).clip(0), 0.0)
        terms.append(_powers(replace(ridge, offset=ridge.offset - b, p=0 * b + k), s, 1, weights))
    w = w * ~is_expanded
    return total([*terms, _powers(ridge, s, 1, w), _powers(ridge, s, 0, -w * b)]), []


def _is_expanded(ridge: Ridge, b: Array) -> Array:
    return np.asarray((ridge.kind == "power") & (ridge.p > 1) & (ridge.p % 1 == 0) & (b > 0))


def clipped_arguments(ridge: Ridge, s: Expression, origin: Array | None) -> list[Expression]:
    """What must not be negative if `integral`, or with an origin `spending`, is to be exact."""
    if ridge.kind == "exp" and origin is not None:
        return [ridge.matrix @ (s - origin)]
    is_clipped = (ridge.p > 1) & (ridge.p % (2 if origin is None else 1) == 0)
    at = np.flatnonzero(is_clipped & (ridge.kind == "power"))
    b = 0 * ridge.offset if origin is None else ridge.matrix @ origin + ridge.offset
    offset = ridge.offset - b * _is_expanded(ridge, b)
    return [ridge.matrix[at] @ s + offset[at]] if at.size else []


def _powers(ridge: Ridge, s: Expression, extra: int, weights: Array) -> Expression:
    """The sum of weights * u^(p + extra)."""
    terms = []
    for p in np.unique(ridge.p[weights != 0]):
        at = np.flatnonzero((ridge.p == p) & (weights != 0))
        u = ridge.matrix[at] @ s + ridge.offset[at]
        # An odd power is not convex below zero, and counts as flat there: see `clipped_arguments`.
        is_clipped = ridge.kind == "pos" or (p + extra > 1 and (p + extra) % 2 == 1)
        terms.append(_convex(weights[at] @ exact_power(cp.pos(u) if is_clipped else u, p + extra)))
    return total(terms)


def _queue(
    u: Expression, w: Array, width: Array, cubic: tuple[float, float, float] | None
) -> tuple[Expression, list[Constraint]]:
    """With u split into a part v within the width M and the rest t, f is v^2 + 2 M t.

    Its integral, and u f(u), are a v^3 + b M^2 t + c M t^2. Without (a, b, c), this gives f.
    """
    v, t = (cp.Variable(len(w), nonneg=True) for _ in range(2))
    if cubic is None:
        value = w @ cp.square(v) + (2 * w * width) @ t
    else:
        a, b, c = cubic
        value = (a * w) @ cp.power(v, 3) + (b * w * width**2) @ t + (c * w * width) @ cp.square(t)
    return _convex(value), [v <= width, v + t >= u]


def _convex(term: Expression) -> Expression:
    if not term.is_convex():
        raise NoIntegral
    return term


def _terms(expression: Expression, aggregate: Layout) -> list[Ridge]:
    """Ridges that add up to a sum of multiples of entrywise atoms."""
    found, ones = parts(expression, aggregate), np.ones(expression.size)
    terms = []
    if found.matrix.count_nonzero() or found.offset.any() or not found.nonlinear:
        terms.append(Ridge("power", found.matrix, found.offset, ones, ones))
    for atom, spread in found.nonlinear.items():
        if (np.diff(spread.indptr) > 1).any():
            raise NoIntegral
        at, scale = abs(spread).argmax(axis=1), spread.sum(axis=1)
        terms += [replace(r.rows(at), factor=r.factor[at] * scale) for r in ridges(atom, aggregate)]
    return terms


def _only(terms: list[Ridge]) -> Ridge:
    if len(terms) != 1:
        raise NoIntegral
    return terms[0]


def _is_straight(ridge: Ridge) -> bool:
    return ridge.kind == "power" and bool((ridge.p == 1).all() and (ridge.factor == 1).all())


def _straight(terms: list[Ridge]) -> Ridge:
    if not _is_straight(ridge := _only(terms)):
        raise NoIntegral
    return ridge


def _raised(base: Ridge, exponent: Array) -> Ridge:
    is_whole = exponent % 1 == 0
    loses_sign = (base.kind == "power") & (base.p > 0) & (base.p % 2 == 0) & ~is_whole
    if (
        base.kind not in ("power", "pos")
        or loses_sign.any()
        or ((base.factor < 0) & ~is_whole).any()
    ):
        raise NoIntegral
    return replace(base, p=base.p * exponent, factor=base.factor**exponent)


def _times(line: Ridge, terms: list[Ridge]) -> list[Ridge]:
    """(alpha u + beta) u^p is alpha u^(p+1) + beta u^p."""
    found = []
    for term in terms:
        lengths = term.matrix.multiply(term.matrix).sum(axis=1)
        alpha = line.matrix.multiply(term.matrix).sum(axis=1) / np.where(lengths > 0, lengths, 1.0)
        if not is_close(line.matrix, sp.diags_array(alpha) @ term.matrix):
            raise NoIntegral
        beta = line.offset - alpha * term.offset
        if alpha.any() and term.kind not in ("power", "pos"):
            raise NoIntegral
        found += [replace(term, p=term.p + 1, factor=term.factor * alpha)] if alpha.any() else []
        found += [replace(term, factor=term.factor * beta)] if beta.any() else []
    return found


def is_close(left: Sparse, right: Sparse) -> bool:
    """Whether two matrices are the same up to rounding, row by row."""
    sizes = abs(left).sum(axis=1) + abs(right).sum(axis=1)
    return bool((abs(left - right).sum(axis=1) <= _SAME * sizes).all())
