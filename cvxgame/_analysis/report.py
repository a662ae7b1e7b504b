"""`game.analyze()`: which of the paper's guarantees hold for a game."""

import math
from functools import cache, partial
from typing import Any

import numpy as np

from cvxgame._analysis import conditions, multipliers
from cvxgame._analysis.facts import Facts, beyond_the_paper, product
from cvxgame._analysis.findings import Statement, Status, TheoryReport
from cvxgame._analysis.operators import OperatorStudy, StudyBeyond
from cvxgame._analysis.sampling import SampledJacobians
from cvxgame._base.errors import ModelError
from cvxgame._compile.model import Model
from cvxgame._model.declaration import Declaration
from cvxgame._result.equilibrium import Equilibrium


class _Topic:
    def __init__(self, name: str, statements: list[Statement]) -> None:
        self._name, self._statements = name, statements

    def say(self, status: Status, text: str) -> None:
        self._statements.append(Statement(self._name, status, text))


def analyze(model: Model, eq: Any) -> TheoryReport:
    """With an equilibrium of this game, also test whether its multipliers are unique."""
    declaration = model.declared
    if eq is not None:
        _check_belongs(eq, declaration)
    facts = Facts(model.as_typed.instance("nash", rescales=False))
    sample = cache(partial(SampledJacobians, facts))
    if reason := beyond_the_paper(model, "nash"):
        other = beyond_the_paper(model, "wardrop")
        study = (
            StudyBeyond(facts, "wardrop", other)
            if other
            else OperatorStudy(facts, "wardrop", sample)
        )
        return _beyond(declaration, StudyBeyond(facts, "nash", reason), study, reason)
    wardrop = OperatorStudy(facts, "wardrop", sample)
    nash = OperatorStudy(facts, "nash", sample)
    statements = [*nash.statements, *wardrop.statements]
    between, prices = (_Topic(name, statements) for name in ("Nash and Wardrop", "The price"))
    epsilon = _epsilon(facts, between)
    distance = _distance(facts, nash, wardrop, between)
    aggregate_distance = _aggregate_distance(facts, distance, between)
    price_condition = _price_condition(facts, prices)
    population_bound = _population_bound(facts, prices)
    unique = None if eq is None else _multipliers(facts, eq, _Topic("The multipliers", statements))
    return TheoryReport(
        title=_title(facts),
        nash=nash.report,
        wardrop=wardrop.report,
        dual_step_bound=wardrop.bounds.get("optimal_response"),
        epsilon_bound=epsilon,
        distance_bound=distance,
        aggregate_distance_bound=aggregate_distance,
        price_condition=price_condition,
        population_bound=population_bound,
        unique_multipliers=unique,
        statements=tuple(statements),
    )


def _beyond(
    game: Declaration, nash: StudyBeyond, wardrop: StudyBeyond | OperatorStudy, reason: str
) -> TheoryReport:
    between = Statement("Nash and Wardrop", "unknown", f"How near they are: {reason}.")
    statements = (*nash.statements, *wardrop.statements, between)
    title = f"A game of {game.size:,} agent{'s' * (game.size > 1)}"
    bound = wardrop.bounds.get("optimal_response") if isinstance(wardrop, OperatorStudy) else None
    return TheoryReport(
        title, nash.report, wardrop.report, bound, None, None, None, None, None, None, statements
    )


def _title(facts: Facts) -> str:
    traits = ["quadratic costs"] if facts.is_quadratic else []
    if facts.price is not None and not facts.price.slope.values.is_zero:
        traits.append(f"one {'separable ' * facts.price.is_separable}price for all")
    if facts.is_bounded:
        traits.append("bounded sets")
    agents = f"{facts.size:,} agent{'s' * (facts.size > 1)}"
    return f"A game of {agents}" + (f": {', '.join(traits)}" if traits else "")


def _epsilon(facts: Facts, topic: _Topic) -> float | None:
    bound = conditions.epsilon_bound(facts)
    if bound is None:
        lack = "a cost's gradient in the aggregate" if facts.is_bounded else "the agents' sets"
        topic.say("unknown", f"How near Wardrop is to Nash: no bound on {lack} (Assumption 2).")
    else:
        given = (
            f", for strategies of norm up to R = {facts.radius:.4g} and costs with the Lipschitz "
            f"constant L2 = {facts.externality:.4g} in the aggregate"
        ) * (bound > 0)
        text = f"Every Wardrop equilibrium is an epsilon-Nash one, with epsilon = {bound:.4g}"
        topic.say("proved", f"{text} (Proposition 2{given}).")
    return bound


