"""Homes shift their use between six periods, and each pays a charge on the system's peak.

`cp.max` has a kink wherever two periods tie for the peak, and the charge draws the load onto it:
in equilibrium the three busiest periods carry the same load.
"""

import cvxpy as cp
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
