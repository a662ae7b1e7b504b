"""Two firms, each with a variable of its own that the other's cost may use.

The Nash outputs are 8/3 and 14/3.
"""

import cvxpy as cp

import cvxgame as cg

a, b = cp.Variable(nonneg=True, name="a"), cp.Variable(nonneg=True, name="b")
price = 14 - (a + b)

first = cg.Agent(a, cost=(4 - price) * a, name="first")
second = cg.Agent(b, cost=(2 - price) * b, name="second")
game = cg.Game([first, second])
