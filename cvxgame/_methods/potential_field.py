"""All agents' marginal costs as one vector field F, over all their variables in a row."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxgame._arrays import Array, Sparse, agent_sum, largest, spread
from cvxgame._compile.agents import Agents
from cvxgame._compile.graph import Scope
from cvxgame._compile.model import Instance
from cvxgame._responses.curvature import negative_pivots
from cvxgame._responses.domain import sides

_ASYMMETRY = 1e-9  # relative to the terms that make up an entry


@dataclass(frozen=True, eq=False)
class Slopes:
    """F's Jacobian is `own + cross @ B`, where B maps the variables to the aggregate.

    For "social" it is the symmetric part of that, plus `B' outer B`.
    """

    own: Sparse
    cross: Sparse
    outer: Sparse


class Field:
    def __init__(self, instance: Instance) -> None:
        self.instance = instance
        self.members = [Agents(roster) for roster in instance.rosters]
        self.ends = np.cumsum([a.count * a.program.y.size for a in self.members])
        self.size = int(self.ends[-1])
        self._marginals = [a.program.marginal(instance.concept == "nash") for a in self.members]
        blocks = [a.contribution[0].tiled(a.count, down=False, across=True) for a in self.members]
        matrix, width = sp.hstack(blocks, format="csr"), instance.width
        offset = np.sum([agent_sum(a.contribution[1], a.count) for a in self.members], axis=0)
        self.adds, self._added = matrix[:width], offset[:width]
        self.coupling, self.bound = matrix[width:], instance.bound - offset[width:]

    def split(self, y: Array) -> list[Array]:
        parts = np.split(y, self.ends[:-1])
        return [part.reshape(a.count, -1) for a, part in zip(self.members, parts, strict=True)]

    def owner(self, variable: int) -> str:
        group = int(np.searchsorted(self.ends, variable, side="right"))
        agents = self.members[group]
        return agents.label((variable - int(self.ends[group])) // agents.program.y.size)

    def lengths(self, y: Array) -> Array:
        """For each variable, the typical size of its group's variables."""
        sizes = []
        for agents, part in zip(self.members, self.split(y), strict=True):
            typical = np.abs(part[:, : agents.program.own]).max(axis=1).mean()
            sizes.append(typical if typical > 1e-6 * agents.roster.scale else agents.roster.scale)
        return np.repeat(sizes, np.diff(self.ends, prepend=0))

    def agent_largest(self, values: Array) -> Array:
        """For each variable, the largest magnitude among its agent's."""
        tops = [np.abs(part).max(axis=1).repeat(part.shape[1]) for part in self.split(values)]
        return np.concatenate(tops)

    def value(self, y: Array) -> Array:
        scopes = self._scopes(y)
        parts = zip(self.members, self._marginals, scopes, strict=True)
        value = np.concatenate([spread(at(m.value), a.count).ravel() for a, m, at in parts])
        if self.instance.concept == "social":
            pairs = zip(self.members, scopes, strict=True)
            harm = [agent_sum(at(a.program.externality[0]), a.count) for a, at in pairs]
            value += self.adds.T @ np.sum(harm, axis=0)
        return value

    def sides(self, y: Array) -> Array:
        """The signs of all denominators, and NaN for a cost that is undefined."""
        signs = []
        for agents, scope in zip(self.members, self._scopes(y), strict=True):
            signs += [sides(agents.program, scope), 0 * scope(agents.program.smooth)]
        return np.concatenate([sign.ravel() for sign in signs])

    def slopes(self, y: Array) -> Slopes:
        own, cross, outer = [], [], sp.csr_array((self.instance.width,) * 2)
        is_social = self.instance.concept == "social"
        for agents, marginal, at in zip(
            self.members, self._marginals, self._scopes(y), strict=True
        ):
            own.append(marginal.in_own.at(at).tiled(agents.count, down=True, across=True))
            cross.append(marginal.in_aggregate.at(at).tiled(agents.count, down=True, across=False))
            if is_social:
                outer = outer + agents.program.externality[1].at(at).total(agents.count)
        stacked = sp.vstack(cross, format="csr") * (2.0 if is_social else 1.0)
        return Slopes(sp.block_diag(own, format="csr"), stacked, outer)

    def asymmetric_at(self, slopes: Slopes) -> int | None:
        """A variable in whose row the Jacobian differs from its transpose, if there is one."""
        if self.instance.concept == "social":
            return None
        own, cross, adds = slopes.own, slopes.cross, self.adds
        probe = np.random.default_rng(0).uniform(0.1, 1.0, (self.size, 2))
        probe *= self.lengths(np.zeros(self.size))[:, None]
        gap = (own - own.T) @ probe + cross @ (adds @ probe) - adds.T @ (cross.T @ probe)
        size = abs(cross) @ (abs(adds) @ probe) + abs(adds.T) @ (abs(cross.T) @ probe)
        size += 1e-4 * (abs(own) @ probe)
        wrong = np.flatnonzero((np.abs(gap) > _ASYMMETRY * size).any(axis=1))
        # An agent alone with the aggregate has a symmetric Hessian, whatever rounding says.
        return int(wrong[0]) if wrong.size and cross.nnz else None

    def trial_points(self) -> Iterator[Array]:
        """Scattered points within the bounds, at sizes around the variables' own."""
        random, unit = np.random.default_rng(0), self.lengths(np.zeros(self.size))
        lower = np.concatenate([spread(a.sets.lower, a.count).ravel() for a in self.members])
        upper = np.concatenate([spread(a.sets.upper, a.count).ravel() for a in self.members])
        for multiple in (1.0, 0.1, 10.0, 1e-3, 1e3, -1.0):
            point = np.clip(multiple * unit * random.uniform(0.2, 1.8, self.size), lower, upper)
            # Points in a corner of the bounds are all alike, which could hide an asymmetry.
            inward = np.minimum(upper - lower, abs(multiple) * unit) * random.random(self.size)
            yield point + np.where(point == lower, inward, np.where(point == upper, -inward, 0.0))

    def hessians(self, slopes: Slopes) -> tuple[Sparse, Sparse | None]:
        """A convex Hessian over the variables and the aggregate, and the true one if it differs."""
        own, cross, outer = (_finite(m) for m in (slopes.own, slopes.cross, slopes.outer))
        price, rest = self._price_slope(cross)
        own, outer = (own + own.T) / 2, (outer + outer.T + price + price.T) / 2
        convex = convex_part(own), convex_part(outer)
        model = sp.block_diag(convex, format="csr")
        if convex[0] is own and convex[1] is outer and rest is None:
            return model, None
        side = None if rest is None else rest / 2
        true = sp.block_array(
            [[own, side], [None if side is None else side.T, outer]], format="csr"
        )
        return model, true

    def _price_slope(self, cross: Sparse) -> tuple[Sparse, Sparse | None]:
        """The K for which B'K is nearest to `cross`, and what is left if anything."""
        summed, diagonal = self.adds @ cross, self._gram.diagonal()
        price = sp.diags_array(1 / np.where(diagonal > 0, diagonal, np.inf)) @ summed
        if np.count_nonzero(self._gram.data) > np.count_nonzero(diagonal):
            price = sp.diags_array(price.diagonal(), format="csr")  # right if prices are separable
            if self._left(cross, price) is not None:
                price = sp.csr_array(np.linalg.lstsq(self._gram.toarray(), summed.toarray())[0])
        return price, self._left(cross, price)

    def _left(self, cross: Sparse, price: Sparse) -> Sparse | None:
        rest = cross - self.adds.T @ price
        return rest if largest(rest.data) > 1e-12 * largest(cross.data) else None

    @cached_property
    def _gram(self) -> Sparse:
        return self.adds @ self.adds.T

    def _scopes(self, y: Array) -> list[Scope]:
        s = self.adds @ y + self._added
        return [a.at(part, s) for a, part in zip(self.members, self.split(y), strict=True)]


