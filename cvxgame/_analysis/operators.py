"""The report's statements about one operator, and about the methods that rest on it."""

import math
from collections.abc import Callable
from typing import Literal

from cvxgame._analysis import conditions
from cvxgame._analysis.constants import Constants, constants
from cvxgame._analysis.facts import Facts
from cvxgame._analysis.findings import OperatorReport, Statement, Status
from cvxgame._analysis.quadratic import quadratic_constants
from cvxgame._analysis.sampling import Estimate, SampledJacobians
from cvxgame._analysis.steps import STEPPED, NoBound, step_bound

_NOT_MONOTONE = "Not monotone, unless the constraints rule out the violating directions"
_UNIQUE = "The variational equilibrium is unique (Lemma 1)."
_THEOREMS = {
    "optimal_response": "Theorem 2",
    "asymmetric_projection": "Theorem 3",
    "extragradient": "1/L, for the operator in strategies and multipliers",
}


class _Study:
    """What the constants of an operator show."""

    def __init__(self, concept: str) -> None:
        self._topic = f"{concept.capitalize()} operator"
        self.statements: list[Statement] = []

    def _say(self, status: Status, text: str) -> None:
        self.statements.append(Statement(self._topic, status, text))

    def _monotonicity(self, known: Constants, sampled: Estimate | None) -> None:
        if known.alpha is not None:
            verdict = "Strongly monotone" if known.alpha > 0 else "Monotone"
            verdict = verdict if known.is_monotone else _NOT_MONOTONE
            value = f"alpha {'=' if known.is_exact else '>='} {known.alpha:.4g}"
            self._say("proved", f"{verdict}: {value} ({known.source}).")
        elif sampled is not None:
            verdict = "monotone" if sampled.alpha >= 0 else "not monotone"
            value = (
                f"the Jacobian's least eigenvalue at {sampled.points} points is {sampled.alpha:.4g}"
            )
            self._say("estimated", f"Appears {verdict}: {value}.")
        else:
            self._say("unknown", "Whether it is monotone.")

    def _lipschitz(self, known: Constants, sampled: Estimate | None) -> None:
        if known.lipschitz is not None:
            relation = "=" if known.is_exact else "<="
            self._say("proved", f"Lipschitz: L {relation} {known.lipschitz:.4g}.")
        elif sampled is not None:
            self._say(
                "estimated",
                f"The Jacobian's largest norm at {sampled.points} points is "
                f"{sampled.lipschitz:.4g}. There may be no Lipschitz constant.",
            )
        else:
            self._say("unknown", "Whether it is Lipschitz.")

    def _integrability(self, known: Constants, sampled: Estimate | None) -> bool | None:
        integrable = known.integrable
        if (
            integrable is None
            and sampled is not None
            and sampled.is_whole
            and not sampled.is_symmetric
        ):
            integrable = False  # one point of the game is enough
        if integrable:
            self._say("proved", "Integrable: the game has a potential.")
        elif integrable is not None:
            self._say("proved", "Not integrable: the Jacobian is not symmetric.")
        elif sampled is not None and sampled.is_symmetric:
            self._say("estimated", f"Appears integrable: symmetric at {sampled.points} points.")
        elif sampled is not None:
            self._say("estimated", "Appears not integrable: not symmetric for a sample of agents.")
        else:
            self._say("unknown", "Whether it is integrable.")
        return integrable


class StudyBeyond(_Study):
    """The report on a game that the paper's theorems do not cover, for the given `reason`."""

    def __init__(self, facts: Facts, concept: str, reason: str) -> None:
        super().__init__(concept)
        known, questions = quadratic_constants(facts, concept == "nash"), "Monotonicity, uniqueness"
        self.report = OperatorReport(None, None, False, None, None, None, ())
        if known is not None:
            self._monotonicity(known, None)
            self._lipschitz(known, None)
            # Sets that depend on others can make many equilibria, and leave no potential.
            has_fixed_sets = not facts.instance.model.is_generalized
            integrable = self._integrability(known, None) if has_fixed_sets else None
            is_unique = has_fixed_sets and known.modulus > 0
            if is_unique:
                self._say("proved", _UNIQUE)
            questions = "The paper's step sizes" if is_unique else "Uniqueness"
            unique: Literal["equilibrium"] | None = "equilibrium" if is_unique else None
            self.report = OperatorReport(
                known.alpha, known.lipschitz, True, integrable, None, unique, ()
            )
        self._say("unknown", f"{questions} and the methods' convergence: {reason}.")


class OperatorStudy(_Study):
    def __init__(self, facts: Facts, concept: str, sample: Callable[[], SampledJacobians]) -> None:
        super().__init__(concept)
        self._facts, self._strategic = facts, concept == "nash"
        self.bounds: dict[str, float] = {}
        known = self.constants = constants(facts, self._strategic)
        complete = None not in (known.alpha, known.lipschitz, known.integrable)
        sampled = (
            None if complete or not facts.can_be_sampled else sample().estimate(self._strategic)
        )
        self._monotonicity(known, sampled)
        self._lipschitz(known, sampled)
        integrable = self._integrability(known, sampled)
        unique = self._uniqueness(known)
        methods = STEPPED[1:] if self._strategic else STEPPED
        guaranteed = tuple(method for method in methods if self._converges(method))
        step = self.bounds.get("asymmetric_projection")
        self.report = OperatorReport(
            known.alpha, known.lipschitz, known.is_exact, integrable, step, unique, guaranteed
        )

    def _uniqueness(self, known: Constants) -> Literal["equilibrium", "aggregate"] | None:
        if known.modulus:
            self._say("proved", _UNIQUE)
            return "equilibrium"
        price = self._facts.price
        # With an affine price, F_N is F_W plus a monotone term.
        alike = not self._strategic or (price is not None and price.is_affine and price.is_whole)
        if alike and conditions.price_rises_strictly(self._facts):
            text = "The aggregate is unique, as the price rises strictly; strategies need not be."
            self._say("proved", text)
            return "aggregate"
        self._say("unknown", "Whether the equilibrium, or its aggregate, is unique.")
        return None

    def _converges(self, method: str) -> bool:
        facts, source = self._facts, _THEOREMS[method]
        try:
            bound = self.bounds[method] = step_bound(facts, self.constants, method)
        except NoBound as reason:
            self._say("unknown", f"Whether {method} converges: {reason}.")
            return False
        steps = f"steps below {bound:.4g}" if math.isfinite(bound) else "any step"
        if method == "optimal_response":
            convergence = conditions.why_responses_converge(facts)
            if convergence is None or not facts.is_bounded:
                lack = "Assumption 4 is" if convergence is None else "bounded sets are"
                text = f"{lack} not established. {source} would allow {steps}"
                self._say("unknown", f"Whether {method} converges: {text}.")
                return False
            self._say("proved", f"Assumption 4 holds ({convergence}).")
        elif not (facts.is_bounded or self.constants.modulus):
            text = f"it does with {steps} if an equilibrium exists, which is not established"
            self._say("unknown", f"Whether {method} converges: {text}.")
            return False
        self._say("proved", f"{method} converges with {steps} ({source}).")
        return True
