"""Games that have no answer, or are not games, and what the modeler is told."""

import re
import warnings

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from charging import charging

import cvxgame as cg

x, y = cp.Variable(3, name="x"), cp.Variable(3, name="y")
s = cg.Average(3, name="s")
need, rate = cp.Parameter(name="need"), cp.Parameter(3, name="rate")
BOX = [x >= 0, x <= 1]
INDEFINITE = np.diag([1.0, -1.0, 1.0])


def cars(cost=s @ x, constraints=BOX, data=None, strategy=x, **options):
    options = {"name": "cars", **({} if data else {"size": 4}), **options}
    return cg.Population(strategy, cost, constraints, data, **options)


def needing(needs):
    return cars(constraints=[*BOX, cp.sum(x) >= need], data={need: needs})


def solve(*groups, coupling=(), concept="nash", **options):
    return cg.Game(groups, coupling).solve(concept, **options)


def refusal(error, attempt):
    with pytest.raises(error) as caught:
        attempt()
    message = str(caught.value)
    assert not re.search(r"\b(var|param|leaf)\d+", message), "an internal id is shown"
    return message


def declared(**attributes):
    z = cp.Variable(3, name="z", **attributes)
    return cars(cp.sum_squares(z), [], strategy=z)


NOT_A_GAME = {
    "data of the wrong width": (
        lambda: cars(constraints=[x <= rate], data={rate: np.ones((4, 2))}),
        r"cars: the data for `rate` has shape \(4, 2\), but needs shape \(agents, 3\)",
    ),
    "one row meant for all": (
        lambda: cars(constraints=[x <= rate], data={rate: np.ones(3)}),
        r"cars: .*`rate`.*set the parameter's `.value`",
    ),
    "ragged data": (
        lambda: cars(constraints=[x <= rate], data={rate: [[1, 2, 3], [1, 2]]}),
        r"cars: .*`rate`.*rows of equal length",
    ),
    "text as data": (lambda: needing(["1", "a lot"]), r"cars: .*`need` must be real numbers"),
    "dates as data": (
        lambda: needing(pd.to_datetime(["2020-01-01"])),
        r"cars: .*`need` must be real numbers",
    ),
    "NaN in the data": (lambda: needing([1, np.nan, 1]), r"cars: .*`need` is NaN for agent 1\."),
    "None in the data": (lambda: needing([1, 1, None]), r"cars: .*`need` is NaN for agent 2\."),
    "pandas' missing value": (
        lambda: needing(pd.Series([1, None], dtype="Int64")),
        r"cars: .*`need`.*(NaN|missing)",
    ),
    "masked data": (
        lambda: needing(np.ma.masked_greater([1, 2, 1], 1)),
        r"cars: .*`need` is NaN for agent 1\.",
    ),
    "no rows": (lambda: needing([]), "cars: a population needs from 1"),
    "unequal rows": (
        lambda: cars(need * s @ x, [x <= rate], {need: [1, 2], rate: np.ones((3, 3))}),
        r"cars: .*unequal numbers of rows \(`need` has 2, `rate` has 3\)",
    ),
    "a size against the data": (
        lambda: cars(need * s @ x, data={need: [1, 2]}, size=3),
        "unequal numbers of rows",
    ),
    "no size": (lambda: cars(size=None), "cars: give `data`.*or a `size`"),
    "a fractional size": (lambda: cars(size=2.5), "cars: `size` must be a whole number"),
    "an absurd size": (lambda: cars(size=10**15), "cars: a population needs from 1 to"),
    "data by name": (lambda: cars(data={"need": [1]}), "must be a `cp.Parameter`"),
    "data against a declared sign": (
        lambda: cars(data={cp.Parameter(nonneg=True, name="gain"): [1, -1]}),
        "`gain` is negative.*agent 1",
    ),
    "an infinite cost": (
        lambda: cars(need * cp.sum(x), data={need: [1, np.inf]}),
        r"`need` is infinite for cars\[1\]",
    ),
    "a division by zero": (
        lambda: cars(constraints=[*BOX, cp.sum(x) / need <= 1], data={need: [1, 0]}),
        r"cars\[1\]: `sum\(x\) / need <= 1`.*division by zero",
    ),
    "NaN in a constant": (
        lambda: cars((s + np.array([1, np.nan, 1])) @ x),
        r"cars: `.*nan.*` holds NaN",
    ),
    "a parameter without a value": (
        lambda: cars(constraints=[x >= 0, x <= rate]),
        "cars: the parameter `rate` in `x <= rate` has no value",
    ),
    "an unnamed parameter without a value": (
        lambda: cars(cp.Parameter() * cp.sum(x)),
        r"cars: the parameter `<param 1>` in `<param 1> \* sum\(x\)` has no value",
    ),
    "an unnamed variable beside a named one": (
        lambda: cars(constraints=[cp.norm(cp.Variable(3) - x) >= 1]),
        r"`norm\(<var 1> - x\) >= 1`",
    ),
    "a product that is convex for some agents only": (
        lambda: cars(constraints=[need * (x @ x) <= 1], data={need: [1, -1]}),
        r"cars\[1\]: .*not positive semidefinite",
    ),
    "a cost that is a vector": (
        lambda: cars(cp.multiply(s, x)),
        r"cars: the cost `s \* x` has shape",
    ),
    "a cost that is a function": (lambda: cars(lambda x: x), "cars: the cost must be a CVXPY"),
    "a strategy of numbers": (lambda: cars(strategy=np.ones(3)), "cars: the strategy must be"),
    "the aggregate as a strategy": (lambda: cars(strategy=s), "cars: the strategy must be"),
    "a curved strategy": (lambda: cars(strategy=cp.square(x)), "cars: the strategy .* not affine"),
    "an aggregate of another shape": (
        lambda: cars(cg.Average(name="mean") * cp.sum(x)),
        r"cars: the strategy `x` has shape \(3,\), but `mean` has shape \(\)",
    ),
    "two aggregates": (lambda: cars((s + cg.Total(3)) @ x), "has 2 aggregates.*create it once"),
    "a truth value as a constraint": (
        lambda: cars(constraints=[x >= 0, True]),
        r"cars: constraints\[1\] is of type bool",
    ),
    "integers": (lambda: declared(integer=True), "cars: `z` is an integer or boolean"),
    "booleans": (lambda: declared(boolean=True), "cars: `z` is an integer or boolean"),
    "some integers": (lambda: declared(integer=[(0,)]), "cars: `z` is an integer or boolean"),
    "a finite set": (
        lambda: cars(constraints=[cp.FiniteSet(x, [0, 1])]),
        "cars: .*finite set, which is not convex",
    ),
    "complex variables": (lambda: declared(complex=True), "cars: `z` is complex"),
    "a zero weight": (lambda: cars(weight=[1, 1, 0, 1]), "cars: `weight` must be one positive"),
    "a concave square": (
        lambda: cars(-cp.sum_squares(x)),
        r"cars: the cost `-sum_squares\(x\)` is not convex",
    ),
    "a concave root": (
        lambda: cars(cp.sum(cp.sqrt(x))),
        r"cars: the cost .*sqrt\(x\).* not convex",
    ),
    "a concave norm": (lambda: cars(s @ x - cp.norm(x)), r"cars: the cost .*not convex.*norm\(x\)"),
    "a saddle": (lambda: cars(x[0] * x[1]), r"cars: the cost `x\[0\] \* x\[1\]` is not convex"),
    "an indefinite form": (lambda: cars(x @ (INDEFINITE @ x)), "cars: the cost .* is not convex"),
    "concave for one agent": (
        lambda: cars(need * cp.sum_squares(x), data={need: [1, 1, -1]}),
        r"cars\[2\]: the cost .* is not convex",
    ),
    "a kink that is concave for one agent": (
        lambda: cars(need * cp.norm1(x - 0.5), data={need: [1, -1]}),
        r"cars\[1\]: the cost .* is not convex",
    ),
    "a falling price": (lambda: cars(-s @ x), "cars: .*not convex.*effect on the aggregate"),
    "outside a ball": (
        lambda: cars(constraints=[cp.norm(x) >= 1]),
        r"cars: `norm\(x\) >= 1` is not convex",
    ),
    "outside a box": (
        lambda: cars(constraints=[cp.abs(x) >= 1]),
        r"cars: `abs\(x\) >= 1` is not convex",
    ),
    "on a sphere": (
        lambda: cars(constraints=[cp.sum_squares(x) == 1]),
        r"cars: `sum_squares\(x\) == 1` is not convex",
    ),
    "complementarity": (
        lambda: cars(constraints=[*BOX, x[0] * x[1] == 0]),
        r"cars: `x\[0\] \* x\[1\] == 0` is not convex",
    ),
}


