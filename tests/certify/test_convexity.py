import cvxpy as cp
import numpy as np
import pytest

from cvxgame import Game, ModelError
from cvxgame._compile.model import Model
from cvxgame._convexity.hessians import refuse_nonconvex
from cvxgame._model.declaration import Declaration
from cvxgame._model.groups import Agent, Population
from cvxgame._model.symbols import Average, Total, power

CONCEPTS = ("nash", "wardrop", "social")
UNITS = [(1.0, 1.0), (1e-6, 1e6), (1e6, 1e-6)]


def instance(concept, *groups, coupling=()):
    return Model(Declaration(groups, coupling)).instance(concept)


def doubt_of(game, point, concept):
    """The search does not need a stationary point, so this asks only about convexity."""
    found = game.verify(point, concept)
    assert found.relative_violation <= found.tol
    return found.reason if found.convexity == "refuted" else None


def doubt(concept, group, values, coupling=()):
    values = np.asarray(values, dtype=float).reshape(group.size, -1)
    return doubt_of(Game([group], coupling), {group: values}, concept)


@pytest.mark.parametrize("concept", ["nash", "wardrop"])
@pytest.mark.parametrize("size", [1e-12, 1.0, 1e12])
def test_one_concave_agent_among_many_is_named(concept, size):
    x, a = cp.Variable(3, name="x"), cp.Parameter(name="a")
    slopes = np.full(50_000, size)
    slopes[31_417] = -size
    firms = Population(x, a * cp.sum_squares(x), [x >= 0, x <= 1], {a: slopes}, name="firms")
    with pytest.raises(ModelError, match=r"firms\[31417\]: the cost `a \* sum_squares\(x\)`"):
        refuse_nonconvex(instance(concept, firms))


@pytest.mark.parametrize(("corner", "is_convex"), [(1.0, True), (0.999, False)])
@pytest.mark.parametrize("unit", [1.0, 1e6])
def test_matrices_are_judged_by_eigenvalues_in_mixed_units(corner, is_convex, unit):
    x, units = cp.Variable(3), np.array([1.0, unit, 1 / unit])
    matrix = np.ones((3, 3))
    matrix[0, 0] = corner
    game = instance("nash", Agent(x, x @ ((matrix * np.outer(units, units)) @ x), name="one"))
    if is_convex:
        refuse_nonconvex(game)
    else:
        with pytest.raises(ModelError, match="one: the cost"):
            refuse_nonconvex(game)


def test_the_effect_on_the_aggregate_counts_for_nash_only():
    x, total = cp.Variable(), Total()
    falling = Population(x, 0.5 * x**2 - total * x, [x >= 0, x <= 1], size=3)
    refuse_nonconvex(instance("wardrop", falling))
    with pytest.raises(ModelError, match="effect on the aggregate"):
        refuse_nonconvex(instance("nash", falling))
    rising = Population(x, x * (total - x), [x >= 0, x <= 1], size=3)
    refuse_nonconvex(instance("nash", rising))
    with pytest.raises(ModelError, match="not convex"):
        refuse_nonconvex(instance("wardrop", rising))


@pytest.mark.parametrize("seed", range(40))
def test_a_quadratic_total_cost_is_refused_just_where_its_dense_hessian_is_indefinite(seed):
    random = np.random.default_rng(seed)
    count, n = random.integers(1, 6), random.integers(1, 4)
    own = random.uniform(-0.1, 3, (count, n))
    slopes, price = random.uniform(0, 2, count), random.normal(size=(n, n)) + np.eye(n)
    outer = random.normal() * 0.2
    x, mean, d, a = cp.Variable(n), Average(n), cp.Parameter(n), cp.Parameter()
    cost = d @ cp.square(x) + a * (price @ mean) @ x + outer * cp.sum_squares(mean)
    game = instance("social", Population(x, cost, data={d: own, a: slopes}))
    half = np.diag(own.ravel()) + np.kron(np.outer(slopes, np.ones(count)), price) / count
    half += np.kron(np.ones((count, count)), np.eye(n)) * outer / count
    if np.linalg.eigvalsh(half + half.T)[0] >= 0:
        refuse_nonconvex(game)
    else:
        with pytest.raises(ModelError, match="total cost is not convex"):
            refuse_nonconvex(game)


