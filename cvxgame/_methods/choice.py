"""Which methods a run tries, in order."""

from collections.abc import Callable, Iterator

from cvxgame._agents.interior import shares_factors
from cvxgame._agents.oracle import AgentOracle, kernel_name
from cvxgame._agents.residual import Iterate
from cvxgame._base.errors import MethodError
from cvxgame._compile.batch import AgentBatch, BatchData
from cvxgame._compile.model import Instance
from cvxgame._diagnose.symmetry import check_potential
from cvxgame._methods.asymmetric_projection import asymmetric_projection
from cvxgame._methods.central import WIDE, central
from cvxgame._methods.extragradient import extragradient
from cvxgame._methods.interior import interior
from cvxgame._methods.newton.method import newton
from cvxgame._methods.newton.prices import MOST_PRICES
from cvxgame._methods.optimal_response import optimal_response
from cvxgame._methods.options import Options
from cvxgame._methods.paths.method import paths
from cvxgame._methods.potential import potential
from cvxgame._solvers.network import Network

Method = Callable[[AgentOracle, Iterate, Options], Iterator[Iterate]]

METHODS: dict[str, Method] = {
    "newton": newton,
    "optimal_response": optimal_response,
    "asymmetric_projection": asymmetric_projection,
    "extragradient": extragradient,
    "potential": potential,
    "interior": interior,
    "central": central,
    "paths": paths,
}
PACKING = ("auto", "newton", "interior", "central")  # which can take agents in windows of their own
# These find a feasible point themselves.
ROUGH_START = ("interior", "central", "paths")

_TINY = 100  # variables, of which any method is done before another has been set up
# Variables without a kernel from which a shared factorization is the fastest, and the share of all
# variables that they must be. Then the same for a central solve, against passes through a solver.
_FEWEST_INTERIOR, _INTERIOR_SHARE = 1_000, 0.02
_FEWEST_CENTRAL, _CENTRAL_SHARE = 200, 0.2
_FOR_EACH_PRICE = 10  # variables, with fewer of which the dense system in the prices costs the most
_CROWDED = 50  # variables for each price, from which that system pays even at twice `WIDE`
_STORE_SHARE = 1 / 3  # of the arcs: so many private or one-ended ones are no elastic demand
_FEW_ARCS, _MANY_ROUTERS = 200, 100  # with which one model in all agents' cycles is the slower
_MOST_CENTRAL = 600_000  # variables, which one factorization takes in seconds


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
        check_potential(instance)


def candidates(instance: Instance, options: Options, on_cluster: bool) -> tuple[list[str], str]:
    """A later one takes over if an earlier one gives up. Also, why the first was chosen."""
    if options.method != "auto":
        backup = ["newton"] if options.method in ROUGH_START else []
        return [options.method, *backup], "it was asked for"
    if options.backend == "cvxpy":
        return ["extragradient"], "of this back end's methods, it needs only a monotone game"
    methods, reason = _by_size(instance, options, on_cluster)
    steep = [batch.group for batch in instance.players if batch.program.is_steep]
    is_free = options.solver is None and instance.aggregate_size + len(instance.bound) <= WIDE
    if steep and is_free and not instance.unpacked and methods[0] not in ("interior", "paths"):
        smooth = instance.differentiated.batches
        if any(shares_factors(smooth[group], instance.concept) for group in steep):
            return ["interior", *methods], "a cost is steep at the edge of its domain"
    return methods, reason


def _by_size(instance: Instance, options: Options, on_cluster: bool) -> tuple[list[str], str]:
    prices = instance.aggregate_size + len(instance.bound)
    if instance.unpacked:
        return _in_windows(instance, options, on_cluster), "agents have windows of their own"
    last = "newton" if prices <= MOST_PRICES or instance.has_windows else "extragradient"
    variables = sum(batch.variables for batch in instance.batches)
    if options.solver is not None or variables < _TINY:
        return [last], "the game is tiny, or for a named solver"
    slow = [batch for batch in instance.batches if not kernel_name(batch)]
    # A central model needs a convex price, and rivals' slopes have no diagonal.
    has_model = not (on_cluster or instance.model.stack.has_rivals)
    if slow and has_model and _is_flow(instance) and any(map(_needs_paths, slow)):
        return ["paths", last], "every agent routes flow"
    is_central = has_model and variables <= _MOST_CENTRAL
    unaided, methods = sum(batch.variables for batch in slow), [last]
    is_crowded = prices <= 2 * WIDE and unaided >= _CROWDED * prices
    if is_central and prices > WIDE and not is_crowded:
        return ["central", last], f"it has {prices:,} prices and tolls"
    if (
        is_central
        and not options.is_warm
        and unaided >= max(_FEWEST_CENTRAL, _CENTRAL_SHARE * variables)
    ):
        methods.insert(0, "central")
    least = max(_FEWEST_INTERIOR, _INTERIOR_SHARE * variables, _FOR_EACH_PRICE * prices)
    if unaided >= least and last == "newton":
        smooth = instance.differentiated.batches
        factored = sum(
            b.variables for b in slow if shares_factors(smooth[b.group], instance.concept)
        )
        if factored >= max(least, unaided - factored):
            methods.insert(0, "interior")
    if len(methods) > 1:
        return methods, f"{unaided:,} variables have no kernel"
    return methods, "the agents have kernels or a start, or need a solver"


def _in_windows(instance: Instance, options: Options, on_cluster: bool) -> list[str]:
    if options.solver is not None or (
        all(map(kernel_name, instance.batches)) and instance.has_windows
    ):
        return ["newton"]
    is_factored = all(shares_factors(batch, instance.concept) for batch in instance.batches)
    return (
        ["interior"] * (is_factored and instance.has_windows)
        + ["central"] * (not on_cluster)
        + ["newton"]
    )


def _needs_paths(batch: BatchData) -> bool:
    """Stores and daily quotas are flows too, but use every arc. A small network factors cheaply."""
    program, network = batch.program, _network(batch)
    if network is None or (program.own <= _FEW_ARCS and len(batch) >= _MANY_ROUTERS):
        return False
    is_store = program.own - program.strategy.size >= _STORE_SHARE * program.own
    outside = (network.tails == network.nodes - 1) | (network.heads == network.nodes - 1)
    return not (is_store or outside.mean() >= _STORE_SHARE)


def _is_flow(instance: Instance) -> bool:
    return all(_network(batch) is not None for batch in instance.batches)


def _network(batch: BatchData) -> Network | None:
    return Network.of(AgentBatch(batch.first_few()).sets)
