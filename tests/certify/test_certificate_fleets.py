"""The certificate on populations, against problems written by hand in CVXPY."""

from dataclasses import replace

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest

import cvxgame as cg
from cvxgame._certify import placed, stationarity, tolls

HOURS = 6
BASE = np.array([0.4, 0.1, -0.3, -1.5, -0.1, 0.2])
CAP = 0.55
TIGHT = {"solver": "CLARABEL", "tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}
SETS = {
    "box": lambda x, need: [],
    "one row": lambda x, need: [cp.sum(x) >= need],
    "equality": lambda x, need: [cp.sum(x) == need],
    "few rows": lambda x, need: [cp.sum(x) >= need, cp.sum(x) <= 3, cp.sum(x[2:4]) <= 1.2],
    "ramp": lambda x, need: [cp.sum(x) >= need, cp.diff(x) <= 0.3, cp.diff(x) >= -0.3],
    "epigraph": lambda x, need: [cp.sum(x) >= need, cp.norm1(cp.diff(x)) <= 1],
    "cone": lambda x, need: [cp.sum(x) >= need, cp.norm(x) <= 0.55 * need],
}


class Fleet:
    """Cost 0.05 |x|^2 + (BASE + sigma) @ x, with sigma <= CAP."""

    def __init__(self, size, kind="one row"):
        random = np.random.default_rng(size)
        self.size, self.rows = size, SETS[kind]
        self.rates, self.needs = (
            random.uniform(0.6, 1, (size, HOURS)),
            random.uniform(1.5, 2.5, size),
        )
        sigma, x = cg.Average(HOURS), cp.Variable(HOURS)
        rate, need = cp.Parameter(HOURS), cp.Parameter()
        cost = 0.05 * cp.sum_squares(x) + (BASE + sigma) @ x
        own = [x >= 0, x <= rate, *self.rows(x, need)]
        cars = cg.Population(x, cost, own, {rate: self.rates, need: self.needs}, name="cars")
        self.game = cg.Game([cars], [sigma <= CAP])

    def own(self, x, i):
        return [x >= 0, x <= self.rates[i], *self.rows(x, self.needs[i])]

    def feasible(self, x):
        own = [c for i in range(self.size) for c in self.own(x[i], i)]
        return [*own, cp.sum(x, axis=0) / self.size <= CAP]

    def equilibrium(self, concept):
        x = cp.Variable((self.size, HOURS))
        own = 0.05 + (concept == "nash") / (2 * self.size)
        shared = (1 if concept == "social" else 0.5) / self.size
        total = cp.sum(x, axis=0)
        potential = own * cp.sum_squares(x) + BASE @ total + shared * cp.sum_squares(total)
        cp.Problem(cp.Minimize(potential), self.feasible(x)).solve(**TIGHT)
        return x.value

    def epsilon(self, point, concept):
        gains, sigma = [], point.mean(axis=0)
        for i, mine in enumerate(point):
            x, share = cp.Variable(HOURS), (concept == "nash") / self.size
            cost = (0.05 + share) * cp.sum_squares(x) + (BASE + sigma - share * mine) @ x
            kept = [*self.own(x, i), sigma + (x - mine) / self.size <= np.maximum(CAP, sigma)]
            best = cp.Problem(cp.Minimize(cost), kept).solve(solver="CLARABEL")
            gains.append(0.05 * mine @ mine + (BASE + sigma) @ mine - best)
        return max(gains)

    def gap(self, point, concept):
        slopes = (0.1 + (concept == "nash") / self.size) * point + BASE + point.mean(axis=0)
        x = cp.Variable(point.shape)
        near = cp.abs(x - point) <= point.max(axis=1, keepdims=True)
        promise = cp.Maximize(cp.sum(cp.multiply(slopes, point - x)))
        return cp.Problem(promise, [*self.feasible(x), near]).solve(solver="CLARABEL")


@pytest.mark.parametrize("kind", SETS)
def test_each_kind_of_set_against_cvxpy(kind, monkeypatch):
    fleet = Fleet(3, kind)
    points = {concept: fleet.equilibrium(concept) for concept in ("nash", "wardrop", "social")}
    for concept, point in points.items():
        assert fleet.game.verify({"cars": point}, concept).ok
    for concept in ("nash", "wardrop"):
        point = points["wardrop" if concept == "nash" else "social"]
        gain, gap = fleet.epsilon(point, concept), fleet.gap(point, concept)
        found = fleet.game.verify({"cars": point}, concept)
        assert not found.ok
        assert found.epsilon_is_exact
        assert found.epsilon == pytest.approx(gain, abs=1e-7)
        assert found.gap == pytest.approx(gap, abs=1e-6)
        with monkeypatch.context() as patch:  # as in a game too large for exact figures
            patch.setattr("cvxgame._certify.epsilon._BUDGET", 0)
            patch.setattr("cvxgame._certify.tolls._EXACT_GAP", 0)
            bounds = fleet.game.verify({"cars": point}, concept)
        assert not bounds.epsilon_is_exact
        assert gain - 1e-7 <= bounds.epsilon < np.inf
        assert gap - 1e-6 <= bounds.gap <= 10 * gap


@pytest.fixture(scope="module")
def large():
    fleet = Fleet(20_000)
    return fleet, fleet.game.solve("nash")


def test_a_large_fleet_with_and_without_hints(large):
    fleet, eq = large
    assert eq.multipliers[0].max() > 0
    assert fleet.game.verify(eq).ok
    assert fleet.game.verify({"cars": eq["cars"]}, "nash").ok


def test_one_wrong_agent_among_many_is_named(large):
    fleet, eq = large
    point = eq["cars"].copy()
    point[17_321, [0, 4]] += [0.01, -0.01]
    found = fleet.game.verify({"cars": point}, "nash")
    assert not found.ok
    assert found.worst_agent == found.epsilon_agent == "cars[17321]"


def test_hints_decide_nothing():
    fleet = Fleet(5)
    eq = fleet.game.solve("nash")
    for duals in 0 * eq._duals, eq._duals + 1e9, -eq._duals, np.nan * eq._duals, np.zeros(1):
        assert fleet.game.verify(replace(eq, _duals=duals)).ok
        assert not fleet.game.verify(replace(eq, _duals=duals), "wardrop").ok
    # The right variables do not cover for wrong strategies.
    wrong = replace(eq._groups[0], strategies=fleet.equilibrium("wardrop"))
    assert not fleet.game.verify(replace(eq, _groups=(wrong,))).ok


def test_the_kernels_play_no_part(large, monkeypatch):
    monkeypatch.delattr("cvxgame._solvers.kernels.box.BoxKernel.solve")
    fleet, eq = large
    assert fleet.game.verify(eq).ok


def test_bad_guesses_at_multipliers_cost_only_time(monkeypatch):
    fleet = Fleet(4, "few rows")
    right, wrong = fleet.equilibrium("nash"), fleet.equilibrium("wardrop")
    random = np.random.default_rng(0)

    def guess(sets, slopes, cost_scales):
        return random.exponential(size=(len(slopes), sets.matrix.shape[0]))

    monkeypatch.setattr(stationarity.guesses, "row_by_row", guess)
    assert fleet.game.verify({"cars": right}, "nash").ok
    assert not fleet.game.verify({"cars": wrong}, "nash").ok


def test_lost_blocks_mean_a_new_start(monkeypatch):
    from cvxgame._executors.base import BatchesLost
    from cvxgame._executors.threads import ThreadExecutor

    fleet = Fleet(3)
    point, call, losses = fleet.equilibrium("nash"), ThreadExecutor.call, [1]

    def unreliable(self, method, *args):
        if method.__name__ == "stationarity_of" and losses:
            losses.pop()
            raise BatchesLost
        return call(self, method, *args)

    monkeypatch.setattr(ThreadExecutor, "call", unreliable)
    assert fleet.game.verify({"cars": point}, "nash").ok
    assert not losses
    losses += [1] * 10
    with pytest.raises(cg.GameError, match="Workers were lost"):
        fleet.game.verify({"cars": point}, "nash")


@pytest.mark.parametrize("habit", [0.0, 3.0])
def test_flows_need_no_solver(habit, monkeypatch):
    roads, size = nx.grid_2d_graph(4, 4).to_directed(), 6
    incidence = nx.incidence_matrix(roads, oriented=True)
    random, edges = np.random.default_rng(1), incidence.shape[1]
    trips = np.zeros((size, 16))
    for trip in trips:
        trip[random.choice(16, 2, replace=False)] = [-1, 1]
    free, usual = random.uniform(1, 2, edges), random.random((size, edges)) < 0.3
    total, x = cg.Total(edges), cp.Variable(edges)
    trip, liked = cp.Parameter(16), cp.Parameter(edges)
    cost = (free + total) @ x + habit * cp.sum_squares(x - liked)
    rows = [x >= 0, x <= 1, incidence @ x == trip]
    game = cg.Game([cg.Population(x, cost, rows, {trip: trips, liked: usual}, name="drivers")])
    flows = cp.Variable((size, edges))
    volume = cp.sum(flows, axis=0)
    potential = free @ volume + cp.sum_squares(volume) / 2 + habit * cp.sum_squares(flows - usual)
    kept = [flows >= 0, flows <= 1, flows @ incidence.T == trips]
    cp.Problem(cp.Minimize(potential), kept).solve(**TIGHT)
    assert not game.verify({"drivers": flows.value}, "nash").ok
    monkeypatch.setattr(placed, "by_solver", None)
    assert game.verify({"drivers": flows.value}, "wardrop").ok


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_private_variables_are_completed_at_least_cost(unit):
    # Two plants with costs u^2 and 2 v^2 make q at (2/3) q^2. Two firms face the price 10 - Q.
    total, plants = cg.Total(), cp.Variable(2, nonneg=True)
    q = cp.sum(plants)
    cost = np.array([1, 2]) @ cp.square(plants) - (10 * unit - total) * q
    game = cg.Game([cg.Population(q, cost, [plants <= 4 * unit], size=2, name="firms")])
    assert game.verify({"firms": [30 / 13 * unit] * 2}, "nash").ok
    found = game.verify({"firms": [3 * unit] * 2}, "nash")
    assert found.epsilon == pytest.approx((7**2 * 3 / 20 - 6) * unit**2, rel=1e-6)
    beyond = game.verify({"firms": [9 * unit, unit]}, "nash")
    assert beyond.violation == pytest.approx(unit, rel=1e-6)
    assert "firms[0]" in beyond.worst_constraint
    eq = game.solve("nash")
    wasteful = replace(eq._groups[0], values=np.c_[eq["firms"], np.zeros(2)])
    assert game.verify(replace(eq, _groups=(wasteful,))).ok


def test_private_variables_in_the_coupling_are_completed_together():
    # Dirty output is free but capped at 1 in all; clean output c costs k c^2, with k = 1 and 2.
    total, dirty, clean, k = cg.Total(), cp.Variable(), cp.Variable(), cp.Parameter(nonneg=True)
    q = dirty + clean
    cost = k * cp.square(clean) + cp.square(dirty) - (10 - total) * q
    firms = cg.Population(q, cost, [dirty >= 0, clean >= 0], {k: [1, 2]}, name="firms")
    game = cg.Game([firms], [firms.sum(dirty) <= 1])
    d, c = cp.Variable(2, nonneg=True), cp.Variable(2, nonneg=True)
    own = np.array([1, 2]) @ cp.square(c) + cp.sum_squares(d) - 10 * cp.sum(c + d)
    potential = own + (cp.square(cp.sum(c + d)) + cp.sum_squares(c + d)) / 2
    cp.Problem(cp.Minimize(potential), [cp.sum(d) <= 1]).solve(**TIGHT)
    assert game.verify({firms: (c + d).value}, "nash").ok
    wrong = game.verify({firms: (c + d).value + np.array([0.01, 0])}, "nash")
    assert wrong.relative_violation < 1e-8
    assert not wrong.ok


def test_a_private_variable_in_other_units_keeps_its_limit():
    x, stored = cp.Variable(2, nonneg=True), cp.Variable(2, name="stored")
    rows = [stored == 1e-3 * cp.cumsum(x), stored <= 1e-3]
    game = cg.Game([cg.Agent(x, cp.sum_squares(x - 1), rows, name="battery")])
    assert game.verify({"battery": [0.5, 0.5]}, "nash").ok
    assert game.verify({"battery": [0.501, 0.501]}, "nash").relative_violation > 1e-4


def test_a_near_miss_ends_the_search_for_tolls(large, monkeypatch):
    fleet, eq = large
    central, sizes = tolls._central_duals, []

    def counted(panel, chosen):
        sizes.append(len(chosen))
        return central(panel, chosen)

    monkeypatch.setattr(tolls, "_central_duals", counted)
    assert not fleet.game.verify(eq, "wardrop", tol=1e-6).ok
    assert 1 <= len(sizes) <= 2
