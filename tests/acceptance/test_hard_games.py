"""Seeded games at the edge of what is well posed, judged by CVXPY."""

from dataclasses import replace

import numpy as np
import pytest
from hard_games import WRONG, draw


@pytest.mark.parametrize("seed", range(24))
def test_the_answer_is_right_and_certified(seed):
    drawn = draw(seed)
    built = drawn.build()
    eq = built.game.solve(drawn.concept)
    assert eq.converged and built.game.verify(eq).ok, drawn
    assert built.error(eq) < WRONG, (str(drawn), built.errors(eq))


@pytest.mark.parametrize("seed", [s for s in range(12) if draw(s).concept != "social"][:4])
def test_the_judge_tells_one_concept_from_another_or_finds_them_equal(seed):
    drawn = draw(seed)
    built = drawn.build()
    other = built.game.solve("social")
    assert (built.error(other) < WRONG) == built.game.verify(other, drawn.concept).ok, drawn


@pytest.mark.filterwarnings("ignore::cvxgame.ConvergenceWarning")
def test_a_ball_whose_units_lie_decades_apart_is_not_called_empty():
    drawn = draw(200_327)
    assert np.isfinite(drawn.build().game.solve(drawn.concept, max_iters=60).aggregate).all()


def test_a_solvers_violation_beside_a_pole_is_no_gain():
    drawn = replace(draw(50060), conduct=None, meeting="total")
    game = drawn.build().game
    assert game.verify(game.solve(drawn.concept)).ok
