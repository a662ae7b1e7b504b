"""The variables, slacks and multipliers of a sparse set, and a Newton step on them.

The conditions on the central path are (1) in docs/interior.md:

    gradient + G'z = 0,        G x + s = h,        s o z = target.

The rows of G are the bounds, the inequalities, the cones and the equalities, in this order. The
equalities have no slack. The bounds are eliminated, which leaves the KKT matrix (2):

    K = [ H + z / s of the bounds    G'    ]
        [ G                          -W^2  ]

A second-order cone's W^2 is dense, and its eigenvalues lie far apart. So K has the cone in the
basis of those eigenvectors. The head's row and one more stand for (1, u) and (1, -u). The tail's
rows stand for all that is orthogonal to u, as a free variable takes up their part along u.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import Array, clip, largest
from cvxgame._base.entries import Entries
from cvxgame._base.settings import SETTINGS
from cvxgame._interior.cones import SecondOrderCones
from cvxgame._reduce.sparse_set import (
    CONE_HEAD,
    EQUALITY,
    INEQUALITY,
    SparseSet,
    largest_by,
    with_values,
)

_HALF_ROOT = 0.5**0.5


class StepLimits(NamedTuple):
    """For each agent, the inverse of its maximum step, and the second-order term of its gap."""

    inverse_steps: Array  # one over the longest step within the cones
    second_order: Array  # after a predictor step t, the gap is (1 - t) gap + t^2 second_order


def _inside(point: Array, region: SparseSet, room: float) -> Array:
    """The nearest point that leaves room to each bound."""
    margin = room * SETTINGS.first_room * np.minimum(region.upper - region.lower, 1.0)
    return clip(point, region.lower + margin, region.upper - margin, np.empty(len(margin)))


def _complement(known: Array, step: Array, other: Array, out: Array) -> None:
    """The step of the other one of a pair, by which their product would fall to zero."""
    np.divide(step, known, out=out)
    np.subtract(-1.0, out, out=out)
    out *= other


class Variables:
    """The primal variables x, the slacks s and the multipliers z, with their Newton steps.

    Each row is scaled so that the magnitudes of its coefficients add up to one.

    `pays` replaces G' for the rows other than bounds, if their multipliers have units of their
    own. The rows then keep their scale.
    """

    def __init__(self, region: SparseSet, pays: Entries | None = None) -> None:
        self.region, self.n = region, len(region.lower)
        self._read_bounds()
        self._read_rows(pays)
        self.x, self.s, self.z = np.zeros(self.n), np.zeros(self._m), np.zeros(self._b + self._rows)
        self._ds, self._dz = np.zeros(self._m), np.zeros(len(self.z))
        self._correction: Array | None = None
        self.degree = self._linear + self._cones.count
        cones, tops = self._cones.count, self._in_cones.start - self._b
        self.signs = np.repeat([1.0, -1.0, 1.0], [self.n, self._rows + cones, cones])
        of_rows = region.row_owners[self.order]
        of_cones = of_rows[tops:][region.kinds[self.order[tops:]] == CONE_HEAD]
        self.owners = np.concatenate([region.owners, of_rows, of_cones, of_cones], dtype=np.int32)
        if self.has_cones:
            self._lay_out_cones()

    @property
    def has_cones(self) -> bool:
        return bool(self._cones.count)

    @property
    def row_multipliers(self) -> Array:
        """The multipliers of the region's rows, in their own order and scale."""
        return self._in_own_order(self.z[self._b :] * self._row_factors)

    @property
    def scaled_multipliers(self) -> Array:
        """A view of the multipliers of the rows of K."""
        return self.z[self._b :]

    @property
    def point(self) -> Array:
        """x, and then those multipliers."""
        return np.concatenate([self.x, self.scaled_multipliers])

    @property
    def slacks(self) -> list[tuple[float, slice, Array]]:
        """The lower bounds, the inequalities and the upper bounds.

        Each kind has its sign, its places in s, and the rows of K to which those belong.
        """
        below, b, linear = self._below, self._b, self._linear
        return [
            (-1.0, slice(0, below), self._bounded[:below]),
            (0.0, slice(b, linear), self.n + np.arange(linear - b)),
            (1.0, slice(below, b), self._bounded[below:]),
        ]

    def violations_by_agent(self) -> Array:
        """Each agent's largest error in a row, as `measure` found it."""
        return self._largest_by_agent(self._violations())

    def multipliers_by_agent(self) -> Array:
        """Each agent's largest multiplier of a scaled row."""
        return self._largest_by_agent(np.abs(self.z[self._b :]))

    def set_rhs(self, rhs: Array) -> None:
        self.limits = rhs[self.order] * self._row_factors

    def start(self, point: Array, room: float = 1.0) -> None:
        """Begin inside the bounds, with each product of a slack and its multiplier at `room`."""
        b, linear = self._b, self._linear
        self.x = _inside(point, self.region, room)
        self.s[:b] = self._bound_limits - self._bounds @ self.x
        self.s[b:] = (self.limits - self._matrix @ self.x)[: self._m - b]
        np.maximum(self.s[b:linear], room, out=self.s[b:linear])
        self.z[:linear], self.z[self._m :] = room / self.s[:linear], 0.0
        self._cones.enter(self.s[self._in_cones], self.z[self._in_cones])

    def restart(self) -> None:
        """Start again from the end of a whole step, with multipliers at least as large as there."""
        z, linear = self.z.copy(), self._linear
        self.start(self.x)
        np.maximum(self.z[:linear], np.abs(z[:linear]), out=self.z[:linear])
        self.z[self._m :] = z[self._m :]

    # One iteration: `measure`, `scale`, then `rhs` and `expand` for each direction, and `advance`

    def measure(self, gradient: Array) -> float:
        """Returns the largest error in the conditions other than complementarity."""
        b, s = self._b, self.s
        self._force = gradient + self._pays @ self.z[b:]
        self.stationarity = self._force + self._bounds_transposed @ self.z[:b]
        self._excess = self._matrix @ self.x - self.limits
        self._excess[: self._m - b] += s[b:]
        return float(np.maximum(largest(self.stationarity), largest(self._violations())))

    def gaps(self) -> Array:
        """For each agent, the sum of the products of s and z."""
        return self._sum_by_agent(self.s * self.z[: self._m])

    def merit(self) -> Array:
        """See `Subsystem.merit`. For a cone, the logarithm is that of its barrier."""
        linear, cones = slice(self._linear), self._in_cones
        products = self.s[linear] * self.z[linear]
        inner, logarithms = self._cones.products(self.s[cones], self.z[cones])
        squares = sum(e @ e for e in (self.stationarity, self._excess, products, inner))
        return np.array([squares, np.log(products).sum() + logarithms.sum()])

    def forget_step(self) -> None:
        self._ds[:], self._dz[:] = 0.0, 0.0

    def scale(self, damping: float) -> Array:
        """Compute W. Returns the diagonal of K, without H's part.

        Levenberg and Marquardt's `damping` multiplies the error in stationarity over 1 + |x|.
        """
        b, n, linear, cones = self._b, self.n, self._linear, self._in_cones
        diagonal = np.zeros(len(self.signs))
        diagonal[:n] = np.bincount(self._bounded, self.z[:b] / self.s[:b], n)
        diagonal[n : n + linear - b] = -self.s[b:linear] / self.z[b:linear]
        if damping:
            diagonal[:n] += damping * np.abs(self.stationarity) / (1 + np.abs(self.x))
        if self.has_cones:
            self._eta, rho, self._u = self._cones.scale(self.s[cones], self.z[cones])
            diagonal[self._cone_nodes] = -(self._eta**2)[self._cones.cone_of]
            diagonal[self._rising] = -((self._eta * rho) ** 2)
            diagonal[self._falling] = -((self._eta / rho) ** 2)
        return diagonal

    def matrix(self, hessian: Entries) -> Entries:
        """K without the diagonal that `scale` gave."""
        lower = self.below()
        upper = lower.T if self.has_cones else Entries.of(self._pays).moved(0, self.n)
        return Entries.joined([hessian, lower, upper])

    def below(self) -> Entries:
        """The entries of K below H. Unless there is `pays`, their transpose has all others."""
        lower = Entries.of(self._matrix).moved(self.n, 0)
        if not self.has_cones:
            return lower
        # A cone's entries make its two eigenvectors' rows, and those of its tail stay as well.
        (at, cols, values), cone_of = self._cone_entries, self._cones.cone_of
        tails = np.arange(self._cone_nodes.start, self._cone_nodes.stop, dtype=np.int32)
        parts = [Entries(row[cone_of][at], cols, values) for row in (self._rising, self._falling)]
        parts += [Entries(tails, self._falling[cone_of] + self._cones.count, self._u)]
        lower = Entries.joined([lower.where(self._is_plain_entry), *parts])
        return lower._replace(values=np.concatenate(self.values_below()))

    def values_below(self) -> list[Array]:
        """Their values alone, in pieces, for a caller who has kept their places."""
        if not self.has_cones:
            return [self._matrix.data]
        along = self._u.take(self._cone_entries.rows) * self._cone_entries.values
        tails = self._u * self._eta.take(self._cones.cone_of)
        return [self._plain_values, self._head_values + along, self._head_values - along, tails]

    def rhs(self, target: float | None) -> Array:
        """The predictor's right-hand side; or with a target, the corrector's, which follows it.

        The product of a linear slack and its multiplier is to change by -s z - `_correction`.
        """
        b, n, linear, cones = self._b, self.n, self._linear, self._in_cones
        rhs = -np.concatenate([self._force, self._excess, np.zeros(2 * self._cones.count)])
        rhs[n : n + self._m - b] += self.s[b:]
        self._correction = None
        if target is not None:
            self._correction = correction = self._ds[:linear] * self._dz[:linear] - target
            rhs[:n] += self._bounds_transposed @ (correction[:b] / self.s[:b])
            rhs[n : n + linear - b] += correction[b:] / self.z[b:linear]
        if self.has_cones:
            if target is not None:
                steps = self._ds[cones], self._dz[cones]
                rhs[self._cone_nodes] += self._cones.correction(*steps, target)
            heads, along = rhs[self._rising], self._cones.along(self._u, rhs[self._cone_nodes])
            rhs[self._cone_nodes] -= self._u * along[self._cones.cone_of]
            rhs[self._rising], rhs[self._falling] = (
                np.array([heads + along, heads - along]) * _HALF_ROOT
            )
        return rhs

    def expand(self, solution: Array, shift: float) -> None:
        """Take the steps of all variables from a solution with K, which had this shift."""
        b, cones, s, z, ds, dz = self._b, self._in_cones, self.s, self.z, self._ds, self._dz
        rows = slice(b, self._linear)
        self.dx, dz[b:] = solution[: self.n], solution[self.n : self.n + self._rows]
        ds[:b] = self._bounds @ -self.dx
        _complement(s[:b], ds[:b], z[:b], dz[:b])
        _complement(z[rows], dz[rows], s[rows], ds[rows])
        if self._correction is not None:
            dz[:b] -= self._correction[:b] / s[:b]
            ds[rows] -= self._correction[b:] / z[rows]
        if self.has_cones:
            rising, falling = (
                solution[self._rising] * _HALF_ROOT,
                solution[self._falling] * _HALF_ROOT,
            )
            dz[cones] += self._u * (rising - falling)[self._cones.cone_of]
            dz[cones][self._cones.heads] = rising + falling
            # ds is not taken from dz, whose error a large eigenvalue of W would magnify.
            moved = self._of_cones @ self.dx + self._excess[cones.start - b : cones.stop - b]
            ds[cones] = shift * dz[cones] - moved

    def step_limits(self) -> StepLimits:
        s, z, ds, dz = self.s, self.z, self._ds, self._dz
        linear, cones, found = slice(self._linear), self._in_cones, np.zeros(self.region.count)
        inverse_lengths = -np.minimum(ds[linear] / s[linear], dz[linear] / z[linear])
        np.maximum.at(found, self._owners_of_z[linear], inverse_lengths)
        for point, step in ((s, ds), (z, dz)) if self.has_cones else ():
            inverse_lengths = self._cones.inverse_step(point[cones], step[cones])
            np.maximum.at(found, self._owners_of_z[cones][self._cones.heads], inverse_lengths)
        return StepLimits(found, self._sum_by_agent(ds * dz[: self._m]))

    def advance(self, lengths: Array | float) -> None:
        """Go along the step by one length, or by one for each agent."""
        of_x = of_s = of_z = lengths
        if isinstance(lengths, np.ndarray):
            of_x, of_z = lengths.take(self.region.owners), lengths.take(self._owners_of_z)
            of_s = of_z[: self._m]
        self.x += of_x * self.dx
        self.s += of_s * self._ds
        self.z += of_z * self._dz

    def move_to(self, x: Array) -> None:
        """Change x, and the slacks with it."""
        b, move = self._b, x - self.x
        self.s[:b] -= self._bounds @ move
        self.s[b:] -= (self._matrix @ move)[: self._m - b]
        self.x = x

    def save(self) -> None:
        self._saved = self.x.copy(), self.s.copy(), self.z.copy()

    def restore(self) -> None:
        self.x, self.s, self.z = (part.copy() for part in self._saved)

    def farkas_bounds(self, tolls: Array | float) -> Array:
        """For each agent, a lower bound on `tolls @ x` over the points of its set near zero.

        It comes from the rows' multipliers by weak duality. With no tolls, a positive bound shows
        that the set has no such point.
        """
        region, z = self.region, self.z[self._b :]
        costs, radius = tolls + self._pays @ z, SETTINGS.farkas_radius
        ends = np.clip(np.where(costs > 0, -radius, radius), region.lower, region.upper)
        paid = np.bincount(region.row_owners[self.order], z * self.limits, region.count)
        return np.asarray(np.bincount(region.owners, costs * ends, region.count) - paid)

    @cached_property
    def _owners_of_z(self) -> Array:
        return np.concatenate(
            [self.region.owners[self._bounded], self.region.row_owners[self.order]]
        )

    def _sum_by_agent(self, of_slacks: Array) -> Array:
        return np.bincount(self._owners_of_z[: self._m], of_slacks, self.region.count).astype(float)

    def _violations(self) -> Array:
        """Each row's error. A row with a large slack may have a large one."""
        found = np.abs(self._excess)
        found[: self._m - self._b] /= 1 + np.abs(self.s[self._b :])
        return np.asarray(found)

    def _in_own_order(self, of_rows: Array) -> Array:
        found = np.empty(self._rows)
        found[self.order] = of_rows
        return found

    def _largest_by_agent(self, of_rows: Array) -> Array:
        return largest_by(self.owners[self.n :][: self._rows], of_rows, self.region.count)

    def _read_bounds(self) -> None:
        lower, upper = self.region.lower, self.region.upper
        below, above = (np.flatnonzero(side < SETTINGS.infinity) for side in (-lower, upper))
        self._bounded, self._below = np.concatenate([below, above], dtype=np.int32), len(below)
        self._bound_limits = np.concatenate([-lower.take(below), upper.take(above)])
        self._b, signs = len(self._bounded), np.repeat([-1.0, 1.0], [len(below), len(above)])
        parts = (signs, self._bounded, np.arange(self._b + 1, dtype=np.int32))
        self._bounds = sp.csr_array(parts, (self._b, self.n))
        self._bounds_transposed = self._bounds.T

    def _read_rows(self, pays: Entries | None) -> None:
        region, b = self.region, self._b
        kinds = region.kinds
        sections = [np.flatnonzero(m) for m in (kinds == INEQUALITY, kinds >= CONE_HEAD)]
        self.order = np.concatenate([*sections, np.flatnonzero(kinds == EQUALITY)])
        self._rows, self._linear = len(kinds), b + len(sections[0])
        self._m = self._linear + len(sections[1])
        self._in_cones = slice(self._linear, self._m)
        self._cones = SecondOrderCones(kinds[sections[1]] == CONE_HEAD)

        matrix, mine = region.matrix[self.order], slice(self._linear - b, self._m - b)
        norms = np.ones(self._rows) if pays is not None else abs(matrix) @ np.ones(self.n)
        of_cones = np.zeros(self._cones.count)  # the rows of a cone must share one factor
        np.maximum.at(of_cones, self._cones.cone_of, norms[mine])
        norms[mine] = of_cones[self._cones.cone_of]
        self._row_factors = 1 / np.where(norms > 0, norms, 1.0)
        factors = np.repeat(self._row_factors, np.diff(matrix.indptr))
        self._matrix = with_values(matrix, matrix.data * factors)
        self._of_cones, self._pays = self._matrix[mine], self._matrix.T
        if pays is not None:
            self._pays = pays.by_rows((self.n, self._rows))[:, self.order]
        self.set_rhs(region.rhs)

    def _lay_out_cones(self) -> None:
        """The cones' rows in K, and the entries of G that go into them."""
        first, cones = self.n + self._linear - self._b, self._cones
        self._cone_nodes = slice(first, first + len(cones.cone_of))
        self._rising = (first + cones.heads).astype(np.int32)
        self._falling = self.n + self._rows + np.arange(cones.count, dtype=np.int32)
        entries, is_head = Entries.of(self._of_cones), np.zeros(len(self.signs), bool)
        is_head[self._rising] = True
        self._cone_entries = entries._replace(values=entries.values * _HALF_ROOT)
        self._head_values = self._cone_entries.values * is_head[first + entries.rows]
        is_plain = ~is_head[self.n :][: self._rows]
        self._is_plain_entry = np.repeat(is_plain, np.diff(self._matrix.indptr))
        self._plain_values = self._matrix.data[self._is_plain_entry]
