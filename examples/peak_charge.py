r"""
Energy: a charge on the system's peak
=====================================

Homes shift their use between six periods, and each pays a charge on the peak of the total load
:math:`s`. A home with the habit :math:`h` solves

.. math::

   \min_{x \ge 0}\quad & \|x - h\|^2 + 4 \max_t s_t \\
   \text{s.t.}\quad & \sum_t x_t = \sum_t h_t .

The maximum has a kink wherever two periods tie for the peak, and the equilibrium lies on that kink:
the three busiest periods carry the same load.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxgame as cg

habits = np.outer(np.linspace(0.5, 1.5, 10), [1, 2, 4, 5, 4.5, 2])  # kW

load, use, habit = cg.Total(6, name="load"), cp.Variable(6, nonneg=True), cp.Parameter(6)
homes = cg.Population(
    use,
    cost=cp.sum_squares(use - habit) + 4 * cp.max(load),
    constraints=[cp.sum(use) == cp.sum(habit)],
    data={habit: habits},
    name="homes",
)
game = cg.Game([homes])

if __name__ == "__main__":
    eq = game.solve("nash")
    print("Load:", eq[load].round(1))

    plt.stairs(habits.sum(axis=0), fill=True, color="0.85", label="by habit")
    plt.stairs(eq[load], baseline=None, linewidth=2, label="with the charge")
    plt.gca().set(xlabel="period", ylabel="total load (kW)")
    plt.legend()
    plt.show()
