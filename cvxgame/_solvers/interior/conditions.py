"""The optimality conditions of a batch of agents, and Newton's steps on them.

    gradient + B'z_B + R'z_R = 0,    B y + s_B = bounds,    R y + s_R = rhs,    s z = target

B has the bounds, and R the other rows. Bounds are eliminated, which leaves each agent the matrix

    K = [ H + B' W^-2 B + shift    R'           ]
        [ R                        -W^2 - shift ]

with two more nodes for each second-order cone. All numbers are taken to be near one.
"""

import numpy as np

from cvxgame._base.arrays import Array, Matrices, clip
from cvxgame._solvers.interior.factors import Factors, LevelFactors
from cvxgame._solvers.interior.rows import DUAL_SHIFT, Arrangement, Rows, times

FIRST_GAP = 1.0  # s z at the start. Multipliers that begin too small make the first steps short.
RIGID = 1e30  # the curvature of a variable whose bounds are equal
_TRUSTED = 2.0  # times a variable's size: how far the quadratic model of a curved cost is followed
_FIRST_ROOM = 0.3  # of a variable's range, or of its size: by this it starts inside its bounds


def inside(point: Array, lower: Array, upper: Array, size: Array | float, out: Array) -> Array:
    margin = _FIRST_ROOM * np.minimum(upper - lower, size)
    return clip(point, lower + margin, upper - margin, out)


