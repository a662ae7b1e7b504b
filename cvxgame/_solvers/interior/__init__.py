"""An interior-point iteration on many agents of one sparsity pattern. See docs/interior.md."""

import sys

from cvxgame._base.arrays import Array, Pattern
from cvxgame._base.sets import Sets
from cvxgame._solvers.interior.conditions import Conditions
from cvxgame._solvers.interior.rows import Rows, arrange

# Operations in factoring a whole group, from which the compiled loops repay loading Numba. Once
# it is loaded, they are the faster for any.
COMPILED_FROM, _ONCE_LOADED = 1_000_000, 0
_COMPILED = "cvxgame._solvers.interior.conditions_compiled"


def conditions_for(
    sets: Sets, unit: float, start: Array, hessian: Pattern, is_symmetric: bool, count_in_group: int
) -> Conditions:
    rows = Rows(sets, unit)
    arrangement = arrange(rows, hessian, is_symmetric, len(start))
    least = _ONCE_LOADED if _COMPILED in sys.modules else COMPILED_FROM
    if count_in_group * (arrangement.symbolic.slots + len(arrangement.symbolic.updates)) < least:
        return Conditions(rows, arrangement, start)
    from cvxgame._solvers.interior.conditions_compiled import LaneConditions

    return LaneConditions(rows, arrangement, start)
