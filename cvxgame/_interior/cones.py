"""Second-order cones of any sizes, under Nesterov and Todd's scaling.

A vector holds the cones one after the other, each as its head and then its tail. Complementarity
is linearized as ds = -q - W^2 dz, where W is the scaling and q the *offset*.
"""

import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import TINY, Array
from cvxgame._base.settings import SETTINGS


class SecondOrderCones:
    """Operations on a product of second-order cones.

    `scale` computes the scaling W, on which the other operations depend.

    In each cone, W^2 has the eigenvectors (1, u) and (1, -u) for a unit vector u, with the
    eigenvalues (eta rho)^2 and (eta / rho)^2. On all vectors orthogonal to those, it is eta^2.
    """

    def __init__(self, is_head: Array) -> None:
        self.heads, self.cone_of = np.flatnonzero(is_head), np.cumsum(is_head) - 1
        self.count, tails = len(self.heads), np.flatnonzero(~is_head)
        starts = np.r_[self.heads - np.arange(self.count), len(tails)]
        self._tails = sp.csr_array((np.ones(len(tails)), tails, starts), (self.count, len(is_head)))

    def enter(self, s: Array, z: Array) -> None:
        """Move s well inside the cones, and make z its inverse."""
        heads = self.heads
        s[heads] = np.maximum(s[heads], 2 * self._tail_norms(s) + 1)
        z[:] = -s / self._each(self._determinants(s))
        z[heads] *= -1

    def scale(self, s: Array, z: Array) -> tuple[Array, Array, Array]:
        """Returns eta and rho of each cone, and u as a vector with zero for the heads."""
        heads, each = self.heads, self._each
        s_size, z_size = np.sqrt(self._determinants(s)), np.sqrt(self._determinants(z))
        product = (s[heads] * z[heads] + self._tails @ (s * z)) / (s_size * z_size)
        length = np.sqrt(2 + 2 * product)
        w = s * each(1 / (s_size * length)) - z * each(1 / (z_size * length))
        tail = self._tail_norms(w)
        w[heads] = np.sqrt(1 + tail**2)
        eta = np.sqrt(s_size / z_size)
        self._w, self._eta = w, each(eta)
        self._point = self._scaled(z, 1)
        u = w * each(1 / np.maximum(tail, TINY))
        u[heads] = 0.0
        return eta, w[heads] + tail, u

    def products(self, s: Array, z: Array) -> tuple[Array, Array]:
        """For each cone s'z, and a logarithm that is its own on the path and lower off it."""
        inner = s[self.heads] * z[self.heads] + self._tails @ (s * z)
        return inner, (np.log(self._determinants(s)) + np.log(self._determinants(z))) / 2

    def along(self, u: Array, x: Array) -> Array:
        """For each cone, the inner product of the tails."""
        return np.asarray(self._tails @ (u * x))

    def correction(self, ds: Array, dz: Array, target: float) -> Array:
        """What Mehrotra's corrector and the target for the product of s and z add to q."""
        heads, each, point = self.heads, self._each, self._point
        left, right = self._scaled(ds, -1), self._scaled(dz, 1)
        term = each(left[heads]) * right + each(right[heads]) * left
        term_head = left[heads] * right[heads] + self._tails @ (left * right) - target
        head = (point[heads] * term_head - self._tails @ (point * term)) / self._determinants(point)
        term = (term - each(head) * point) / each(point[heads])
        term[heads] = head
        return self._scaled(term, 1)

    def inverse_step(self, x: Array, dx: Array) -> Array:
        """For each cone, one over the longest step along dx that stays in it."""
        heads, size = self.heads, np.sqrt(self._determinants(x))
        head = (x[heads] * dx[heads] - self._tails @ (x * dx)) / size
        rest = dx - self._each((head + dx[heads]) / (x[heads] + size)) * x
        return np.asarray((self._tail_norms(rest) - head) / size)

    def split(self, v: Array, exactly: bool) -> tuple[Array, Array]:
        """The complementary s and z with z - s = v, or a pair just inside the cones."""
        tail = self._tail_norms(v)
        values = v[self.heads] + np.array([tail, -tail])
        sizes = np.maximum(np.abs(values), SETTINGS.inside * (np.abs(values[::-1]) + 1))
        # Both eigenvalues of the product s z are then alike, which gives W^2 the cone's curvature.
        least = 0.0 if exactly else SETTINGS.inside * sizes[::-1]
        pair = []
        for is_mine in (values <= 0, values > 0):
            high, low = np.where(is_mine, np.abs(values) if exactly else sizes, least)
            pair.append(v * self._each((high - low) / 2 / np.maximum(tail, TINY)))
            pair[-1][self.heads] = (high + low) / 2
        return pair[0], pair[1]

    def _scaled(self, x: Array, power: int) -> Array:
        """W x, or with a power of -1 the inverse of W times x."""
        w, heads = self._w, self.heads
        along = self._tails @ (w * x)
        found = x + self._each(power * x[heads] + along / (1 + w[heads])) * w
        found[heads] = w[heads] * x[heads] + power * along
        return np.asarray(found * self._eta if power > 0 else found / self._eta)

    def _each(self, of_cones: Array) -> Array:
        return np.asarray(of_cones.take(self.cone_of))

    def _tail_norms(self, x: Array) -> Array:
        return np.asarray(np.sqrt(self._tails @ (x * x)))

    def _determinants(self, x: Array) -> Array:
        head, tail = x[self.heads], self._tail_norms(x)
        return np.asarray(np.maximum((head - tail) * (head + tail), TINY))
