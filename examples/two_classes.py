r"""
Traffic: cars and buses
=======================

Sixteen drivers and four bus lines each split one trip between two roads, to minimize their own
time. With the volumes :math:`c` of cars and :math:`b` of buses, the times are

.. math::

   t^{\text{car}} = 2 c + b + (0, 6), \qquad t^{\text{bus}} = c / 2 + 3 b .

The classes delay each other unequally. In the Wardrop equilibrium the cars split as 106/11 and
70/11, and the buses as 19/11 and 25/11.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxgame as cg

cars, buses = cg.Total(2, name="cars"), cg.Total(2, name="buses")
x, y = cp.Variable(2, nonneg=True), cp.Variable(2, nonneg=True)
car_time = 2 * cars + buses + np.array([0, 6])
bus_time = cars / 2 + 3 * buses

drivers = cg.Population(x, car_time @ x, [cp.sum(x) == 1], size=16, name="drivers", adds={cars: x})
lines = cg.Population(y, bus_time @ y, [cp.sum(y) == 1], size=4, name="lines", adds={buses: y})
game = cg.Game([drivers, lines])

if __name__ == "__main__":
    eq = game.solve("wardrop")
    print("Times by car:", eq[car_time].round(2), "By bus:", eq[bus_time].round(2))

    plt.bar(["road 1", "road 2"], eq[cars], label="cars")
    plt.bar(["road 1", "road 2"], eq[buses], bottom=eq[cars], label="buses")
    plt.ylabel("vehicles")
    plt.legend()
    plt.show()
