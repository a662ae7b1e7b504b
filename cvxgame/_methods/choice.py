"""Which methods a run tries, in order."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from cvxgame._compile.agents import Agents
from cvxgame._compile.model import Instance
from cvxgame._errors import MethodError
from cvxgame._flows.network import Network
from cvxgame._methods.asymmetric_projection import asymmetric_projection
from cvxgame._methods.central import WIDE, central
from cvxgame._methods.cross_checked import potential
from cvxgame._methods.extragradient import extragradient
from cvxgame._methods.newton import newton
from cvxgame._methods.optimal_response import optimal_response
from cvxgame._methods.options import Options
from cvxgame._methods.paths import paths
from cvxgame._methods.prices import MOST_PRICES
from cvxgame._responses.crowd import Crowd, State, has_kernel

Method = Callable[[Crowd, State, Options], Iterator[State]]

METHODS: dict[str, Method] = {
    "newton": newton,
    "optimal_response": optimal_response,
    "asymmetric_projection": asymmetric_projection,
    "extragradient": extragradient,
    "potential": potential,
    "central": central,
    "paths": paths,
}
# These find a feasible point themselves.
ROUGH_START = ("central", "paths")

# Variables in a game without kernels, between which a central solve beats passes through a solver.
_CENTRAL_SIZES = (200, 600_000)


def check_applies(instance: Instance, options: Options, on_cluster: bool) -> None:
    if options.method == "optimal_response" and instance.concept != "wardrop":
        raise MethodError(
            "method='optimal_response' (Algorithm 1) finds Wardrop equilibria only, as its agents "
            'take the aggregate as given. Use method="asymmetric_projection" or "auto".'
        )
    if on_cluster and options.method in ("potential", "central", "paths"):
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
    if options.method in ROUGH_START and options.solver is not None:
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
        from cvxgame._methods.potential import check_potential

        check_potential(instance)


def candidates(crowd: Crowd, options: Options) -> list[str]:
    """A later one takes over if an earlier one gives up."""
    if options.method != "auto":
        return [options.method, "newton"] if options.method in ROUGH_START else [options.method]
    if options.backend == "cvxpy":  # the one of its methods that needs only a monotone game
        return ["extragradient"]
    last = ["newton" if crowd.width + len(crowd.limited) <= MOST_PRICES else "extragradient"]
    rosters = crowd.instance.rosters
    variables = sum(len(roster) * roster.program.y.size for roster in rosters)
    if options.solver is not None or not crowd.is_local or variables < 100:
        return last
    slow = sum(len(r) * r.program.y.size for r in rosters if not has_kernel(r))
    if slow and _is_flow(crowd.instance):
        return ["paths", *last]
    pays = _CENTRAL_SIZES[0] <= slow and variables <= min(_CENTRAL_SIZES[1], 5 * slow)
    prices = crowd.width + len(crowd.limited)
    if prices > WIDE and variables <= _CENTRAL_SIZES[1]:
        return ["central", *last]
    return ["central", *last] if pays and not options.is_warm else last


def _is_flow(instance: Instance) -> bool:
    samples = (Agents(roster.part(slice(0, 4))) for roster in instance.rosters)
    return all(Network.of(agents.sets) is not None for agents in samples)