@pytest.mark.parametrize(
    ("own", "slope", "is_convex"),
    [(1.0, -1e-6, True), (1.0, -1.01e-6, False), (0.0, 1.0, True), (-1e-3, 1.0, False)],
)
def test_the_total_cost_of_a_million_agents(own, slope, is_convex):
    x, total = cp.Variable(24), Total(24)
    game = instance(
        "social", Population(x, own * cp.sum_squares(x) + slope * total @ x, size=10**6)
    )
    if is_convex:
        refuse_nonconvex(game)
    else:
        with pytest.raises(ModelError, match="total cost is not convex"):
            refuse_nonconvex(game)


def test_lazy_data_is_computed_only_if_the_hessian_reads_it():
    da = pytest.importorskip("dask.array")
    reads = []

    def counted(block):
        reads.append(len(block))
        return block

    x, a = cp.Variable(), cp.Parameter()
    lazy = da.full(1000, -1.0, chunks=100).map_blocks(counted, meta=np.zeros(0))
    game = instance("nash", Population(x, x**2 + a * x, data={a: lazy}))
    reads.clear()
    refuse_nonconvex(game)
    assert not reads
    with pytest.raises(ModelError, match=r"population\[0\]"):
        refuse_nonconvex(instance("nash", Population(x, a * x**2, data={a: lazy})))


@pytest.mark.parametrize("concept", CONCEPTS)
@pytest.mark.parametrize(("amount", "money"), UNITS)
def test_no_alarm_on_the_cournot_market(concept, amount, money):
    total, firms = Total(), []
    for c, beta in zip([10, 8, 6, 4, 2], [1.2, 1.1, 1, 0.9, 0.8], strict=True):
        x = cp.Variable()
        made = c * x / amount + beta / (1 + beta) * 5 * power(x / (5 * amount), 1 + 1 / beta)
        sold = x / amount * power(5000 * amount / total, 1 / 1.1)
        firms.append(Agent(x, money * (made - sold), [x >= 0]))
    game = Game(firms, [total <= 75 * amount])
    outputs = amount * np.array([0, 8.29025887, 17.91780186, 23.50661525, 25.28532401])
    assert doubt_of(game, dict(zip(firms, outputs, strict=True)), concept) is None


@pytest.mark.parametrize("concept", CONCEPTS)
@pytest.mark.parametrize(("amount", "money"), UNITS)
def test_no_alarm_on_switching_whose_total_cost_is_linear(concept, amount, money):
    x, total = cp.Variable(), Total()
    users = Population(x, -money * (x / total) * (1 - total / amount), [x >= amount / 100], size=10)
    assert doubt(concept, users, np.full(10, 0.09 * amount), [total <= amount]) is None


@pytest.mark.parametrize("concept", CONCEPTS)
@pytest.mark.parametrize(("amount", "money"), UNITS)
def test_no_alarm_on_charging_with_a_concave_price(concept, amount, money):
    random = np.random.default_rng(0)
    x, mean, rate = cp.Variable(24), Average(24), cp.Parameter(24)
    base = np.r_[0.0, random.uniform(5, 9, 23)]
    rates = amount * random.uniform(1, 2, (3000, 24)) * (np.arange(24) > 0)
    cost = money * cp.sqrt(base + mean / amount) @ x / amount
    cars = Population(x, cost, [x >= 0, x <= rate, cp.sum(x) >= amount], {rate: rates})
    assert doubt(concept, cars, rates / 10, [mean <= amount]) is None


@pytest.mark.parametrize("concept", CONCEPTS)
def test_no_alarm_on_thousands_of_links(concept):
    random = np.random.default_rng(0)
    x, volume = cp.Variable(3000), Total(3000)
    times = 1 + 0.15 * power(volume / random.uniform(1e2, 1e4, 3000), random.uniform(1, 5, 3000))
    origins = Population(x, times @ x, [x >= 0], size=30)
    flows = random.uniform(0, 100, (30, 3000)) * (random.random(3000) < 0.7)
    assert doubt(concept, origins, flows) is None


