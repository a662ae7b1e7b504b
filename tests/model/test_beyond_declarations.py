"""`adds`, rivals, `conduct`, `update` and `labels`: what is refused, and in which words."""

import copy
import json
import pickle
import re

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from beyond import duopoly, two_classes
from numpy.testing import assert_allclose, assert_array_equal

import cvxgame as cg

x, y, z = (cp.Variable(name=name) for name in "xyz")
one, two = cg.Total(name="one"), cg.Total(name="two")


def crowd(**options):
    return cg.Population(y, y**2, size=2, name="crowd", **options)


REFUSED = {
    "does not say what it adds.*adds={one": lambda: [cg.Agent(x, x * (one + two))],
    "No group adds to `two`": lambda: [cg.Agent(x, x * (one + two), adds={one: x})],
    "No group adds to `one`": lambda: [cg.Agent(x, x * one, adds={})],
    "not affine. Add a new variable": lambda: [cg.Agent(x, x, adds={one: x**2})],
    r"shape \(2,\) and the aggregate \(\)": lambda: [cg.Agent(x, x, adds={one: x + np.ones(2)})],
    "must map each": lambda: [cg.Agent(x, x, adds={y: x})],
    "`two` depends on other agents": lambda: [cg.Agent(x, x, adds={one: two})],
    "2 aggregates are named 'one'": lambda: [
        cg.Agent(x, x, adds={one: x, cg.Average(name="one"): x})
    ],
    "adds `y`, but `y` belongs to agent_1": lambda: [
        cg.Agent(x, x, adds={one: y}),
        cg.Agent(y, y, adds={}),
    ],
    "`z` belongs to both.*Agent's strategy": lambda: [cg.Agent(x, x * z), cg.Agent(y, y + z**2)],
    r"Write `crowd.sum\(...\)`": lambda: [cg.Agent(x, x * y), crowd()],
    "sums over crowd, which is not in the game": lambda: [cg.Agent(x, x * crowd().sum(y))],
    "whose term is not affine": lambda: [c := crowd(), cg.Agent(x, x * c.sum(y**2))],
    r"in \[0, 1\] or a scalar .* Use 1": lambda: [cg.Agent(x, x, conduct=1.5)],
    r"in \[0, 1\], one for each of the 2": lambda: [crowd(conduct=[0, -0.1])],
    "`conduct` must be one number": lambda: [crowd(conduct=[0, np.nan])],
    "`conduct` must be one": lambda: [crowd(conduct=[0, 1, 1])],
    "`labels` has 3": lambda: [crowd(labels=range(3))],
    "has 'a' 2 times": lambda: [crowd(labels=["a", "a"])],
    "must be a list with a name": lambda: [crowd(labels="ab")],
}


@pytest.mark.parametrize("words", REFUSED)
def test_bad_declarations_are_refused_with_a_remedy(words):
    with pytest.raises(cg.ModelError, match=words):
        cg.Game(REFUSED[words]())


def test_unnamed_leaves_are_told_apart_and_cannot_pass_for_the_modelers():
    first, second = cp.Variable(), cp.Variable()
    with pytest.raises(cg.ModelError) as caught:
        cg.Game([cg.Agent(first, first), cg.Agent(second, second, adds={one: second - first})])
    assert "`<var 2> - <var 1>`" in str(caught.value)
    assert str(caught.value).count("cp.Variable(name=") == 1
    with pytest.raises(cg.ModelError, match=r"\(`total`, `total_2`\)"):
        cg.Game([cg.Agent(x, x * (cg.Total() + cg.Total()))])


def test_an_agent_on_a_graph_is_blamed_in_its_own_words():
    v = [cp.Variable(name=f"v{k}") for k in range(7)]
    costs = [(1 - 2 * (k == 4)) * v[k] ** 2 + v[k] * (v[k - 1] + 3 * v[k - 2]) for k in range(7)]
    with pytest.raises(cg.ModelError, match=re.escape("-1 * power(v4, 2) + v4 * (v3 + 3 * v2)")):
        cg.Game(map(cg.Agent, v, costs)).solve("nash")


def homes(**options):
    need, room = cp.Parameter(name="need"), cp.Parameter(nonneg=True, name="room")
    data = {need: [1.0, 2, 3], room: [9.0, 9, 9]}
    group = cg.Population(x, x**2, [x >= need, x <= room], data, name="homes", **options)
    return cg.Game([group]), group, need, room


def test_an_update_reaches_every_game_and_no_earlier_result(monkeypatch):
    game, group, need, _ = homes()
    before, other, rows = game.solve("nash"), cg.Game([group], [group.sum(x) <= 50]), np.ones(3)
    monkeypatch.setattr("cvxgame._compile.model.compile_group", None)
    group.update({need: rows})
    rows[0] = 7
    for each in (game, other):
        assert_allclose(each.solve("nash", start=before)[group], 1)
    assert_allclose(before[group], [1, 2, 3])
    assert not game.verify(before).ok
    assert_allclose(game.best_response(group, backend="cvxpy"), 1, atol=1e-6)


def test_a_refused_update_changes_nothing():
    game, group, need, room = homes()
    for rest, words in [
        ({room: [1, 2]}, "2 rows, but the group has 3 agents. For other agents"),
        ({room: [1, -2, 3]}, "negative"),
        ({room: [1, np.nan, 3]}, "NaN for agent 1"),
        ({cp.Parameter(): [1, 2, 3]}, "not in its `data`"),
        ({"room": [1, 2, 3]}, "must be a `cp.Parameter`"),
    ]:
        with pytest.raises(cg.ModelError, match=words):
            group.update({need: [5, 5, 5], **rest})
    assert_allclose(game.solve("nash")[group], [1, 2, 3])


