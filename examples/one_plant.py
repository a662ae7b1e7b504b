r"""
Control: two controllers, one cart
==================================

Two controllers push one cart, each toward a position :math:`r_i` of its own. The state :math:`z_t`
holds the cart's position :math:`y_t` and its velocity. Controller :math:`i` chooses its forces:

.. math::

   \min_{u^i}\quad & \sum_t (y_t - r_i)^2 + \|u^i\|^2 \\
   \text{s.t.}\quad & z_{t+1} = A z_t + B\, (u^1_t + u^2_t), \quad z_0 = 0 .

Both list the same dynamics, so the state is shared. In the open-loop Nash equilibrium the cart ends
between the two targets, while the controllers push against each other.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxgame as cg

STEPS = 20
A, B = np.array([[1, 0.2], [0, 0.9]]), np.array([0, 0.2])

state = cp.Variable((STEPS + 1, 2), name="state")  # position and velocity
left, right = cp.Variable(STEPS), cp.Variable(STEPS)
dynamics = [state[0] == 0, state[1:] == state[:-1] @ A.T + cp.outer(left + right, B)]


def controller(force, target, name):
    cost = cp.sum_squares(state[:, 0] - target) + cp.sum_squares(force)
    return cg.Agent(force, cost, dynamics, name=name)


game = cg.Game([controller(left, -1, "left"), controller(right, 3, "right")])

if __name__ == "__main__":
    eq = game.solve("nash")
    print(f"The cart ends at {eq[state][-1, 0]:.2f}.")

    _, (above, below) = plt.subplots(2, sharex=True)
    above.plot(eq[state][:, 0], "k")
    above.hlines([-1, 3], 0, STEPS, ["C0", "C1"], "dashed")
    above.set(ylabel="position and targets")
    below.stairs(eq[left], baseline=None, label="left")
    below.stairs(eq[right], baseline=None, label="right")
    below.set(xlabel="step", ylabel="force", xticks=range(0, STEPS + 1, 5))
    below.legend()
    plt.show()