def _distance(
    facts: Facts, nash: OperatorStudy, wardrop: OperatorStudy, topic: _Topic
) -> float | None:
    bounds = []
    for part, study in enumerate((nash, wardrop), start=1):
        bound = conditions.distance_bound(facts, study.constants.modulus)
        if bound is not None:
            topic.say("proved", f"|x_N - x_W| <= {bound:.4g} (Theorem 1, part {part}).")
            bounds.append(bound)
    if not bounds:
        text = "Theorem 1 needs Assumption 2 and a strongly monotone operator"
        topic.say("unknown", f"A bound on |x_N - x_W|: {text}.")
    return min(bounds, default=None)


def _aggregate_distance(facts: Facts, distance: float | None, topic: _Topic) -> float | None:
    if not facts.share:
        return None
    bounds = {"Theorem 1, part 3": conditions.aggregate_distance_bound(facts)}
    if distance is not None:
        bounds["from the strategies"] = product(facts.share * math.sqrt(facts.size), distance)
    known = {source: bound for source, bound in bounds.items() if bound is not None}
    for source, bound in known.items():
        topic.say("proved", f"|sigma_N - sigma_W| <= {bound:.4g} ({source}).")
    if not known:
        text = "Theorem 1 needs Assumption 2 and a strongly monotone price"
        topic.say("unknown", f"A bound on |sigma_N - sigma_W|: {text}.")
    return min(known.values(), default=None)


def _price_condition(facts: Facts, topic: _Topic) -> bool | None:
    found = conditions.price_condition(facts)
    if found is None:
        return None
    holds, margin = found
    condition = "Corollary 1's condition (p' > x0 p''/8 and p' > -x0 p'', with 0 <= x <= x0)"
    if holds:
        topic.say("proved", f"{condition} holds, with a margin of {margin:.4g}.")
    elif holds is None:
        topic.say("unknown", f"Whether {condition} holds.")
    else:
        topic.say("proved", f"{condition} fails. It is sufficient, not necessary.")
    return holds


def _population_bound(facts: Facts, topic: _Topic) -> float | None:
    bound = conditions.population_bound(facts)
    if bound is not None:
        text = f"The Nash operator is strongly monotone for M > {bound:.4g} (Corollary 2)"
        below = " It is sufficient, not necessary." * (facts.size <= bound)
        topic.say("proved", f"{text}; this game has M = {facts.size:,}.{below}")
    return bound


def _multipliers(facts: Facts, eq: Equilibrium, topic: _Topic) -> bool | None:
    if not facts.instance.bound.size:
        return None
    # The analysis is of the game as typed, and a result may have states after those variables.
    widths = [batch.program.own for batch in facts.instance.players]
    stacked = facts.instance.model.stacked([group.values for group in eq._groups])
    if any(rows is None for rows in stacked):
        raise _foreign()
    values = [np.asarray(rows)[:, :own] for rows, own in zip(stacked, widths, strict=True)]
    if [v.shape[1] for v in values] != widths or eq._duals.size != facts.instance.bound.size:
        raise _foreign()
    if not eq.converged:
        reason = "the run did not converge"
    elif not multipliers.is_testable(facts):
        reason = "the test needs smooth costs, and affine constraints and coupling"
    elif multipliers.pins_down(facts, values, multipliers.tight_rows(facts, values, eq._duals)):
        topic.say("proved", "These strategies have one set of multipliers only (Proposition 4).")
        return True
    else:
        reason = "no agents were found free to move across all tight constraints (Proposition 4)"
    topic.say("unknown", f"Whether the multipliers are unique: {reason}.")
    return None


def _check_belongs(eq: Equilibrium, game: Declaration) -> None:
    if not isinstance(eq, Equilibrium):
        raise ModelError(
            f"`analyze` takes a result of `game.solve`, or nothing, not {type(eq).__name__}."
        )
    shapes = [(group.size, group.strategy.size) for group in game.groups]
    fits = [(len(group.values), group.strategies.shape[1]) for group in eq._groups] == shapes
    if not fits or list(eq.names) != game.names or len(eq.multipliers) != len(game.coupling):
        raise _foreign()


def _foreign() -> ModelError:
    return ModelError(
        "This result is of another game: its groups or its coupling differ. Pass one from "
        "this game's `solve`."
    )
