r"""
Energy: nodal prices on a feeder
================================

Homes charge cars on a feeder with three nodes, in steps of two hours. The price :math:`p_t` rises
with the total load. A home that needs the energy :math:`\theta` solves

.. math::

   \min_{0 \le x \le 7}\; 2\, p^\top x + 0.01\, \|x\|^2
   \quad \text{s.t.} \quad 2 \sum_t x_t = \theta .

With the loads :math:`\ell_t` by node and the resistances :math:`R`, the voltages must meet
:math:`1 - R\, \ell_t \ge 0.94`. A kilowatt at a node uses up that node's column of :math:`R`,
so the multipliers :math:`\lambda_t` of this shared constraint add :math:`R^\top \lambda_t` to its
price. ``adds`` puts each home's power in its node's row of the load.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import cvxgame as cg

times = pd.date_range("2026-01-05 18:00", periods=6, freq="2h")
nodes = ["near", "middle", "far"]
resistance = 0.002 * np.minimum.outer([1, 2, 3], [1, 2, 3])  # of the lines that two nodes share

load = cg.Total((3, 6), name="load")  # kW, by node and step
price = np.array([0.30, 0.28, 0.20, 0.12, 0.10, 0.14]) + 0.002 * cp.sum(load, axis=0)
voltage = 1 - resistance @ load
no_sag = voltage >= 0.94

power, place, need = cp.Variable(6, bounds=[0, 7], name="power"), cp.Parameter(3), cp.Parameter()
energy_cost = 2 * price @ power
homes = cg.Population(
    power,
    cost=energy_cost + 0.01 * cp.sum_squares(power),
    constraints=[2 * cp.sum(power) == need],
    data={place: np.eye(3).repeat(2, axis=0), need: [20, 30, 20, 30, 20, 30]},
    adds={load: cp.outer(place, power)},
    name="homes",
    labels=["Ash 1", "Ash 2", "Birch 1", "Birch 2", "Cedar 1", "Cedar 2"],
)
game = cg.Game([homes], {"voltage": no_sag}, coords={"node": nodes, "time": times})

# A step lasts two hours, so half of a kilowatt's toll falls on each kilowatt-hour.
nodal_prices = price[None, :] + resistance.T @ cg.Multiplier(no_sag) / 2


def report(eq):
    """The price of a kilowatt-hour at each node, and each home's bill."""
    prices = eq.to_frame(nodal_prices).rename(columns=lambda time: f"{time:%H:%M}")
    bills = eq.to_frame(energy_cost, columns=["energy"]).assign(network=eq.payments(homes))
    return prices, bills.assign(total=bills.sum(axis=1), peak_kw=eq[cp.max(power)])


if __name__ == "__main__":
    equilibrium = game.solve("wardrop")
    prices, bills = report(equilibrium)
    print(prices.round(3), bills.round(3), sep="\n\n")
    print(f"\nThe lowest voltage is {equilibrium[cp.min(voltage)]:.3f} per unit.")

    prices.T.plot(marker="o", xlabel="time", ylabel="price of a kilowatt-hour")
    plt.show()
