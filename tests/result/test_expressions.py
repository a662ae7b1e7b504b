"""Expressions and payments read from a result, against CVXPY's own values and closed forms."""

import copy
import pickle
import tracemalloc
from pathlib import Path
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from atom_forms import FORMS, Views
from generalized import harker, peak_charge
from numpy.testing import assert_allclose

import cvxgame as cg
from cvxgame._model.atoms import nodes

pytestmark = pytest.mark.filterwarnings("ignore:conv is deprecated")


def mixed(seed):
    """A population and an Agent, whose values all lie between 0.2 and 1."""
    random = np.random.default_rng(seed)
    count = int(random.integers(1, 6))
    mean, x, y = cg.Average(6), cp.Variable(6), cp.Variable(6)
    wish, rate = cp.Parameter(6), cp.Parameter(value=random.uniform(0.2, 0.4))
    wishes = random.uniform(0.3, 1, (count, 6))
    homes = cg.Population(x, cp.sum_squares(x - wish) + rate * mean @ x, [x >= 0.2], {wish: wishes})
    scale = cp.Variable(nonneg=True)
    shop = cg.Agent(y, cp.sum_squares(y - mean) + (scale - 2) ** 2)
    game = cg.Game([homes, shop])
    return SimpleNamespace(eq=game.solve("nash"), **locals())


@pytest.mark.parametrize("seed", range(6))
def test_random_expressions_have_cvxpys_values(seed):
    m, forms = (
        mixed(seed),
        [form for name in FORMS if "quantum" not in name for form in FORMS[name]],
    )
    summed = m.homes.sum(cp.multiply(m.x, m.wish)) / m.count
    leaves = [m.x, m.wish, m.y, m.mean, summed, m.rate * np.ones(6)]
    forms.remove(FORMS["perspective"][0])  # whose arguments must be variables
    for form in [lambda u: cp.perspective(cp.sum_squares(m.x), m.scale), *forms[seed::3]]:
        chosen, weights = m.random.choice(6, 2), m.random.dirichlet([2, 2])
        expression = form(Views(weights[0] * leaves[chosen[0]] + weights[1] * leaves[chosen[1]]))
        found, expected = m.eq[expression], []
        m.y.value, m.mean.value = m.eq[m.y], m.eq[m.mean]
        m.scale.value = m.eq[m.scale]
        summed.variables()[0].value = (m.eq[m.x] * m.wishes).sum(axis=0)
        for strategy, wish in zip(m.eq[m.x], m.wishes, strict=True):
            m.x.value, m.wish.value = strategy, wish
            value = expression.value
            expected.append(value.toarray() if sp.issparse(value) else value)
        m.wish.value, is_by_agent = (
            None,
            any(leaf is m.x or leaf is m.wish for leaf in nodes(expression)),
        )
        assert found.shape == (m.count,) * bool(is_by_agent) + expression.shape
        expected = np.reshape(expected if is_by_agent else expected[0], found.shape)
        assert_allclose(found, expected, rtol=1e-7, atol=1e-9)


def test_values_are_those_of_the_solve():
    m = mixed(0)
    rate, costs = m.rate.value, m.eq.costs(m.homes)
    m.rate.value = 9.0
    m.homes.update({m.wish: 0 * m.wishes})
    assert m.eq[m.rate] == m.game.value(m.eq, m.rate) == rate
    assert_allclose(m.eq[m.wish], m.wishes)
    assert_allclose(m.eq[m.homes.cost], costs)
    assert_allclose(m.game.value(copy.deepcopy(m.eq), m.homes.cost), costs)
    assert m.eq[2 * cp.Parameter(value=4.0)] == 8


def test_a_loaded_result_needs_its_game(tmp_path):
    m = mixed(1)
    m.eq.save(tmp_path / "eq.npz")
    for eq in (cg.load(tmp_path / "eq.npz"), pickle.loads(pickle.dumps(m.eq))):
        with pytest.raises(KeyError, match=r"game.value\(eq, expression\)"):
            eq[2 * m.x]
        assert_allclose(m.game.value(eq, m.homes.cost), m.eq.costs(m.homes))
        assert type(m.game.value(eq, cp.max(m.mean))) is float


def test_a_root_is_undefined_beyond_rounding():
    m = mixed(2)
    assert m.eq[cp.sqrt(m.mean[0] - m.eq[m.mean][0] - 1e-12)] == 0
    assert np.isnan(m.eq[cp.sqrt(m.mean[0] - 2)])


