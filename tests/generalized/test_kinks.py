"""Kinks between agents, against potentials and plain best responses."""

import cvxpy as cp
import numpy as np
import pytest
from generalized import TIGHT, peak_charge, solve_and_judge

import cvxgame as cg


@pytest.mark.parametrize(("concept", "weight"), [("nash", 0.5), ("social", 3), ("wardrop", 0)])
def test_a_charge_on_the_peak_has_one_subgradient_for_all(concept, weight):
    m = peak_charge()
    eq = m.game.solve(concept)
    assert eq[m.homes] == pytest.approx(m.central(weight), abs=1e-5)
    assert eq.names == ("homes",)
    assert m.game.verify({m.homes: eq[m.homes]}, concept).ok
    assert not m.game.verify({m.homes: m.central(0.1)}, concept).ok


@pytest.mark.parametrize(
    "kink",
    [
        lambda s: cp.sum(cp.pos(s - 2)),
        lambda s: cp.norm1(s - 2),
        lambda s: cp.norm_inf(s),
        lambda s: cp.cvar(s, 0.5),
        lambda s: -cp.min(s),
        lambda s: cp.norm(s - 2),
    ],
)
def test_kinks_of_the_aggregate_alone(kink):
    wants = np.random.default_rng(0).uniform(0.3, 1.2, (3, 4))
    total, x, want = cg.Total(4), cp.Variable(4), cp.Parameter(4)
    homes = cg.Population(x, cp.sum_squares(x - want) + kink(total), data={want: wants})
    X = cp.Variable((3, 4))
    cp.Problem(cp.Minimize(cp.sum_squares(X - wants) + kink(cp.sum(X, axis=0)))).solve(**TIGHT)
    assert cg.Game([homes]).solve("nash")[homes] == pytest.approx(X.value, abs=1e-4)


def test_competing_newsvendors():
    demands = np.random.default_rng(1).uniform(50, 150, (2, 20))

    def problem(k, q):
        sales = cp.minimum(q[k], demands[k] + 0.5 * cp.pos(demands[1 - k] - q[1 - k]))
        return 6.2 * q[k] - 10 * cp.mean(sales), [q[k] >= 0]

    assert min(solve_and_judge(problem, [(), ()])) > 50


def test_absolute_distances_to_rivals():
    def problem(k, x):
        apart = sum(cp.abs(x[k] - other) for j, other in enumerate(x) if j != k)
        return (x[k] - [0, 0.2, 5][k]) ** 2 + apart, [x[k] >= -9]

    first, second, third = solve_and_judge(problem, [()] * 3)
    assert (first, third) == pytest.approx((float(second), 4), abs=1e-5)


def test_risk_averse_firms_in_a_population():
    prices, costs = np.random.default_rng(0).uniform(6, 16, 10), np.array([1.0, 2, 3])
    total, x, unit = cg.Total(), cp.Variable(nonneg=True), cp.Parameter()
    loss = (unit + total - prices) * x
    eq = cg.Game([cg.Population(x, cp.cvar(loss, 0.8), data={unit: costs})]).solve("nash")
    margins = np.sort(prices)[:2].mean() - costs  # a Cournot market at the worst fifth of prices
    assert eq[x] == pytest.approx(margins - margins.sum() / 4, abs=1e-5)


def test_a_concave_kink_of_a_rival_and_the_own_strategy_is_not_accepted():
    a, b = cp.Variable(bounds=[-1, 1]), cp.Variable(bounds=[-1, 1])
    with pytest.raises(cg.ModelError, match="convex"):
        cg.Game([cg.Agent(a, a**2 - cp.abs(a - b)), cg.Agent(b, b**2)]).solve("nash")
