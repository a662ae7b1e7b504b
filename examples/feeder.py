"""Homes charge cars on a feeder whose voltage must not sag. Run it to see prices and bills.

The voltage limit's multipliers raise the price at each node, the more so the farther it is from the
substation. Every figure in the report is an expression that the result evaluates.
"""

import cvxpy as cp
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
    prices = pd.DataFrame(eq[nodal_prices], nodes, times.strftime("%H:%M"))
    bills = eq.to_frame(energy_cost, columns=["energy"]).assign(network=eq.payments(homes))
    return prices, bills.assign(total=bills.sum(axis=1), peak_kw=eq[cp.max(power)])


if __name__ == "__main__":
    equilibrium = game.solve("wardrop")
    print(*(table.round(3) for table in report(equilibrium)), sep="\n\n")
    print(f"\nThe lowest voltage is {equilibrium[cp.min(voltage)]:.3f} per unit.")