@pytest.mark.parametrize("concept", CONCEPTS)
def test_no_alarm_from_beyond_a_pole(concept):
    x, total = cp.Variable(), Total()
    users = Population(x, x * cp.inv_pos(1 - total) - 4 * x, [x >= 0], size=2)
    assert doubt(concept, users, [0.25, 0.25]) is None


def well(x):
    """Stationary at -1, 0 and 2, with costs -5/12, 0 and -8/3."""
    return x * x * (x * x / 4 - x / 3 - 1)


@pytest.mark.parametrize(("amount", "money"), UNITS)
@pytest.mark.parametrize(("point", "trusted"), [(-1, False), (0, False), (2, True)])
def test_only_the_deepest_well_is_trusted(point, trusted, amount, money):
    x = cp.Variable()
    found = doubt("wardrop", Agent(x, money * well(x / amount), name="one"), [point * amount])
    assert found is None if trusted else "one can lower it" in found


def test_a_loosely_solved_point_raises_no_doubt():
    x = cp.Variable()
    assert doubt("nash", Agent(x, well(x)), [2.01]) is None


def test_deviations_keep_to_the_set_and_the_coupling_and_pay_tolls():
    x, total = cp.Variable(), Total()
    assert doubt("nash", Agent(x, well(x), [x <= 0.5]), [-1]) is None
    one = Agent(x, well(x))
    assert doubt("nash", one, [-1], [total <= 0.5]) is None
    assert doubt("nash", one, [-1], [cp.square(total + 1) <= 2]) is None
    assert doubt("nash", one, [-1], [cp.square(total) <= 9]) is not None
    # With the toll of 5 the agent is back at the bottom of the deeper well, or of the other.
    subsidized = Agent(x, well(x) - 5 * x)
    assert doubt("nash", subsidized, [2], [total <= 2]) is None
    taxed = Agent(x, well(x) + 5 * x)
    assert doubt("nash", taxed, [-1], [total >= -1]) is not None


def test_a_saddle_on_a_face_is_found():
    x = cp.Variable(6)
    cost = cp.sum(cp.multiply(np.arange(6) - 0.5, cp.square(x - 1))) + cp.sum(x) ** 2 * cp.sum(x)
    cost -= 3 * cp.square(x[0] - x[1])
    agent = Agent(x, cost, [cp.sum(x) == 6, x >= 0])
    assert "not an equilibrium" in doubt("wardrop", agent, np.ones(6))


def test_an_atom_may_make_up_for_a_concave_square():
    x = cp.Variable()
    for concept in CONCEPTS:
        assert doubt(concept, Agent(x, cp.exp(x) + cp.exp(-x) - 0.9 * x * x), [0]) is None
        assert doubt(concept, Agent(x, cp.exp(x) + cp.exp(-x) - 1.5 * x * x), [0]) is not None


def test_a_saturating_price_makes_the_total_cost_doubtful_where_it_is_feasible():
    x, mean = cp.Variable(), Average()
    # The total cost curves down where the mean exceeds 0.4.
    users = Population(x, (0.5 - cp.exp(-5 * mean)) * x, [x >= 0, x <= 1], size=20)
    values = np.full(20, 0.063)
    assert doubt("social", users, values) is not None
    assert doubt("social", users, values, [mean <= 0.39]) is None
    assert doubt("social", users, values, [cp.square(mean) <= 0.15]) is None
    assert doubt("wardrop", users, values) is None


def test_the_total_cost_of_a_game_without_an_aggregate():
    x = cp.Variable(3)
    assert doubt("social", Population(x, cp.sum_squares(x), size=2), np.zeros(6)) is None
    assert doubt("social", Population(x, cp.sum(well(x[0]) + x), size=2), np.ones(6)) is not None
