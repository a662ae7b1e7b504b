"""Several equilibria of one game, by solves from seeded random starts. See docs/generalized.md.

An unstable equilibrium often lies between two stable ones, so some starts are midpoints of those
found so far. An equilibrium that is not variational has a multiplier for each agent on each
coupling row. So each start also draws the share of a row's multiplier that each agent pays.
"""

import numbers
import warnings
from collections import deque
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cvxgame._base.arrays import Array, largest, spread
from cvxgame._base.errors import ConvergenceWarning, GameError, MethodError, ModelError
from cvxgame._base.silence import silenced
from cvxgame._certify.certificate import tolerance_after
from cvxgame._certify.verify import check_variational
from cvxgame._compile.batch import AgentBatch, BatchData
from cvxgame._compile.model import Instance, Model
from cvxgame._compile.variants import with_rows_apart
from cvxgame._coordinator import Coordinator
from cvxgame._methods.interior import has_interior_form
from cvxgame._methods.options import DEFAULT_TOL
from cvxgame._result.equilibrium import Equilibrium

STARTS = 20  # by default
MOST_STARTS = 100_000  # far more than anyone waits for
_APART = 100.0  # times the certificate's tolerance: nearer points are one equilibrium
_SIZES = 1.5  # the standard deviation of the logarithm of a variable that has no two bounds
_ON_A_FACE = 2 / 3  # of the starts
_FEW = 10  # agents: in a larger group, idling half of them would only halve the aggregate
_LEAST_SHARE = 1e-2  # of a row's multiplier


