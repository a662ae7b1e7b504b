"""Cars and buses share two roads, and delay each other unequally. Solve it for "wardrop".

The cars split as 106/11 and 70/11, and the buses as 19/11 and 25/11.
"""

import cvxpy as cp
import numpy as np

import cvxgame as cg

cars, buses = cg.Total(2, name="cars"), cg.Total(2, name="buses")
x, y = cp.Variable(2, nonneg=True), cp.Variable(2, nonneg=True)
car_time = 2 * cars + buses + np.array([0, 6])
bus_time = cars / 2 + 3 * buses

drivers = cg.Population(x, car_time @ x, [cp.sum(x) == 1], size=16, name="drivers", adds={cars: x})
lines = cg.Population(y, bus_time @ y, [cp.sum(y) == 1], size=4, name="lines", adds={buses: y})
game = cg.Game([drivers, lines])
