"""Projections on exponential and power cones, with their derivatives.

A slack s and a multiplier z are complementary just when s is the projection of v = s - z. That test
stays well conditioned at a cone's edge, where entropy and Cobb-Douglas have their tiny entries.

The derivative has three orthogonal directions. In each, Newton's step has d's + give d'z = 0: the
give is zero along the normal, infinite along the ray, and one over the curvature in between.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import log_expit

from cvxgame._base.arrays import TINY, Array

_BISECTIONS, _SECANTS = 22, 4  # after the first the function is straight, and the second end it
_FARTHEST = 1e15  # a ray's parameter, beyond which neither it nor its normal turns any more
_MOST_LOGIT = 600.0  # short of where an exponential underflows


class Projection(NamedTuple):
    """A row for each cone."""

    point: Array
    directions: Array  # three unit vectors
    gives: Array


def on_exponential(v: Array) -> Projection:
    """On y exp(x / y) <= z. A ray (r, 1, e^r) has the normal (-1, r - 1, e^-r), as in Friberg's."""
    x, y, z = v.T

    def frame(r: Array) -> tuple[Array, Array, Array]:
        down, up = np.exp(-np.maximum(r, 0.0)), np.exp(np.minimum(r, 0.0))
        ray, normal = np.array([r * down, down, up]), np.array([-up, (r - 1) * up, down])
        ray_length, normal_length = (np.sqrt((d * d).sum(axis=0)) for d in (ray, normal))
        return ray / ray_length, normal / normal_length, np.log(ray_length / normal_length)

    def off_the_plane(arc: Array) -> Array:
        r = np.sinh(arc)
        down, up = np.exp(-np.maximum(r, 0.0)), np.exp(np.minimum(r, 0.0))
        along, across = (r - 1) * x + y, x - r * y
        return np.asarray((along * up**2 - across * down**2) / (r * (r - 1) + 1) - z * up * down)

    low, high = np.where(x > 0, 1 - y / x, -np.inf), np.where(y > 0, x / y, np.inf)
    r = np.sinh(_root(off_the_plane, *np.arcsinh(np.clip([low, high], -_FARTHEST, _FARTHEST))))
    ray, normal, log_ratio = frame(r)
    slack, dual = (
        np.maximum(side * (d * v.T).sum(axis=0), TINY) for side, d in ((1, ray), (-1, normal))
    )
    found = _on_boundary(slack, ray.T, normal.T, slack / dual * np.exp(-3 * log_ratio - r))
    is_inside = (y > 0) & (z > 0) & (x <= y * np.log(z / y))
    is_polar = (x > 0) & (z < 0) & (y <= x * (1 + np.log(-z / x)))
    is_flat = (x <= 0) & (y <= 0)
    free = np.where(is_flat[:, None], np.array([x <= 0, y > 0, z > 0]).T, is_inside[:, None])
    return _with_plain(found, v, is_inside | is_polar | is_flat, free)


def on_power(alpha: Array, v: Array) -> Projection:
    """On x^alpha y^(1 - alpha) >= |z|. The unknown is the share of |z| that is kept."""
    weights, sides, height = np.array([alpha, 1 - alpha]), v.T[:2], np.abs(v[:, 2])

    def parts(logit: Array) -> tuple[Array, Array, Array, Array]:
        kept, lost = (np.maximum(height * np.exp(log_expit(t)), TINY) for t in (logit, -logit))
        product = weights * kept * lost
        large = np.maximum((np.abs(sides) + np.sqrt(sides**2 + 4 * product)) / 2, TINY)
        small = np.maximum(product / large, TINY)
        return np.where(sides > 0, large, small), np.where(sides > 0, small, large), kept, lost

    def excess(logit: Array) -> Array:
        inputs, _, kept, _ = parts(logit)
        return np.asarray(np.log(kept) - (weights * np.log(inputs)).sum(axis=0))

    far = np.full(len(v), _MOST_LOGIT)
    inputs, pulls, kept, lost = parts(_root(excess, -far, far))
    point, dual = (
        np.c_[inputs.T, np.copysign(kept, v[:, 2])],
        np.c_[pulls.T, -np.copysign(lost, v[:, 2])],
    )
    ray, normal = _normalized(point), _normalized(dual)
    between = np.cross(ray, normal).T
    curvature = lost * kept * weights.prod(axis=0) * np.subtract(*(between[:2] / inputs)) ** 2
    found = _on_boundary((ray * point).sum(axis=1), ray, normal, 1 / curvature)
    is_inside = (sides >= 0).all(axis=0) & ((sides**weights).prod(axis=0) >= height)
    is_polar = (sides <= 0).all(axis=0) & (((-sides / weights) ** weights).prod(axis=0) >= height)
    return _with_plain(found, v, is_inside | is_polar, is_inside[:, None] & np.ones(3, dtype=bool))


def _root(rising: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Or the nearer end, where rounding hides the change of sign."""
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_above = rising(middle) > 0
        low, high = np.where(is_above, low, middle), np.where(is_above, middle, high)
    last, point, before = low, high, rising(low)
    for _ in range(_SECANTS):
        now = rising(point)
        ahead = point - now * (point - last) / (now - before)
        last, point, before = (
            point,
            np.clip(np.where(np.isfinite(ahead), ahead, point), low, high),
            now,
        )
    return point


def _normalized(vectors: Array) -> Array:
    vectors = vectors / np.abs(vectors).max(axis=1, keepdims=True)
    return np.asarray(vectors / np.linalg.norm(vectors, axis=1, keepdims=True))


def _on_boundary(length: Array, ray: Array, normal: Array, give: Array) -> Projection:
    gives = np.c_[np.zeros(len(ray)), np.nan_to_num(give, posinf=np.inf), np.full(len(ray), np.inf)]
    directions = np.stack([normal, np.cross(ray, normal), ray], axis=1)
    return Projection(length[:, None] * ray, directions, gives)


def _with_plain(found: Projection, v: Array, is_plain: Array, is_free: Array) -> Projection:
    """Where the projection keeps the free entries, and makes the others zero."""
    found.point[is_plain], found.directions[is_plain] = (v * is_free)[is_plain], np.eye(3)
    found.gives[is_plain] = np.where(is_free, np.inf, 0.0)[is_plain]
    return found
