"""The interior-point method in a game that need not be monotone. See docs/generalized.md.

There the central path may turn back or end, and a merit function may have minima that are no
equilibria. So a path that stalls is followed by others: the potential reduction method of Dreves,
Facchinei, Kanzow and Sagratella, and damped predictor and corrector steps from random points.
"""

import logging
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from cvxgame._base.arrays import Array, largest
from cvxgame._base.settings import SEARCH, SETTINGS
from cvxgame._interior.game import GameSystem
from cvxgame._interior.players import Draw, Players
from cvxgame._interior.subsystem import Subsystem
from cvxgame._interior.system import PathRules, Stalled

log = logging.getLogger("cvxgame")

Path = Callable[[], Iterator[bool]]


class _Style(NamedTuple):
    """The settings of one restart: how its random point is drawn, and how its path is followed."""

    rules: PathRules
    room: float = 1.0  # a share of the usual one: with less, the path stays nearer to its start
    spread: float = 1.0
    is_common: bool = False
    responds: bool = False  # whether the agents first respond to that point's aggregate


_ROOM_OF_GUESS = 1e-3  # so little that the guess keeps its own active set
_DAMPED = PathRules(damping=5.0, short_predictor=0.3, patience=50)
_LOCAL = PathRules(damping=1.0, short_predictor=0.3)
# Damped paths find the equilibria that attract. Newton's own steps from near the boundary also find
# those that lie on no path from the center. Each style solves random games that the others do not.
_STYLES = (
    _Style(_DAMPED),
    _Style(_LOCAL, is_common=True, responds=True),
    _Style(_LOCAL, room=0.003),
    _Style(_DAMPED, is_common=True),
    _Style(PathRules(), spread=2.5),
    _Style(_LOCAL, room=0.1, is_common=True),
)


class SearchingSystem(GameSystem):
    def search(
        self, is_warm: bool, has_multipliers: bool, goes_on: bool, stays_near: bool
    ) -> Iterator[bool]:
        """Follow paths until one reaches an equilibrium.

        The first is that of `iterate`, except that a warm start without multipliers is only a
        guess, near which a path begins. If it `stays_near`, the guess keeps its own active set at
        first, and otherwise it takes that of the best responses.

        If the search `goes_on`, the standard path is not the last.
        """
        paths: list[Path] = [partial(self.iterate, is_warm, has_multipliers)]
        if is_warm and not has_multipliers:
            paths = [self._near_guess] * stays_near + [self._from_guess, self._from_standard_start]
        if goes_on:
            paths.append(self._with_merit_function)
            paths += [partial(self._from_random_point, k) for k in range(SEARCH.random_starts)]
        for path in paths:
            try:
                for is_on_active_set in path():
                    if self.growth > SEARCH.radius:
                        raise Stalled("the strategies grow without limit")
                    yield is_on_active_set
            except (Stalled, np.linalg.LinAlgError) as stop:
                reason = str(stop)
                log.debug("%s. Another path is tried", reason)
        if goes_on:
            raise Stalled(
                f"no equilibrium was found on {len(paths)} paths from different starts; the game "
                "may have none, or a guess as `start` may lead to one"
            )
        raise Stalled(reason)

    def _near_guess(self) -> Iterator[bool]:
        """Newton's steps from the guess itself, which can end at an equilibrium that repels."""
        self._restart(room=_ROOM_OF_GUESS)
        yield from self._refined(partial(self._follow_path, rules=PathRules()))

    def _from_guess(self) -> Iterator[bool]:
        """Whole Newton steps from the active set of the best responses, or else a path."""
        self._restart()
        total = self._team.total(Players.given_total)
        yield from self._respond(total[: self._aggregate_size], 0.0)
        self._call(Subsystem.leave_path)
        yield from self._refine_active_set(longest=np.inf)
        self._restart()
        yield from self._respond(total[: self._aggregate_size], SEARCH.gap_per_miss)
        yield from self._refined(partial(self._follow_path, rules=_LOCAL))

    def _from_standard_start(self) -> Iterator[bool]:
        self._restart()
        yield from self.iterate()

    def _with_merit_function(self) -> Iterator[bool]:
        self._call(Subsystem.stop_packing)
        self._restart()
        yield from self._refined(self._reduce_potential)

    def _from_random_point(self, seed: int) -> Iterator[bool]:
        style = _STYLES[seed % len(_STYLES)]
        self._restart(Draw(seed, style.spread, style.is_common), style.room)
        if style.responds:
            yield from self._respond(self.aggregate, SEARCH.gap_per_miss)
        elif style.rules is _DAMPED:
            self._improve_start()
        yield from self._refined(partial(self._follow_path, rules=style.rules))

    def _refined(self, follow: Callable[[float], Iterator[bool]]) -> Iterator[bool]:
        return self._to_each_gap(follow, follow)

    def _restart(self, draw: Draw | None = None, room: float = 1.0) -> None:
        """Begin at the first point of the run, or at a random one."""
        self._may_lag, self._kkt.level = False, 0
        self._use_exact_model()
        if self._held is not None:
            self.hold(None)
        self._team.total(Players.begin_again, draw, room)
        self._border.begin_again(self._team.total(Players.total), room)
        self._evaluate_start()

    def _evaluate_start(self) -> None:
        if not self.evaluate(is_on_path=True):
            raise Stalled("the start is outside the domain of a cost")

    def _respond(self, aggregate: Array, gap_per_miss: float) -> Iterator[bool]:
        """Follow the path of the best responses to an aggregate. That finds their multipliers."""
        self.hold(aggregate)
        self._evaluate_start()
        self._improve_start()
        for _ in islice(self._follow_path(SETTINGS.refinement_gaps[0]), SEARCH.response_steps):
            yield False
            missed = (self.aggregate - aggregate) / self._border.units.values[: len(aggregate)]
            if self.gap < gap_per_miss * largest(missed):
                break
        self.hold(None)
        self._evaluate_start()

    def _reduce_potential(self, last_gap: float) -> Iterator[bool]:
        """Newton steps toward the central path, each short enough to lower the potential."""
        potentials: list[float] = []
        length = 0.0
        for _ in range(SETTINGS.most_iterations):
            sums = self._total(Subsystem.merit)
            progress = self._factor(is_on_path=True)
            degree, residual = max(progress.degree, 1), progress.residual
            self.gap = gap = progress.gap / degree
            if potentials and gap * progress.gap_weight <= last_gap and residual**2 <= last_gap:
                return
            potentials.append(_potential(sums, degree))
            earlier = potentials[: -SEARCH.merit_patience]
            if earlier and earlier[-1] - potentials[-1] < SEARCH.least_decrease * degree:
                break

            share = SEARCH.centering[length > 1 / 2]
            self._call(Subsystem.forget_step)
            accuracy = SETTINGS.step_accuracy * min(max(residual, gap), 1.0)
            length = self._length(self._solve(share * gap, accuracy, SETTINGS.to_boundary))
            slope = SEARCH.armijo * degree * (1 - share)
            for _ in range(SETTINGS.most_halvings):
                self._total(Subsystem.advance, length)
                if self.evaluate(is_on_path=True):
                    found = _potential(self._total(Subsystem.merit), degree)
                    if found <= potentials[-1] - slope * length:
                        break
                length /= 2
            else:
                break
            self.step_length = self.shortest_step = length
            yield False
        raise Stalled("the merit function stopped decreasing")


def _potential(sums: Array, degree: int) -> float:
    """The merit function.

    It tends to minus infinity only if all errors and all products s z tend to zero together.
    """
    squares, logarithms = sums
    return float(degree * np.log(squares) - logarithms)
