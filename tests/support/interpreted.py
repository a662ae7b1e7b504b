"""Run compiled loops as the Python that they are written in, where every index is checked."""

import numpy as np

from cvxgame._solvers.native.loop import Loop


class Checked(np.ndarray):
    """As in compiled code, a row is read by value and a whole number has 64 bits."""

    def __getitem__(self, index):
        if isinstance(index, slice):
            return super().__getitem__(index)
        assert np.min(index) >= 0
        found = self.view(np.ndarray)[index]
        return found.astype(np.int64 if self.dtype == np.int32 else float)

    def __setitem__(self, index, value):
        assert np.min(index) >= 0
        self.view(np.ndarray)[index] = np.asarray(value).astype(self.dtype)


def checked(value):
    if isinstance(value, tuple):
        return type(value)(*map(checked, value))
    return value.view(Checked) if isinstance(value, np.ndarray) else value


def interpreted(loop, *arguments):
    with np.errstate(all="ignore"):
        loop.function(*map(checked, arguments))


def interpret_loops(monkeypatch):
    monkeypatch.setattr(Loop, "__call__", interpreted)
    monkeypatch.setattr(Loop, "is_compiled", True)
