"""The table of methods, the checks that one applies, and the order in which a run tries them."""

from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from cvxgame._agents.oracle import kernel_name
from cvxgame._agents.responder import Unsolved
from cvxgame._base.errors import MethodError
from cvxgame._compile.batch import AgentBatch, BatchData
from cvxgame._compile.model import Instance
from cvxgame._diagnose.symmetry import check_potential
from cvxgame._executors.base import BatchesLost
from cvxgame._interior.team import free_share
from cvxgame._methods.asymmetric_projection import asymmetric_projection
from cvxgame._methods.central import WIDE, central
from cvxgame._methods.extragradient import extragradient
from cvxgame._methods.interior import InteriorRun, has_interior_form
from cvxgame._methods.newton.method import newton
from cvxgame._methods.newton.sample import NewtonRun
from cvxgame._methods.optimal_response import optimal_response
from cvxgame._methods.options import DEFAULT_TOL, FIRST_ORDER, MOST_ROUNDS, Options, Stop
from cvxgame._methods.paths.method import PathsRun, loops_are_compiled, why_not_covered
from cvxgame._methods.potential import potential
from cvxgame._methods.run import OracleRun, Run
from cvxgame._solvers.network import Network

_TINY = 200  # variables: Newton's method is done with fewer before another method has been set up
_TINY_IF_WARM = 1_000  # from an earlier result it needs few passes, and `interior` saves none
_NEGLIGIBLE_SHARE = 0.02  # of the variables: so few may as well go through a conic solver
_MOSTLY_FIXED = 0.25  # with a smaller share of free variables, the presolve beats a closed form
_MOST_IDLE = 1_000_000  # variables: with more, such a game takes Newton's method over ten seconds
_STORE_SHARE = 1 / 3  # of the arcs: so many private or one-ended ones are no elastic demand
_FLOWS_WORTH_COMPILING = 5_000  # variables: `interior` solves fewer before `paths` has compiled
_FEW_ARCS, _MANY_ROUTERS = 200, 100  # with which one model in all agents' cycles is the slower
_CENTRALIZED = ("potential", "central", "paths")
_WITHOUT_RESPONSES = ("interior", "central", "paths")  # these solve no problem of a single agent
_PRIMAL_DUAL = ("auto", "interior", "central")


@dataclass(frozen=True)
class Method:
    name: str
    open: Callable[[Instance, Options, Any], Run]  # also given the Dask client, or None

    @property
    def is_first_order(self) -> bool:
        return self.name in FIRST_ORDER


def _central(instance: Instance, options: Options, client: Any) -> Run:
    """One factorization of the whole game: by `interior` if it has the cones, else by Clarabel."""
    if has_interior_form(instance):
        return InteriorRun(instance, options, client, keeps_all=True)
    return OracleRun(central, instance, options, client, starts_roughly=True)


METHODS = {
    method.name: method
    for method in (
        Method("newton", NewtonRun),
        Method("interior", InteriorRun),
        Method("central", _central),
        Method("paths", PathsRun),
        Method("optimal_response", partial(OracleRun, optimal_response)),
        Method("asymmetric_projection", partial(OracleRun, asymmetric_projection)),
        Method("extragradient", partial(OracleRun, extragradient)),
        Method("potential", partial(OracleRun, potential)),
    )
}
FALLBACK = METHODS["newton"]


def check_applies(instance: Instance, options: Options, on_cluster: bool) -> None:
    if instance.model.is_generalized:
        _check_takes_dependent_rows(instance, options)
    if options.method == "optimal_response" and instance.concept != "wardrop":
        raise MethodError(
            "method='optimal_response' (Algorithm 1) finds Wardrop equilibria only, as its agents "
            'take the aggregate as given. Use method="asymmetric_projection" or "auto".'
        )
    if on_cluster and options.method in _CENTRALIZED:
        raise MethodError(
            f"method={options.method!r} solves one central problem, so it cannot use a cluster. "
            "Leave out `client`, or use another method."
        )
    if options.backend == "cvxpy":
        if on_cluster:
            raise MethodError(
                "backend='cvxpy' runs on one machine. Leave out `client` or `backend`."
            )
        if not instance.model.coupling.is_affine:
            raise MethodError(
                "backend='cvxpy' runs the first-order methods, which need affine coupling. Leave "
                "out `backend`, or check the answer with `potential_problem`."
            )
    if options.method in _WITHOUT_RESPONSES and options.solver is not None:
        raise MethodError(
            f"method={options.method!r} has no agent problems to send to {options.solver}. Leave "
            'out `solver`, or use method="newton".'
        )
    if options.method == "paths" and not _is_flow(instance):
        raise MethodError(
            "method='paths' needs every agent's constraints to be bounds and flow conservation "
            '(`B @ x == b` with an incidence matrix B). Use method="auto".'
        )
    if options.method == "potential":
        check_potential(instance)


def takes_kinks(options: Options) -> bool:
    """Whether the run may go to the form of a game in which its kinks are rewritten."""
    return options.method in _PRIMAL_DUAL and options.solver is None and not options.is_literal