def convex_part(matrix: Sparse) -> Sparse:
    """The symmetric matrix without its negative eigenvalues; the same object if it has none."""
    sizes = abs(matrix).sum(axis=1)
    if (2 * matrix.diagonal() >= sizes).all():
        return matrix
    if not negative_pivots(matrix + sp.diags_array(np.where(sizes > 0, 1e-12 * sizes, 1.0))).any():
        return matrix
    labels = connected_components(matrix, directed=False)[1]
    order, counts = np.argsort(labels, kind="stable"), np.bincount(labels)[labels]
    result = sp.csr_array(matrix.shape)
    for count in np.unique(counts):
        members = order[counts[order] == count].reshape(-1, count)
        rows, cols = (a.ravel() for a in np.broadcast_arrays(members[:, :, None], members[:, None]))
        values, vectors = np.linalg.eigh(sp.csr_array(matrix)[rows, cols].reshape(-1, count, count))
        blocks = (vectors * np.maximum(values, 0.0)[:, None]) @ vectors.swapaxes(1, 2)
        result = result + sp.csr_array((blocks.ravel(), (rows, cols)), shape=matrix.shape)
    return result


def _finite(matrix: Sparse) -> Sparse:
    """An infinite slope is left out of the model; the line search makes up for it."""
    matrix = sp.csr_array(matrix, copy=True)
    matrix.data[~np.isfinite(matrix.data)] = 0.0
    return matrix
