"""One game solved several ways, side by side."""

from __future__ import annotations

import time
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from cvxgame._analysis.findings import TheoryReport
from cvxgame._base.arrays import Array
from cvxgame._base.errors import ConvergenceWarning, HandoverWarning, MethodError, ModelError
from cvxgame._base.silence import silenced
from cvxgame._base.stopping import OutOfTime, within
from cvxgame._compile.variants import with_externality
from cvxgame._methods.options import FIRST_ORDER
from cvxgame._model.declaration import CONCEPTS, Declaration
from cvxgame._problems.evaluation import Evaluation
from cvxgame._problems.parameters import Freezer
from cvxgame._problems.potential import Minimum, quick_potential
from cvxgame._result.equilibrium import Equilibrium

if TYPE_CHECKING:
    import pandas as pd

# The first that converges is the reference, so the central ones lead.
_METHODS = ("potential", "newton", "interior", *FIRST_ORDER)
_STEP_OPTIONS = {"step", "dual_step", "inner_weight", "stop"}
_SECONDS = 20.0  # for each method, unless the caller sets a limit


class _Point(NamedTuple):
    strategies: list[Array]  # of each group
    aggregates: list[Array]


class Solvable(Protocol):
    def solve(self, concept: str) -> Equilibrium: ...

    def analyze(self) -> TheoryReport: ...


def cross_check(
    game: Solvable, declaration: Declaration, concept: str, **options: Any
) -> pd.DataFrame:
    """Solve by each of `_METHODS` that fits, and measure each answer against the central one.

    The reference is the plain solve of `potential_problem`, in which the compiler has no part. A
    game without one takes the first method that converges. `frame.attrs["skipped"]` says why each
    missing row does not apply.
    """
    import pandas as pd

    if "method" in options:
        raise ModelError("`cross_check` runs every method. For one of them, use `solve`.")
    if options.get("time_limit") is None and options.get("max_iters") is None:
        options["time_limit"] = _SECONDS
    results: dict[str, Equilibrium] = {}
    skipped = {}
    for method in _METHODS:
        if method == "interior" and any(eq.converged for eq in results.values()):
            continue  # it is the reference only for dependent rows and kinks
        try:
            with silenced(ConvergenceWarning, HandoverWarning):  # the table says so
                results[method] = _solve(game, concept, method=method, **_for(method, options))
        except MethodError as reason:
            if isinstance(reason, ModelError):  # a bad option, whatever the method
                raise
            skipped[method] = str(reason)
        else:
            if results[method].status == "interrupted":
                raise KeyboardInterrupt
            if method == "interior" and results[method].method != method:
                del results[method]  # it gave up, and the method that took over has its own row
    if not results:
        raise MethodError("No method applies to this game. " + " ".join(skipped.values()))
    points = {method: _point(eq) for method, eq in results.items()}
    reference = next((points[method] for method, eq in results.items() if eq.converged), None)
    rows: dict[str, dict[str, Any]] = {}
    try:
        began = time.perf_counter()
        reference = within(options.get("time_limit"), partial(_plain_solve, declaration, concept))
        rows["potential_problem"] = {
            "converged": True, "reference": True, **_distances(reference, reference),
            "residual": np.nan, "rounds": 1, "primal_updates": 0, "dual_updates": 0,
            "seconds": time.perf_counter() - began,
        }  # fmt: skip
    except MethodError as reason:
        skipped["potential_problem"] = str(reason)
    except OutOfTime:
        skipped["potential_problem"] = "CVXPY's solve reached the time limit."
    rows |= {
        method: {
            "converged": eq.converged,
            "reference": points[method] is reference,
            **_distances(points[method], reference),
            "residual": eq.residual,
            "rounds": eq.iterations,
            "primal_updates": eq.primal_updates,
            "dual_updates": eq.dual_updates,
            "seconds": eq.seconds,
        }
        for method, eq in results.items()
    }
    frame = pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")
    frame.attrs["skipped"] = skipped
    return frame


