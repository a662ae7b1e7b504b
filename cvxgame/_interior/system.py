"""Mehrotra's predictor-corrector method on a Newton system that consists of subsystems.

The numbers in brackets are those of docs/interior.md.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from cvxgame._base.arrays import Array
from cvxgame._base.entries import Entries
from cvxgame._base.settings import SETTINGS
from cvxgame._base.stopping import checkpoint
from cvxgame._executors.base import Executor, combined
from cvxgame._interior.subsystem import Direction, Progress, Subsystem
from cvxgame._solvers.kkt import KKTSystem, Shifts, Substituted

R = TypeVar("R")
_ToGap = Callable[[float], Iterator[bool]]

log = logging.getLogger("cvxgame")


class Stalled(Exception):
    """Raised when the interior-point method cannot continue. The argument is the reason."""


class PathRules(NamedTuple):
    """Settings for following the central path. The defaults suit a monotone game."""

    damping: float = 0.0  # the least factor of Levenberg and Marquardt's term
    short_predictor: float = 0.0  # after a shorter one, there is no second-order correction
    patience: int = SETTINGS.patience


_PLAIN = PathRules()


class _Remote:
    """The eliminated subsystems, as the KKT system sees them. `ports` are their rows in it."""

    def __init__(self, executor: Executor[Any], ports: Array, size: int) -> None:
        self._executor, self._ports, self._size = executor, ports, size
        self._places: Entries | None = None

    def forget_pattern(self) -> None:
        self._places = None

    def schur_complement(self, shifts: Shifts) -> Entries:
        if self._places is None:
            pattern = self._executor.total(Subsystem.schur_pattern)
            pattern.sort_indices()
            self._executor.call(Subsystem.set_schur_pattern, pattern)
            inputs, outputs, values = Entries.of(pattern)
            self._places = Entries(self._ports[outputs], self._ports[inputs], values)
        return self._places._replace(values=self._executor.total(Subsystem.factor, shifts))

    def condense(self) -> Array:
        return self._placed(self._executor.total(Subsystem.condense))

    def substitute(self, change: Array, measures: bool) -> Substituted:
        found = self._executor.total(Subsystem.substitute, change[self._ports], measures)
        return Substituted(self._placed(found.pushed), found.error)

    def _placed(self, of_ports: Array) -> Array:
        found = np.zeros(self._size)
        found[self._ports] = of_ports
        return found


class System:
    """A Newton system and the interior-point iteration on it.

    The `local` subsystems form the coordinator's matrix, and the `remote` ones are eliminated by
    Schur complements.

    `ports` are the rows of that matrix through which the subsystems meet. A subclass supplies
    `evaluate`.
    """

    def __init__(
        self, local: Sequence[Subsystem], remote: Executor[Any] | None, ports: Array
    ) -> None:
        self._local, self._executor, self._ports = local, remote, ports
        self._starts = np.cumsum([0, *(len(each.variables.signs) for each in local)]).tolist()
        self._remote = None if remote is None else _Remote(remote, ports, self._starts[-1])
        signs = np.concatenate([np.zeros(0), *(each.variables.signs for each in local)])
        weights = np.concatenate([np.zeros(0), *(each.weights for each in local)])
        self._kkt = KKTSystem(signs, weights, self._remote)
        self.gap = self.step_length = self.shortest_step = np.nan
        self._has_symmetric_border = True
        self._may_lag, self._has_lagged = True, False  # agents, behind the others' step

    def evaluate(self, is_on_path: bool) -> bool:
        """Update each subsystem's gradient and derivatives. False outside a cost's domain."""
        raise NotImplementedError

    def iterate(self, is_warm: bool = False, has_multipliers: bool = False) -> Iterator[bool]:
        """Take steps from an evaluated point. After each, yield whether it ended on an active set.

        If `is_warm`, the active set of each subsystem's `given_point` is tried first. If it also
        `has_multipliers` from an earlier solution, the path begins near that.
        """
        if is_warm:
            self._call(Subsystem.go_to_given_point)
            has_multipliers = has_multipliers and self.evaluate(is_on_path=False)
            if has_multipliers:
                self._call(Subsystem.balance_with_bounds)
            yield from self._refine_active_set()
        begin = partial(self._begin_path, is_warm=has_multipliers)
        yield from self._to_each_gap(begin, self._follow_path)

    def _to_each_gap(self, begin: _ToGap, go_on: _ToGap) -> Iterator[bool]:
        """Follow a path to smaller and smaller gaps, and try the active set at each."""
        try:
            for k, gap in enumerate(SETTINGS.refinement_gaps):
                yield from (go_on if k else begin)(gap)
                self._call(Subsystem.leave_path)
                yield from self._refine_active_set()
                self._use_exact_model()
        except np.linalg.LinAlgError:
            raise Stalled("the KKT matrix is singular") from None
        raise Stalled("the active set was not found")

    def _begin_path(self, last_gap: float, is_warm: bool) -> Iterator[bool]:
        """The theory is for a cold start and one length for all agents, so that is the fallback."""
        try:
            if is_warm:
                self._call(Subsystem.approach_earlier_solution)
                if not self.evaluate(is_on_path=True):
                    raise Stalled("the earlier solution is outside the domain of a cost")
            else:
                self._improve_start()
            yield from self._follow_path(last_gap)
        except Stalled as reason:
            if not (is_warm or (self._may_lag and self._has_lagged)):
                raise
            log.debug("%s. Restarting, with one step length for all agents", reason)
            self._may_lag = False
            self._use_exact_model()
            self._call(Subsystem.recenter)
            if not self.evaluate(is_on_path=True):
                raise
            yield from self._begin_path(last_gap, is_warm=False)

    def _improve_start(self) -> None:
        """Begin again where a whole predictor step ends, which tells the sizes of s and z."""
        self._factor(is_on_path=True)
        self._solve(None, np.inf, 1.0)
        self._call(Subsystem.restart)
        if not self.evaluate(is_on_path=True):
            self._call(Subsystem.restore)
            self.evaluate(is_on_path=True)

    def _follow_path(self, last_gap: float, rules: PathRules = _PLAIN) -> Iterator[bool]:
        """Predictor and corrector steps, until the gap is that share of a typical curvature."""
        best, waited = np.full(2, np.inf), 0
        for _ in range(SETTINGS.most_iterations):
            progress = self._factor(is_on_path=True, damping=rules.damping)
            degree, residual = max(progress.degree, 1), progress.residual
            self.gap = gap = progress.gap / degree
            length = self._length(self._solve(None, np.inf, 1.0))  # (3)
            left = self._total(Subsystem.gap_after, length) / (progress.gap or 1.0)
            target = float(np.clip(left, 0.0, 1.0)) ** 3 * gap  # (4)
            target = max(target, min(gap, SETTINGS.least_target * last_gap / progress.gap_weight))
            if length < rules.short_predictor:
                self._call(Subsystem.forget_step)
            accuracy = SETTINGS.step_accuracy * min(max(residual, gap), 1.0)
            corrector = self._solve(target, accuracy, SETTINGS.to_boundary)
            length, kept_gap = self._advance(self._length(corrector))
            self.step_length = length
            self.shortest_step = shortest = min(length, *(each.shortest for each in corrector))
            self._has_lagged |= shortest < length
            yield False

            # A whole step on curved costs leaves about the square of the residual.
            gap_left = kept_gap / degree + length * target
            residual_left = (1 - shortest) * residual + residual**2
            if gap_left * progress.gap_weight <= last_gap and residual_left**2 <= last_gap:
                return
            if shortest < SETTINGS.exact**0.5:  # rounding has put the point on a cone's boundary
                return
            # The residual may have risen, as Newton's method overshoots on a steep cost.
            is_better = np.array([gap, residual]) < best / 2
            best = np.where(is_better, [gap, residual], [best[0], max(best[1], residual)])
            waited = 0 if is_better.any() else waited + 1
            if waited == rules.patience:
                break
        raise Stalled("the interior-point method stalled")

    def _refine_active_set(self, longest: float = SETTINGS.longest_correction) -> Iterator[bool]:
        """(5): whole Newton steps on active sets. Afterwards, go back to the saved point."""
        level = self._kkt.level
        self.gap, self.step_length, self.shortest_step = 0.0, 1.0, 1.0
        for _ in range(SETTINGS.active_set_steps):
            self._call(Subsystem.go_near_active_set)
            try:
                if not self.evaluate(is_on_path=True):
                    break
                self._factor(is_on_path=False)
                length = combined(self._solve(None, SETTINGS.exact, None)).length
            except (Stalled, np.linalg.LinAlgError):
                break
            log.debug("a step of length %.1e on an active set, error %.1e", length, self._kkt.error)
            if not length <= longest:  # the active set is wrong, and its equations conflict
                break
            longest = max(SETTINGS.divergence * length, SETTINGS.exact)
            self._call(Subsystem.end_on_active_set)
            if not self.evaluate(is_on_path=False):
                break
            yield True
        self._kkt.level = level
        self._call(Subsystem.restore)
        self.evaluate(is_on_path=True)

    def _factor(self, is_on_path: bool, damping: float = 0.0) -> Progress:
        checkpoint()
        progress: Progress = self._total(Subsystem.linearize, is_on_path, damping)
        if not np.isfinite(progress.gap + progress.residual):
            raise Stalled("the interior-point iterates overflowed")
        parts, ports = [Entries.none()], self._ports
        for each, start in zip(self._local, self._starts, strict=False):
            inputs, outputs = each.inputs, each.outputs
            parts.append(each.matrix.moved(start, start))
            parts.append(Entries(inputs.rows + start, ports[inputs.cols], inputs.values))
            parts.append(Entries(ports[outputs.rows], outputs.cols + start, outputs.values))
        diagonal = np.concatenate([np.zeros(0), *(each.diagonal for each in self._local)])
        is_symmetric = self._has_symmetric_border and not progress.is_asymmetric
        self._kkt.factor(Entries.joined(parts), diagonal, is_symmetric)
        return progress

    def _solve(self, target: float | None, accuracy: float, share: float | None) -> list[Any]:
        """Find a step. Returns what the subsystems tell of it: see `Subsystem.report`.

        A solve that refinement cannot make accurate is done again, with larger shifts.
        """
        kkt, executor, accuracy = self._kkt, self._executor, max(accuracy, SETTINGS.exact)
        rhs = np.concatenate([np.zeros(0), *(each.variables.rhs(target) for each in self._local)])
        while True:
            if executor is not None:
                executor.call(Subsystem.begin_solve, target)
            solution = self._step_from(kkt.solve(rhs, accuracy))
            is_accurate = kkt.error <= max(accuracy, SETTINGS.useful_accuracy)
            if is_accurate or not kkt.regularize_more():
                break
        for each, step in zip(self._local, np.split(solution, self._starts[1:]), strict=False):
            each.variables.expand(step, kkt.shifts[1])
        found = [each.report(share) for each in self._local]
        if executor is not None:
            found.append(executor.total(Subsystem.end_solve, kkt.shifts[1], share))
        return found

    def _length(self, directions: list[Direction]) -> float:
        """The length that the shared variables take, and that no agent exceeds."""
        return float(
            np.min([each.length if self._may_lag else each.shortest for each in directions])
        )

    def _use_exact_model(self) -> None:
        """After a failure: from now on, no Jacobian is replaced by a simpler one."""

    def _step_from(self, solution: Array) -> Array:
        """The step of the local variables, if the KKT system was posed in other unknowns."""
        return solution

    def _advance(self, length: float) -> tuple[float, float]:
        """Go that far along the step, or half as far until the costs are defined.

        Returns the length, and what is left of the gap.
        """
        for _ in range(SETTINGS.most_halvings):
            kept_gap = self._total(Subsystem.advance, length)
            if self.evaluate(is_on_path=True):
                return length, kept_gap
            length /= 2
        self._call(Subsystem.advance, 0.0)
        raise Stalled("the interior-point iterates left the domain of a cost")

    def _call(self, method: Callable[..., R], *args: Any) -> list[R]:
        found = [getattr(each, method.__name__)(*args) for each in self._local]
        return found + ([] if self._executor is None else [self._executor.total(method, *args)])

    def _total(self, method: Callable[..., R], *args: Any) -> R:
        return combined(self._call(method, *args))
