r"""
Markets: Cournot firms with permits
===================================

Three firms sell at a price that falls with their total output :math:`Q`. Firm :math:`i` has the
unit cost :math:`c_i`, and solves

.. math::

   \max_{q_i \ge 0}\; (100 - Q - c_i)\, q_i .

They share permits for :math:`Q \le 60`. The Nash outputs are 30, 20 and 10, and a permit is
worth 5.
"""

import cvxpy as cp
import matplotlib.pyplot as plt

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

if __name__ == "__main__":
    eq = game.solve("nash")
    print("Outputs:", eq[firms].round(2), "Permit price:", eq.multiplier("permits").round(2))

    free = cg.Game([firms]).solve("nash")
    plt.bar([0.8, 1.8, 2.8], free[firms], 0.4, label="without permits")
    plt.bar([1.2, 2.2, 3.2], eq[firms], 0.4, label="with permits")
    plt.gca().set(xlabel="firm", ylabel="output", xticks=[1, 2, 3])
    plt.legend()
    plt.show()