@pytest.mark.parametrize("name", NOT_A_GAME)
def test_bad_groups(name):
    declare, expected = NOT_A_GAME[name]
    assert re.search(expected, refusal(cg.ModelError, lambda: solve(declare())))


def vans():
    return cg.Agent(y, cp.sum_squares(y), name="vans")


BAD_GAMES = {
    "no groups": (lambda: cg.Game([]), "one or more Agents"),
    "a variable as a group": (lambda: cg.Game([x]), "Agent.*Population"),
    "a variable owned twice": (
        lambda: solve(cars(), cars(name="vans")),
        "`x` belongs to both cars and vans",
    ),
    "a group listed twice": (lambda: solve(*[cars()] * 2), "listed twice"),
    "one name twice": (lambda: solve(cars(name="vans"), vans()), "2 groups are named 'vans'"),
    "a population's variable in the coupling": (
        lambda: solve(cars(), coupling=[x <= 1]),
        r"`x <= 1` uses `x`.*cars\.sum",
    ),
    "a stranger in the coupling": (
        lambda: solve(cars(), coupling=[s + y <= 1]),
        "`y`, which belongs to no agent",
    ),
    "a sum over an absent group": (
        lambda: solve(cars(), coupling=[vans().sum(y) <= 1]),
        "vans, which is not in the game",
    ),
    "a sum of others' variables": (lambda: cars().sum(y), "`y`, which is not a variable of cars"),
    "data outside a sum": (
        lambda: solve(needing([1, 2]), coupling=[s <= need]),
        r"`need`, which differs by agent.*cars\.sum",
    ),
    "a limit without a value": (
        lambda: solve(cars(), coupling=[s <= rate]),
        "`s <= rate` has no value",
    ),
    "coupling that is not convex": (
        lambda: solve(cars(), coupling=[cp.norm(s) >= 1]),
        r"`norm\(s\) >= 1` is not convex",
    ),
    "a sum of squares bounded below": (
        lambda: solve(group := cars(), coupling=[group.sum(cp.sum_squares(x)) >= 1]),
        r"cars.*sum_squares\(x\).* is not convex",
    ),
    "a total cost that is not convex": (
        lambda: solve(cars(0.4 * cp.sum_squares(x) - 0.5 * s @ x), concept="social"),
        "total cost is not convex",
    ),
}


