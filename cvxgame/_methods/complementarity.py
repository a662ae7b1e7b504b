"""A small dense linear complementarity problem, by block principal pivoting."""

from __future__ import annotations

import numpy as np

from cvxgame._arrays import Array


def solve_complementarity(matrix: Array, value: Array, start: Array, is_free: Array) -> Array:
    """The z with w = value + matrix (z - start), where w = 0 in free rows and 0 <= z _|_ w >= 0.

    All wrong rows change sides at once while that helps, and else the last one alone, which ends
    for every P-matrix (Judice and Pires).
    """
    unit = 1 / np.sqrt(np.maximum(np.abs(matrix.diagonal()), 1e-300))
    matrix, value, origin = matrix * np.outer(unit, unit), value * unit, start / unit
    active = is_free | (start > 0) | (value < 0)
    fewest, chances = len(start) + 1, 0
    for _ in range(50 + 5 * min(len(start), 100)):
        move = np.where(active, 0.0, -origin)
        rest = value + matrix @ move
        move[active] = np.linalg.solve(matrix[np.ix_(active, active)], -rest[active])
        slack = value + matrix @ move
        noise = 1e-13 * np.abs(move).max(initial=0.0)
        wrong = np.flatnonzero(~is_free & (np.where(active, origin + move, slack) < -noise))
        if not wrong.size:
            break
        fewest, chances = (wrong.size, 3) if wrong.size < fewest else (fewest, chances - 1)
        active[wrong if chances > 0 else wrong[-1:]] ^= True
    found = np.where(active, start + move * unit, 0.0)
    return np.where(is_free, found, np.maximum(found, 0.0))