@pytest.mark.parametrize("length", [5, 9])
def test_an_update_moves_the_agents_windows(length):
    def rates(firsts, length):
        steps = np.arange(100) - np.array(firsts)[:, None]
        return sp.csr_array(((steps >= 0) & (steps < length)) * 1.0)

    v, rate, total = cp.Variable(100), cp.Parameter(100), cg.Total(100)
    rules = [v >= 0, v <= rate, cp.sum(v) == 2]
    cars = cg.Population(v, total @ v, rules, {rate: rates([0, 20], 5)})
    game = cg.Game([cars])
    before = game.solve("nash")
    cars.update({rate: rates([50, 70], length)})
    expected = rates([50, 70], length).toarray() * 2 / length
    assert_allclose(game.solve("nash", start=before)[cars], expected, atol=1e-6)


def test_labels_are_in_errors_tables_and_files(tmp_path):
    labels = ["=north", "mid", 7]
    game, group, need, _ = homes(labels=labels)
    game.solve("nash").save(tmp_path / "eq")
    assert list(cg.load(tmp_path / "eq").to_frame("homes").index) == labels
    assert game.verify({group: [1, 5, 3]}, "nash").worst_agent == "homes[mid]"
    assert game.response_problem(group, "mid").solve() == pytest.approx(4)
    with pytest.raises(cg.ModelError, match="NaN for agent mid"):
        group.update({need: [1, np.nan, 1]})
    group.update({need: [1, 20, 20]})
    with pytest.raises(cg.InfeasibleError, match=r"homes\[mid\] has no.*need = 20.*: mid, 7"):
        game.solve("nash")


def test_aggregates_are_saved_by_name_in_a_new_format(tmp_path):
    game, cars, buses = two_classes()
    eq = game.solve("wardrop")
    eq.save(tmp_path / "eq")
    loaded = cg.load(tmp_path / "eq")
    assert json.loads(np.load(tmp_path / "eq")["header"].tobytes())["cvxgame"] > 1
    assert loaded.aggregate is None
    assert list(loaded.aggregates) == ["cars", "buses"]
    for key in (buses, "buses"):
        assert_array_equal(loaded[key], eq[buses])
    assert_array_equal(loaded.history[-1].aggregate, np.r_[eq[cars], eq[buses]])
    assert one not in eq
    assert one not in loaded
    assert game.verify(loaded).ok


@pytest.mark.parametrize("again", [copy.deepcopy, lambda held: pickle.loads(pickle.dumps(held))])
def test_copies_keep_their_rivals_and_aggregates(again):
    game, _, b = again(duopoly())
    assert_allclose(game.solve("nash")[b], 14 / 3, rtol=1e-6)
    game, _, buses = again(two_classes())
    assert_allclose(again(game.solve("wardrop"))[buses], np.array([19, 25]) / 11, rtol=1e-6)


@pytest.mark.parametrize("backend", ["compiled", "cvxpy"])
def test_a_response_takes_what_the_cost_uses_by_symbol_or_name(backend):
    game, _, b = duopoly()
    for given in (4, {b: 4}, {"b": 4}):
        assert game.best_response("first", given, backend=backend) == pytest.approx(3, abs=1e-5)
    game, cars, _ = two_classes()
    found = game.best_response("lines", {cars: [16, 0], "buses": 2}, backend=backend)
    assert_allclose(found, [[0, 2]] * 2, atol=1e-6)
    for given, words in [([1, 1], "as a dict"), ({cars: 1}, "`buses`"), ({one: 1}, "`one` is no")]:
        with pytest.raises(cg.ModelError, match=words):
            game.best_response("lines", given, backend=backend)


def test_a_response_problem_follows_a_rivals_parameter():
    game, a, b = duopoly()
    theirs = cp.Parameter()
    problem = game.response_problem("first", aggregate={b: theirs})
    for theirs.value, best in ((4, 3), (12, 0)):
        problem.solve("CLARABEL")
        assert a.value == pytest.approx(best, abs=1e-5)


def test_the_cvxpy_back_end_and_the_cross_check_agree_with_the_closed_form():
    game, a, _ = duopoly()
    assert game.solve("nash", backend="cvxpy", tol=1e-5)[a] == pytest.approx(8 / 3, abs=1e-3)
    frame = game.cross_check("nash")
    assert frame.loc["potential_problem", "reference"]
    assert frame["distance"].max() < 1e-4
    with pytest.raises(cg.MethodError, match="not symmetric"):
        two_classes()[0].potential_problem("wardrop")


def test_the_analysis_claims_nothing_beyond_the_paper():
    for game in (duopoly()[0], two_classes()[0]):
        report = game.analyze()
        assert (report.distance_bound, report.epsilon_bound) == (None, None)
        assert "converges with" not in str(report)
        with pytest.raises(cg.MethodError, match="one aggregate"):
            game.solve("nash", method="extragradient", step="theory")
    takers = cg.Population(x, x**2 + one * x, [cp.abs(x) <= 1], size=3, conduct=0)
    report = cg.Game([takers]).analyze()
    assert (report.nash.alpha, report.distance_bound, report.epsilon_bound) == (2, None, None)
    assert report.wardrop.alpha == pytest.approx(2)
