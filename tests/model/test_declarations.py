"""Groups, their data and their names."""

import subprocess
import sys

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import cvxgame as cg


def seekers(rows, shape=(), **options):
    """Agents that choose their row of data."""
    x, target = cp.Variable(shape), cp.Parameter(shape)
    return cg.Population(x, cp.sum_squares(x - target), data={target: rows}, **options)


def chosen(group):
    return cg.Game([group]).solve("nash")[group]


@pytest.mark.parametrize(
    "rows",
    [
        [3, 1, 2],
        (3.0, 1.0, 2.0),
        np.array([3, 1, 2], dtype=np.uint8),
        np.array([3, 1, 2], dtype=np.float32),
        np.array([[3], [1], [2]]),
        np.array([2.0, 0, 1, 0, 3])[::-2],
        pd.Series([3, 1, 2], index=[7, 5, 6]),
        pd.Series([3, 1, 2], dtype="Int64"),
        pd.Series([3, 1, 2], dtype=object),
        pd.DataFrame({"need": [3, 1, 2]}),
    ],
)
def test_columns_of_data(rows):
    np.testing.assert_allclose(chosen(seekers(rows)), [3.0, 1, 2], atol=1e-5, strict=True)


@pytest.mark.parametrize(
    "convert", [np.ndarray.tolist, np.asfortranarray, pd.DataFrame, sp.csr_array, list]
)
def test_tables_of_data(convert):
    rows = np.array([[1, 0], [3, 4], [0, 6]])
    np.testing.assert_allclose(chosen(seekers(convert(rows), 2)), rows, atol=1e-5)


@pytest.mark.parametrize("shape", [(), (1,), (3,), (3, 1), (1, 3), (2, 3), (2, 1, 2)])
@pytest.mark.parametrize("size", [1, 3])
def test_strategies_keep_their_shape(shape, size):
    rows = np.random.default_rng(0).normal(size=(size, *shape))
    np.testing.assert_allclose(chosen(seekers(rows, shape)), rows, atol=1e-5, strict=True)


def test_data_are_copied_when_declared():
    rows = np.array([1.0, 2.0])
    group = seekers(rows)
    rows[:] = 0
    np.testing.assert_allclose(chosen(group), [1, 2], atol=1e-5)


def test_data_take_the_place_of_a_value_for_their_own_group_only():
    x, y, target = cp.Variable(), cp.Variable(), cp.Parameter(value=7)
    many = cg.Population(x, (x - target) ** 2, data={target: [1, 2]})
    eq = cg.Game([many, cg.Agent(y, (y - target) ** 2)]).solve("nash")
    np.testing.assert_allclose([*eq[x], eq[y]], [1, 2, 7], atol=1e-5)


def test_two_populations_may_share_a_parameter():
    x, y, target = cp.Variable(), cp.Variable(), cp.Parameter()
    first = cg.Population(x, (x - target) ** 2, data={target: [1, 2]})
    second = cg.Population(y, (y - target) ** 2, data={target: [3, 4, 5]})
    coupling = first.sum(x - target) + second.sum(y - target) <= -5
    eq = cg.Game([first, second], [coupling]).solve("nash")
    np.testing.assert_allclose([*eq[x], *eq[y]], [0, 1, 2, 3, 4], atol=1e-5)


def test_the_average_is_over_agents_and_not_groups():
    s, many, one = cg.Average(), seekers([1, 1, 1]), seekers([5])
    game = cg.Game([many, one], [s <= 9])
    assert (game.size, many.size, tuple(game.groups)) == (4, 3, (many, one))
    assert game.solve("nash").aggregate == pytest.approx(2, abs=1e-5)


def test_unnamed_groups_are_told_apart():
    eq = cg.Game([seekers([1]), seekers([2]), seekers([3], name="third")]).solve("nash")
    assert eq.names == ("population_0", "population_1", "third")
    assert eq["population_1"] == pytest.approx([2], abs=1e-5)


def test_a_group_may_play_in_two_games():
    s, group = cg.Total(), seekers([1, 3])
    free, capped = cg.Game([group]), cg.Game([group], [s <= 2])
    np.testing.assert_allclose(capped.solve("nash")[group], [0, 2], atol=1e-5)
    np.testing.assert_allclose(free.solve("nash")[group], [1, 3], atol=1e-5)


@pytest.mark.parametrize("pack", [list, tuple, iter, lambda items: items[0]])
def test_groups_and_constraints_in_any_collection_or_alone(pack):
    s, x = cg.Total(2), cp.Variable(2)
    agent = cg.Agent(x, cp.sum_squares(x - 3), pack([x[0] <= 1]))
    eq = cg.Game(pack([agent]), pack([s[1] <= 2])).solve("nash")
    np.testing.assert_allclose(eq[x], [1, 2], atol=1e-5)


@pytest.mark.parametrize(
    "write", [lambda c: c, cp.Minimize, lambda c: cp.Maximize(-c), lambda c: cp.hstack([c])]
)
def test_a_cost_may_be_an_objective(write):
    x = cp.Variable()
    eq = cg.Game([cg.Agent(x, write((x - 1) ** 2 + 3))]).solve("nash")
    assert (eq[x], eq.total_cost) == pytest.approx((1, 3), abs=1e-5)


def test_an_agent_without_a_cost_makes_room():
    s, x, y = cg.Total(), cp.Variable(), cp.Variable(bounds=[-1, 1])
    eq = cg.Game([cg.Agent(x, (x - 5) ** 2), cg.Agent(y, 0)], [s <= 2]).solve("nash")
    assert (eq[x], eq[y]) == pytest.approx((3, -1), abs=1e-5)


@pytest.mark.parametrize("concept", ["nash", "wardrop"])
def test_rosen_weights_share_out_the_multiplier(concept):
    s, x, y = cg.Total(), cp.Variable(), cp.Variable()
    pair = cg.Population(x, (x - 3) ** 2 / 2, size=2, weight=[1, 2])
    eq = cg.Game([pair, cg.Agent(y, (y - 3) ** 2 / 2, weight=4)], [s <= 5.5]).solve(concept)
    assert eq.multiplier(0) == pytest.approx(2, abs=1e-5)
    np.testing.assert_allclose([*eq[x], eq[y]], [1, 2, 2.5], atol=1e-5)
    np.testing.assert_allclose(eq.toll(pair), [2, 1], atol=1e-5)
    np.testing.assert_allclose(eq.costs(pair), [2, 0.5], atol=1e-5)


def test_importing_loads_no_heavy_library():
    heavy = {"pandas", "matplotlib", "networkx", "numba", "dask"}
    script = "import sys, cvxpy; before = set(sys.modules); import cvxgame; "
    script += "print(*set(sys.modules) - before)"
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert "cvxgame" in run.stdout.split()
    assert heavy.isdisjoint(run.stdout.split())
