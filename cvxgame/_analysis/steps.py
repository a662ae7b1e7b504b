"""The step sizes for which the paper's theorems promise convergence."""

import math

from cvxgame._analysis.constants import Constants, constants
from cvxgame._analysis.facts import Facts, beyond_the_paper
from cvxgame._base.errors import MethodError
from cvxgame._compile.model import Instance

STEPPED = ("optimal_response", "asymmetric_projection", "extragradient")
_INSIDE = 0.9


class NoBound(Exception):
    """Raised when a theorem gives no step size. The argument is the reason."""


def theory_step(instance: Instance, method: str) -> float:
    """A step strictly inside the method's bound, for the coupling rows as written."""
    try:
        if method not in STEPPED:
            raise NoBound("this method has no step")
        if instance.concept == "social":
            raise NoBound("the theorems are about Nash and Wardrop equilibria")
        if method == "optimal_response" and instance.concept != "wardrop":
            raise NoBound("Theorem 2 is about Wardrop equilibria")
        if reason := beyond_the_paper(instance.model, instance.concept):
            raise NoBound(reason)
        facts = Facts(instance)
        bound = step_bound(facts, constants(facts, instance.concept == "nash"), method)
    except NoBound as reason:
        raise MethodError(
            f"There is no step='theory' for {method} on this game: {reason}. Leave `step` out, or "
            "give a number; `game.analyze()` shows what is established."
        ) from None
    return _INSIDE * bound if math.isfinite(bound) else 1.0


def step_bound(facts: Facts, operator: Constants, method: str) -> float:
    """Every step below this converges. It is infinite where the step has no effect."""
    norm, alpha, lipschitz = facts.coupling_norm, operator.modulus, operator.lipschitz
    if norm is None:
        raise NoBound("the coupling is not affine (Assumption 3)")
    needs = "monotone" if method == "extragradient" else "strongly monotone"
    if not (operator.is_monotone if method == "extragradient" else alpha > 0):
        raise NoBound(f"the operator is not {'' if operator.is_exact else 'known to be '}{needs}")
    if method == "optimal_response":  # Theorem 2
        return 2 * alpha / norm**2 if norm else math.inf
    if lipschitz is None:
        raise NoBound("no Lipschitz constant of the operator is known")
    if any(member.is_lifted for member in facts.members):
        raise NoBound("a cost has terms that the method handles through extra variables")
    if method == "extragradient":  # the norm of [[J, A'], [-A, 0]] is at most half of this
        twice = lipschitz + math.hypot(lipschitz, 2 * norm)
        return 2 / twice if twice else math.inf
    # Theorem 3, in a form that neither cancels nor divides by zero.
    return 2 * alpha / (lipschitz**2 + math.hypot(lipschitz**2, 2 * alpha * norm))
