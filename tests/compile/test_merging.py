"""Groups made in a loop are solved as one batch, and stay separate groups to their user."""

import copy
import pickle
from itertools import product

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cvxgame as cg
from cvxgame._compile.merging import forms, population

TOTAL, PRICE = cg.Total(3), np.array([1.0, 2.0, 3.0])
NEED = cp.Parameter(name="need")  # data of several populations


def vehicle(k, **options):
    x = cp.Variable(3, name=f"charge {k}")
    cost = (np.array([1, 2, 3]) + TOTAL) @ x + (0.2 + k / 10) * cp.sum_squares(x)
    return cg.Agent(x, cost, [x >= 0, x <= 2 + k, cp.sum(x) >= options.pop("need", k)], **options)


def with_matrices(k):
    x, shape = cp.Variable(3, bounds=[-1, 1 + k]), np.diag([1.0, 2 + k, 3]) + 0.1 * k
    own = [np.diag([1.0, k, 2]) @ x <= 2, cp.quad_form(x, shape) <= 9]
    return cg.Agent(x, cp.quad_form(x, shape) + (TOTAL - 5 - k) @ x, own)


def with_atoms(k):
    x, spare, k = cp.Variable(3, nonneg=True), cp.Variable(), k + 0.5
    cost = TOTAL @ x - (k + 1) * cp.sum(cp.log(x + k / 2)) + cp.abs(spare - k) + cp.huber(x[0] - k)
    return cg.Agent(x, cost, [cp.norm(x) <= 1 + spare])


def with_parameters(k):
    x, need = cp.Variable(3, nonneg=True), cp.Parameter(value=k / 2, name=f"need {k}")
    wear = cp.Parameter(nonneg=True, value=0.2 + k / 10)
    cost = (PRICE + TOTAL) @ x + wear * cp.sum_squares(x) + wear * cp.abs(x[0] - x[1]) / 9
    return cg.Agent(x, cost, [x <= 3, cp.sum(x) >= need])


def with_slices(k):
    x, first = cp.Variable(3, bounds=[0, 4]), k % 3
    cost = (PRICE + TOTAL) @ x + cp.sum_squares(x - 1) + cp.abs(x[first] - TOTAL.size / 4)
    return cg.Agent(x, cost, [cp.sum(x[first:]) >= 1 + k / 5, x[(k + 1) % 2] <= 0.2 + k / 7])


def on_own_steps(k):
    x, first = cp.Variable(2, nonneg=True), k % 2
    cost = (PRICE + TOTAL)[first : first + 2] @ x + cp.sum_squares(x)
    return cg.Agent(x, cost, [cp.sum(x) >= k / 3], adds={TOTAL: np.eye(3, 2, -first) @ x})


def street(k, **options):
    x, size = cp.Variable(3, nonneg=True), 1 + k % 4
    cost = (PRICE + TOTAL) @ x + (0.2 + k / 10) * cp.sum_squares(x)
    data = {NEED: np.linspace(0.2, 0.9, size) + k / 20}
    return cg.Population(x, cost, [cp.sum(x) >= NEED, x <= 2], data, **options)


def batches(game):
    return len(game._batched.groups)


def assert_right(game, concept="nash"):
    eq, potential = game.solve(concept), game.potential_problem(concept)
    potential.problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    assert eq.names == tuple(game._declaration.names) and game.verify(eq).ok
    for agent in game.groups:
        assert_allclose(eq[agent], potential[agent].value, atol=2e-4)
    return eq


MAKERS = [vehicle, with_matrices, with_atoms, with_parameters, with_slices, on_own_steps, street]


@pytest.mark.parametrize("concept", ["nash", "wardrop", "social"])
@pytest.mark.parametrize("make", MAKERS)
def test_groups_of_one_form(make, concept):
    game = cg.Game([make(k) for k in range(7)], [TOTAL <= 9])
    assert batches(game) == 1
    assert_right(game, concept)


def test_forms_in_any_order_beside_others():
    x = cp.Variable(3)
    agents = [make(k) for k in range(6) for make in (vehicle, with_matrices)]
    game = cg.Game([cg.Agent(x, cp.sum_squares(x - 1) + TOTAL @ x), *agents, with_atoms(1)])
    assert batches(game) == 4
    assert_right(game)


def test_each_keeps_its_own_powers_and_entries():
    xs = [cp.Variable(8, bounds=[0, 9]) for _ in range(16)]
    agents = [cg.Agent(x, cp.sum_squares(x - 1) - 2 * x[k]) for k, x in enumerate(xs[:8])]
    agents += [
        cg.Agent(x, cp.sum(x ** (2 + k)) / (2 + k) - 2 * cp.sum(x)) for k, x in enumerate(xs[8:])
    ]
    eq = cg.Game(agents).solve("nash")
    assert_allclose([eq[x] for x in xs[:8]], 1 + np.eye(8), atol=1e-6)
    assert_allclose([eq[x][0] for x in xs[8:]], 2 ** (1 / (1 + np.arange(8))), rtol=1e-5)


