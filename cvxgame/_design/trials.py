"""A design's trials: the game solved at some parameters, with the outcomes and their gradients."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple, Protocol

import numpy as np

from cvxgame._base.arrays import TINY, Array, largest
from cvxgame._base.errors import ConvergenceWarning, GameError, MethodError
from cvxgame._base.silence import silenced
from cvxgame._compile.model import Model
from cvxgame._compile.outcome import Outcome
from cvxgame._design.gradient import Adjoint, not_unique
from cvxgame._design.linearized import Linearized, Push
from cvxgame._design.moves import Reading, row_changes
from cvxgame._design.piece import Move, Piece
from cvxgame._design.point import at_values, instance_of
from cvxgame._design.region import Region
from cvxgame._design.requirements import Requirements
from cvxgame._design.result import Trial
from cvxgame._model.symbols import Expression
from cvxgame._result.equilibrium import Equilibrium

MET = 1e-7  # of its terms: the most by which a constraint on an outcome may fail
_OF_FIRST = 1e-3  # of a row's terms in the first trial: the least that it is measured by
_KEPT = 4  # of the best equilibria, in case the certificate rejects one
_MOST_MARGINS = 20_000_000  # derivatives of slacks and multipliers, which take some seconds
_OF_MARGIN = 1e-2  # the share of each slack and multiplier that a step toward a tie leaves


class Followers(Protocol):
    @property
    def _batched(self) -> Model: ...

    def solve(self, concept: str) -> Equilibrium: ...

    def verify(self, point: Equilibrium) -> Any: ...


class SearchEnded(Exception):
    """Ends the search, with its status."""


class StepConstraints(NamedTuple):
    """Linearized constraints on a step: `excess + jacobian @ step` is at most zero, or is zero."""

    excess: Array
    jacobian: Array
    is_equality: Array


class Seen(NamedTuple):
    value: float  # to be minimized
    gradient: Array
    point: Array
    eq: Equilibrium
    rows: StepConstraints  # the constraints on outcomes
    shortfall: Array  # of those rows, with its sign and relative to their terms

    @property
    def is_met(self) -> bool:
        return largest(self.shortfall) <= MET

    @property
    def rank(self) -> tuple[float, float]:
        """A lower one is better. What meets the constraints on outcomes comes first."""
        return 0.0 if self.is_met else largest(self.shortfall), self.value


class Evaluator:
    """Solves the game at trial parameters.

    It records the solves, the best points, and the first error of each kind.
    """

    def __init__(
        self,
        game: Followers,
        outcome: Outcome,
        sign: float,
        region: Region,
        requirements: Requirements,
    ) -> None:
        self._game, self._outcome, self.sign = game, outcome, sign
        self.region, self.requirements = region, requirements
        self._over: Sequence[Expression] = list(region.layout.entries)
        self.record: list[Trial] = []
        self.best: list[Seen] = []
        self.start = 0
        self.failure: GameError | None = None  # of a solve
        self.flaw: GameError | None = None  # of an equilibrium whose outcomes have no gradient
        self._last: Equilibrium | None = None
        self._first_sizes: Array | None = None

    def begin(
        self, concept: str, options: dict[str, Any], most: int, seconds: float, progress: Any
    ) -> None:
        self._concept, self._options, self.most, self._progress = concept, options, most, progress
        self._began = time.perf_counter()
        self._deadline = self._began + seconds

    def __call__(self, point: Array) -> Seen | None:
        """None where the game has no equilibrium, or an outcome no value or no gradient."""
        left = self._deadline - time.perf_counter()
        if left <= 0 or len(self.record) >= self.most:
            raise SearchEnded("time_limit reached" if left <= 0 else "max_solves reached")
        options = {**self._options, "start": self._last}
        options |= {"time_limit": left} if left < np.inf else {}
        seen = eq = None
        with at_values(self.region.values(point)), silenced(ConvergenceWarning):
            try:
                eq = self._game.solve(self._concept, **options)
                status, seen = eq.status, self._seen(point, eq) if eq.converged else None
            except MethodError:
                raise
            except GameError as error:
                status = str(error)
                if eq is None:
                    self.failure = self.failure or error
                else:
                    self.flaw = self.flaw or error
        value = np.nan if seen is None else self.sign * seen.value
        seconds = time.perf_counter() - self._began
        self.record.append(Trial(self.start, point.copy(), value, status, seconds))
        if status in ("interrupted", "time_limit reached"):
            raise SearchEnded(status)
        self._progress.update()
        if seen is not None:
            self._last = seen.eq
            if self.region.holds(point):
                self.best = sorted([*self.best, seen], key=lambda each: each.rank)[:_KEPT]
                self._progress.set_postfix_str(f"best {self.sign * self.best[0].value:.6g}", False)
        return seen

    def sides(self, seen: Seen) -> tuple[Array, Array]:
        """The gradient if weak rows come loose, and if they hold. NaN where there is none."""
        with self._linearized(seen) as at:
            pieces = (Piece(at, np.arange(count)) for count in (0, at.weak.shape[0]))
            loose = held = self._gradient(Adjoint(next(pieces), seen.eq, self._outcome), True)
            if at.weak.shape[0]:
                with suppress(GameError):  # the outcome need not be unique on that side
                    held = self._gradient(Adjoint(next(pieces), seen.eq, self._outcome), False)
        return self.sign * loose, self.sign * held

    def piece(self, seen: Seen) -> StepConstraints | None:
        """The steps that keep the active set: no slack and no multiplier may come near zero.

        An outcome can jump only where one does. None if the game is too large for this.
        """
        with self._linearized(seen) as at:
            if at.matrix.shape[0] * self.region.size > _MOST_MARGINS:
                return None
            margins, floors = at.margins()
            # One within its floor may not fall, and any other may fall nearly to zero.
            room = (margins - np.maximum(_OF_MARGIN * margins, floors)).clip(0.0)
            kept, piece, columns = np.flatnonzero(margins > 0), Piece(at, np.arange(0)), []
            for _, _, push in self._pushes(at):
                columns.append(-np.concatenate(row_changes(at, piece.forward(push), push))[kept])
        return StepConstraints(
            -room[kept], np.nan_to_num(np.array(columns).T), np.zeros(len(kept), bool)
        )

    def _seen(self, point: Array, eq: Equilibrium) -> Seen | None:
        value, excess = self.sign * self._outcome.value(eq).item(), self.requirements.excess(eq)
        if not np.isfinite(np.r_[value, excess]).all():
            return None
        with np.errstate(all="ignore"):
            piece = Piece(Linearized(instance_of(self._game._batched, eq), eq), np.arange(0))
            gradient = self._gradient(Adjoint(piece, eq, self._outcome), False)
            jacobian = np.nan_to_num(self._jacobian(piece, eq))
        sizes = np.maximum(self.requirements.gross(eq), np.abs(jacobian) @ np.abs(point))
        self._first_sizes = sizes if self._first_sizes is None else self._first_sizes
        sizes = np.maximum(sizes, _OF_FIRST * self._first_sizes).clip(TINY)
        rows = StepConstraints(excess, jacobian, self.requirements.is_equality)
        shortfall = self.requirements.shortfall(excess) / sizes
        return Seen(value, self.sign * np.nan_to_num(gradient), point, eq, rows, shortfall)

    def _gradient(self, adjoint: Adjoint, is_strict: bool) -> Array:
        return np.concatenate(
            [adjoint.gradient(p, is_strict).ravel()[-p.size :] for p in self._over]
        )

    def _jacobian(self, piece: Piece, eq: Equilibrium) -> Array:
        """By a transposed solve for each row, or a solve for each number if those are fewer."""
        outcomes, at = self.requirements.outcomes, piece.at
        if len(self.requirements.is_equality) <= self.region.size:
            rows = [
                self._gradient(Adjoint(piece, eq, outcome, entry), False)
                for outcome in outcomes
                for entry in range(outcome.size)
            ]
            return np.reshape(rows, (len(rows), self.region.size))
        readings = [Reading(at, eq, outcome) for outcome in outcomes]
        if not all(each.is_unique(piece.free_move, piece.move_sizes) for each in readings):
            raise not_unique()

        def column(parameter: Expression, entry: int, move: Move) -> Array:
            return np.concatenate([each.of(move, parameter, entry) for each in readings])

        return np.array([column(p, k, piece.forward(push)) for p, k, push in self._pushes(at)]).T

    def _pushes(self, at: Linearized) -> Iterator[tuple[Expression, int, Push]]:
        for parameter in self._over:
            slopes = at.slopes(parameter)
            for entry in range(parameter.size):
                push = slopes.column(entry)
                yield parameter, entry, Push(*map(np.nan_to_num, push))

    @contextmanager
    def _linearized(self, seen: Seen) -> Iterator[Linearized]:
        with at_values(self.region.values(seen.point)), np.errstate(all="ignore"):
            yield Linearized(instance_of(self._game._batched, seen.eq), seen.eq)
