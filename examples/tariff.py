r"""
Energy: designing a tariff
==========================

Homes pay a time-of-use tariff :math:`\tau`, and dislike moving away from their habits :math:`h`.
Each keeps its daily use, and minimizes :math:`\tau^\top x + \|x - h\|^2 / 4`. The supplier foresees
the equilibrium load :math:`s(\tau)`, and solves

.. math::

   \min_{\tau \ge 0}\quad & \|\tau - 0.3\|^2 \\
   \text{s.t.}\quad & \tau^\top s(\tau) = R, \quad \max_t s_t(\tau) \le 0.8\, P ,

where :math:`R` and :math:`P` are the revenue and the peak under the flat price of 0.3.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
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
    print(f"The revenue is {design.eq[revenue]:.2f}, and the load {design.eq[load].round(1)}.")

    _, (above, below) = plt.subplots(2, sharex=True)
    above.stairs(np.full(6, 0.3), fill=True, color="0.85", label="flat")
    above.stairs(design[tariff], baseline=None, linewidth=2, label="designed")
    above.set(ylabel="tariff")
    above.legend()
    below.stairs(habits.sum(axis=0), fill=True, color="0.85")
    below.stairs(design.eq[load], baseline=None, linewidth=2)
    below.set(xlabel="period", ylabel="load (kWh)")
    plt.show()