@pytest.mark.parametrize(
    "couple",
    [
        lambda xs: sum(xs) <= 7.1,
        lambda xs: cp.sum(cp.vstack(xs), axis=0) <= 7.1,
        lambda xs: sum((1 + k / 9) * x[0] for k, x in enumerate(xs)) + TOTAL[1] <= 16,
        lambda xs: sum(xs[:4]) <= 2.05,
        lambda xs: xs[5][0] + sum(x[0] for x in xs) <= 9,
        lambda xs: cp.hstack(xs[2:5]) + 1 >= 1.8 + TOTAL[0] / 100,
        lambda xs: cp.norm1(cp.hstack(xs[:2]) - 1) <= 2,
    ],
)
def test_coupling_that_names_the_agents(couple):
    agents = [vehicle(k) for k in range(7)]
    limit = couple([agent.strategy for agent in agents])
    game = cg.Game(agents, [limit])
    assert batches(game) == 1
    assert assert_right(game).multiplier(limit).any()


def test_each_keeps_its_own_name_variables_weight_and_toll(tmp_path):
    agents = [vehicle(k, name=f"car {k}", weight=1 + k) for k in range(7)]
    game = cg.Game(agents, [TOTAL <= 7.1])
    eq = game.solve("nash")
    assert_allclose(eq["charge 4"], eq[agents[4].strategy])
    assert_allclose(eq.toll("car 4"), eq.multiplier(0) / 5)
    assert eq.costs("car 4").shape == () and game.solve("nash", start=eq).iterations <= 2
    eq.save(tmp_path / "cars.npz")
    assert pickle.loads(pickle.dumps(game)).verify(cg.load(tmp_path / "cars.npz")).ok
    assert_allclose(copy.deepcopy(game).best_response("car 4", eq.aggregate).sum(), 4)
    wrong = {name: eq[name] for name in eq.names} | {"car 2": [0, 0, 2]}
    assert game.verify(wrong, "nash").worst_agent == "car 2"


@pytest.mark.parametrize("names", ["abcdefg", ["north", *"bcde", "north east", "east"]])
def test_a_fault_is_told_with_that_agents_numbers(names):
    game = cg.Game([vehicle(k, need=99 if k == 5 else k, name=n) for k, n in enumerate(names)])
    with pytest.raises(
        cg.InfeasibleError, match=f"^{names[5]} has .*<= 7` and `.* >= 99` conflict. 1 of"
    ):
        game.solve("nash")


def apart(game, monkeypatch):
    """The same game, with each group compiled alone."""
    with monkeypatch.context() as patch:
        patch.setattr(forms, "_FEWEST", np.inf)
        return cg.Game(game.groups, game.coupling)


def test_new_values_and_new_data_reach_the_next_solve():
    agents, streets = [with_parameters(k) for k in range(3)], [street(k) for k in range(4)]
    game = cg.Game([*agents, *streets])
    assert batches(game) == 2
    before = assert_right(game)
    (need,) = agents[1].constraints[1].parameters()
    need.value = 2.5
    streets[2].update({NEED: [1.0, 1.5, 2.0]})
    eq = assert_right(game)
    assert eq[agents[1]].sum() == pytest.approx(2.5) and not game.verify(before).ok
    assert_allclose(eq[streets[2]].sum(axis=1), [1.0, 1.5, 2.0], atol=1e-7)
    need.value = None
    with pytest.raises(cg.ModelError, match="agent_1: the parameter `need 1` has no value"):
        game.solve("nash")


@pytest.mark.parametrize(
    "limit",
    [
        lambda g, k: g.sum(g.strategy) <= np.array([0.1, 1, 1]) * g.size,
        lambda g, k: g.sum((1 + k) * NEED * g.strategy[k % 2]) <= 0.1 * g.size,
        lambda g, k: g.sum(cp.sum_squares(g.strategy[:2])) <= 0.02 * g.size,
    ],
)
def test_a_limit_on_the_sum_of_each(limit, monkeypatch):
    streets = [street(k) for k in range(6)]
    game = cg.Game(streets, [limit(g, k) for k, g in enumerate(streets)])
    assert batches(game) == 1
    eq, expected = assert_right(game), apart(game, monkeypatch).solve("nash")
    assert any(eq.multiplier(k).any() for k in range(6))
    for k, group in enumerate(streets):
        assert_allclose(eq.multiplier(k), expected.multiplier(k), atol=1e-5)
        assert_allclose(eq.toll(group), expected.toll(group), atol=1e-5)


def test_populations_keep_their_labels_weights_and_multipliers(monkeypatch, tmp_path):
    names = [[f"home {k}{letter}" for letter in "abcd"[: 1 + k % 4]] for k in range(6)]
    streets = [
        street(k, name=f"street {k}", labels=own, weight=1.0 + np.arange(len(own)), conduct=k / 5)
        for k, own in enumerate(names)
    ]
    game = cg.Game(streets, [TOTAL <= 3.2])
    eq, expected = game.solve("nash"), apart(game, monkeypatch).solve("nash")
    eq.save(tmp_path / "streets.npz")
    for found, group in product((eq, cg.load(tmp_path / "streets.npz")), streets):
        pd.testing.assert_frame_equal(
            found.to_frame(group.name), expected.to_frame(group), atol=1e-6
        )
        assert_allclose(found.toll(group.name), expected.toll(group), atol=1e-6)
    rule = streets[3].constraints[0]
    assert_allclose(eq.multiplier(rule), expected.multiplier(rule), atol=1e-6)
    wrong = {name: np.array(eq[name]) for name in eq.names}
    wrong["street 2"][1] = 0.0
    assert "street 2[home 2b]" in game.verify(wrong, "nash").worst_constraint
    streets[3].update({NEED: [1, 1, 7, 1]})
    with pytest.raises(
        cg.InfeasibleError, match=r"^street 3\[home 3c\] has .* \(need = 7\)\. 1 of"
    ):
        game.solve("nash")


