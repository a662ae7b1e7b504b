"""A game: its groups and shared constraints, and all that can be asked of it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

from cvxgame._agents import best_response as responses
from cvxgame._base.arrays import Array
from cvxgame._base.errors import SHOWN, GameError, ModelError
from cvxgame._base.machine import using_threads
from cvxgame._certify.certificate import CERTIFICATE_TOL, Certificate, tolerance_after
from cvxgame._certify.verify import confirm, verify
from cvxgame._compile.model import Instance, Model, merged_model
from cvxgame._compile.variants import with_externality
from cvxgame._coordinator import Coordinator
from cvxgame._design import requests as outcomes
from cvxgame._design.derivative import Derivative
from cvxgame._design.gradient import Gradient
from cvxgame._design.leader import Leader
from cvxgame._design.result import Design
from cvxgame._equilibria import STARTS, equilibria
from cvxgame._formulas import game_html
from cvxgame._methods.options import DEFAULT_TOL, solver_name
from cvxgame._methods.verdict import Objection
from cvxgame._model.declaration import Declaration, as_externality
from cvxgame._model.groups import Group, as_constraints
from cvxgame._model.identity import renumber, this_process
from cvxgame._model.symbols import Constraint
from cvxgame._problems import requests
from cvxgame._problems.potential import Potential
from cvxgame._result.axes import as_axes, check_axes
from cvxgame._result.equilibrium import Equilibrium

if TYPE_CHECKING:
    import cvxpy as cp
    import pandas as pd

    from cvxgame._analysis.findings import TheoryReport

_NO_COST = 1e-9  # of the costs' magnitudes: a total that a solve cannot tell from zero


class Game:
    """Agents that each minimize J_i(x_i, sigma) over their own set, under shared constraints.

    `groups` are Agents and Populations. `coupling` is a list of constraints, or a mapping that
    names them. `externality` is a cost in the aggregates that no agent bears, such as minus the
    consumers' surplus. Only "social", `compare` and `price_of_anarchy` count it. `coords` names and
    labels axes by their length, as in `{"time": stamps}`, for the tables and plots of its results.

    The game is compiled here, once; parameters may change between solves.
    """

    def __init__(
        self,
        groups: Iterable[Group],
        coupling: Iterable[Constraint] | Mapping[str, Constraint] = (),
        *,
        externality: cp.Expression | None = None,
        coords: Mapping[str, Any] | None = None,
    ) -> None:
        self._groups = tuple(groups) if isinstance(groups, Iterable) else (groups,)
        if not self._groups or not all(isinstance(group, Group) for group in self._groups):
            raise ModelError("A Game needs a list of one or more Agents and Populations.")
        names: list[str | None] | None = None
        if isinstance(coupling, Mapping):
            names, coupling = [str(name) for name in coupling], list(coupling.values())
        self._coupling = as_constraints(coupling, "coupling")
        self._coupling_names, self._externality = names, as_externality(externality)
        self._axes = as_axes({} if coords is None else coords)
        self._compile()
        check_axes(self._axes, self._declaration)

    def _compile(self) -> None:
        self._declaration = Declaration(
            self._groups, self._coupling, self._coupling_names, self._externality
        )
        self._merged = merged_model(self._declaration) or self._model

    @property
    def _batched(self) -> Model:
        """With groups of one form merged, unless the parameters' present values forbid that."""
        merging = self._merged.merging
        return self._merged if merging is None or merging.holds() else self._model

    @cached_property
    def _model(self) -> Model:
        """Group by group, as declared. Solves and certificates use `_batched`."""
        return Model(self._declaration)

    def __getstate__(self) -> tuple[dict[str, Any], str]:
        """The compiled model knows its leaves by their addresses, so a copy compiles anew."""
        derived = (Model, Declaration)
        kept = {name: held for name, held in vars(self).items() if not isinstance(held, derived)}
        return kept, this_process()

    def __setstate__(self, state: tuple[dict[str, Any], str]) -> None:
        vars(self).update({"_externality": None, "_axes": (), **state[0]})
        if state[1] != this_process():
            renumber([part for part in (*self._coupling, self._externality) if part is not None])
        self._compile()

    @property
    def groups(self) -> tuple[Group, ...]:
        return self._groups

    @property
    def coupling(self) -> tuple[Constraint, ...]:
        return self._coupling

    @property
    def size(self) -> int:
        """The number of agents (the paper's M)."""
        return self._declaration.size

    def solve(
        self,
        concept: str,
        *,
        method: str = "auto",
        solver: str | None = None,
        tol: float = DEFAULT_TOL,
        max_iters: int | None = None,
        time_limit: float | None = None,
        start: Equilibrium | Mapping[Group | str, Any] | None = None,
        verbose: bool = False,
        client: Any = None,
        step: float | str | None = None,
        dual_step: float | None = None,
        inner_weight: float | str | None = None,
        stop: str = "residual",
        backend: str = "compiled",
        threads: int | None = None,
    ) -> Equilibrium:
        """Find x in the feasible set Q with F(x)'(y - x) >= 0 for all y in Q.

        F stacks the marginal costs: with each agent's effect on the aggregate for `"nash"`,
        without it for `"wardrop"`, and with its effect on everyone for `"social"`.

        `solver` ("CLARABEL" or "OSQP") sends every agent problem to that solver. `start` is an
        earlier result, or a dict with the strategies of some groups. `client` is a Dask client.
        The first-order methods take `step` (a number or "theory") and `dual_step`; Algorithm 1
        takes `inner_weight` (a number or "harmonic"). `stop="change"` ends them by the paper's
        rule, and `backend="cvxpy"` makes each of their responses and projections a
        `Problem.solve`, by any installed `solver`. A run that stops short of `tol` warns, and
        returns its last point with `converged` false.
        """
        with Coordinator(
            self, concept, method, solver=solver, tol=tol, max_iters=max_iters,
            time_limit=time_limit, start=start, verbose=verbose, client=client, step=step,
            dual_step=dual_step, inner_weight=inner_weight, stop=stop, backend=backend,
            threads=threads,
        ) as coordinator:  # fmt: skip
            return coordinator.run()

    def equilibria(
        self, concept: str, *, starts: int = STARTS, variational: bool = True, **options: Any
    ) -> list[Equilibrium]:
        """Distinct, verified equilibria from seeded random starts. There may be others.

        Parameters
        ----------
        concept
            "nash" or "wardrop".
        starts
            The number of solves. The first is that of `solve`.
        variational
            If false, each agent may have multipliers of its own on the coupling. A result's
            `multiplier` is then the largest of those, and its `toll` is each agent's own.
        **options
            They go to each `solve`.

        Returns
        -------
        list of Equilibrium
            In the order in which they were found. If it is empty, a `ConvergenceWarning` says so.
        """
        return equilibria(self, concept, starts, variational, options)

    def verify(
        self,
        point: Equilibrium | Mapping[Group | str, Any],
        concept: str | None = None,
        *,
        tol: float = CERTIFICATE_TOL,
        client: Any = None,
        variational: bool = True,
        threads: int | None = None,
    ) -> Certificate:
        """Check a result, or strategies from anywhere, by means that no method shares.

        With `variational=False` the agents need not agree on the coupling's multipliers. The point
        must be feasible, and no agent may gain by a feasible deviation: Definitions 1 and 2.
        """
        self._declaration.warn_if_nash(concept or "", 2)
        solve = partial(self._hints, point, client)
        with self._batched.errors_in_own_words(), using_threads(threads):
            return verify(self._batched, point, concept, tol, client, variational, solve)

    def analyze(self, eq: Equilibrium | None = None) -> TheoryReport:
        """Which of the paper's guarantees hold. With a result, also if its tolls are unique."""
        from cvxgame._analysis.report import analyze

        with self._batched.errors_in_own_words():
            return analyze(self._batched, eq)

    def cross_check(self, concept: str, **options: Any) -> pd.DataFrame:
        """Solve by every method that applies, and tabulate distances, rounds and times."""
        from cvxgame._analysis.compare import cross_check

        return cross_check(self, self._declaration, concept, **options)

    def compare(self, **options: Any) -> pd.DataFrame:
        """Nash, Wardrop and the social optimum side by side."""
        from cvxgame._analysis.compare import compare

        return compare(self, self._declaration, **options)

    def price_of_anarchy(self, concept: str, **options: Any) -> float:
        """The equilibrium's total cost over the least possible, with `solve`'s options.

        Where both totals are negative they are gains, and the ratio is the best over the reached.
        The totals hold the agents' costs and the `externality`. In a market without one, the
        least total is the cartel's, and the ratio is no loss of welfare.
        """
        from cvxgame._analysis.compare import social_cost

        results = [self.solve(which, **options) for which in (concept, "social")]
        for result in results:
            if not result.converged:
                raise GameError(
                    f"The price of anarchy is unknown, as the {result.concept} solve did not "
                    f"converge ({result.status})."
                )
        reached, best = (social_cost(self._declaration, result) for result in results)
        noise = _NO_COST * max(float(abs(r.costs(name)).sum()) for r in results for name in r.names)
        if reached - best <= noise:
            return 1.0
        if best > noise:
            return reached / best
        if reached < -noise:
            return best / reached
        if reached <= noise or best >= -noise:
            return float("inf")
        raise GameError(
            f"The price of anarchy is no ratio here: the total cost is {reached:.6g} in "
            f"equilibrium and {best:.6g} at best. Compare their difference."
        )

    def derivative(self, eq: Equilibrium, parameter: cp.Parameter) -> Derivative:
        """Of the strategies, aggregates and multipliers in a game-wide parameter."""
        with self._batched.errors_in_own_words():
            return outcomes.derivative(self._batched, eq, parameter)

    def value(self, eq: Equilibrium, outcome: cp.Expression) -> Any:
        """An expression's value, as `eq[outcome]` gives it, also for a loaded result.

        Parameters
        ----------
        eq
            A converged result of this game. One that was loaded does not know the parameters'
            values in its solve, so their present values count.
        outcome
            Any expression in variables, aggregates, sums, data, parameters and `Multiplier`s.

        Returns
        -------
        float or numpy.ndarray
            A float for one number. An expression that holds a population's variables or data has
            a leading axis of agents.
        """
        return outcomes.value(self._batched, eq, outcome)

    def gradient(self, eq: Equilibrium, outcome: cp.Expression) -> Gradient:
        """A dict from every parameter to the outcome's gradient, as the equilibrium follows it."""
        with self._batched.errors_in_own_words():
            return outcomes.gradient(self._batched, eq, outcome)

    def design(
        self,
        outcome: cp.Expression | cp.Minimize | cp.Maximize,
        over: Iterable[cp.Parameter] | cp.Parameter,
        constraints: Iterable[Constraint] = (),
        *,
        concept: str = "nash",
        starts: int = 1,
        max_solves: int | None = None,
        time_limit: float | None = None,
        verbose: bool = False,
        **options: Any,
    ) -> Design:
        """Choose parameters to minimize an outcome of the equilibrium. The optimum is local.

        Parameters
        ----------
        outcome
            A scalar expression, or `cp.Maximize` of one.
        over
            The game-wide parameters to choose. The search begins at their values, which they keep.
        constraints
            Convex constraints on those parameters, and comparisons of any outcomes, such as a
            revenue, a peak or a `Multiplier`.
        concept
            The equilibrium that the agents reach.
        starts
            The number of searches. All but the first begin at seeded random points.
        max_solves, time_limit
            Limits on the search. By default each start has 1,000 solves.
        verbose
            Whether to show progress.
        **options
            They go to each `solve`.

        Returns
        -------
        Design
            If no parameters were found that meet the constraints, it has those that came nearest,
            `converged` is false, and a `ConvergenceWarning` names the constraint.
        """
        with self._batched.errors_in_own_words():
            leader = Leader(self, outcome, over, constraints)
            return leader.run(concept, starts, max_solves, time_limit, verbose, options)

    def best_response(
        self,
        group: Group | str,
        aggregate: Any = None,
        toll: Any = None,
        *,
        solver: str | None = None,
        backend: str = "compiled",
    ) -> Array:
        """Each agent's argmin of J_i(x, aggregate) + toll'x over its own set."""
        solver = solver_name(solver, backend)
        if backend == "cvxpy":
            return requests.best_response(self._declaration, group, aggregate, toll, solver)
        return responses.best_response(self._model, group, aggregate, toll, solver)

    def project(
        self,
        group: Group | str,
        points: Any,
        *,
        aggregate: Any = None,
        solver: str | None = None,
        backend: str = "compiled",
    ) -> Array:
        """Each agent's feasible strategy that is nearest to its point.

        Constraints that depend on others need the `aggregate`, as `best_response` takes it.
        """
        solver = solver_name(solver, backend)
        if backend == "cvxpy":
            return requests.project(self._declaration, group, points, aggregate, solver)
        return responses.project(self._model, group, points, aggregate, solver)

    def response_problem(
        self, group: Group | str, agent: int | str = 0, *, aggregate: Any = None, toll: Any = None
    ) -> cp.Problem:
        """Minimize J_i(x, aggregate) + toll'x over one agent's set, in the group's own variables.

        `aggregate` and `toll` may be numbers or `cp.Parameter`s. After a solve,
        `group.strategy.value` holds the answer.
        """
        return requests.response_problem(self._declaration, group, agent, aggregate, toll)

    def projection_problem(
        self, group: Group | str, point: Any, agent: int | str = 0, *, aggregate: Any = None
    ) -> cp.Problem:
        """Minimize |x - point|^2 over one agent's set. `point` may be a `cp.Parameter`."""
        return requests.projection_problem(self._declaration, group, point, agent, aggregate)

    def potential_problem(self, concept: str) -> Potential:
        """One CVXPY problem over all agents, whose minimum is the equilibrium.

        It raises MethodError where the game has no potential that CVXPY can write.
        """
        self._declaration.warn_if_nash(concept, 2)
        return Potential(with_externality(self._declaration, concept), concept)

    def __repr__(self) -> str:
        names = ", ".join(self._declaration.names[:SHOWN]) + (
            ", ..." if len(self._groups) > SHOWN else ""
        )
        return f"Game(groups=[{names}], size={self.size}, coupling={len(self._coupling)})"

    def _repr_html_(self) -> str:
        return game_html(self._declaration)

    def _confirm(
        self,
        instance: Instance,
        result: Equilibrium,
        tol: float,
        client: Any,
        is_variational: bool = True,
    ) -> Objection | None:
        certificate, better = confirm(
            instance, result, tolerance_after(tol), client, is_variational
        )
        if certificate.ok:
            return None
        return Objection(certificate.reason if certificate.convexity == "refuted" else None, better)

    def _hints(self, point: Any, client: Any, concept: str) -> Equilibrium | None:
        """The end of a solve, if it gets anywhere. Beyond the paper, it begins at the point."""
        is_plain = self._declaration.is_aggregative and not self._batched.is_generalized
        start = None if is_plain else point
        with suppress(GameError), Coordinator(self, concept, start=start, client=client) as run:
            return run._quietly()
        return None

    def _theory_step(self, instance: Instance, method: str) -> float:
        from cvxgame._analysis.steps import theory_step

        return theory_step(instance, method)