@pytest.mark.parametrize("name", BAD_GAMES)
def test_bad_games(name):
    attempt, expected = BAD_GAMES[name]
    assert re.search(expected, refusal(cg.ModelError, attempt))


def test_errors_have_one_base():
    kinds = (cg.ModelError, cg.InfeasibleError, cg.UnboundedError, cg.MethodError)
    assert all(issubclass(kind, cg.GameError) for kind in kinds)
    assert issubclass(cg.ModelError, ValueError)


WAYS = [
    {},
    {"method": "newton"},
    {"method": "central"},
    {"method": "potential"},
    {"method": "newton", "solver": "OSQP"},
    {"method": "asymmetric_projection", "solver": "CLARABEL"},
    {"method": "extragradient"},
    {"method": "optimal_response", "concept": "wardrop"},
]
every_way = pytest.mark.parametrize("options", WAYS, ids=lambda way: "-".join(way.values()))
STRICT = cp.sum_squares(x) + s @ x


@every_way
def test_agents_with_empty_sets_are_named(options):
    group = cars(STRICT, [*BOX, cp.sum(x) >= need], {need: [1, 12, 3, 3.001]})
    assert refusal(cg.InfeasibleError, lambda: solve(group, **options)) == (
        "cars[1] has no feasible strategy: `x <= 1` and `sum(x) >= need` conflict (need = 12). "
        "2 of 4 agents are affected: 1, 3."
    )


