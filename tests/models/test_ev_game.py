import cvxpy as cp
import numpy as np
import pytest
from cvxgame.models import ev
from numpy.testing import assert_allclose

import cvxgame as cg

FIGURE_1 = np.r_[0, 0.4, 0.5, 0.5, 0.5, 0.5, 0.4, 0.2, np.zeros(16)]
TIGHT = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}


@pytest.mark.parametrize("concept", ["nash", "wardrop"])
def test_the_default_fleet_gives_figure_1(concept):
    game = ev.charging_game(ev.generate_fleet(), cap=0.5)
    eq = game.solve(concept)
    toll = eq.toll("cars")[0]
    assert_allclose(eq.aggregate, FIGURE_1, atol=0.01)
    assert np.flatnonzero(toll > 1e-6).tolist() == [2, 3, 4, 5]
    assert np.argsort(-toll)[:4].tolist() == [4, 3, 5, 2]
    assert game.verify(eq).ok


@pytest.mark.parametrize(
    ("cost", "price"),
    [("sqrt", lambda load: 0.15 * np.sqrt(load / 12)), ("affine", lambda load: 0.15 * load / 12)],
)
def test_wardrop_tolls_lift_each_capped_hour_to_the_valleys_price(cost, price):
    eq = ev.charging_game(ev.generate_fleet(), cost=cost, cap=0.5).solve("wardrop", tol=1e-8)
    expected = np.maximum(price(6.9) - price(ev.BASE_LOAD + FIGURE_1), 0)
    assert_allclose(eq.aggregate, FIGURE_1, atol=1e-5)
    assert_allclose(eq.toll("cars")[0], expected, atol=1e-7)


@pytest.mark.parametrize("concept", ["nash", "wardrop"])
def test_the_quadratic_game_with_feeder_caps_minimizes_its_potential(concept):
    fleet, base = ev.generate_fleet(12, feeders=3), np.roll(ev.BASE_LOAD, 1)
    cap, feeder_cap = np.linspace(0.5, 0.7, 24), np.linspace(1.5, 2, 24)
    game = ev.charging_game(
        fleet, cost="quadratic", base_load=base, cap=cap, feeder_caps={2: feeder_cap}
    )
    eq = game.solve(concept)

    x = cp.Variable((12, 24), nonneg=True)
    total, own = cp.sum(x, axis=0), 0.05 + (concept == "nash") / 24
    on_feeder = cp.sum(x[1::3], axis=0) <= feeder_cap
    cp.Problem(
        cp.Minimize(own * cp.sum_squares(x) + base @ total + cp.sum_squares(total) / 24),
        [x <= fleet.rate, cp.sum(x, axis=1) >= fleet.need, total <= 12 * cap, on_feeder],
    ).solve("CLARABEL", **TIGHT)
    assert on_feeder.dual_value.max() > 0.01
    assert_allclose(eq["cars"], x.value, atol=1e-4)
    assert_allclose(eq.multiplier("cap on feeder 2"), on_feeder.dual_value, atol=1e-4)


def test_the_printed_cap_never_binds():
    eq = ev.charging_game(ev.generate_fleet(preset="printed"), cap=0.55).solve("nash")
    assert eq.aggregate.max() < 0.45
    assert_allclose(eq.toll("cars"), 0, atol=1e-7)


def test_a_cap_that_is_too_low_is_named():
    with pytest.raises(cg.InfeasibleError, match="cap"):
        ev.charging_game(ev.generate_fleet(20), cap=0.1).solve("wardrop")


def test_the_picture_shows_the_night_in_one_piece():
    eq = ev.charging_game(ev.generate_fleet(20), cap=0.5).solve("wardrop")
    _, charging, tolls = ev.draw_load(eq, cap=0.5).axes
    assert_allclose(charging.patches[0].get_data().values, np.roll(eq.aggregate, 12))
    assert_allclose(tolls.patches[0].get_data().values, np.roll(eq.toll("cars")[0], 12))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cost": "cubic"}, "'sqrt', 'affine' or 'quadratic'"),
        ({"cap": [1, 2]}, "one number or 24"),
        ({"cap": np.nan}, "finite"),
        ({"base_load": np.ones(23)}, "24 finite numbers"),
        ({"base_load": ev.BASE_LOAD - 6.05}, "negative at 04:00"),
        ({"feeder_caps": {"north": 5}}, "No vehicle is on feeder 'north'; the feeders are 1 and 2"),
        ({"feeder_caps": dict.fromkeys(range(201), 5)}, "the limit is 200"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(cg.ModelError, match=message):
        ev.charging_game(ev.generate_fleet(4, feeders=2), **options)
