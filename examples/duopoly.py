r"""
Markets: a duopoly
==================

Two firms choose the outputs :math:`a` and :math:`b`. Each has a variable of its own, which the
other's cost may use:

.. math::

   & \max_{a \ge 0}\; (14 - a - b - 4)\, a, \\
   & \max_{b \ge 0}\; (14 - a - b - 2)\, b .

The Nash outputs, 8/3 and 14/3, lie where the two best responses cross.
"""

import cvxpy as cp
import matplotlib.pyplot as plt

import cvxgame as cg

a, b = cp.Variable(nonneg=True, name="a"), cp.Variable(nonneg=True, name="b")
price = 14 - (a + b)

first = cg.Agent(a, cost=(4 - price) * a, name="first")
second = cg.Agent(b, cost=(2 - price) * b, name="second")
game = cg.Game([first, second])

if __name__ == "__main__":
    eq = game.solve("nash")
    print(f"a = {eq[a]:.3f}, b = {eq[b]:.3f}")

    plt.plot([5, 0], [0, 10], label="best response of the first, a = (10 - b) / 2")
    plt.plot([0, 12], [6, 0], label="best response of the second, b = (12 - a) / 2")
    plt.plot(eq[a], eq[b], "ko", label="Nash equilibrium")
    plt.gca().set(xlabel="a", ylabel="b")
    plt.legend()
    plt.show()