class Conditions:
    """`s` and `z` have the rows with slacks, and `duals` the equalities too.

    Memory limits the size of a game, so `_ds` and `_excess` leave out the bounds, whose own follow
    from y. Until a step is found, `_dduals` holds the offset q, and `dy` the right-hand side.
    """

    def __init__(self, rows: Rows, arrangement: Arrangement, start: Array) -> None:
        self.rows, self._arranged, (self.count, n) = rows, arrangement, start.shape
        # In one piece, for which the system gives large pages: small ones take long to come by.
        heights = [n, n, rows.m, rows.m - rows.b, len(rows.limits) - rows.b]
        heights += [len(rows.limits), len(rows.limits), len(arrangement.symbolic.place)]
        parts = np.split(np.zeros((sum(heights), self.count)), np.cumsum(heights[:-1]))
        self.y, self._stationarity, self.s, self._ds, self._excess = parts[:5]
        self.duals, self._dduals, self._rhs = parts[5:]
        self.z, self.dy = self.duals[: rows.m], self._rhs[:n]
        lower, upper = rows.box()
        inside(start.T, lower, upper, 1.0, self.y)
        np.subtract(rows.limits[: rows.m], rows.times(self.y)[: rows.m], out=self.s)
        inequalities = self.s[rows.b : rows.orthant.degree]
        np.maximum(inequalities, 1.0, out=inequalities)
        for cones in rows.cones:
            cones.enter(self.s, self.z, FIRST_GAP)
        self.degree = sum(cones.degree for cones in rows.cones)
        self._factors = self._new_factors()

    def gaps(self) -> Array:
        return np.asarray(np.einsum("mn,mn->n", self.s, self.z))

    def imbalance(self, gradient: Array) -> Array:
        """What the multipliers leave of the gradient. A fixed variable takes any force."""
        return np.asarray((gradient + self.rows.pull(self.duals)) * self.rows.is_free)

    def set_hessian(self, hessian: Matrices) -> None:
        self._arranged.own[self._arranged.hessian] = hessian.values.T

    def linearize(self, gradient: Array, is_damped: bool = False) -> Array:
        """Factor K, for a step toward s z = 0. Returns each agent's largest residual."""
        rows, own, n = self.rows, self._arranged.own, len(self.y)
        residuals = self._measure(gradient)
        if is_damped:  # as Levenberg and Marquardt do, so that it vanishes with the residual
            own[:n] += np.abs(self._stationarity) / (_TRUSTED * (1 + np.abs(self.y)))
        for cones in rows.second_order:
            diagonal = own[n - rows.b + cones.rows.start : n - rows.b + cones.rows.stop]
            np.negative(cones.scale(self.s, self.z), out=diagonal)
            self._dduals[cones.rows] = self.s[cones.rows]
        if rows.second_order:
            own[self._arranged.vectors] = np.concatenate([c.vectors for c in rows.second_order])
        self._factors.factor(own)
        self._pose(None)
        return residuals

    def correct(self, target: Array | float) -> None:
        """Aim at s z = target, allowing for the curvature that the last step showed."""
        for cones in self.rows.second_order:
            ds, dz = self._ds[self._beyond_bounds(cones.rows)], self._dduals[cones.rows]
            dz[:] = self.s[cones.rows] + cones.correction(self.z, ds, dz, target)
        self._pose(target)

    def drift(self) -> Array:
        """The step in y if the gradient stayed as it is."""
        return self._factors.solve(self._rhs, np.empty(self.y.shape))

    def slopes(self, outputs: Matrices, inputs: Matrices) -> Array:
        """How the sum of `outputs @ y` moves when `inputs.T @ signal` is added to the gradients."""
        return -self._factors.between(outputs, inputs)

    def scattered_slopes(
        self, outputs: Matrices, inputs: Matrices, rows: Array, cols: Array, size: int
    ) -> Array:
        """The same, with each agent's entry (r, c) added to a vector at rows[r] + cols[c]."""
        return -self._factors.scattered(outputs, inputs, rows, cols, size)

    def direct(self, push: Array | float) -> tuple[Array, Array]:
        """Find the step, with `push` added to the gradient. Returns each agent's fall and bend.

        The fall is one over the longest step that keeps s and z in their cones. After a step t
        toward s z = 0, the gap is (1 - t) gap + t^2 bend.
        """
        rows, n = self.rows, len(self.y)
        self._rhs[:n] -= push
        found = self._factors.solve(self._rhs, self._rhs[: n + len(self.duals) - rows.b])
        self._rhs[len(found) :] = 0.0
        fall, bend = self._expand(found)
        if rows.second_order:  # not from dz, whose error a huge eigenvalue of W would magnify
            mine = self._beyond_bounds(slice(rows.orthant.degree, rows.m))
            moved = times(rows.of_cones, self.dy) + self._excess[mine]
            self._ds[mine] = DUAL_SHIFT * found[n:][mine] - moved
            bend += np.einsum("mn,mn->n", self._ds[mine], found[n:][mine])
        for cones in rows.second_order:
            steps = self._ds[self._beyond_bounds(cones.rows)], self._dduals[cones.rows]
            fall = np.max([fall, *map(cones.fall, (self.s, self.z), steps)], axis=0)
        return fall, bend

    def split(self, weight: Array | float, exactly: bool) -> None:
        """Make s and z complementary: each row takes the side of z / weight - s."""
        v = np.divide(self.z, weight, out=self._dduals[: self.rows.m])
        v -= self.s
        for cones in self.rows.cones:
            cones.split(v, self.s, self.z, exactly)
        self.z *= weight

    def settle(self, weight: Array | float) -> Array:
        """Take the whole step, and end on its active set. Returns each agent's worst row."""
        self.advance(1.0)
        self.split(weight, exactly=True)
        rows, y, box = self.rows, self.y, self.rows.box()
        held = np.split(self.z[: rows.b] * rows.is_on > 0, [len(rows.below)])
        sides = zip((rows.below, rows.above), box, held, strict=True)
        for cols, bound, is_held in sides:
            y[cols] = np.where(is_held, bound[cols], y[cols])
        clip(y, *box, y)
        excess, s = times(rows.others, y) - rows.limits[rows.b :], self.s[rows.b :]
        excess = np.array(np.broadcast_to(excess, (len(excess), self.count)))
        excess[: len(s)] = (excess[: len(s)] + s) / (1 + np.abs(s))
        return np.asarray(np.abs(excess).max(axis=0, initial=0.0))

    def save(self) -> None:
        """Single precision will do, except that it can put a point outside a curved cone."""
        kind = float if self.rows.second_order else np.float32
        self._saved: list[Array] = [part.astype(kind) for part in (self.y, self.s, self.duals)]

    def restore(self) -> None:
        self.y[:], self.s[:], self.duals[:] = self._saved

    def _beyond_bounds(self, rows: slice) -> slice:
        return slice(rows.start - self.rows.b, rows.stop - self.rows.b)

    # What `LaneConditions` does in compiled loops

    def advance(self, length: Array | float) -> None:
        b = self.rows.b
        self.s[:b] -= length * self._bounds_moved()
        for point, step in ((self.y, self.dy), (self.s[b:], self._ds), (self.duals, self._dduals)):
            point += length * step

    def _new_factors(self) -> Factors:
        return LevelFactors(self._arranged.symbolic, self._arranged.layout)

    def _measure(self, gradient: Array) -> Array:
        """The residuals, and the linear rows' part of K's diagonal."""
        rows, own, s, excess = self.rows, self._arranged.own, self.s, self._excess
        b, m, linear, n = rows.b, rows.m, rows.orthant.degree, len(self.y)
        self._stationarity = self.imbalance(gradient)
        np.subtract(times(rows.others, self.y), rows.limits[b:], out=excess)
        excess[: m - b] += s[b:]
        self._scaling = rows.orthant.scale(s, self.z)
        self._stiffness = rows.is_on / self._scaling[:b]
        self._overlap = times(rows.bounds, self.y) * rows.is_on - rows.limits[:b] + s[:b]
        own[:n] = times(rows.bounds.magnitudes.T, self._stiffness) + RIGID * (1 - rows.is_free)
        own[n : n + linear - b] = -self._scaling[b:]
        errors = np.concatenate([excess, self._stationarity])
        errors[: m - b] /= 1 + np.abs(s[b:])
        return np.asarray(np.abs(errors).max(axis=0))

    def _pose(self, target: Array | float | None) -> None:
        """The linear rows' offset, and K's right-hand side."""
        rows, q, n = self.rows, self._dduals, len(self.y)
        b, linear = rows.b, rows.orthant.rows
        s, dz = self.s[linear], q[linear]
        if target is not None:
            s = s + rows.orthant.correction(self.z, -s - self._scaling * dz, dz, target)
        q[linear], q[rows.m :] = s, 0.0
        wanted = self._stiffness * (q[:b] - self._overlap)
        np.subtract(times(rows.bounds.T, wanted), self._stationarity, out=self.dy)
        np.subtract(q[b:], self._excess, out=self._rhs[n : n + len(q) - b])

    def _expand(self, found: Array) -> tuple[Array, Array]:
        """The steps of the multipliers and the linear rows' slacks, with their fall and bend."""
        rows, dz, b, linear = self.rows, self._dduals, self.rows.b, self.rows.orthant.rows
        ds = -dz[linear]
        dz[b:] = found[len(self.y) :]
        np.divide(self._bounds_moved() + ds[:b], self._scaling[:b], out=dz[:b])
        ds -= self._scaling * dz[linear]
        self._ds[: len(ds) - b] = ds[b:]
        fall = np.maximum(rows.orthant.fall(self.s, ds), rows.orthant.fall(self.z, dz[linear]))
        return fall, np.einsum("mn,mn->n", ds, dz[linear])

    def _bounds_moved(self) -> Array:
        return np.asarray(times(self.rows.bounds, self.dy) * self.rows.is_on + self._overlap)
