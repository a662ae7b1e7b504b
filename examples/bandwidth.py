"""Three flows share two links. No cost depends on the others: only the links couple them.

Logarithmic utilities give the proportionally fair rates: 1/3 for the flow that crosses both links
and 2/3 for the others. Each link's price is 1.5.
"""

import cvxpy as cp

import cvxgame as cg

rate, uses = cp.Variable(nonneg=True), cp.Parameter(2)

flows = cg.Population(rate, cost=-cp.log(rate), data={uses: [[1, 1], [1, 0], [0, 1]]}, name="flows")
game = cg.Game([flows], coupling={"links": flows.sum(rate * uses) <= 1})
