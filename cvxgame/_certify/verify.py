"""Check some strategies against the definition of an equilibrium.

A point is a variational equilibrium if it is feasible, and if there are multipliers of the binding
coupling rows under whose tolls no agent wants to move (Proposition 3 of the paper).
"""

import numbers
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from cvxgame._base.arrays import Array
from cvxgame._base.errors import GameError, ModelError
from cvxgame._certify import together
from cvxgame._certify.batch import BatchVerifier
from cvxgame._certify.certificate import Certificate
from cvxgame._certify.convexity import Examiner
from cvxgame._certify.epsilon import epsilon
from cvxgame._certify.point import Point, read_point
from cvxgame._certify.second_leg import cvxpy_check, declared_fault
from cvxgame._certify.tolls import Finder, Tolled, best_tolls, gap, own_tolls
from cvxgame._certify.verifier import Verifier
from cvxgame._compile.domain import denominators
from cvxgame._compile.model import Instance, Model
from cvxgame._compile.variants import of_result, under, with_kinks
from cvxgame._convexity.search import Improvement
from cvxgame._executors import open_executor
from cvxgame._executors.base import BatchesLost
from cvxgame._result.equilibrium import Equilibrium

_KEPT = 500_000  # variables, whose arrays take some tens of megabytes
_WORTH_DIFFERENTIATING = 2_000  # variables: from here, cones cost more than compiling again
_ATTEMPTS = 3  # after deaths of workers


@dataclass(frozen=True)
class _Request:
    tol: float
    client: Any
    is_current: bool  # whether the parameters still have the instance's values
    rechecks: bool  # whether CVXPY solves some agents' deviations again
    for_verdict: bool  # whether only `ok` is wanted
    is_variational: bool
    solve: Finder | None = None


class Checked(NamedTuple):
    certificate: Certificate
    better: Sequence[Improvement]  # if a cost is not convex


def verify(
    model: Model,
    point: Any,
    concept: str | None,
    tol: float,
    client: Any,
    is_variational: bool,
    solve: Callable[[str], Equilibrium | None],
) -> Certificate:
    """`solve` gives a result near the point, whose multipliers are tried and not trusted."""
    if isinstance(tol, bool) or not isinstance(tol, numbers.Real) or not 0 < float(tol) < 1:
        raise ModelError(f"`tol` must be a number between 0 and 1, such as 1e-5, not {tol!r}.")
    if concept is None and not isinstance(point, Equilibrium):
        read_point(model, point)
        raise ModelError(
            "Say what the strategies should be, as in `game.verify(strategies, 'nash')`. The "
            "concepts are 'nash', 'wardrop' and 'social'."
        )
    concept = point.concept if concept is None else concept
    check_variational(concept, is_variational)
    solved = cache(partial(solve, concept))

    def duals() -> Array | None:
        return None if (found := solved()) is None else found._duals

    request = _Request(float(tol), client, True, True, False, is_variational, duals)
    attempts = _attempts(model, point, concept, is_variational, solved)
    first = _verified(*next(attempts), request).certificate
    if first.ok or not first.relative_violation <= tol:
        return first
    others = (_verified(*attempt, request).certificate for attempt in attempts)
    return next(filter(None, others), first)


def check_variational(concept: str, is_variational: Any) -> None:
    if not isinstance(is_variational, bool | np.bool_):
        raise ModelError(f"`variational` must be True or False, not {is_variational!r}.")
    if concept == "social" and not is_variational:
        raise ModelError(
            '`variational=False` is for "nash" and "wardrop". The social optimum has one planner, '
            "and so one multiplier for each constraint."
        )


def _attempts(
    model: Model,
    point: Any,
    concept: str,
    is_variational: bool,
    solved: Callable[[], Equilibrium | None],
) -> Iterator[tuple[Instance, Point]]:
    """The point with its own hints, and then with what only a solve can find.

    That is the subgradients at kinks in the aggregates, and in the social optimum the multipliers
    of dependent rows. Without a common subgradient, each agent may have its own.
    """
    is_own = isinstance(point, Equilibrium) and point.concept == concept
    first = of_result(model, concept, point._auxiliary_names if is_own else ())
    given = read_point(first, point)
    yield (instance := first.instance(concept)), given
    plain = instance if first is under(model, concept) else under(model, concept).instance(concept)
    if not is_variational:
        if (rewritten := with_kinks(model, plain, is_shared=False)) is not None:
            yield (own := rewritten.instance()), read_point(own.model, point)
        return
    needs_hints = concept == "social" and plain.model.is_generalized
    if (needs_hints or with_kinks(model, plain)) and (hints := solved()) is not None:
        other = of_result(model, concept, hints._auxiliary_names)
        yield other.instance(concept), read_point(other, point, hints)


def confirm(
    instance: Instance, result: Equilibrium, tol: float, client: Any, is_variational: bool = True
) -> Checked:
    """Verify a run's result, at the parameter values with which the run began.

    CVXPY's solves can differ from the arithmetic only beside an edge, or where the compiler has
    rewritten a term to DCP form, or added a state or dependent rows. Elsewhere they are left out.
    """
    has_edges = any(b.program.is_steep or denominators(b.program).size for b in instance.players)
    is_rewritten = any(own.is_rewritten_to_dcp for own in instance.model.lowered)
    now = instance.model.declared.settings()
    is_current = all(np.array_equal(now.get(k, ()), v) for k, v in result._settings.items())
    rechecks = has_edges or is_rewritten or instance.model.is_generalized
    request = _Request(tol, client, is_current, rechecks, True, is_variational)
    return _verified(instance, read_point(instance.model, result), request)


