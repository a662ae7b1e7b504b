"""A linear-quadratic game: two controllers push one cart, each toward a position of its own.

Both list the same dynamics, so the state is shared. The result is the open-loop Nash equilibrium.
The cart ends between the two targets, while the controllers push against each other.
"""

import cvxpy as cp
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
