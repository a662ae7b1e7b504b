"""What a solve returns, and its file."""

# Pickled results name their classes by this path.
from cvxgame._result.equilibrium import ConstraintResult, Equilibrium, GroupResult, Place
from cvxgame._result.history import Round

__all__ = ["ConstraintResult", "Equilibrium", "GroupResult", "Place", "Round"]
