"""Slacks s and multipliers z in orthants and second-order cones, under Nesterov and Todd's scaling.

Complementarity is linearized as ds = -q - W^2 dz, where W is the scaling and q the `offset`.
"""

from __future__ import annotations

import numpy as np

from cvxgame._base.arrays import TINY, Array

_INSIDE = 1e-12  # of its partner's size: what a zero keeps when a pair is made complementary


class Orthant:
    """`rows` of s and z; a step has no others. W^2 is the diagonal s / z."""

    def __init__(self, rows: slice) -> None:
        self.rows, self.degree = rows, rows.stop - rows.start

    def enter(self, s: Array, z: Array, gap: float) -> None:
        z[self.rows] = gap / s[self.rows]

    def scale(self, s: Array, z: Array) -> Array:
        return np.asarray(s[self.rows] / z[self.rows])

    def correction(self, z: Array, ds: Array, dz: Array, target: Array | float) -> Array:
        """What Mehrotra's corrector and the target for s z add to q."""
        return np.asarray((ds * dz - target) / z[self.rows])

    def fall(self, x: Array, dx: Array) -> Array:
        """For each agent, one over the longest step that stays in the cones."""
        return np.asarray(-(dx / x[self.rows]).min(axis=0, initial=0.0))

    def split(self, v: Array, s: Array, z: Array, exactly: bool) -> None:
        """The complementary pair with z - s = v, or one that is just inside the cones."""
        v = v[self.rows]
        least = 0.0 if exactly else _INSIDE * np.maximum(np.abs(v), _INSIDE)
        np.maximum(v, least, out=z[self.rows])
        np.maximum(-v, least, out=s[self.rows])


class SecondOrder:
    """`degree` cones of one size. W^2 is eta^2 I + p p' - q q', with the `vectors` p and q."""

    def __init__(self, first: int, degree: int, size: int) -> None:
        self.rows, self.degree, self.size = slice(first, first + degree * size), degree, size

    def enter(self, s: Array, z: Array, gap: float) -> None:
        s, z = self._cones(s), self._cones(z)
        s[:, :1] = np.maximum(s[:, :1], 2 * _tail(s) + 1)
        z[:] = -gap * s / _determinant(s)
        z[:, 0] *= -1

    def scale(self, s: Array, z: Array) -> Array:
        """Returns eta^2 for each row."""
        s, z = self._cones(s), self._cones(z)
        s_size, z_size = np.sqrt(_determinant(s)), np.sqrt(_determinant(z))
        w = s / s_size - z / z_size
        w[:, :1] += 2 * z[:, :1] / z_size
        w /= np.sqrt(2 + 2 * _dot(s, z) / (s_size * z_size))
        tail = _tail(w)
        w[:, :1] = np.sqrt(1 + tail**2)
        self._w, self._eta = w, np.sqrt(s_size / z_size)
        # The eigenvectors (1, u) and (1, -u) have the eigenvalues rho^2 and 1 / rho^2.
        rho, p = w[:, :1] + tail, w / np.maximum(tail, TINY)
        p[:, 0] = 1.0
        p *= self._eta * np.sqrt(tail * rho)  # as rho^2 - 1 is 2 tail rho
        q = -p / rho
        q[:, 0] *= -1
        self.vectors = np.concatenate([p, q]).reshape(-1, s.shape[2])
        return np.repeat(self._eta[:, 0] ** 2, self.size, axis=0)

    def correction(self, z: Array, ds: Array, dz: Array, target: Array | float) -> Array:
        point, left = self._scaled(self._cones(z), 1), self._scaled(self._shaped(ds), -1)
        right = self._scaled(self._shaped(dz), 1)
        term = left[:, :1] * right + right[:, :1] * left
        term[:, :1] = _dot(left, right) - target
        head = (point[:, :1] * term[:, :1] - _dot(point[:, 1:], term[:, 1:])) / _determinant(point)
        term = (term - head * point) / point[:, :1]
        term[:, :1] = head
        return self._scaled(term, 1).reshape(dz.shape)

    def fall(self, x: Array, dx: Array) -> Array:
        x, dx = self._cones(x), self._shaped(dx)
        size = np.sqrt(_determinant(x))
        head = (x[:, :1] * dx[:, :1] - _dot(x[:, 1:], dx[:, 1:])) / size
        rest = dx - (head + dx[:, :1]) / (x[:, :1] + size) * x
        return np.asarray(((_tail(rest) - head) / size).max(axis=(0, 1), initial=0.0))

    def split(self, v: Array, s: Array, z: Array, exactly: bool) -> None:
        v = self._cones(v)
        tail = _tail(v)
        values = np.concatenate([v[:, :1] + tail, v[:, :1] - tail], axis=1)
        sizes = np.maximum(np.abs(values), _INSIDE * (np.abs(values[:, ::-1]) + 1))
        # Both eigenvalues of the product s z are then alike, which gives W^2 the cone's curvature.
        least = 0.0 if exactly else _INSIDE * sizes[:, ::-1]
        for found, mine in ((self._cones(z), values > 0), (self._cones(s), values <= 0)):
            high, low = np.split(np.where(mine, np.abs(values) if exactly else sizes, least), 2, 1)
            found[:] = (high - low) / 2 * v / np.maximum(tail, TINY)
            found[:, :1] = (high + low) / 2

    def _cones(self, x: Array) -> Array:
        return self._shaped(x[self.rows])

    def _shaped(self, x: Array) -> Array:
        return x.reshape(self.degree, self.size, -1)

    def _scaled(self, x: Array, power: int) -> Array:
        """W x, or with a power of -1 its inverse."""
        w = self._w
        along = _dot(w[:, 1:], x[:, 1:])
        found = x + (power * x[:, :1] + along / (1 + w[:, :1])) * w
        found[:, :1] = w[:, :1] * x[:, :1] + power * along
        return np.asarray(found * self._eta**power)


def _dot(left: Array, right: Array) -> Array:
    return np.asarray(np.einsum("cdn,cdn->cn", left, right)[:, None])


def _tail(x: Array) -> Array:
    return np.asarray(np.sqrt(_dot(x[:, 1:], x[:, 1:])))


def _determinant(x: Array) -> Array:
    tail = _tail(x)
    return np.asarray(np.maximum((x[:, :1] - tail) * (x[:, :1] + tail), TINY))
