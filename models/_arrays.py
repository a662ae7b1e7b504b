"""Check the numbers that a model is given."""

from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cvxgame import ModelError

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]


def as_floats(value: ArrayLike, what: str) -> Floats:
    try:
        return np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(f"{what} must be numbers.") from None


def one_each(value: ArrayLike, size: int, what: str, *, positive: bool = False) -> Floats:
    """One finite number, not negative, for each of `size` things. A single number serves all."""
    array = as_floats(value, what)
    if array.shape not in [(), (1,), (size,)]:
        wanted = "one number" + f" or {size:,}" * (size != 1)
        raise ModelError(f"{what} must be {wanted}, not of shape {array.shape}.")
    bad = ~np.isfinite(array) | (array <= 0 if positive else array < 0)
    if bad.any():
        rule = "positive" if positive else "not negative"
        raise ModelError(f"{what} must be finite and {rule}, but is {array[bad].flat[0]:g}.")
    return np.broadcast_to(array, size).copy()


def generator(seed: int) -> np.random.Generator:
    if not isinstance(seed, Integral) or seed < 0:
        raise ModelError(f"The seed must be a whole number from 0 up, not {seed!r}.")
    return np.random.default_rng(seed)
