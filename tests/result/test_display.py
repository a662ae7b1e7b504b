"""What a notebook shows."""

import html
import re
from xml.etree import ElementTree

import cvxpy as cp
import numpy as np
import pytest
from atom_forms import FORMS, Views

import cvxgame as cg
from cvxgame import _formulas


def text_of(shown):
    markup = shown if isinstance(shown, str) else shown._repr_html_()
    ElementTree.fromstring(f"<p>{markup}</p>".replace("<br>", "<br/>"))  # it is well formed
    return html.unescape(re.sub(r"<[^>]*>", "", markup.replace("<sup>", "^")))


def written(expression):
    x = cp.Variable()
    game = cg.Game([cg.Agent(x, x**2)])
    return text_of(_formulas._Writer(game._declaration).formula(expression).html)


def test_a_game_shows_what_was_declared():
    mean, x = cg.Average(24, name="mean"), cp.Variable(24, name="x", bounds=[0, 3])
    need, tax = cp.Parameter(name="need"), cp.Parameter(name="tax", value=0.5)
    cost = cp.sqrt(np.arange(24) + mean) @ x + tax * cp.sum_squares(x)
    cars = cg.Population(x, cost, [cp.sum(x) >= need], {need: [2, 8]}, name="cars", conduct=0)
    text = text_of(cg.Game([cars], {"line": cars.sum(2 * x) <= 9}))
    for part in (
        "cars: each of 2 agents", "(√(c1 + mean))^⊤x + tax · ‖x‖^2", "x ≥ 0", "x ≤ 3",
        "sum(x) ≥ need", "x to mean", "need: 2 to 8", "∑cars 2 · x ≤ 9", "(line)", "tax = 0.5",
        "c1 ∈ ℝ^24: 0 to 23",
    ):  # fmt: skip
        assert part in text


A, B, C = (cp.Variable(name=name) for name in "abc")


@pytest.mark.parametrize(
    ("expression", "text"),
    [
        (A - (B - C), "a − (b − c)"),
        (A / (B * C), "a / (b · c)"),
        ((A + B) * -C, "(a + b) · (−c)"),
        ((-A) ** 2 - A**2, "(−a)^2 − a^2"),
        (cp.huber(A, 2) + cp.norm(cp.hstack([A, B]), 3), "huber(a, M=2) + ‖hstack(a, b)‖3"),
    ],
)
def test_formulas_keep_their_meaning(expression, text):
    assert written(expression) == text


@pytest.mark.filterwarnings("ignore:conv is deprecated")
def test_every_atom_has_a_formula():
    views = Views(cp.Variable(6, name="u"))
    assert all("u" in written(form(views)) for each in FORMS.values() for form in each)


def test_names_stay_text():
    name = "<b>$a$ & co"
    x, tax = cp.Variable(name=name), cp.Parameter(name=name, value=1.0)
    agent = cg.Agent(x, (x - tax) ** 2, name=name)
    game = cg.Game([agent], {name: agent.sum(x) <= 2})
    design, refusal = game.design((x - 1.5) ** 2, tax), game.verify({agent: 5}, "nash")
    for shown in (game, design.eq, design, refusal):
        assert name in text_of(shown) and name not in shown._repr_html_()
    assert "NOT verified" in text_of(refusal)


def test_a_large_game_is_cut_short():
    xs = [cp.Variable() for _ in range(100)]
    game = cg.Game([cg.Agent(x, x**2) for x in xs], [sum(xs) >= 1])
    assert "and 92 more groups" in text_of(game) and "(100 terms)" in text_of(game)
    assert "and 92 more groups" in text_of(game.solve("nash"))