def test_expressions_that_the_result_cannot_read():
    m, other = mixed(0), mixed(1)
    for foreign in (other.x + 1, other.homes.sum(other.x), m.x + other.y):
        assert foreign not in m.eq
        with pytest.raises(cg.ModelError, match=r"not in this game.*the game that has"):
            m.eq[foreign]
    unused = cg.Total(6, name="heat")
    for read in (lambda: m.eq[unused], lambda: m.game.value(m.eq, unused[0])):
        with pytest.raises(cg.ModelError, match="adds="):
            read()
    u, w, size = cp.Variable(), cp.Variable(), cp.Parameter()
    groups = [cg.Population(v, (v - size) ** 2, data={size: [1, 2]}) for v in (u, w)]
    eq = cg.Game(groups).solve("nash")
    for ambiguous in (u + w, 2 * size):
        with pytest.raises(cg.ModelError, match=r"both population_0 and population_1.*\.sum"):
            eq[ambiguous]
    assert_allclose(eq[u * size + groups[1].sum(w)], [4, 7], rtol=1e-6)


def test_sparse_results_stay_sparse():
    count, steps = 1500, 4000
    starts = np.random.default_rng(0).integers(0, steps - 3, count)
    places = np.repeat(np.arange(count), 3), (starts[:, None] + np.arange(3)).ravel()
    x, rate = cp.Variable(steps, name="x"), cp.Parameter(steps)
    data = {rate: sp.csr_array((np.ones(3 * count), places), (count, steps))}
    cars = cg.Population(
        x, cp.sum_squares(x), [x >= 0, x <= rate, cp.sum(x) >= 1.5], data, name="cars"
    )
    eq = cg.Game([cars]).solve("nash")
    eq.to_xarray()  # so that its import is not measured
    tracemalloc.start()
    peaks, total = eq[cp.max(x)], eq[cars.sum(cp.multiply(rate, x))]
    one = eq.to_xarray()["x"].isel(cars=7).values
    assert "0 to 0.5" in eq._repr_html_()
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert most < 8 * count * steps / 2
    assert_allclose([*peaks, total.sum() / (3 * count)], 0.5, rtol=1e-5)
    assert_allclose(one, 0.5 * data[rate][[7]].toarray()[0], atol=1e-5)
    assert_allclose(eq.to_xarray()["x"][::-500, [9, starts[-1]]], eq[x][::-500, [9, starts[-1]]])


@pytest.mark.parametrize("method", ["newton", "interior"])
@pytest.mark.parametrize(
    ("coupling", "weight", "expected"),
    [
        (lambda x, s, g: [], None, [0, 0]),
        (lambda x, s, g: [5 + s <= 7], None, [4, 4]),
        (lambda x, s, g: [s <= 2], [1, 3], [4.5, 2.5]),
        (lambda x, s, g: [g.sum(x - 2.5) <= -1], None, [-1, -1]),  # permits that each one holds
        (lambda x, s, g: [g.sum(x**2) <= 8], None, [2, 2]),
        (lambda x, s, g: [cp.square(s) <= 4], None, [4, 4]),
    ],
)
def test_payments(coupling, weight, expected, method, tmp_path):
    mean, x = cg.Average(), cp.Variable()
    pair = cg.Population(x, (x - 3) ** 2, size=2, weight=weight, name="pair", adds={mean: x})
    eq = cg.Game([pair], coupling(x, mean, pair)).solve("nash", method=method)
    eq.save(tmp_path / "eq.npz")
    for result in (eq, cg.load(tmp_path / "eq.npz")):
        assert_allclose(result.payments("pair"), expected, atol=1e-4)


def test_payments_of_looped_agents_and_of_own_multipliers():
    xs = [cp.Variable() for _ in range(30)]
    agents = [cg.Agent(x, (x - k) ** 2) for k, x in enumerate(xs)]
    eq = cg.Game(agents, [sum(xs) <= 405]).solve("nash")
    assert_allclose([eq.payments(a) for a in agents], 2 * (np.arange(30) - 1), atol=1e-4)
    assert eq[xs[5] * xs[7]] == pytest.approx(24)
    m = harker()
    for eq in m.game.equilibria("nash", starts=6, variational=False):
        assert eq.payments(m.second) == pytest.approx(eq.toll(m.second) * eq[m.b])
    m = peak_charge()
    eq = m.game.solve("nash")
    assert_allclose(eq[m.homes.cost], eq.costs(m.homes), rtol=1e-6)


def test_an_earlier_format_says_that_it_has_no_payments():
    eq = cg.load(Path(__file__).parent / "samples" / "generated-buyers-format-3.npz")
    with pytest.raises(KeyError, match="an earlier release saved it"):
        eq.payments("buyers")
