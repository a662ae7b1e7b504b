"""Batches of agents on the workers of a Dask cluster.

Each worker gets one actor, which holds its batches. A call is one message to each actor and one
back, and makes no Dask task. Lazy data is computed by ordinary tasks that the actor's creation
depends on, so no task ever waits for another on a worker's only thread.
"""

import pickle
import time
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

from cvxgame._base.errors import GameError, ModelError
from cvxgame._base.stopping import POLL, OutOfTime, checkpoint
from cvxgame._compile.batch import BatchData
from cvxgame._executors.base import B, BatchesLost, Executor, Request
from cvxgame._executors.worker import Failure, Host, Shipment, pack
from cvxgame._model.data import is_lazy

WORKER_WAIT = 30.0  # seconds without any worker, after which a run ends
CONNECT_WAIT = 10.0  # seconds, in which a scheduler that is there answers
_MOST_BUILDS = 4  # in a row, each cut short by a death


@contextmanager
def connect(address: str) -> Iterator[Any]:
    """A client of the scheduler at `address`, closed on the way out."""
    distributed = _distributed()
    if not (isinstance(address, str) and address.strip()):  # Dask would start a cluster of its own
        raise ModelError(f"{address!r} is not a scheduler's address, such as tcp://127.0.0.1:8786.")
    try:
        # A default client that fails to connect stays the default, and later computations hang.
        client = distributed.Client(address.strip(), timeout=CONNECT_WAIT, set_as_default=False)
    except OSError:
        raise GameError(
            f"No Dask scheduler answered at {address} within {CONNECT_WAIT:g} seconds. Check the "
            "address, or start one with `dask scheduler`."
        ) from None
    except (ValueError, TypeError, RuntimeError) as error:
        raise ModelError(
            f"{address!r} is not a scheduler's address, such as tcp://127.0.0.1:8786 ({error})."
        ) from None
    with client:
        yield client


def worker_threads(client: Any) -> dict[str, int]:
    """Each worker's number of threads, once there are any."""
    deadline, demand = time.monotonic() + WORKER_WAIT, None
    while True:
        try:
            threads = _checked(client).nthreads()
        except OSError:
            raise GameError("The Dask scheduler no longer answers. Connect a new client.") from None
        if threads:
            return dict(threads)
        if time.monotonic() > deadline:
            raise GameError(
                f"The cluster has had no workers for {WORKER_WAIT:g} seconds. Start some with "
                "`dask worker`, or wait for them with `client.wait_for_workers(1)`, or solve "
                "without a cluster."
            )
        # An adaptive cluster adds workers only for tasks that wait.
        demand = demand or client.submit(time.sleep, POLL, pure=False)
        checkpoint()
        time.sleep(POLL)


def _checked(client: Any) -> Any:
    """The client, if it is one that can be used."""
    if not isinstance(client, _distributed().Client):
        raise ModelError(
            f"`client` must be a `distributed.Client`, not {type(client).__name__}. Make one with "
            "`Client(address)` or `Client(cluster)`."
        )
    if client.status != "running":
        raise GameError("The Dask client is closed or has lost its scheduler. Connect a new one.")
    if client.asynchronous:
        raise ModelError("`client` must be a blocking client, made without `asynchronous=True`.")
    return client


class _Died(Exception):
    """A worker is gone, or cannot be reached."""


@dataclass(eq=False)
class _Post:
    """A worker, the positions of its parts, and its actor."""

    address: str
    positions: list[int]
    future: Any = None
    actor: Any = None


