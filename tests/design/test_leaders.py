"""Leaders' problems with known optima, and how a design ends."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cvxgame as cg


def stackelberg():
    x, y = cp.Parameter(value=0.0, name="x"), cp.Variable(nonneg=True)
    return cg.Game([cg.Agent(y, y**2 + x * y / 2 - 100 * y)]), x**2 / 2 + x * y / 2 - 95 * x, x, y


def test_stackelberg():
    game, cost, x, y = stackelberg()
    design = game.design(cost, [x], [x >= 0, x <= 200])
    assert design.converged
    assert "local" in design.status
    assert_allclose([design.value, design[x], design.eq[y]], [-9800 / 3, 280 / 3, 80 / 3], 1e-4)
    assert x.value == 0
    assert game.value(design.eq, cost) == design.value == design.history.to_frame()["value"].min()
    assert game.design(cp.Maximize(-cost), x).value == pytest.approx(9800 / 3)


@pytest.mark.parametrize(("weight", "best", "at"), [(0, 3.2077, 4.060), (1, 3.4494, 5.154)])
def test_outrata(weight, best, at):
    y, x = cp.Parameter(nonneg=True, value=0.0), cp.Variable(2, nonneg=True)
    cost = (1 + 0.2 * y) * x[0] ** 2 / 2 - (3 + 1.333 * y) * x[0]
    cost += (1 + 0.1 * y) * x[1] ** 2 / 2 - y * x[1]
    line = x[1] - 0.333 * x[0] <= 1 - 0.1 * y
    game = cg.Game([cg.Agent(x, cost, [cp.sum_squares(x) <= 9 + 0.1 * y])], [line])
    miss = cp.sum_squares(x - [3, 4]) + weight * (cg.Multiplier(line) - 1) ** 2
    design = game.design(miss / 2, [y], [y <= 10])
    assert design.value == pytest.approx(best, abs=6e-5)
    assert design[y] == pytest.approx(at, abs=2e-3)


def roads(links, demand, time):
    incidence = np.zeros((4, len(links)))
    for k, ends in enumerate(links):
        incidence[np.subtract(ends, 1), k] = -1, 1
    x, volume = cp.Variable(len(links), nonneg=True), cg.Total(len(links))
    rule = incidence @ x == np.array([-demand, 0, 0, demand])
    return cg.Game([cg.Agent(x, time(volume) @ x, [rule])]), volume


def test_road_capacity():
    y = cp.Parameter(5, nonneg=True, value=np.zeros(5))

    def time(v):
        return cp.multiply(
            [4, 6, 2, 5, 3], 1 + 0.15 * (v / (np.array([40, 40, 60, 40, 40]) + y)) ** 4
        )

    game, volume = roads([(1, 2), (1, 3), (2, 3), (2, 4), (3, 4)], 100, time)
    total = time(volume) @ volume + 1.5 * np.array([2, 2, 1, 2, 2]) @ y**2
    design = game.design(total, y, concept="wardrop")
    assert design.value == pytest.approx(1200.581, abs=1e-3)
    assert_allclose(design[y], [1.34, 1.21, 0, 0.97, 1.10], atol=0.01)


def test_tolls_on_braess_reach_the_social_optimum():
    toll = cp.Parameter(5, value=np.zeros(5))

    def time(v):
        return cp.multiply([10, 1, 1, 1, 10], v) + np.array([0, 50, 50, 10, 0])

    game, v = roads([(1, 2), (1, 3), (2, 4), (2, 3), (3, 4)], 6, lambda v: time(v) + toll)
    assert game.design(time(v) @ v, toll, [toll >= 0], concept="wardrop").value == pytest.approx(
        498
    )


def followers(size=2):
    p, x = cp.Parameter(size, value=np.full(size, 0.1), name="p"), cp.Variable(size)
    return cg.Game([cg.Agent(x, cp.sum_squares(x - p))]), p, x


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        (lambda p: cp.norm(p) <= 1, [0.6, 0.8]),
        (lambda p: cp.norm1(p) <= 2, [0.5, 1.5]),
        (lambda p: cp.norm1(p) <= 0.5, [0, 0.5]),
        (lambda p: cp.sum(p) == 9, [4, 5]),
        (lambda p: cp.max(p) <= 3.5, [3, 3.5]),
        (lambda p: cp.sum_squares(p - [9, 12]) <= 25, [6, 8]),
    ],
)
def test_any_convex_constraint_is_kept(rule, expected):
    game, p, x = followers()
    design = game.design(cp.sum_squares(x - [3, 4]), p, [rule(p)])
    assert design.converged
    assert_allclose(design["p"], expected, atol=1e-4)


def test_many_bounded_parameters():
    game, p, x = followers(400)
    wish = np.linspace(-1, 2, 400)
    design = game.design(cp.sum_squares(x - wish), p, [p >= 0, p <= 1])
    assert_allclose(design[p], wish.clip(0, 1), atol=1e-4)


def test_it_steps_back_from_an_infeasible_game():
    cap, x, total = cp.Parameter(value=9.0), cp.Variable(), cg.Total()
    game = cg.Game([cg.Population(x, (x - 6) ** 2, [x >= 1], size=2)], [total <= cap])
    design = game.design((total - 2.2) ** 2, cap, [cap >= -90, cap <= 10])
    assert design[cap] == pytest.approx(2.2, abs=1e-4)
    assert design.history.to_frame()["value"].isna().any()
    cap.value = 1.0
    with pytest.raises(cg.InfeasibleError, match="no verified equilibrium to start from"):
        game.design(total, cap)
    assert cap.value == 1


def test_more_starts_find_the_better_of_two_optima():
    game, p, x = followers(1)
    outcome, box = (x[0] ** 2 - 1) ** 2 + 0.3 * x[0], [p >= -2, p <= 2]
    p.value = np.ones(1)
    assert game.design(outcome, p, box)[p] > 0 > game.design(outcome, p, box, starts=5)[p]


@pytest.mark.parametrize("why", ["interrupted", "time_limit reached", "max_solves reached"])
def test_a_stopped_design_returns_the_best_verified_equilibrium(why, monkeypatch, capsys):
    game, cost, x, _ = stackelberg()
    solve, solves, late = game.solve, [], []

    def stopping(*args, **options):
        solves.append(None)
        if len(solves) == 3 and why == "interrupted":
            raise KeyboardInterrupt
        late.extend([1e6] * (len(solves) == 2 and why == "time_limit reached"))
        return solve(*args, **options)

    monkeypatch.setattr(game, "solve", stopping)
    clock = type("Clock", (), {"perf_counter": lambda: sum(late)})
    monkeypatch.setattr("cvxgame._design.trials.time", clock)
    limit = 2 if why == "max_solves reached" else None
    with pytest.warns(cg.ConvergenceWarning, match=why):
        design = game.design(cost, x, time_limit=1e3, max_solves=limit, verbose=True)
    assert (design.converged, design.status, x.value) == (False, why, 0)
    assert design.value == min(trial.value for trial in design.history) < 0
    assert "solves" in capsys.readouterr().err
    x.value = design[x]
    assert game.verify(design.eq).ok


def test_bad_designs_are_refused():
    game, p, x = followers()
    for call, kind, words in [
        (lambda: game.design(x, p), cg.ModelError, "must be a scalar"),
        (lambda: game.design(x[0], cp.Parameter(value=1)), cg.ModelError, "does not use"),
        (lambda: game.design(x[0], []), cg.ModelError, "must list"),
        (lambda: game.design(x[0], p, [p >= 1, cp.sum(p) <= 1]), cg.InfeasibleError, "No param"),
        (lambda: game.design(x[0], p, [cp.norm(p) >= 1]), cg.ModelError, "not convex"),
        (lambda: game.design(x[0], p, starts=0), cg.ModelError, "`starts`"),
        (lambda: game.design(x[0], p, tol=-1), cg.ModelError, "`tol`"),
    ]:
        with pytest.raises(kind, match=words):
            call()
        assert_allclose(p.value, 0.1)


def duopoly(extra, money=1.0, nonneg=True):
    """Without the extra cost, the total is 6. A marginal cost of one more takes off 2 / 3."""
    total, x, unit_cost = cg.Total(), cp.Variable(nonneg=nonneg), cp.Parameter()
    cost = money * (unit_cost + total - 12) * x + extra(x)
    return cg.Population(x, cost, data={unit_cost: [2, 4]}), total


@pytest.mark.parametrize(("money", "most"), [(1, 1e5), (1, 1e9), (1e-5, np.inf), (1e6, np.inf)])
def test_neither_a_far_bound_nor_a_unit_stops_a_design(money, most):
    tax = cp.Parameter(nonneg=True, value=0.0)
    firms, total = duopoly(lambda x: tax * x, money)
    design = cg.Game([firms]).design(cp.Maximize(tax * total), tax, [tax <= most])
    assert_allclose([design[tax], design.value], money * np.array([4.5, 13.5]), rtol=1e-4)


@pytest.mark.parametrize("start", [0.0, 6.0])
def test_a_design_leaves_a_cap_that_shuts_or_just_binds(start):
    cap, (firms, total) = cp.Parameter(value=start), duopoly(lambda _: 0)
    game = cg.Game([firms], [limit := total <= cap])
    design = game.design(cp.Maximize(cg.Multiplier(limit) * total), cap, [cap >= 0, cap <= 6])
    assert_allclose([design[cap], design.value], [3, 13.5], rtol=1e-4)


def test_a_design_leaves_a_stationary_worst_point():
    tax = cp.Parameter(value=0.0)
    firms, total = duopoly(lambda x: tax * x)
    design = cg.Game([firms]).design(cp.Maximize((total - 6) ** 2), tax, [cp.abs(tax) <= 1])
    assert_allclose(design.value, 4 / 9, rtol=1e-4)


@pytest.mark.parametrize("value", [0.0, 1e-7])
@pytest.mark.parametrize(
    ("term", "slope"),
    [
        (cp.abs, -2 / 3),
        (lambda x: cp.exp(x / 4), -(np.e + np.e**0.5) / 12),
        (lambda x: -cp.log(x), 1 / 4),
    ],
)
def test_the_slope_in_a_weight_of_zero(value, term, slope):
    weight = cp.Parameter(nonneg=True, value=value)
    firms, total = duopoly(lambda x: weight * term(x), nonneg=False)
    eq = (game := cg.Game([firms])).solve("nash")
    found = [game.derivative(eq, weight)[total], game.gradient(eq, total)[weight]]
    assert_allclose(found, slope, rtol=1e-4)


def test_a_share_of_zero_has_no_slope_of_zero():
    total, x, shares = cg.Total(2), cp.Variable(2, nonneg=True), cp.Parameter(2, nonneg=True)
    cost = -cp.log(cp.prod(cg.power(x, shares)))
    buyers = cg.Population(x, cost, data={shares: [[0.5, 0.5], [0, 1]]})
    game = cg.Game([buyers], [supply := total <= 1])
    found = game.gradient(game.solve("nash"), cg.Multiplier(supply)[0])[shares]
    assert_allclose(found[:, 0], [1, np.nan], rtol=1e-4)


@pytest.mark.parametrize(("constant", "start", "most"), [(1e10, 1.0, 6.0), (0.0, 9.5, 1e12)])
def test_neither_a_constant_nor_a_bound_in_the_way_stops_a_design(constant, start, most):
    tax = cp.Parameter(nonneg=True, value=start)
    firms, total = duopoly(lambda x: tax * x)
    design = cg.Game([firms]).design(cp.Maximize(tax * total + constant), tax, [tax <= most])
    assert_allclose(design[tax], 4.5, rtol=1e-3)


@pytest.mark.parametrize(("start", "unit"), [(0.0, 1e6), (1.0, 1e6), (1.0, 1e-6)])
def test_parameters_in_unlike_units(start, unit):
    units, total, x = np.array([1, unit]), cg.Total(2), cp.Variable(2, nonneg=True)
    levy = cp.Parameter(2, nonneg=True, value=start * units)
    game = cg.Game([cg.Population(x, (levy / units + total - np.array([4, 10])) @ x, size=2)])
    design = game.design(cp.Maximize((levy / units) @ total), levy)
    assert_allclose(design.value, 58 / 3, rtol=1e-4)


def test_a_design_leaves_a_saddle():
    aid, total, x = cp.Parameter(2, nonneg=True, value=[0, 0]), cg.Total(2), cp.Variable(2)
    game = cg.Game([cg.Population(x, (total - aid) @ x, size=2)])
    design = game.design(cp.Maximize(total[0] * total[1]), aid, [aid <= 3])
    assert_allclose(design.value, 4, rtol=1e-4)
