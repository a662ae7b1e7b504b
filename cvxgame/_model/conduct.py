"""Conduct: the share of its own effect on each aggregate that a Nash agent counts."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np

from cvxgame._base.arrays import Array
from cvxgame._base.errors import ModelError
from cvxgame._model.data import as_numbers
from cvxgame._model.symbols import Aggregate, Expression, Rival

# For each aggregate, a scalar parameter, or a column with one number or one for each agent. The
# key None stands for all aggregates, and an aggregate that is missing is counted in full.
Conduct: TypeAlias = Mapping[Expression | None, Any]

_MEANING = "Use 1 for a Cournot player and 0 for a price taker."


def read_conduct(given: Any, name: str, size: int) -> Conduct:
    """Check the `conduct` argument of a group with that name and size."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        given = {None: given}
    elif not all(isinstance(key, Aggregate) for key in given):
        raise ModelError(
            f"{name}: each key of `conduct` must be a `cg.Total` or a `cg.Average`, as in "
            "`conduct={power: 1, heat: 0}`."
        )
    return {symbol: _share(share, name, size) for symbol, share in given.items()}


def by_term(conduct: Conduct, terms: Mapping[Expression, Expression]) -> Conduct:
    """With a key for each sum that the agent adds to, and does not count in full."""
    shares = {s: conduct.get(s, conduct.get(None)) for s in terms if not isinstance(s, Rival)}
    return {
        symbol: share
        for symbol, share in shares.items()
        if isinstance(share, cp.Parameter) or (share is not None and (share != 1).any())
    }


def conduct_parameters(conduct: Conduct) -> list[Expression]:
    return [share for share in conduct.values() if isinstance(share, cp.Parameter)]


def present_shares(conduct: Conduct, symbol: Expression, data: Mapping[Expression, Any]) -> Array:
    """The conduct on one sum as a column, at a parameter's present value or its `data`."""
    share = conduct.get(symbol)
    if isinstance(share, cp.Parameter):
        share = data.get(share, share.value)
    return np.asarray(1.0 if share is None else share, dtype=float).reshape(-1, 1)


def check_shares(shares: Array, what: str) -> None:
    if not ((shares >= 0) & (shares <= 1)).all():
        raise ModelError(f"{what} is a conduct, and must lie in [0, 1]. {_MEANING}")


def _share(given: Any, name: str, size: int) -> Any:
    if isinstance(given, cp.Parameter) and given.size == 1:
        return given
    if not isinstance(given, cp.Expression):
        shares = as_numbers(given, f"{name}: the values of `conduct`").reshape(-1, 1)
        if len(shares) in (1, size) and ((shares >= 0) & (shares <= 1)).all():
            return shares
    each = f", one for each of the {size:,} agents," if size > 1 else ""
    raise ModelError(
        f"{name}: `conduct` must be one number in [0, 1]{each} or a scalar `cp.Parameter`. "
        + _MEANING
    )
