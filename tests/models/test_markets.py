import numpy as np
import pytest
from cvxgame.models import markets
from numpy.testing import assert_allclose

import cvxgame as cg


def outputs(eq):
    return [eq[name] for name in eq.names]


@pytest.mark.parametrize(
    ("concept", "cap", "expected", "tax"),
    [
        ("nash", None, [36.93251082, 41.81814166, 43.70657852, 42.65923974, 39.17895252], None),
        ("nash", 75, [10.40384808, 13.03588333, 15.40739053, 17.38154966, 18.7713284], 27.92856495),
        ("wardrop", None, [44.26277992, 50.29593848, 50.77470552, 47.34210642, 41.65781219], None),
        ("wardrop", 75, [0, 8.29025887, 17.91780186, 23.50661525, 25.28532401], 35.9256034),
    ],
)
def test_five_firm_cournot(concept, cap, expected, tax):
    game = markets.cournot(cap=cap)
    eq = game.solve(concept)
    assert_allclose(outputs(eq), expected, rtol=1e-5, atol=1e-5)
    assert_allclose(eq.multipliers, [] if tax is None else [tax], rtol=1e-5)
    assert game.verify(eq).ok


def test_identical_firms_meet_the_closed_form():
    # With marginal cost x / 2 and price 90 / S, three firms have (90 / 3x)(1 - 1/3) = x / 2.
    eq = markets.cournot([0, 0, 0], 1, scale=2, demand=90, demand_elasticity=1).solve("nash")
    assert_allclose(outputs(eq), np.sqrt(40), rtol=1e-5)


@pytest.mark.parametrize(
    ("concept", "expected", "tax"),
    [
        ("nash", [21.14479602, 16.02785345, 2.7259627], 0.57436),
        ("wardrop", [24.2405765, 16.97450111, 0], 0.61631929),
    ],
)
def test_river_basin(concept, expected, tax):
    game = markets.river_basin()
    eq = game.solve(concept)
    assert_allclose(eq["firms"], expected, rtol=1e-5, atol=1e-6)
    assert eq.multiplier("station 1") == pytest.approx(tax, rel=1e-5)
    assert eq.multiplier("station 2") == pytest.approx(0, abs=1e-6)
    assert game.verify(eq).ok


def test_weights_share_the_tax_unequally():
    # Each firm has 2x + x + S - 9 + tax / weight = 0, and S = 2: the tax is 16/3.
    game = markets.river_basin(
        [0, 0], 1, [1, 1], limit=2, top_price=9, price_slope=1, weight=[1, 2]
    )
    eq = game.solve("nash")
    assert_allclose(eq["firms"], [5 / 9, 13 / 9], rtol=1e-5)
    assert eq.multiplier("station 1") == pytest.approx(16 / 3, rel=1e-5)


def test_bad_arguments_are_refused():
    with pytest.raises(cg.ModelError, match="supply_elasticity must be one number or 2"):
        markets.cournot([1, 2])
    with pytest.raises(cg.ModelError, match="cap must be finite and positive"):
        markets.cournot(cap=0)
    with pytest.raises(cg.ModelError, match="Each row of pollution must be one number or 3"):
        markets.river_basin(pollution=[[1, 2]])
