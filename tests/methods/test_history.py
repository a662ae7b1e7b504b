"""A run can be followed, round by round and in the log."""

import logging
import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from charging import charging

import cvxgame as cg

PARTS = ["optimality", "mispricing", "inconsistency", "infeasibility"]


@pytest.mark.parametrize(
    ("method", "weights"),
    [
        ("newton", ["rho", "gamma"]),
        ("asymmetric_projection", ["step", "dual_step"]),
        ("extragradient", ["step", "dual_step"]),
        ("optimal_response", ["inner_weight"]),
    ],
)
def test_the_history_has_the_parts_of_the_residual_and_the_weights(method, weights):
    eq = charging(stiffness=2.0).game.solve("wardrop", method=method)
    frame = eq.history.to_frame()
    assert frame.index.tolist() == list(range(1, eq.iterations + 1))
    assert frame[PARTS].max(axis=1).tolist() == [record.residual for record in eq.history]
    assert list(frame.columns[-len(weights) :]) == weights == list(eq.history[-1].weights)
    assert (frame[weights] > 0).all(axis=None)


def test_a_given_step_is_the_one_on_record():
    eq = charging(stiffness=2.0).game.solve("nash", method="extragradient", step=0.2, dual_step=3)
    assert all(record.weights == {"step": 0.2, "dual_step": 3} for record in eq.history)


def test_a_shortened_step_is_on_record():
    x = cp.Variable(nonneg=True)
    queue = cg.Population(x, x * cp.inv_pos(1 - cg.Total()) - 1e4 * x, size=3)
    lengths = cg.Game([queue]).solve("wardrop").history.to_frame().step_length
    assert 0 < lengths.min() < 1 == lengths.iloc[-1]


def test_the_record_survives_a_file_and_a_pickle(tmp_path):
    x, sigma = cp.Variable(2), cg.Average(2)
    group = cg.Population(x, cp.sum_squares(x - 1) + sigma @ x, [cp.sum(cp.exp(x)) <= 3], size=3)
    eq = cg.Game([group]).solve("nash", method="central")  # in rounds with and without weights
    eq.save(tmp_path / "eq.npz")
    assert {bool(record.weights) for record in eq.history} == {True, False}
    for copy in (cg.load(tmp_path / "eq.npz"), pickle.loads(pickle.dumps(eq))):
        pd.testing.assert_frame_equal(copy.history.to_frame(), eq.history.to_frame())
        assert [r.weights for r in copy.history] == [r.weights for r in eq.history]


def test_a_history_of_no_rounds_has_its_columns():
    with cg.Coordinator(charging().game, "nash") as coordinator:
        frame = coordinator.result().history.to_frame()
    assert frame.empty and "residual" in frame


def test_the_log_tells_what_was_chosen_and_what_gave_up(caplog):
    x, sigma = cp.Variable(4), cg.Average(4)
    price = (np.eye(4) + 3 * (np.eye(4, k=1) - np.eye(4, k=-1))) @ sigma
    rules = [cp.diff(x) <= 0.1, cp.sum(cp.exp(x)) <= 9]
    ramps = cg.Population(x, cp.sum_squares(x - 1) + price @ x, rules, size=60)
    with caplog.at_level(logging.INFO, "cvxgame"):
        cg.Game([ramps]).solve("nash")
        charging().game.solve("nash")
    for line in (
        "population (size 60) is solved by CLARABEL",
        "nash by central: the game has cones that only Clarabel takes",
        "central gave up: the price's Jacobian is not symmetric",
        "newton takes over",
        "cars (size 6) is solved by BoxKernel",
    ):
        assert line in caplog.text