def _verified(instance: Instance, given: Point, request: _Request) -> Checked:
    """A term such as log(x) may be differentiated, or be a cone. Either form can accept the point.

    Only cones can reject it: beside an edge, a large slope may ask for no move. Slopes are the
    quicker in a large game, and the more exact where a term's variable is far smaller than others.
    """
    given = given.scaled(instance)
    if instance.concept == "social" and instance.model.is_generalized:
        multipliers = given.multipliers(instance.model.lagrangian("data"))
        return _in_form(instance.at_multipliers(multipliers), instance, given, request)

    def by_slopes() -> Checked | None:
        smooth = instance.differentiated
        # Off its edge by rounding, a product of roots is no longer zero, so that one keeps cones.
        if smooth is instance or any(b.program.has_product_of_roots for b in smooth.players):
            return None
        found = _in_form(smooth, instance, given, request, tries=1)
        return found if found.certificate.ok or found.better else None

    is_large = sum(batch.variables for batch in instance.players) >= _WORTH_DIFFERENTIATING
    if is_large and (found := by_slopes()):
        return found
    found = _in_form(instance, instance, given, request)
    is_open = not is_large and found.certificate.residual > request.tol and not found.better
    return (by_slopes() if is_open else None) or found


def _in_form(
    instance: Instance, conic: Instance, given: Point, request: _Request, tries: int | None = None
) -> Checked:
    """At most so many choices of the private variables are tried."""
    parts = [part for batch in instance.players for part in given.parts(batch)]
    keeps = sum(part.variables for part in parts) <= _KEPT
    make = partial(BatchVerifier, concept=instance.concept, tol=request.tol, keeps=keeps)
    executor = open_executor(parts, make, request.client)
    try:
        for _ in range(_ATTEMPTS):
            try:
                with np.errstate(all="ignore"):
                    verifier = Verifier(instance, conic, executor, given, request.tol)
                    return _certificate(verifier, _examine(verifier, request, tries), request)
            except BatchesLost:
                continue
    finally:
        executor.close()
    raise GameError(
        f"Workers were lost {_ATTEMPTS} times during the check. Give them more memory, or verify "
        "without `client`."
    )


def _examine(verifier: Verifier, request: _Request, tries: int | None) -> Tolled:
    """The first choice of private variables that passes, or else the one that comes nearest."""
    tried = []
    for values in islice(_completions(verifier, verifier.point), tries):
        verifier.place(values)
        is_common = request.is_variational
        tolled = best_tolls(verifier, request.solve) if is_common else own_tolls(verifier)
        error = max(verifier.violation.relative, tolled.residual)
        tried.append(((verifier.violation.relative > verifier.tol, error), values, tolled))
        if error <= verifier.tol:
            break
    _, values, tolled = min(tried, key=lambda attempt: attempt[0])
    if tolled is not tried[-1][2]:
        verifier.place(values)
    return tolled


def _completions(verifier: Verifier, point: Point) -> Iterator[Sequence[Array | None]]:
    yield point.values
    if not verifier.has_open_variables:
        return
    if any(values is not None for values in point.values):
        yield [None] * len(point.values)
    small = verifier.widths.sum() <= together.LARGEST
    if small and together.couples_private_variables(verifier, point.strategies):
        found = together.cheapest_together(verifier)
        if found is not None:
            yield found


def _certificate(verifier: Verifier, tolled: Tolled, request: _Request) -> Checked:
    violation, tol, model = verifier.violation, verifier.tol, verifier.instance.model
    worst = verifier.label(int(tolled.stationarity.residual.argmax())) if tolled.residual else None
    is_sound = violation.relative <= tol and np.isfinite(tolled.residual)
    searches = is_sound and (tolled.residual <= tol or not request.for_verdict)
    convexity = Examiner(verifier, verifier.conic, tolled.duals).convexity(searches)
    gain, doubt, rechecked = epsilon(verifier, tolled, request.for_verdict), convexity.reason, 0
    if request.is_current and is_sound and doubt is None:
        fault = declared_fault(verifier)
        if request.rechecks and fault is None:
            rechecked, fault = cvxpy_check(verifier, tolled)
        doubt = fault and f"Checked again through CVXPY alone, {fault}."
    reason: str | None
    if violation.relative > tol:
        reason = f"The point is not feasible: it breaks {violation.where}."
    elif not np.isfinite(tolled.residual):
        reason = (
            f"The cost of {worst} or its gradient is not finite here, or its problem has no "
            "solution."
        )
    elif tolled.residual > tol:
        tolls = " under the tolls that fit best" * bool(
            request.is_variational and verifier.binding.any()
        )
        reason = f"The point is not stationary: {worst} would move{tolls}."
    elif gain.is_too_large and doubt is None:
        reason = f"The point is no equilibrium: {gain.agent} gains {gain.value:.3g} by deviating."
    else:
        reason = doubt
    certificate = Certificate(
        ok=reason is None,
        concept=verifier.instance.concept,
        tol=tol,
        agents=model.size,
        violation=violation.absolute,
        relative_violation=violation.relative,
        worst_constraint=violation.where and model.in_own_words(violation.where),
        # Both the bounds and the search for a deviation rest on convexity, and on the compiler.
        epsilon=gain.value if doubt is None else np.inf,
        epsilon_is_exact=gain.is_exact and doubt is None and convexity.verdict == "proved",
        epsilon_agent=gain.agent if doubt is None else None,
        gap=gap(verifier, tolled, tighten=tolled.residual > tol and not request.for_verdict),
        residual=tolled.residual,
        worst_agent=worst,
        reason=reason and model.in_own_words(reason),
        rechecked=rechecked,
        convexity=convexity.verdict,
        variational=bool(request.is_variational),
    )
    return Checked(certificate, convexity.better)
