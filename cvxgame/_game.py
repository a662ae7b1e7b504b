"""A game: its agents and coupling constraints, and the methods that solve and examine it."""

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
from cvxgame._result.axes import as_axes, for_game
from cvxgame._result.equilibrium import Equilibrium

if TYPE_CHECKING:
    import cvxpy as cp
    import pandas as pd

    from cvxgame._analysis.findings import TheoryReport

_NO_COST = 1e-9  # of the costs' magnitudes: a total that a solve cannot tell from zero


class _Compiled:
    """A game's declaration and models, which hold until one of its groups is assigned to."""

    def __init__(self, declaration: Declaration, groups: tuple[Group, ...]) -> None:
        self._groups, self._seen = groups, Group._all_revisions
        self._revisions = [group._revision for group in groups]
        self.declaration = declaration
        self.merged = merged_model(declaration) or self.model

    @cached_property
    def model(self) -> Model:
        """The model compiled group by group, as declared. Solves prefer the merged one."""
        return Model(self.declaration)

    def is_stale(self) -> bool:
        if (count := Group._all_revisions) != self._seen:
            if [group._revision for group in self._groups] != self._revisions:
                return True
            self._seen = count
        return False


class Game:
    r"""A game in which each agent minimizes its own cost, subject to shared constraints.

    Agent :math:`i` chooses a strategy :math:`x_i` in its own convex set :math:`X_i`:

    .. math::

        \min_{x_i \in X_i} J_i(x_i, \sigma) \quad \text{subject to} \quad g(x) \le 0.

    The *aggregate* :math:`\sigma` is an `Average` or a `Total` over the agents. The *coupling*
    constraints :math:`g(x) \le 0` are shared by all agents. The values of parameters and the
    populations' data may change between solves.

    Parameters
    ----------
    groups
        The agents, as one or more `Agent` and `Population` objects. Each is called a *group*.
    coupling
        The shared constraints, as a list or as a dict that names them. By default there are none.
    externality
        A cost in the aggregates that no agent bears, such as minus the consumers' surplus. Only the
        concept `"social"`, `compare` and `price_of_anarchy` count it. By default there is none.
    coords
        Names and labels for the axes in the tables and plots of results, as in `{"time": stamps}`.
        An axis is recognized by its length. By default entries are numbered.
    dims
        The axes of named variables, aggregates and coupling constraints, as in
        `{"load": ["bus", "time"]}`. They are needed only where lengths do not tell axes apart.

    Raises
    ------
    ModelError
        If the declaration is not valid. The message names the part at fault.

    Notes
    -----
    A game survives `pickle` and `copy.deepcopy`. To reach the copy's own variables and parameters,
    copy them in the same call as the game.

    Examples
    --------
    Two firms sell at the price 12 less their total output, which may not exceed 6.

    >>> import cvxpy as cp
    >>> import cvxgame as cg
    >>> x, total = cp.Variable(nonneg=True), cg.Total()
    >>> firms = cg.Population(x, (total - 12) * x, size=2)
    >>> eq = cg.Game([firms], coupling={"cap": total <= 6}).solve("nash")
    >>> eq[firms].round(2).tolist(), float(eq.multiplier("cap").round(2))
    ([3.0, 3.0], 3.0)
    """

    def __init__(
        self,
        groups: Iterable[Group],
        coupling: Iterable[Constraint] | Mapping[str, Constraint] = (),
        *,
        externality: cp.Expression | None = None,
        coords: Mapping[str, Any] | None = None,
        dims: Mapping[str, Any] | None = None,
    ) -> None:
        self._groups = tuple(groups) if isinstance(groups, Iterable) else (groups,)
        if not self._groups or not all(isinstance(group, Group) for group in self._groups):
            raise ModelError("A Game needs a list of one or more Agents and Populations.")
        names: list[str | None] | None = None
        if isinstance(coupling, Mapping):
            names, coupling = [str(name) for name in coupling], list(coupling.values())
        self._coupling = as_constraints(coupling, "coupling")
        self._coupling_names, self._externality = names, as_externality(externality)
        axes = as_axes({} if coords is None else coords)
        self._compile()
        self._axes = for_game(axes, {} if dims is None else dims, self._declaration)

    def _compile(self) -> None:
        declaration = Declaration(
            self._groups, self._coupling, self._coupling_names, self._externality
        )
        self._compiled = _Compiled(declaration, self._groups)

    @property
    def _current(self) -> _Compiled:
        if self._compiled.is_stale():
            self._compile()
        return self._compiled

    @property
    def _declaration(self) -> Declaration:
        return self._current.declaration

    @property
    def _batched(self) -> Model:
        """The compiled model, with groups of one form merged if the parameters' values allow it."""
        merged = self._current.merged
        return merged if merged.merging is None or merged.merging.holds() else self._model

    @property
    def _model(self) -> Model:
        return self._current.model

    def __getstate__(self) -> tuple[dict[str, Any], str]:
        """Leave out the compiled model, which identifies variables by their memory addresses."""
        return {k: held for k, held in vars(self).items() if k != "_compiled"}, this_process()

    def __setstate__(self, state: tuple[dict[str, Any], str]) -> None:
        vars(self).update({"_externality": None, "_axes": (), **state[0]})
        if state[1] != this_process():
            renumber([part for part in (*self._coupling, self._externality) if part is not None])
        self._compile()

    @property
    def groups(self) -> tuple[Group, ...]:
        """The game's `Agent` and `Population` objects, in the order given."""
        return self._groups

    @property
    def coupling(self) -> tuple[Constraint, ...]:
        """The constraints that the agents share, in the order given."""
        return self._coupling

    @property
    def size(self) -> int:
        """The number of agents in all groups together."""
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
        r"""Compute a Nash equilibrium, a Wardrop equilibrium or a social optimum.

        With :math:`Q` the set of strategies that meet all constraints, the result is a point
        :math:`x \in Q` that solves the variational inequality

        .. math::

            F(x)^\top (y - x) \ge 0 \quad \text{for all } y \in Q.

        The pseudo-gradient :math:`F` stacks the gradient of each agent's cost in its own variables.
        All agents have the same multipliers on the coupling constraints, up to their `weight`. One
        iteration of a method is called a *round*.

        Parameters
        ----------
        concept
            With `"nash"` each agent accounts for its own effect on the aggregate. With `"wardrop"`
            it takes the aggregate as given. `"social"` minimizes the sum of all costs and the
            externality.
        method
            One of `"interior"`, `"newton"`, `"central"`, `"paths"` and `"potential"`, or of the
            first-order methods `"optimal_response"`, `"asymmetric_projection"` and
            `"extragradient"`. The default, `"auto"`, chooses by the game's structure.
        solver
            `"CLARABEL"` or `"OSQP"`, to send every agent's problem to that solver. With
            `backend="cvxpy"` it may be any installed solver. By default closed-form solvers are
            used where they exist.
        tol
            The residual to reach, by default 1e-6. The residual is an estimate of the relative
            error.
        max_iters
            The largest number of rounds. By default it is 500, or 100,000 for a first-order method
            and for a game in which an agent's own constraints depend on other agents.
        time_limit
            The longest time to run, in seconds. By default there is no limit.
        start
            An earlier result, which may be of other agents, or a dict with the strategies of some
            groups. By default the method chooses its starting point.
        verbose
            Whether to show progress on standard error.
        client
            A Dask client, on whose workers the agents' problems are solved. By default all work is
            done on this machine.
        step
            A fixed step size for a first-order method, or `"theory"` for one within the proved
            bound. By default the step is scaled to the game's Jacobian, and shrinks when needed.
        dual_step
            A separate step size for the multipliers in a first-order method. By default it is
            `step`, or automatic if that is not given.
        inner_weight
            The averaging weight in the inner loop of `"optimal_response"`. It is a number in (0,
            1], or `"harmonic"` for 1/h in inner iteration h. By default it is automatic.
        stop
            With `"residual"` the run ends when the residual reaches `tol`. With `"change"` a
            first-order method ends when a round changes nothing by more than `tol`, which is the
            rule of Paccagnan et al.
        backend
            `"compiled"` solves the agents' problems in batches. `"cvxpy"` makes each best response
            and projection of a first-order method a call of `cp.Problem.solve`.
        threads
            The number of threads. By default all cores are used, within a container's CPU quota.

        Returns
        -------
        Equilibrium
            The strategies, multipliers and history. Its `converged` is true if the residual is at
            most `tol` and the point has passed verification.

        Raises
        ------
        ModelError
            If an argument or a parameter's value is not valid.
        InfeasibleError
            If an agent has no feasible strategy, or the coupling cannot be met.
        UnboundedError
            If an agent can lower its cost without limit.
        MethodError
            If the method does not apply to this game.

        Warns
        -----
        ConvergenceWarning
            If the run stops short. The result then holds its last point.

        Examples
        --------
        >>> from cvxgame.models import markets
        >>> game = markets.river_basin()
        >>> eq = game.solve("nash")
        >>> eq.converged, eq["firms"].round(1).tolist()
        (True, [21.1, 16.0, 2.7])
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
        """Find distinct, verified equilibria by solving from seeded random starts.

        The game may have other equilibria than those found.

        Parameters
        ----------
        concept
            `"nash"` or `"wardrop"`, as in `solve`.
        starts
            The number of solves, by default 20. The first begins where `solve` does.
        variational
            Whether all agents must have the same multipliers on the coupling. If false, a result's
            `multiplier` is the largest of the agents' multipliers, and its `toll` is each agent's
            own.
        **options
            Options for each `solve`.

        Returns
        -------
        list of Equilibrium
            The equilibria in the order found. If there are none, a `ConvergenceWarning` says so.

        Examples
        --------
        >>> from cvxgame.models import markets
        >>> game = markets.river_basin()
        >>> len(game.equilibria("nash", starts=3))
        1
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
        """Check whether some strategies, from a solve or from elsewhere, are an equilibrium.

        Every agent is checked for feasibility and optimality. The check uses the same compiled
        costs and constraints as the methods do. A few agents are checked again through CVXPY alone,
        and the certificate's `rechecked` says how many.

        Parameters
        ----------
        point
            A result, or a dict from each group or its name to strategies shaped like `eq[group]`.
        concept
            `"nash"`, `"wardrop"` or `"social"`. By default it is the result's own, so a dict needs
            it.
        tol
            The largest relative violation and relative residual that are accepted, by default 1e-5.
        client
            A Dask client, on whose workers the agents are checked. By default all work is done on
            this machine.
        variational
            Whether all agents must have the same multipliers on the coupling. If false, it is
            enough that the point is feasible and no agent gains by a feasible deviation.
        threads
            The number of threads. By default all cores are used, within a container's CPU quota.

        Returns
        -------
        Certificate
            The verdict and the measured errors.

        Raises
        ------
        ModelError
            If a group is missing from `point`, or its strategies have a wrong shape or hold NaN.

        Examples
        --------
        >>> from cvxgame.models import markets
        >>> game = markets.river_basin()
        >>> game.verify(game.solve("nash")).ok
        True
        >>> game.verify({"firms": [10, 10, 10]}, "nash").ok
        False
        """
        self._declaration.warn_if_nash(concept or "", 2)
        solve = partial(self._hints, point, client)
        with self._batched.errors_in_own_words(), using_threads(threads):
            return verify(self._batched, point, concept, tol, client, variational, solve)

    def analyze(self, eq: Equilibrium | None = None) -> TheoryReport:
        """Report which guarantees of uniqueness and convergence hold for this game.

        The guarantees are those of Paccagnan, Gentile, Parise, Kamgarpour and Lygeros, "Nash and
        Wardrop equilibria in aggregative games with coupling constraints".

        Parameters
        ----------
        eq
            A result of this game. If it is given, the report also says whether its multipliers are
            unique.

        Returns
        -------
        TheoryReport
            The monotonicity constants, step sizes and bounds. Print it to read the findings.

        Examples
        --------
        >>> from cvxgame.models import markets
        >>> game = markets.river_basin()
        >>> game.analyze().nash.unique
        'equilibrium'
        """
        from cvxgame._analysis.report import analyze

        with self._batched.errors_in_own_words():
            return analyze(self._batched, eq)

    def cross_check(self, concept: str, **options: Any) -> pd.DataFrame:
        """Solve by several methods, and tabulate their distances, rounds and times.

        The methods are `"potential"`, `"newton"` and the first-order ones, as far as they apply,
        and `"interior"` if neither of the first two converges. The reference is CVXPY's solve of
        `potential_problem`, or else the first method that converges.

        Parameters
        ----------
        concept
            `"nash"`, `"wardrop"` or `"social"`, as in `solve`.
        **options
            Options for each `solve`, except `method`. Without `time_limit` or `max_iters`, each
            method has 20 seconds.

        Returns
        -------
        pandas.DataFrame
            A row for each method, with the Euclidean distances of its strategies and aggregates
            from the reference. `frame.attrs["skipped"]` says why a method does not apply.

        Examples
        --------
        >>> import cvxpy as cp
        >>> import cvxgame as cg
        >>> x, total = cp.Variable(nonneg=True), cg.Total()
        >>> game = cg.Game([cg.Population(x, (total - 12) * x, size=2)])
        >>> bool(game.cross_check("nash")["distance"].max() < 1e-3)
        True
        """
        from cvxgame._analysis.compare import cross_check

        return cross_check(self, self._declaration, concept, **options)

    def compare(self, **options: Any) -> pd.DataFrame:
        """Tabulate the Nash equilibrium, the Wardrop equilibrium and the social optimum.

        Parameters
        ----------
        **options
            Options for each `solve`.

        Returns
        -------
        pandas.DataFrame
            A row for each concept, with its total cost, the excess over the least total cost, and
            its distance from the Nash equilibrium. The Wardrop row also has the proved bounds on
            that distance. `frame.attrs["skipped"]` says why a concept is left out.

        Examples
        --------
        >>> import cvxpy as cp
        >>> import cvxgame as cg
        >>> x, total = cp.Variable(nonneg=True), cg.Total()
        >>> game = cg.Game([cg.Population(x, x**2 + (total - 12) * x, size=2)])
        >>> game.compare()["total_cost"].round(1).to_dict()
        {'nash': -23.0, 'wardrop': -18.0, 'social': -24.0}
        """
        from cvxgame._analysis.compare import compare

        return compare(self, self._declaration, **options)

    def price_of_anarchy(self, concept: str, **options: Any) -> float:
        """Compute the equilibrium's total cost divided by the least possible total cost.

        If both totals are negative they are gains, and the ratio is the best gain over the one
        reached. The totals include the game's `externality`. In a market without one, the social
        optimum is the cartel, so the ratio does not measure a loss of welfare.

        Parameters
        ----------
        concept
            `"nash"` or `"wardrop"`, as in `solve`.
        **options
            Options for both solves.

        Returns
        -------
        float
            The ratio, which is at least 1. It is infinite if just one of the totals is zero.

        Raises
        ------
        GameError
            If a solve does not converge, or the two totals have opposite signs.

        Examples
        --------
        >>> import cvxpy as cp
        >>> import cvxgame as cg
        >>> x, total = cp.Variable(nonneg=True), cg.Total()
        >>> firms = cg.Population(x, x**2 + (total - 12) * x, size=2)
        >>> market = cg.Game([firms], externality=-(total**2) / 2)
        >>> round(market.price_of_anarchy("nash"), 3)
        1.042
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
        """Differentiate the strategies, aggregates and multipliers with respect to a parameter.

        Parameters
        ----------
        eq
            A converged result of this game. The derivative is taken at the parameter values of its
            solve. A loaded result does not know those, so set them first.
        parameter
            A parameter that all agents share. For a parameter in `data`, use `gradient`.

        Returns
        -------
        Derivative
            The derivatives, indexed as a result is.

        Raises
        ------
        GameError
            If the equilibrium has no derivative in this parameter, not even a one-sided one.

        Examples
        --------
        >>> import cvxpy as cp
        >>> import cvxgame as cg
        >>> x, total, tax = cp.Variable(nonneg=True), cg.Total(), cp.Parameter(value=0.0)
        >>> firms = cg.Population(x, (tax + total - 12) * x, size=2)
        >>> game = cg.Game([firms])
        >>> game.derivative(game.solve("nash"), tax)[firms].round(3).tolist()
        [-0.333, -0.333]
        """
        with self._batched.errors_in_own_words():
            return outcomes.derivative(self._batched, eq, parameter)

    def value(self, eq: Equilibrium, outcome: cp.Expression) -> Any:
        """Evaluate an expression at a result, as `eq[outcome]` does, even at a loaded result.

        Parameters
        ----------
        eq
            A converged result of this game. A loaded result does not know the parameter values of
            its solve, so their present values are used.
        outcome
            Any expression in variables, aggregates, sums over groups, data, parameters and
            `Multiplier` symbols.

        Returns
        -------
        float or numpy.ndarray
            A float for one number. An expression in a population's variables or data has a leading
            axis of agents.

        Examples
        --------
        >>> import cvxpy as cp
        >>> import cvxgame as cg
        >>> x, total = cp.Variable(nonneg=True), cg.Total()
        >>> game = cg.Game([cg.Population(x, (total - 12) * x, size=2)])
        >>> round(game.value(game.solve("nash"), 12 - total), 2)
        4.0
        """
        return outcomes.value(self._batched, eq, outcome)

    def gradient(self, eq: Equilibrium, outcome: cp.Expression) -> Gradient:
        """Compute the gradient of a scalar outcome of the equilibrium in every parameter.

        For an outcome :math:`f` and the equilibrium :math:`x(p)` at the parameters :math:`p`, this
        is the total derivative of :math:`f(x(p), p)`.

        Parameters
        ----------
        eq
            A converged result of this game.
        outcome
            A scalar expression in aggregates, variables of `Agent` objects, sums over groups,
            shared parameters and `Multiplier` symbols.

        Returns
        -------
        Gradient
            A dict from each parameter to the gradient in it. A parameter in `data` has a row for
            each agent, and a last row if it is also used as a shared parameter. An entry is NaN if
            the equilibrium has no derivative in that entry alone. The attribute `is_smooth` is
            false at a kink, where the gradient is for the side on which active constraints with
            zero multipliers become inactive. The attribute `status` says this in words.

        Raises
        ------
        GameError
            If the outcome is not unique at this equilibrium, or has no finite gradient.

        Examples
        --------
        >>> import cvxpy as cp
        >>> import cvxgame as cg
        >>> x, total, tax = cp.Variable(nonneg=True), cg.Total(), cp.Parameter(value=0.0)
        >>> firms = cg.Population(x, (tax + total - 12) * x, size=2)
        >>> game = cg.Game([firms])
        >>> gradient = game.gradient(game.solve("nash"), tax * total)
        >>> float(gradient[tax].round(2)), gradient.status
        (8.0, 'smooth')
        """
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
        r"""Choose parameters that minimize an outcome of the equilibrium.

        This finds a local optimum of the bilevel problem

        .. math::

            \min_{p \in P} f(x, p) \quad \text{subject to } x \text{ being an equilibrium at } p.

        Parameters
        ----------
        outcome
            The scalar expression :math:`f`, or `cp.Minimize` or `cp.Maximize` of one.
        over
            The shared parameters :math:`p` to choose. The search begins at the allowed point
            nearest to their values, and leaves those values unchanged.
        constraints
            Convex constraints on those parameters, and comparisons of any outcomes, such as a
            revenue, a peak or a `Multiplier`. By default only the parameters' attributes apply.
        concept
            The equilibrium that the agents reach, as in `solve`.
        starts
            The number of searches. All but the first begin at seeded random points.
        max_solves
            The largest number of solves. By default each start has 1,000.
        time_limit
            The longest time to search, in seconds. By default there is no limit.
        verbose
            Whether to show progress.
        **options
            Options for each `solve`.

        Returns
        -------
        Design
            The best parameters found, and their equilibrium. If none meet the constraints, it has
            those that came nearest, `converged` is false, and a `ConvergenceWarning` names the
            constraint.

        Examples
        --------
        >>> import cvxpy as cp
        >>> import cvxgame as cg
        >>> x, total, tax = cp.Variable(nonneg=True), cg.Total(), cp.Parameter(value=0.0)
        >>> firms = cg.Population(x, (tax + total - 12) * x, size=2)
        >>> design = cg.Game([firms]).design(cp.Maximize(tax * total), tax, [tax <= 10])
        >>> float(design[tax].round(2)), round(design.value, 2)
        (6.0, 24.0)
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
        r"""Compute each agent's optimal strategy with the aggregate held fixed.

        As in a Wardrop equilibrium, agent :math:`i` ignores its effect on the aggregate
        :math:`\sigma`. Given the toll :math:`t_i`, it solves, over its own constraints alone,

        .. math::

            \min_{x_i \in X_i} J_i(x_i, \sigma) + t_i^\top x_i.

        Parameters
        ----------
        group
            A group of the game, or its name.
        aggregate
            The aggregate's value, or a dict with a value for each aggregate, sum and other agent's
            variable that the group depends on, keyed by object or name. It may be left out if there
            are none.
        toll
            The extra price per unit of strategy, for all agents or for each. By default it is zero.
        solver
            `"CLARABEL"` or `"OSQP"`, or with `backend="cvxpy"` any installed solver. By default it
            is chosen automatically.
        backend
            `"compiled"` solves the agents in batches, and `"cvxpy"` by `cp.Problem.solve`.

        Returns
        -------
        numpy.ndarray
            The strategies, with a leading axis of agents for a population.

        Examples
        --------
        >>> from cvxgame.models import markets
        >>> game = markets.river_basin()
        >>> game.best_response("firms", aggregate=100).round(1).tolist()
        [95.0, 18.8, 92.5]
        """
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
        """Project a point on each agent's own constraints, in the Euclidean norm.

        The coupling constraints are not imposed.

        Parameters
        ----------
        group
            A group of the game, or its name.
        points
            One point for all agents, or one for each, in the shape of the strategy.
        aggregate
            Values as in `best_response`. They are needed only if the group's constraints depend on
            other agents.
        solver
            `"CLARABEL"` or `"OSQP"`, or with `backend="cvxpy"` any installed solver. By default it
            is chosen automatically.
        backend
            `"compiled"` solves the agents in batches, and `"cvxpy"` by `cp.Problem.solve`.

        Returns
        -------
        numpy.ndarray
            The nearest feasible strategies, with a leading axis of agents for a population.

        Examples
        --------
        >>> import cvxpy as cp
        >>> import cvxgame as cg
        >>> x = cp.Variable(bounds=[1, 2])
        >>> game = cg.Game([cg.Population(x, x**2, size=3, name="trio")])
        >>> game.project("trio", [0, 1.5, 7]).round(2).tolist()
        [1.0, 1.5, 2.0]
        """
        solver = solver_name(solver, backend)
        if backend == "cvxpy":
            return requests.project(self._declaration, group, points, aggregate, solver)
        return responses.project(self._model, group, points, aggregate, solver)

    def response_problem(
        self, group: Group | str, agent: int | str = 0, *, aggregate: Any = None, toll: Any = None
    ) -> cp.Problem:
        r"""Write one agent's best response to a fixed aggregate as a CVXPY problem.

        The problem minimizes :math:`J_i(x_i, \sigma) + t^\top x_i` over the agent's own
        constraints, for the aggregate :math:`\sigma` and the toll :math:`t`.

        Parameters
        ----------
        group
            A group of the game, or its name.
        agent
            The agent's position in the group, or its label. By default it is the first agent.
        aggregate
            Values as in `best_response`. Each may also be a `cp.Parameter`.
        toll
            The extra price per unit of strategy, as numbers or a `cp.Parameter`. By default it is
            zero.

        Returns
        -------
        cvxpy.Problem
            A problem in the group's own variables. After it is solved, `group.strategy.value` holds
            the response.

        Examples
        --------
        >>> from cvxgame.models import markets
        >>> game = markets.river_basin()
        >>> _ = game.response_problem("firms", 1, aggregate=100).solve("CLARABEL")
        >>> round(float(game.groups[0].strategy.value), 1)
        18.8
        """
        return requests.response_problem(self._declaration, group, agent, aggregate, toll)

    def projection_problem(
        self, group: Group | str, point: Any, agent: int | str = 0, *, aggregate: Any = None
    ) -> cp.Problem:
        r"""Write the projection on one agent's own constraints as a CVXPY problem.

        The problem minimizes :math:`\lVert x_i - z \rVert_2^2` for the point :math:`z`.

        Parameters
        ----------
        group
            A group of the game, or its name.
        point
            The point to project, as numbers or a `cp.Parameter`.
        agent
            The agent's position in the group, or its label. By default it is the first agent.
        aggregate
            Values as in `best_response`. They are needed only if the group's constraints depend on
            other agents.

        Returns
        -------
        cvxpy.Problem
            A problem in the group's own variables. After it is solved, `group.strategy.value` holds
            the projection.

        Examples
        --------
        >>> from cvxgame.models import markets
        >>> game = markets.river_basin()
        >>> round(float(game.projection_problem("firms", -2.0).solve("CLARABEL")), 2)
        4.0
        """
        return requests.projection_problem(self._declaration, group, point, agent, aggregate)

    def potential_problem(self, concept: str) -> Potential:
        """Write the game as one CVXPY problem, whose minimizer is the equilibrium.

        The objective is a *potential*, a function whose gradient is the pseudo-gradient.

        Parameters
        ----------
        concept
            `"nash"`, `"wardrop"` or `"social"`, as in `solve`.

        Returns
        -------
        Potential
            The `problem`, and expressions for the strategies and aggregates in it.

        Raises
        ------
        MethodError
            If the game has no potential that CVXPY can express.

        Examples
        --------
        >>> from cvxgame.models import markets
        >>> game = markets.river_basin()
        >>> potential = game.potential_problem("nash")
        >>> _ = potential.problem.solve("CLARABEL")
        >>> potential["firms"].value.round(1).tolist()
        [21.1, 16.0, 2.7]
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
        """Solve the game to suggest multipliers to the certificate, or return None on failure.

        A generalized or non-aggregative game is solved from `point`.
        """
        is_plain = self._declaration.is_aggregative and not self._batched.is_generalized
        start = None if is_plain else point
        with suppress(GameError), Coordinator(self, concept, start=start, client=client) as run:
            return run._quietly()
        return None

    def _theory_step(self, instance: Instance, method: str) -> float:
        from cvxgame._analysis.steps import theory_step

        return theory_step(instance, method)
