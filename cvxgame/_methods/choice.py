"""Which methods a run tries, in order."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from cvxgame._compile.model import Instance
from cvxgame._errors import MethodError
from cvxgame._methods.asymmetric_projection import asymmetric_projection
from cvxgame._methods.cross_checked import potential
from cvxgame._methods.extragradient import extragradient
from cvxgame._methods.newton import newton
from cvxgame._methods.optimal_response import optimal_response
from cvxgame._methods.options import Options
from cvxgame._responses.crowd import Crowd, State

Method = Callable[[Crowd, State, Options], Iterator[State]]

METHODS: dict[str, Method] = {
    "newton": newton,
    "optimal_response": optimal_response,
    "asymmetric_projection": asymmetric_projection,
    "extragradient": extragradient,
    "potential": potential,
}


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
    if options.method == "potential":
        from cvxgame._methods.potential import check_potential

        check_potential(instance)


def candidates(crowd: Crowd, options: Options) -> list[str]:
    """A later one takes over if an earlier one gives up."""
    if options.method != "auto":
        return [options.method]
    return ["newton"]
