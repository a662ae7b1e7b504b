"""What runs on a Dask worker: its batches of agents, which stay there between rounds."""

import operator
import pickle
import traceback
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from cvxgame._base.arrays import Array
from cvxgame._base.errors import GameError
from cvxgame._base.stopping import Watch, watched
from cvxgame._compile.batch import BatchData
from cvxgame._executors.base import combined, quietly
from cvxgame._model.data import check_rows


@dataclass(frozen=True)
class Shipment:
    """One worker's parts, without their lazy data. In one pickle they share their programs."""

    parts: Sequence[BatchData]
    make: Callable[[BatchData], Any]
    threads: int


@dataclass(frozen=True)
class Failure:
    """The exception that a batch raised, returned in place of its reply."""

    error: BaseException
    trace: str


class Host:
    """A Dask actor. Requests and answers are pickles, which Dask passes on without a look."""

    def __init__(self, shipment: Shipment, computed: Sequence[dict[str, Array]]) -> None:
        self._waiting = list(zip(shipment.parts, computed, strict=True))
        self._make, self._threads = shipment.make, min(shipment.threads, len(shipment.parts))
        self._batches: list[Any] = []
        self._watch = Watch()

    async def halt(self) -> None:
        """Cut the present call short. Dask runs a coroutine beside it."""
        self._watch.halt()

    def build(self) -> bytes:
        waiting, self._waiting = self._waiting, []
        self._batches = self._run([partial(self._batch, *pair) for pair in waiting])
        return pack([batch if isinstance(batch, Failure) else None for batch in self._batches])

    def call(self, request: bytes) -> bytes:
        return pack(self._answers(request))

    def total(self, request: bytes) -> bytes:
        """The sum stands in the first batch's place, and an ellipsis in the others'."""
        answers = self._answers(request)
        if any(isinstance(found, Failure) for found in answers):
            return pack(answers)
        return pack([combined(answers), *[...] * (len(answers) - 1)])

    def _answers(self, request: bytes) -> list[Any]:
        return self._run(pickle.loads(request).calls(self._batches))

    def _batch(self, part: BatchData, computed: dict[str, Array]) -> Any:
        data = {name: np.asarray(rows, dtype=float) for name, rows in computed.items()}
        for name, rows in data.items():
            check_rows(rows, *part.checks[name], part.indices)
        return self._make(replace(part, data={**part.data, **data}))

    def _run(self, calls: list[Callable[[], Any]]) -> list[Any]:
        self._watch = Watch()
        calls = [watched(self._watch, partial(_guarded, call)) for call in calls]
        if self._threads == 1:
            return [call() for call in calls]
        with ThreadPoolExecutor(self._threads, "cvxgame") as pool:
            return list(pool.map(operator.call, calls))


def pack(message: Any) -> bytes:
    import cloudpickle

    return bytes(cloudpickle.dumps(message))


def _guarded(call: Callable[[], Any]) -> Any:
    try:
        return quietly(call)
    except Exception as error:
        trace = traceback.format_exc()
        try:  # without its frames, which would keep the batches alive
            return Failure(pickle.loads(pack(error.with_traceback(None))), trace)
        except Exception:
            return Failure(GameError(f"{type(error).__name__} on a worker: {error}"), trace)
