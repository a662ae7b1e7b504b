import numpy as np
import pytest
from cvxgame.models import ev

from cvxgame import ModelError


def test_the_default_fleet_is_plugged_in_all_night_and_needs_3_kwh():
    fleet = ev.generate_fleet(500, seed=3)
    night = fleet.rate[:, [23, *range(9)]]
    assert fleet.need.mean() == pytest.approx(3)
    assert ((night >= 1) & (night <= 5)).all()
    assert not fleet.rate[:, 12:17].any()


def test_the_printed_fleet_has_one_window_each_that_meets_its_need():
    fleet = ev.generate_fleet(5_000, preset="printed")
    plugged = (fleet.rate > 0).astype(int)
    assert ((fleet.need >= 0.5) & (fleet.need <= 1.5)).all()
    assert (fleet.rate.sum(axis=1) >= fleet.need).all()
    assert (abs(plugged - np.roll(plugged, 1, axis=1)).sum(axis=1) <= 2).all()


def test_the_seed_fixes_the_fleet():
    first, again, other = (ev.generate_fleet(5, seed=seed) for seed in (1, 1, 2))
    assert (first.rate == again.rate).all()
    assert (first.need != other.need).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": 0}, "from 1 to 10,000,000 vehicles"),
        ({"size": 10**12}, "from 1 to 10,000,000 vehicles"),
        ({"size": 2.5}, "whole numbers"),
        ({"feeders": 101}, "from 1 to 100 feeders"),
        ({"seed": -1}, "seed"),
        ({"preset": "paper"}, "'figure' or 'printed'"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(ModelError, match=message):
        ev.generate_fleet(**options)


def test_a_fleet_checks_its_shapes():
    with pytest.raises(ModelError, match=r"not \(2, 23\) and \(2,\)"):
        ev.Fleet(np.ones((2, 23)), [1, 1])
    with pytest.raises(ModelError, match="as many feeder labels"):
        ev.Fleet(np.ones((2, 24)), [1, 1], ["a"])
