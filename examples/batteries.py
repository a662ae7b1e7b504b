r"""
Energy: batteries beside a factory
==================================

Homes with batteries and a factory buy power at the price :math:`p_t = 0.1 + 0.002\, s_t`, where
:math:`s_t` is their total demand. A home with the demand :math:`d` chooses its charging power
:math:`u` and its stored energy :math:`e`:

.. math::

   \min_{u,\, e}\quad & p^\top (d + u) + 0.03\, \|u\|^2 \\
   \text{s.t.}\quad & e_{t+1} = e_t + u_t, \quad e_{24} = e_0, \\
   & 0 \le e_t \le E, \quad |u_t| \le 3 .

The factory needs 300 kWh, within limits on its power and its ramps. The line allows
:math:`s_t \le 48`, which adds a toll in the evening. The homes' data are generated.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import cvxgame as cg

HOURS, HOMES = 24, 20
random = np.random.default_rng(0)
evening = 1 + 2 * np.exp(-(((np.arange(HOURS) - 19) / 2.5) ** 2))  # kW

total = cg.Total(HOURS)
price = 0.1 + 0.002 * total

demand, capacity = cp.Parameter(HOURS), cp.Parameter()
charge = cp.Variable(HOURS, bounds=[-3, 3], name="charge")
stored = cp.Variable(HOURS + 1, nonneg=True, name="stored")
homes = cg.Population(
    demand + charge,
    cost=price @ (demand + charge) + 0.03 * cp.sum_squares(charge),
    constraints=[cp.diff(stored) == charge, stored <= capacity, stored[0] == stored[-1]],
    data={
        demand: np.outer(random.uniform(0.5, 1.5, HOMES), evening),
        capacity: random.uniform(2, 8, HOMES),
    },
    name="homes",
)

power = cp.Variable(HOURS, bounds=[5, 20], name="power")
factory = cg.Agent(
    power,
    cost=price @ power,
    constraints=[cp.sum(power) == 300, cp.abs(cp.diff(power)) <= 3],
    name="factory",
)

game = cg.Game([homes, factory], coupling={"line": total <= 48})

if __name__ == "__main__":
    eq = game.solve("nash")
    print(f"The toll is highest in hour {eq.multiplier('line').argmax()}.")
    cg.plot.aggregate(eq).set(xlabel="hour", ylabel="total demand (kW)")
    plt.show()
