"""The linear systems of Newton's method on optimality conditions. See docs/kkt.md."""

from cvxgame._solvers.kkt.blocks import Blocks, Shifts, Substituted
from cvxgame._solvers.kkt.system import Eliminated, KKTSystem

__all__ = ["Blocks", "Eliminated", "KKTSystem", "Shifts", "Substituted"]
