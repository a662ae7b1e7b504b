"""Three firms sell at the price 100 - total output, and share permits for 60 units.

The Nash outputs are 30, 20 and 10, and a permit is worth 5.
"""

import cvxpy as cp

import cvxgame as cg

total = cg.Total()
output, unit_cost = cp.Variable(nonneg=True), cp.Parameter()

firms = cg.Population(
    output,
    cost=(unit_cost - (100 - total)) * output,
    data={unit_cost: [5, 15, 25]},
    name="firms",
)
game = cg.Game([firms], coupling={"permits": total <= 60})