def equilibria(
    game: Any, concept: str, starts: Any, is_variational: bool, options: dict[str, Any]
) -> list[Equilibrium]:
    """The first start is that of a plain solve, whose errors are the game's own and are raised."""
    _check_starts(starts)
    check_variational(concept, is_variational)
    with Coordinator(game, concept, **options) as first:
        plain = first._quietly()
    model, random = game._batched, np.random.default_rng(0)
    instance = model.instance(concept)
    is_free = options.get("method", "auto") == "auto" and not options.get("solver")
    has_newton_steps = is_free and "backend" not in options and has_interior_form(instance)
    varies_shares = not is_variational and bool(instance.bound.size)
    if varies_shares and not (has_newton_steps or options.get("method") in ("interior", "central")):
        raise MethodError(
            "`variational=False` takes the interior-point method. Leave out `method`, `solver` and "
            "`backend`, and write the game without exponential, power or semidefinite cones."
        )
    found: list[Equilibrium] = []
    pairs: deque[tuple[Equilibrium, Equilibrium]] = deque()  # whose midpoints are still to be tried
    near = _APART * tolerance_after(options.get("tol", DEFAULT_TOL))

    def keep(result: Equilibrium) -> None:
        is_paid_back = (result._duals[~instance.is_equality] < 0).any()
        is_new = not any(_are_near(result, known, instance, near) for known in found)
        if result.converged and is_new and not is_paid_back:
            pairs.extend((known, result) for known in found if len(pairs) < starts)
            found.append(result)

    keep(plain)
    for k in range(1, starts):
        given = {**options, "start": _random_strategies(instance, random)}
        # Proximal steps end at stable equilibria, and Newton's steps at any.
        has_shares = varies_shares and k % 4 != 1
        if has_newton_steps and (has_shares or k % 2 == 0):
            given["method"] = "interior"
            if pairs and not has_shares:
                one, other = pairs.popleft()
                given["start"] = {name: (one[name] + other[name]) / 2 for name in one.names}
        with suppress(GameError), silenced():
            run = (
                _WithShares(game, random, concept, given)
                if has_shares
                else _NearGuess(game, concept, **given)
            )
            with run:
                keep(run._quietly())

    if not found:
        message = (
            f"No equilibrium was found from {starts} starts ({plain.status}). "
            "The game may have none, or more `starts` may find one."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return found


class _NearGuess(Coordinator):
    _stays_near = True


class _OwnMultipliers:
    """A view of the game in which each agent has its own multipliers on the coupling."""

    def __init__(self, game: Any) -> None:
        self._batched: Model = with_rows_apart(game._batched)
        self._theory_step, self._axes = game._theory_step, game._axes
        self._confirm = partial(game._confirm, is_variational=False)


class _WithShares(Coordinator):
    def __init__(
        self, game: Any, random: np.random.Generator, concept: str, options: dict[str, Any]
    ) -> None:
        self._random = random
        super().__init__(_OwnMultipliers(game), concept, **options)

    def _posed(self, instance: Instance) -> Instance:
        """Half of the starts hold one row at its limit, as it may have room in most equilibria."""
        random, rows = self._random, len(instance.bound)
        affine = instance.model.coupling.first_copy_row
        # The rows of nonlinear coupling make one gradient together, and so have one share.
        columns = np.minimum(np.arange(rows), affine)
        shares = [
            _LEAST_SHARE ** random.random((len(batch), affine + 1))[:, columns]
            for batch in instance.players
        ]
        most = np.max([each.max(axis=0) for each in shares], axis=0)
        shares = [each / most for each in shares] + [np.ones((1, rows))]
        found = super()._posed(instance).with_leaf("toll_shares", shares[: len(instance.batches)])
        limited = np.flatnonzero(np.isfinite(instance.bound[:affine]))
        if not limited.size or random.random() < 1 / 2:
            return found
        return replace(found, held=np.arange(rows) == random.choice(limited))


def _random_strategies(instance: Instance, random: np.random.Generator) -> dict[str, Array]:
    drawn = [_random_point(batch, random) for batch in instance.players]
    places = enumerate(map(instance.model.place_of, range(len(instance.model.declared.groups))))
    return {instance.model.declared.names[k]: drawn[batch][who] for k, (batch, who) in places}


def _random_point(batch: BatchData, random: np.random.Generator) -> Array:
    """Each agent's strategy. In half of the starts all draw alike, so the aggregate moves.

    Among few agents, equilibria differ in which variables are idle, so some start on their bounds.
    """
    agents = AgentBatch(batch)
    lower, upper = agents.sets.lower, agents.sets.upper
    shape = (len(batch) if random.random() < 1 / 2 else 1, batch.program.y.size)
    sizes = agents.scales * np.exp(_SIZES * random.normal(size=shape))
    free = np.select(
        [np.isfinite(lower), np.isfinite(upper)],
        [lower + sizes, upper - sizes],
        sizes * random.choice([-1.0, 1.0], shape),
    )
    with np.errstate(invalid="ignore"):
        boxed = lower + (upper - lower) * random.beta(1 / 2, 1 / 2, shape)
    y = spread(np.where(np.isfinite(boxed), boxed, free), len(batch))
    if len(batch) <= _FEW and random.random() < _ON_A_FACE:
        bound = np.where(np.abs(lower) <= np.abs(upper), lower, upper)
        y = np.where(np.isfinite(bound) & (random.random(y.shape) < 1 / 2), bound, y)
    return agents.strategies(y)


def _are_near(first: Equilibrium, second: Equilibrium, instance: Instance, near: float) -> bool:
    for position, pair in enumerate(zip(first._groups, second._groups, strict=True)):
        mine, theirs = (np.asarray(group.strategies) for group in pair)
        batch = instance.players[instance.model.place_of(position)[0]]
        # A strategy of zero has no size of its own.
        size = max(largest(mine), near * batch.scale * largest(batch.shared["unit"]))
        if largest(mine - theirs) > near * size:
            return False
    return True


def _check_starts(starts: Any) -> None:
    is_whole = isinstance(starts, numbers.Integral) and not isinstance(starts, bool)
    if not (is_whole and 1 <= int(starts) <= MOST_STARTS):
        raise ModelError(
            f"`starts` must be a whole number from 1 to {MOST_STARTS:,}, not {starts!r}."
        )