class ClusterExecutor(Executor[B]):
    def __init__(
        self, parts: Sequence[BatchData], make: Callable[[BatchData], B], client: Any
    ) -> None:
        self.parts = parts
        self._make, self._client = make, _checked(client)
        self._posts: list[_Post] = []
        self._is_closed = False
        try:
            self._build()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._is_closed = True
        self._release()

    def _answers(self, request: Request) -> list[Any]:
        if (own := request.own) is None:
            return self._ask([pack(request)] * len(self._posts))
        shares = ([own[position] for position in post.positions] for post in self._posts)
        return self._ask([pack(replace(request, own=share)) for share in shares])

    def _partial_sums(self, request: Request) -> list[Any]:
        answers = self._ask([pack(request)] * len(self._posts), "total")
        return [found for found in answers if found is not ...]

    def _ask(self, requests: list[bytes], kind: str = "call") -> list[Any]:
        if self._is_closed:
            raise GameError("The agents have left the cluster, as this run was closed.")
        if self._posts:  # there are none if Ctrl-C cut a rebuild short
            with suppress(_Died):
                return self._exchange(kind, [(request,) for request in requests])
        self._build()
        raise BatchesLost

    def _exchange(self, method: str, args: Sequence[tuple[Any, ...]]) -> list[Any]:
        self._check_alive()
        try:
            with self._client.as_current():
                pairs = zip(self._posts, args, strict=True)
                pending = [getattr(post.actor, method)(*given) for post, given in pairs]
        except RuntimeError:  # how an actor says that its worker was lost
            raise _Died from None
        answers: list[Any] = [None] * len(self.parts)
        for post, reply in zip(self._posts, pending, strict=True):
            for position, found in zip(
                post.positions, pickle.loads(self._wait(reply)), strict=True
            ):
                answers[position] = found
        for found in answers:
            if isinstance(found, Failure):
                if not isinstance(found.error, GameError):
                    found.error.add_note(f"On the worker:\n{found.trace}")
                raise found.error
        return answers

    def _wait(self, pending: Any) -> Any:
        """A result, however long it takes, for as long as all workers live."""
        while True:
            try:
                checkpoint()
                return pending.result(timeout=POLL)
            except TimeoutError:
                self._check_alive()
            except (OSError, CancelledError):
                raise _Died from None
            except (KeyboardInterrupt, OutOfTime):
                self._halt()
                raise

    def _halt(self) -> None:
        """Or else the next call would wait for this one to end."""
        with suppress(OSError, CancelledError, ValueError):
            for reply in [post.actor.halt() for post in self._posts]:
                reply.result(timeout=CONNECT_WAIT)

    def _check_alive(self) -> None:
        if self._client.status != "running" or any(
            p.future.status != "finished" for p in self._posts
        ):
            raise _Died

    def _build(self) -> None:
        for attempt in range(_MOST_BUILDS):
            self._release()
            time.sleep(attempt * 2 * POLL)  # the scheduler may not have noticed a death yet
            try:
                self._place(worker_threads(self._client))
                self._exchange("build", [()] * len(self._posts))
            except _Died:
                continue
            except BaseException:
                self._release()
                raise
            return
        self._release()
        raise GameError(
            f"Workers died or could not be reached {_MOST_BUILDS} times in a row while the agents "
            "were being set up. They may be short of memory: see their logs, or add workers."
        )

    def _place(self, threads: Mapping[str, int]) -> None:
        client, token = self._client, uuid.uuid4().hex
        self._posts = _assigned(self.parts, threads)
        for number, post in enumerate(self._posts):
            parts = [self.parts[position] for position in post.positions]
            held = [
                replace(part, data={k: rows for k, rows in part.data.items() if not is_lazy(rows)})
                for part in parts
            ]
            try:
                shipment = Shipment(held, self._make, threads[post.address])
                sent = client.scatter(shipment, workers=[post.address], hash=False, timeout=1)
            except (OSError, KeyError):
                raise _Died from None
            except Exception as error:
                # The scheduler passes a worker's error on as text.
                if not any(name in repr(error) for name in ("ImportError", "ModuleNotFoundError")):
                    raise
                raise GameError(
                    f"The worker at {post.address} cannot load the game ({error}). Install the "
                    "same version of cvxgame on the scheduler and on every worker."
                ) from None
            computed = _computing(client, parts)
            key = f"cvxgame-{token}-{number}"
            post.future = client.submit(
                Host, sent, computed, key=key, workers=[post.address], actor=True
            )
            # The scheduler keeps them until the actor is made; a traceback must not keep them.
            del sent, computed
        for post in self._posts:
            post.actor = self._created(post)

    def _created(self, post: _Post) -> Any:
        distributed = _distributed()
        while not post.future.done():
            checkpoint()
            with suppress(TimeoutError, CancelledError), self._client.as_current():
                distributed.wait([post.future], timeout=POLL)
            if not post.future.done() and post.address not in worker_threads(self._client):
                raise _Died
        try:
            with self._client.as_current():  # an actor answers to the current client
                return post.future.result()
        except (CancelledError, distributed.KilledWorker):
            raise _Died from None

    def _release(self) -> None:
        """Never batches, since the garbage collector may call it from the client's own thread."""
        futures = [post.future for post in self._posts if post.future is not None]
        self._posts = []
        if futures and self._client.status == "running":
            self._client.loop.add_callback(self._client.cancel, futures, asynchronous=True)


def _assigned(parts: Sequence[BatchData], threads: Mapping[str, int]) -> list[_Post]:
    """The largest part first, each to the worker with the least work for a thread."""
    posts = {address: _Post(address, []) for address in sorted(threads)}
    loads = dict.fromkeys(posts, 0.0)
    sizes = [part.variables for part in parts]
    for position in sorted(range(len(parts)), key=sizes.__getitem__, reverse=True):
        address = min(loads, key=lambda a: loads[a] + sizes[position] / threads[a])
        loads[address] += sizes[position] / threads[address]
        posts[address].positions.append(position)
    return [post for post in posts.values() if post.positions]


def _computing(client: Any, parts: Sequence[BatchData]) -> list[dict[str, Any]]:
    """Futures of the parts' lazy data, from one graph so that a chunk is computed once."""
    lazy = [{name: rows for name, rows in part.data.items() if is_lazy(rows)} for part in parts]
    arrays = [rows for data in lazy for rows in data.values()]
    futures = iter(client.compute(arrays) if arrays else ())
    return [{name: next(futures) for name in data} for data in lazy]


def _distributed() -> Any:
    try:
        import distributed
    except ImportError:
        raise GameError(
            "A cluster needs Dask, which is not installed. Install the extra cvxgame[cluster], or "
            'run `pip install "dask[array,distributed]"`.'
        ) from None
    return distributed
