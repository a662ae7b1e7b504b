"""Games and results keep their meaning in a copy, and in another process."""

import copy
import pickle
import subprocess
import sys

import cvxpy as cp
import pytest
from charging import charging, exact
from numpy.testing import assert_allclose

import cvxgame as cg


@pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, lambda held: pickle.loads(pickle.dumps(held))]
)
def test_a_copy_has_parameters_of_its_own(duplicate):
    model = charging()
    first = model.game.solve("nash")
    twin, held = duplicate((model, first))
    twin.limit.value = 0.3
    eq = twin.game.solve("nash", start=held)
    assert_allclose(eq[twin.x], exact("nash", limit=0.3)[0], atol=1e-5)
    assert_allclose(held[twin.x], exact("nash")[0], atol=1e-5)
    assert_allclose(held.multiplier(twin.cap), first.multiplier(model.cap))
    assert twin.game.verify(eq).ok and model.game.verify(held).ok


def test_a_group_plays_beside_its_own_copy():
    x, wish = cp.Variable(), cp.Parameter(value=1.0)
    one = cg.Agent(x, (x - wish) ** 2)
    two, y, other_wish = copy.deepcopy((one, x, wish))
    other_wish.value = 5.0
    eq = cg.Game([one, two], [x + y <= 4]).solve("nash")
    assert_allclose([eq[x], eq[y], eq[one], eq[two]], [0, 4, 0, 4], atol=1e-5)


ELSEWHERE = """
import pickle, sys
import cvxpy as cp
import cvxgame as cg

# Made first, these take the ids that the pickled leaves had.
level, cap = cp.Variable(name="level"), cp.Parameter(value=7.0)
strangers = [cp.Variable() for _ in range(30)]
game, eq, sigma, charge = pickle.loads(sys.stdin.buffer.read())
assert not any(stranger in eq for stranger in strangers)
other = cg.Agent(level, (level - 1) ** 2)
larger = cg.Game([*game.groups, other], [sigma <= cap])
potential = larger.potential_problem("nash")
potential.problem.solve()
found = larger.solve("nash")
assert game.verify(eq).ok and larger.verify(found).ok
print(eq[charge][0], eq["level"][0], found.aggregate, potential.aggregate.value)
"""
HERE = """
import pickle, sys
import cvxpy as cp
import cvxgame as cg

charge, wish, level, sigma = cp.Variable(), cp.Parameter(value=4.0), cp.Variable(name="level"), cg.Average()
game = cg.Game([cg.Population(charge, (charge - wish) ** 2 + (level - 50) ** 2, size=2)], [sigma <= 9])
sys.stdout.buffer.write(pickle.dumps((game, game.solve("nash"), sigma, charge)))
"""  # noqa: E501


def test_another_process_whose_ids_are_the_same():
    pickled = subprocess.check_output([sys.executable, "-c", HERE])
    printed = subprocess.check_output([sys.executable, "-c", ELSEWHERE], input=pickled)
    assert_allclose(list(map(float, printed.split())), [4, 50, 3, 3], atol=1e-4)