@pytest.mark.parametrize(
    "constraints",
    [
        [x >= need, x <= 1],
        [x[0] == 0, cp.abs(cp.diff(x)) <= 0.5, x[2] >= need],
        [cp.norm(x) <= 1, x[0] >= need],
        [cp.sum(x) == 0, cp.sum(x) == need],
        [y == 2 * x, y <= 1, x >= need],
    ],
)
def test_empty_sets_of_other_shapes(constraints):
    group = cars(STRICT, constraints, {need: [0, 0, 2]})
    assert "cars[2] has no feasible strategy" in refusal(cg.InfeasibleError, lambda: solve(group))


def test_a_single_agent_with_an_empty_set():
    shop = cg.Agent(y, cp.sum(y), [y >= 2, y <= 1], name="shop")
    message = refusal(cg.InfeasibleError, lambda: solve(cars(), shop))
    assert message == "shop has no feasible strategy: `y >= 2` and `y <= 1` conflict."


@every_way
def test_a_cap_that_cannot_be_met_is_named(options):
    group = cars(STRICT, [*BOX, cp.sum(x) >= need], {need: [1, 2, 3]})
    coupling = {"floor": s >= 0.1, "cap": s <= 0.6}
    message = refusal(cg.InfeasibleError, lambda: solve(group, coupling=coupling, **options))
    assert re.search(r"cap \(`s <= 0.6`\).* cannot be met", message)
    assert "floor" not in message


@pytest.mark.parametrize("method", ["auto", "newton"])
@pytest.mark.parametrize(
    ("coupling", "named"),
    [
        ([s <= 0.6666], "`s <= 0.6666`"),
        ([s[0] >= 0.9, s[0] <= 0.8], "`s[0] >= 0.9`"),
        ([cp.sum(s) == 2.5, cp.sum(s) == 2.6], "`sum(s) == 2.6`"),
        ([s[1] >= 2], "`s[1] >= 2`"),
        ([cp.norm(s) <= 1], "`norm(s) <= 1`"),
        ([cp.norm(s) <= -1], "`norm(s) <= -1`"),
        ([0 * s[0] <= -1], "<= -1`"),
        ([s <= -np.inf], "`s <= -inf`"),
    ],
)
def test_other_coupling_that_cannot_be_met(coupling, named, method):
    group = needing([1, 2, 3])
    message = refusal(cg.InfeasibleError, lambda: solve(group, coupling=coupling, method=method))
    assert named in message


@pytest.mark.parametrize("method", ["auto", "newton"])
def test_a_cap_that_can_just_be_met(method):
    group = cars((s + np.arange(3)) @ x, [*BOX, cp.sum(x) >= need], {need: [1, 2, 1.5]})
    eq = solve(group, coupling=[s <= 0.5], method=method)
    np.testing.assert_allclose(eq.aggregate, 0.5, atol=1e-5)


@pytest.mark.parametrize("options", WAYS[:4] + WAYS[6:7], ids=lambda way: "-".join(way.values()))
def test_an_unbounded_agent_is_named(options):
    group = cars(need * cp.sum(x), [x >= 0], {need: [1, 2, -1]})
    message = refusal(cg.UnboundedError, lambda: solve(group, **options))
    assert re.match(r"cars\[2\] (is unbounded|can lower its cost without limit)", message)