def test_derivatives_are_in_the_declared_parameters(monkeypatch):
    shared = cp.Parameter(value=0.7)
    agents = [with_parameters(k) for k in range(1, 5)]
    for k in range(4):  # two of these read one parameter, which is also in the coupling
        x, own = cp.Variable(3), shared if k < 2 else cp.Parameter(value=k / 3)
        agents.append(cg.Agent(own * x, cp.sum_squares(x - own) + own * TOTAL @ x / 9))
    game = cg.Game([*agents, *map(street, range(3))], [TOTAL[0] <= 4 * shared])
    assert batches(game) == 3
    other, outcome = apart(game, monkeypatch), cp.sum_squares(TOTAL) + agents[2].strategy[1]
    eq, alone = game.solve("nash"), other.solve("nash")
    found, expected = game.gradient(eq, outcome), other.gradient(alone, outcome)
    assert list(found) == list(expected) and len(found) == 12
    for parameter, slopes in expected.items():
        assert_allclose(found[parameter], slopes, atol=1e-5)
    for parameter in (shared, *agents[1].cost.parameters(), *agents[6].cost.parameters()):
        ours, theirs = game.derivative(eq, parameter), other.derivative(alone, parameter)
        for group in game.groups:
            assert_allclose(ours[group], theirs[group], atol=1e-5)


@pytest.mark.parametrize("make", [vehicle, with_parameters, street])
def test_the_analysis_is_that_of_the_groups_alone(make, monkeypatch):
    game = cg.Game([make(k) for k in range(6)], [TOTAL <= 9])
    eq = game.solve("nash")
    assert str(game.analyze(eq)) == str(apart(game, monkeypatch).analyze(eq))


def test_each_reads_its_entry_of_one_parameter():
    wishes, xs = cp.Parameter(7, value=np.arange(7.0)), [cp.Variable() for _ in range(7)]
    game = cg.Game([cg.Agent(x, (x - wishes[k]) ** 2) for k, x in enumerate(xs)])
    eq = game.solve("nash")
    assert batches(game) == 1
    assert_allclose([eq[x] for x in xs], np.arange(7), atol=1e-7)
    assert_allclose(game.gradient(eq, xs[2] + 3 * xs[5])[wishes], [0, 0, 1, 0, 0, 3, 0], atol=1e-7)


@pytest.mark.parametrize(
    "caps", [cp.Parameter(6, value=np.ones(6)), np.array([1, np.inf, 1, 1, 1, 1])]
)
def test_an_infinite_entry_beside_the_selected_one(caps):
    xs = [cp.Variable(6) for _ in range(6)]
    game = cg.Game(
        [cg.Agent(x, cp.sum_squares(x - 2), [(x - caps)[k] <= 0]) for k, x in enumerate(xs)]
    )
    if isinstance(caps, cp.Parameter):
        assert batches(game) == 1
        caps.value = np.array([1, np.inf, 1, 1, 1, 1])
    eq = game.solve("nash")
    assert game.verify(eq).ok
    assert_allclose([eq[x][k] for k, x in enumerate(xs)], [1, 2, 1, 1, 1, 1], atol=1e-7)


def test_a_strategy_with_an_offset_beside_terms_that_differ():
    xs, emitted = [cp.Variable() for _ in range(6)], cg.Total()
    agents = [cg.Agent(5 - x, (x - 2) ** 2, adds={emitted: (1 + k) * x}) for k, x in enumerate(xs)]
    y, other = cp.Variable(), cg.Total()
    agents += [cg.Agent(y, (y - 1) ** 2 + y * other, adds={other: y})]
    eq = cg.Game(agents, [emitted <= 25]).solve("nash")
    assert_allclose([eq[x] for x in xs], 2 - np.arange(1, 7) * 17 / 91, atol=1e-6)


def test_large_populations_keep_their_own_matrices():
    xs = [cp.Variable(8) for _ in range(6)]
    costs = [cp.sum_squares((np.eye(8) + k // 3) @ x - 1) for k, x in enumerate(xs)]
    assert (
        batches(cg.Game([cg.Population(*each, size=100) for each in zip(xs, costs, strict=True)]))
        == 2
    )


def test_a_kind_with_too_much_data_is_split(monkeypatch):
    monkeypatch.setattr(population, "_MOST_SELECTED", 7)
    game = cg.Game([with_slices(k) for k in range(8)])
    assert 1 < batches(game) < 8
    assert_right(game)
