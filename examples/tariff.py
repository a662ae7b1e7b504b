"""A supplier flattens the load with a time-of-use tariff, and holds its revenue fixed.

Homes pay the tariff, and dislike moving away from their habits. Run it to see the design.
"""

import cvxpy as cp
import numpy as np

import cvxgame as cg

habits = np.outer(np.linspace(0.5, 1.5, 50), [0.6, 0.8, 1.2, 1.0, 2.0, 1.6])  # kWh

tariff = cp.Parameter(6, name="tariff", nonneg=True, value=np.full(6, 0.3))
load, use, habit = cg.Total(6, name="load"), cp.Variable(6, nonneg=True), cp.Parameter(6)
homes = cg.Population(
    use,
    cost=tariff @ use + 0.25 * cp.sum_squares(use - habit),
    constraints=[cp.sum(use) == cp.sum(habit)],
    data={habit: habits},
    adds={load: use},
    name="homes",
)
game = cg.Game([homes])
revenue = tariff @ load


def best_tariff():
    """The least change to the flat price that brings the peak down by a fifth."""
    before = game.solve("nash")
    limits = [revenue == before[revenue], cp.max(load) <= 0.8 * before[cp.max(load)]]
    return game.design(cp.sum_squares(tariff - 0.3), tariff, limits)


if __name__ == "__main__":
    design = best_tariff()
    print(design)
    print(f"The revenue is {design.eq[revenue]:.2f}, and the load {design.eq[load].round(1)}.")