def test_an_unbounded_private_variable():
    shop = cg.Agent(x, STRICT - cp.sum(y), [y >= x], name="shop")
    assert "shop is unbounded" in refusal(cg.UnboundedError, lambda: solve(shop))


def test_an_agent_held_only_by_the_coupling_is_not_unbounded():
    eq = solve(cars(-cp.sum(x), [x >= 0]), coupling=[s <= 1e7])
    np.testing.assert_allclose(eq.aggregate, 1e7, rtol=1e-5)


def test_osqp_declines_cones():
    group = cars(STRICT, [cp.norm(x) <= 1])
    assert re.search("OSQP.*CLARABEL", refusal(cg.MethodError, lambda: solve(group, solver="OSQP")))


def honest(game, concept, **options):
    """A result that is certified, or that warns once and gives a reason."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        eq = game.solve(concept, **options)
    if eq.converged:
        assert not caught
        assert game.verify(eq).ok
    else:
        assert [warning.category for warning in caught] == [cg.ConvergenceWarning]
        assert eq.status in str(caught[0].message)
    return eq


@pytest.mark.parametrize("method", ["auto", "newton", "extragradient"])
@pytest.mark.parametrize("seed", range(4))
def test_a_game_that_is_not_monotone_is_solved_or_reported(seed, method):
    random = np.random.default_rng(seed)
    price = (3 * random.normal(size=(3, 3)) - np.eye(3)) @ (s - 0.5)
    group = cars(
        0.1 * cp.sum_squares(x) + (price + rate) @ x, data={rate: random.normal(size=(4, 3))}
    )
    limit = {"max_iters": 500} if method == "extragradient" else {}
    eq = honest(cg.Game([group]), "wardrop", method=method, **limit)
    if (method, seed) == ("extragradient", 1):  # it circles, and its limit is the one given
        assert eq.status == "max_iters reached"
    else:  # `honest` has had the certificate accept it
        assert eq.converged


@pytest.mark.parametrize(
    "cost",
    [
        lambda z, t: (z**2 - 1) ** 2,
        lambda z, t: z**4 - 3 * z**2 + z,
        lambda z, t: cp.nlp.cos(3 * z) + 0.01 * t * z,
        lambda z, t: z * cp.exp(-t * t),
    ],
)
def test_a_stationary_point_of_a_cost_that_is_not_convex_is_no_equilibrium(cost):
    z, t = cp.Variable(bounds=[-2, 2]), cg.Total()
    written = cost(z, t)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cg.ConvergenceWarning)
            eq = solve(cg.Agent(z, written))
    except cg.ModelError as error:
        assert "not convex" in str(error)
        return
    costs = []
    for z.value in np.linspace(-2, 2, 201):
        t.value = z.value
        costs.append(written.value)
    assert eq.total_cost <= min(costs) + 1e-5 if eq.converged else "convex" in eq.status


@pytest.mark.parametrize("cost", [lambda z: -cp.log(z), lambda z: -cp.sqrt(z)])
def test_a_cost_that_falls_ever_more_slowly_has_no_equilibrium(cost):
    z = cp.Variable(nonneg=True)
    try:
        eq = honest(cg.Game([cg.Agent(z, cost(z), name="glutton")]), "nash")
    except cg.UnboundedError as error:
        assert "glutton" in str(error)
    else:
        assert not eq.converged


def test_a_price_that_is_nowhere_defined():
    group = cars(cp.log(s - 5) @ x)
    message = refusal(cg.ModelError, lambda: solve(group))
    assert re.search(r"no finite gradient at any feasible point.*cars: `log\(s - 5\) @ x`", message)


@pytest.mark.parametrize(("concept", "peak"), [("nash", 2.975), ("social", 2.925)])
def test_a_peak_charge_whose_kink_is_the_answer_is_solved_or_reported(concept, peak):
    group = cars(cp.sum_squares(x - np.array([1, 3, 3])) + 0.3 * cp.max(s), [], size=3)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cg.ConvergenceWarning)
        eq = solve(group, concept=concept)
    if eq.converged:
        assert eq.aggregate == pytest.approx([1, peak, peak], abs=1e-4)
    else:  # it stops beside the kink, and names it
        assert eq.status.startswith("stalled: the cost of cars may have a kink in the aggregate")
        assert eq.aggregate == pytest.approx([1, peak, peak], abs=0.02)


def test_a_state_that_is_built_in_a_loop():
    def battery(steps):
        level = 0
        for _ in range(steps):
            level = 0.5 * level + x[0]
        return cars(cp.sum_squares(x - 1), [level <= 1])

    np.testing.assert_allclose(solve(battery(96))["cars"][0], [0.5, 1, 1], atol=1e-5)
    assert "use a variable" in refusal(cg.ModelError, lambda: solve(battery(110)))


@pytest.mark.parametrize("size", [6, 50])
def test_a_tolerance_below_rounding_is_reported(size):
    with pytest.warns(cg.ConvergenceWarning, match="`tol`"):
        assert not charging(size).game.solve("nash", tol=1e-20).converged


@pytest.mark.parametrize("method", ["auto", "potential", "extragradient"])
def test_the_modelers_own_objects_are_left_as_they_were(method):
    model = charging()
    model.need.value, model.x.value = 7.0, np.arange(8.0)
    model.game.verify(model.game.solve("nash", method=method))
    rate = next(p for c in model.cars.constraints for p in c.parameters() if p.name() == "rate")
    assert (model.need.value, model.limit.value, rate.value) == (7, 0.35, None)
    assert model.cap.dual_value is None
    np.testing.assert_array_equal(model.x.value, np.arange(8))


@pytest.mark.parametrize("concept", ["nash", "wardrop"])
def test_entries_of_one_strategy_in_very_different_units(concept):
    def game(units):
        amounts, average = x / units, s / units
        offers = np.random.default_rng(1).uniform(0, 2, (20, 3))
        group = cg.Population(
            x, (average + rate) @ amounts, [x >= 0, cp.sum(amounts) >= 1], {rate: offers}
        )
        return cg.Game([group], [s <= 0.34 * units])

    units = np.array([1e-4, 1, 1e4])
    plain, mixed = game(np.ones(3)).solve(concept), game(units).solve(concept)
    np.testing.assert_allclose(mixed.aggregate / units, plain.aggregate, rtol=1e-5)


def test_a_set_far_from_the_first_guess_is_not_called_empty():
    center = np.array([3e6, 4e6, 0])
    game = cg.Game([cg.Agent(x, cp.sum(x) * 0, [])], [cp.norm(s - center) <= 1e6])
    assert np.linalg.norm(game.solve("nash").aggregate - center) <= 1e6 * (1 + 1e-6)


SERVERS = np.array([10.0, 1.0])


def queueing(delay, demand, coupling=lambda load: []):
    jobs, load = cp.Variable(2), cg.Total(2)
    group = cg.Population(jobs, delay(load) @ jobs, [jobs >= 0, cp.sum(jobs) == demand / 2], size=2)
    return cg.Game([group], coupling(load)), group


@pytest.mark.parametrize("demand", [3.3, 10.9])
@pytest.mark.parametrize(
    "delay",
    [
        lambda load: 1 / (SERVERS - load),
        lambda load: cp.inv_pos(SERVERS - load),
        lambda load: -cp.log(SERVERS - load),
        lambda load: -cp.sqrt(SERVERS - load),
    ],
)
def test_an_even_split_that_overloads_a_server_is_no_start(delay, demand):
    game, _ = queueing(delay, demand)
    eq = game.solve("wardrop")
    # Each delay depends on the spare capacity alone, so used servers have the same.
    slow = max(1 - (SERVERS.sum() - demand) / 2, 0)
    np.testing.assert_allclose(eq.aggregate, [demand - slow, slow], atol=1e-5)
    assert game.verify(eq).ok


def test_a_point_past_a_pole_is_no_equilibrium():
    game, group = queueing(lambda load: 1 / (SERVERS - load), 3.3)
    assert "denominator" in game.verify({group: [[0, 1.65]] * 2}, "nash").reason
    overloaded, _ = queueing(lambda load: 1 / (SERVERS - load), 12)
    assert "capacity" in refusal(cg.ModelError, lambda: overloaded.solve("wardrop"))


def test_a_logarithm_keeps_its_domain():
    rate, total = cp.Variable(), cg.Total()
    eq = solve(cg.Population(rate, -cp.log(rate) - cp.log(1 - total), size=50))
    np.testing.assert_allclose(eq[rate], 1 / 51, rtol=1e-5)


@pytest.mark.parametrize("concept", ["nash", "wardrop", "social"])
def test_consensus_with_a_piecewise_linear_pull(concept):
    eq = solve(cg.Population(x, cp.sum_squares(x - s) + cp.norm1(x - 1), size=3), concept=concept)
    np.testing.assert_allclose(eq[x], 1, atol=1e-5)


@pytest.mark.parametrize("conformity", [1e3, 1e6])
def test_strong_conformity_does_not_hide_the_error(conformity):
    view, mean, prejudice = cp.Variable(), cg.Average(), cp.Parameter()
    cost = conformity * (view - mean) ** 2 + (view - prejudice) ** 2
    eq = solve(cg.Population(view, cost, data={prejudice: [1, 2, 6]}), concept="wardrop")
    assert eq.aggregate == pytest.approx(3, rel=1e-5)


@pytest.mark.parametrize("penalty", [1e6, 1e8])
def test_a_stiff_penalty_does_not_hide_the_error(penalty):
    z, total = cp.Variable(2, nonneg=True), cg.Total(2)
    cost = (np.array([0, 1]) + total) @ z + penalty * (1 - cp.sum(z)) ** 2
    np.testing.assert_allclose(solve(cg.Population(z, cost, size=3))[z][0], [5 / 8, 3 / 8], 1e-5)


@pytest.mark.parametrize("concept", ["nash", "wardrop"])
def test_an_arms_race_has_no_equilibrium(concept):
    arms, mean = cp.Variable(nonneg=True), cg.Average()
    with pytest.warns(cg.ConvergenceWarning, match="no equilibrium"):
        solve(cg.Population(arms, (arms - mean) ** 2 - arms, size=3), concept=concept)


def test_a_stiff_penalty_does_not_fool_the_certificate():
    z, total = cp.Variable(2, nonneg=True), cg.Total(2)
    group = cg.Population(z, (np.array([0, 1]) + total) @ z + 1e6 * (1 - cp.sum(z)) ** 2, size=3)
    game = cg.Game([group])
    assert "gains" in game.verify({group: np.full((3, 2), 0.5 - 1e-6)}, "nash").reason
    assert game.verify(game.solve("nash")).ok


@pytest.mark.parametrize("unit", [1e-3, 1, 1e3])
def test_one_agent_alone_at_the_servers(unit):
    rates, jobs, load = unit * np.array([6.0, 2.0]), cp.Variable(2, nonneg=True), cg.Total(2)
    alone = cg.Agent(jobs, cp.sum(jobs / (rates - load)), [cp.sum(jobs) == 0.99 * rates.sum()])
    spare = 0.01 * rates.sum() * np.sqrt(rates) / np.sqrt(rates).sum()
    np.testing.assert_allclose(solve(alone)[jobs], rates - spare, rtol=1e-5)


@pytest.mark.parametrize("method", ["extragradient", "asymmetric_projection"])
def test_small_gradient_steps_beside_a_stiff_penalty_are_not_convergence(method):
    z, total = cp.Variable(2, nonneg=True), cg.Total(2)
    group = cg.Population(z, (np.array([0, 1]) + total) @ z + 1e6 * (1 - cp.sum(z)) ** 2, size=3)
    with pytest.warns(cg.ConvergenceWarning):
        assert not solve(group, method=method, max_iters=300).converged