def social_cost(declaration: Declaration, eq: Equilibrium) -> float:
    """The agents' total cost and the externality, at the parameters' present values."""
    if declaration.externality is None:
        return eq.total_cost
    at = Evaluation({symbol: eq[symbol] for symbol in declaration.stack.aggregates})
    return eq.total_cost + float(at(Freezer()(declaration.externality)).item())


def compare(game: Solvable, declaration: Declaration, **options: Any) -> pd.DataFrame:
    """Nash, Wardrop and the social optimum, each with its distance from the Nash equilibrium.

    Wardrop's row has the bounds of Theorem 1, where they are proved. A concept that the method
    cannot solve is left out, and `frame.attrs["skipped"]` says why.
    """
    import pandas as pd

    results: dict[str, Equilibrium] = {}
    skipped = {}
    for concept in CONCEPTS:
        try:
            results[concept] = _solve(game, concept, **options)
        except (MethodError, ModelError) as reason:
            # A bad option fails for every concept, and is raised below.
            skipped[concept] = reason
    if not results:
        raise skipped["nash"]
    nash, social = (results.get(concept) for concept in ("nash", "social"))
    nash = nash if nash is not None and nash.converged else None
    totals = {concept: social_cost(declaration, eq) for concept, eq in results.items()}
    least = totals["social"] if social is not None and social.converged else np.nan
    report = game.analyze()
    bounds = np.array([report.distance_bound, report.aggregate_distance_bound], dtype=float)
    rows = {}
    for concept, eq in results.items():
        distances = _distances(_point(eq), None if nash is None else _point(nash))
        bound, aggregate_bound = bounds if concept == "wardrop" else (np.nan, np.nan)
        rows[concept] = {
            "converged": eq.converged,
            "total_cost": totals[concept],
            "excess_cost": totals[concept] - least,
            "distance": distances["distance"],
            "distance_bound": bound,
            "aggregate_distance": distances["aggregate_distance"],
            "aggregate_distance_bound": aggregate_bound,
            "rounds": eq.iterations,
            "seconds": eq.seconds,
        }
    frame = pd.DataFrame.from_dict(rows, orient="index").rename_axis("concept")
    frame.attrs["skipped"] = {concept: str(reason) for concept, reason in skipped.items()}
    return frame


def _solve(game: Solvable, concept: str, **options: Any) -> Equilibrium:
    return game.solve(concept, **options)


def _for(method: str, options: dict[str, Any]) -> dict[str, Any]:
    """The options that the method takes."""
    unused = _STEP_OPTIONS if method not in FIRST_ORDER else {"inner_weight"}
    unused = set() if method == "optimal_response" else unused
    return {name: value for name, value in options.items() if name not in unused}


def _plain_solve(declaration: Declaration, concept: str) -> _Point:
    potential = quick_potential(whole := with_externality(declaration, concept), concept)
    minimum, groups = Minimum(potential, None), whole.groups[: len(declaration.groups)]
    strategies = [minimum.values(group, [group.strategy]) for group in groups]
    return _Point(strategies, [potential[symbol].value for symbol in declaration.stack.aggregates])


def _point(eq: Equilibrium) -> _Point:
    return _Point([eq[name] for name in eq.names], list(eq.aggregates.values()))


def _distances(point: _Point, other: _Point | None) -> dict[str, float]:
    """Euclidean, between all strategies at once and between the aggregates."""
    found = [np.nan, np.nan]
    for k, (mine, theirs) in enumerate(zip(point, other or (), strict=False)):
        gaps = [
            np.linalg.norm(np.ravel(a) - np.ravel(b)) for a, b in zip(mine, theirs, strict=True)
        ]
        found[k] = float(np.linalg.norm(gaps)) if gaps else np.nan
    return {"distance": found[0], "aggregate_distance": found[1]}