def _check_takes_dependent_rows(instance: Instance, options: Options) -> None:
    program = next(b.program for b in instance.players if b.program.dependent.size)
    cause = f"{program.name}: {program.dependent.parts[0].text} depends on other agents"
    cause += "" if program.dependent.parts[0].states else " at a kink"
    if not takes_kinks(options):
        asked = {"method": options.method, "backend": options.backend, "solver": options.solver}
        name = "method" if options.method not in _PRIMAL_DUAL else "backend"
        name = "solver" if name == "backend" and options.backend != "cvxpy" else name
        what = f"{name}={asked[name]!r}" if asked[name] else f"stop={options.stop!r}"
        raise MethodError(
            f"{cause}, and {what} needs fixed sets and smooth costs. Leave that option out: "
            'method="interior" solves such a game.'
        )
    if not has_interior_form(instance):
        raise MethodError(
            f"{cause}, which takes the interior-point method, and that has no semidefinite cone, "
            "`cp.ExpCone` or `cp.PowCone3D`. Write the last two as comparisons of `cp.exp`, "
            "`cp.log` or `cp.power`."
        )


def candidates(instance: Instance, options: Options, on_cluster: bool) -> tuple[list[Method], str]:
    """A later method takes over if an earlier one gives up. Also, why the first was chosen."""
    name, reason = options.method, "it was asked for"
    is_flow = name in ("auto", "interior") and not on_cluster and _suits_paths(instance)
    if name == "auto":
        name, reason = _chosen(instance, options, on_cluster, is_flow)
    methods = [METHODS[name]]
    if instance.model.is_generalized:
        return methods, reason
    if name == "newton" and _is_mostly_idle(instance) and has_interior_form(instance):
        return [Method(name, _leave_idle_steps), METHODS["interior"], FALLBACK], reason
    if name == "interior" and not (on_cluster or has_interior_form(instance)):
        methods.append(METHODS["central"])
    if name == "interior" and is_flow:  # nearly tied routes can hide the active set from it
        methods.append(METHODS["paths"])
    if name == "paths" and has_interior_form(instance):
        methods.append(METHODS["interior"])
    return methods + [FALLBACK] * (name in _WITHOUT_RESPONSES), reason


def diagnose(instance: Instance, client: Any) -> None:
    """Run Newton's method, only for the error that it raises in an infeasible or unbounded game."""
    run, options = OracleRun(newton, instance, Options(), client), Options()
    with closing(run), suppress(Stop, Unsolved, BatchesLost), np.errstate(all="ignore"):
        iterates = run.iterates(run.start(None, np.zeros(len(instance.bound))), options)
        any(iterate.residual <= DEFAULT_TOL for iterate in islice(iterates, MOST_ROUNDS))


def _chosen(
    instance: Instance, options: Options, on_cluster: bool, is_flow: bool
) -> tuple[str, str]:
    if instance.model.is_generalized:
        return "interior", "some agent's constraints or nonsmooth terms depend on the others"
    if options.backend == "cvxpy":
        return "extragradient", "of this back end's methods, it needs only a monotone game"
    if options.solver is not None:
        return "newton", "it sends the agents' problems to the solver that was named"
    variables = sum(batch.variables for batch in instance.batches)
    is_steep = any(batch.program.is_steep for batch in instance.players)
    if variables < _TINY and not is_steep:
        return "newton", "the game is tiny"

    if is_flow and (variables >= _FLOWS_WORTH_COMPILING or loops_are_compiled()):
        return "paths", "every agent routes flow"

    is_narrow = instance.aggregate_size + len(instance.bound) <= WIDE
    if is_narrow and not is_steep:
        slow = sum(batch.variables for batch in instance.batches if not kernel_name(batch))
        has_kernels = slow <= _NEGLIGIBLE_SHARE * variables
        if has_kernels and _free(instance) >= _MOSTLY_FIXED * variables:
            return "newton", "the agents have closed-form responses to few prices"
        if options.is_warm and variables < _TINY_IF_WARM:
            return "newton", "the game is small, and has a warm start"

    if has_interior_form(instance):
        return "interior", "it suits any game whose cones are linear or of second order"
    # A central model needs a convex price, and the Jacobian in rivals' strategies has no diagonal.
    is_central = not (on_cluster or instance.model.stack.has_rivals) and variables >= _TINY
    return "central" if is_central else "newton", "the game has cones that only Clarabel takes"


def _is_mostly_idle(instance: Instance) -> bool:
    variables = sum(batch.variables for batch in instance.batches)
    return variables > _MOST_IDLE and _free(instance) < _MOSTLY_FIXED * variables


def _free(instance: Instance) -> float:
    return sum(batch.variables * free_share(batch) for batch in instance.batches)


def _leave_idle_steps(instance: Instance, options: Options, client: Any) -> Run:
    raise Stop("most variables are fixed, and only the presolve removes them")


def _needs_paths(batch: BatchData) -> bool:
    """Stores and daily quotas are flows too, but use every arc. A small network factors cheaply."""
    program, network = batch.program, _network(batch)
    if network is None or (program.own <= _FEW_ARCS and len(batch) >= _MANY_ROUTERS):
        return False
    is_store = program.own - program.strategy.size >= _STORE_SHARE * program.own
    outside = (network.tails == network.nodes - 1) | (network.heads == network.nodes - 1)
    return not (is_store or outside.mean() >= _STORE_SHARE)


def _suits_paths(instance: Instance) -> bool:
    model, batches = instance.model, instance.batches
    if model.is_generalized or model.stack.has_rivals or sum(b.variables for b in batches) < _TINY:
        return False
    return (
        _is_flow(instance)
        and any(_needs_paths(batch) for batch in batches if not kernel_name(batch))
        and not why_not_covered(instance)
    )


def _is_flow(instance: Instance) -> bool:
    return all(_network(batch) is not None for batch in instance.batches)


def _network(batch: BatchData) -> Network | None:
    return Network.of(AgentBatch(batch.first_few()).sets)
