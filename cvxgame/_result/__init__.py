"""What a solve returns, and its file."""

# Pickled results name their classes by this path.
from cvxgame._result.equilibrium import Equilibrium
from cvxgame._result.history import Round
from cvxgame._result.records import ConstraintResult, GroupResult, Place

__all__ = ["ConstraintResult", "Equilibrium", "GroupResult", "Place", "Round"]
