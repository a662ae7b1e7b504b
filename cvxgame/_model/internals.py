"""All that cvxgame takes from CVXPY beyond its public names. Each has a test."""

from typing import Any

from cvxpy.atoms.affine import wraps
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.constraints import Equality, Inequality
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
from cvxpy.transforms.indicator import indicator
from cvxpy.transforms.partial_optimize import PartialProblem
from cvxpy.utilities.solver_context import SolverInfo

__all__ = [
    "CANON_METHODS",
    "Atom",
    "Elementwise",
    "Equality",
    "Inequality",
    "PartialProblem",
    "SolverInfo",
    "indicator",
    "wraps",
]

_NO_SETTINGS = {"id", "constr_id", "args", "dual_variables", "_expr", "_label"}


def domain(atom: Any) -> list[Any]:
    """The atom's own constraints on its arguments. CVXPY's `domain` adds those of all inside it."""
    return list(atom._domain())


def held_settings(part: Any) -> dict[str, Any]:
    """What an atom or a constraint holds besides its arguments, its identity and its caches."""
    held = vars(part).items()
    return {k: value for k, value in held if k not in _NO_SETTINGS and not k.endswith("__cache__")}


def weighted_entries(geo_mean: Any) -> Any:
    """The entries of a `geo_mean`'s argument whose weight is not zero."""
    return geo_mean._keep


def support_function(atom: Any) -> Any:
    """The function that made this atom, and makes another of a new argument."""
    return atom._parent


def stored_value(leaf: Any) -> Any:
    """A leaf's raw value, as `save_value` takes it. `value` may convert it, or call a function."""
    return leaf._value


def take_osqp_result(problem: Any) -> Any:
    """OSQP's own result of the last solve, or None. The problem forgets that solver's workspace."""
    kept = problem._solver_cache.pop("OSQP", None)
    return kept[-1] if kept else None
