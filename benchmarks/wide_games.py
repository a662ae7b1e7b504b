"""Vehicles on a calendar, long agents and agents made in a loop; by cvxgame, and by hand.

Given the arguments of `measure` as JSON, it times one case and prints the figures as JSON.
"""

import json
import sys
import time

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxgame.models import ev

import cvxgame as cg
from benchmarks.study_games import Depot
from benchmarks.timing import peak

KW, WEEK = 7.0, 672
DAY = 8 + 2 * np.cos((np.arange(24) - 17) * np.pi / 12)


def stays(steps, vehicles):
    """The most kW of each vehicle in each step, its need, the base price and the cap."""
    random = np.random.default_rng(0)
    lengths = random.integers(16, 48, vehicles)
    starts, ends = random.integers(0, steps - lengths + 1), np.r_[0, np.cumsum(lengths)]
    plugged = np.repeat(starts - ends[:-1], lengths) + np.arange(ends[-1])
    rates = sp.csr_array((np.full(ends[-1], KW), plugged, ends), (vehicles, steps))
    needs = random.uniform(0.1, 0.5, vehicles) * KW * lengths
    base = 8 + 2 * np.cos(np.arange(steps) * np.pi / 48)
    return rates, needs, base, 1.6 * needs.sum() / vehicles / steps


def calendar(rates, needs, base, cap, ramp=None):
    steps = len(base)
    x, sigma = cp.Variable(steps), cg.Average(steps)
    rate, need = cp.Parameter(steps), cp.Parameter()
    own = [x >= 0, x <= rate, cp.sum(x) >= need]
    own += [cp.abs(cp.diff(x)) <= ramp] if ramp else []
    cars = cg.Population(x, (base + sigma) @ x, own, {rate: rates, need: needs})
    return cg.Game([cars], [sigma <= cap])


def calendar_by_hand(solver, rates, needs, base, cap, ramp=None):
    """The Nash potential, with variables for the plugged-in steps only."""
    (vehicles, steps), every = rates.shape, np.arange(rates.nnz)
    by_vehicle = sp.csr_array((np.ones(rates.nnz), every, rates.indptr))
    by_step = sp.csr_array((np.ones(rates.nnz), (rates.indices, every)), (steps, rates.nnz))
    x, total = cp.Variable(rates.nnz, bounds=[0 * rates.data, rates.data]), cp.Variable(steps)
    potential = base @ total + (cp.sum_squares(total) + cp.sum_squares(x)) / (2 * vehicles)
    constraints = [by_vehicle @ x >= needs, total == by_step @ x]
    if ramp:
        within = np.setdiff1d(every[1:], rates.indptr)
        ends = np.r_[rates.indptr[:-1], rates.indptr[1:] - 1]
        ends = ends[(rates.indices[ends] > 0) & (rates.indices[ends] < steps - 1)]
        change = x[within] - x[within - 1]
        constraints += [change <= ramp, change >= -ramp, x[ends] <= ramp]
    cp.Problem(cp.Minimize(potential), [*constraints, total <= cap * vehicles]).solve(solver)
    return total.value / vehicles


def looped(agents, differ):
    """Each agent's variable, wear and constraints. They `differ` in more than their constants."""
    random = np.random.default_rng(0)
    for wear, power, need in random.uniform([0.02, 2, 3], [0.1, 5, 9], (agents, 3)):
        x, first, last = cp.Variable(24, bounds=[0, power]), *random.integers([0, 16], [8, 24])
        if differ == "parameters":
            need = cp.Parameter(value=need)
        yield x, wear, [cp.sum(x[first:last] if differ == "slices" else x) >= need]


def separate(agents, differ):
    sigma = cg.Average(24)
    each = looped(agents, differ)
    found = [cg.Agent(x, (DAY + sigma) @ x + w * cp.sum_squares(x), own) for x, w, own in each]
    return cg.Game(found, [sigma <= 0.6])


def separate_by_hand(solver, agents, differ):
    """The constraints are made in a loop, as that user would, and the potential on their stack."""
    xs, wears, own = zip(*looped(agents, differ), strict=True)
    x, total = cp.vstack(xs), cp.Variable(24)
    weights = np.outer(np.array(wears) + 0.5 / agents, np.ones(24))
    potential = DAY @ total + cp.sum_squares(total) / (2 * agents)
    potential += cp.sum(cp.multiply(weights, cp.square(x)))
    rules = [*(rule for rules in own for rule in rules), total == cp.sum(x, axis=0)]
    problem = cp.Problem(cp.Minimize(potential), [*rules, total <= 0.6 * agents])
    problem.solve(solver, ignore_dpp=True)
    return total.value / agents


def year(kind, hours=8760):
    """Three plants with a ramp limit, or three stores."""
    t, sigma, size = np.arange(hours), cg.Average(hours), cp.Parameter()
    price = 2 * np.cos(t * np.pi / 12) + np.cos(t * np.pi / 4380) + sigma
    if kind == "ramp":
        x = cp.Variable(hours, nonneg=True)
        own = [x <= size, cp.abs(cp.diff(x)) <= 0.2]
    else:
        up, down, level = (cp.Variable(hours + k, nonneg=True) for k in (0, 0, 1))
        x, flow = up - down, cp.diff(level) == 0.95 * up - down / 0.95
        own = [up <= size, down <= size, level <= 4 * size, level[0] == size, flow]
    cost = price @ x + 0.05 * cp.sum_squares(x)
    return cg.Game([cg.Population(x, cost, own, {size: [1, 2, 3]})])


def measure(
    case, tool="cvxgame", steps=WEEK, size=5000, is_sparse=False, ramp=None, differ="", path=None
):
    rates, *rest = stays(steps, size) if case == "calendar" else [None]
    if tool != "cvxgame":
        began = time.perf_counter()
        if case == "separate":
            found = {"aggregate": separate_by_hand(tool, size, differ).tolist()}
        else:
            found = {"aggregate": calendar_by_hand(tool, rates, *rest, ramp).tolist()}
        return found | {"seconds": time.perf_counter() - began, "bytes": peak()}
    rates = rates if is_sparse or rates is None else rates.toarray()
    fleet = ev.read_charges(path, step=60).fleet if path else None
    began = time.perf_counter()
    if case == "calendar":
        game = calendar(rates, *rest, ramp)
    elif case == "depot":
        game = Depot(size).game()[0]
    elif case == "charges":
        game = ev.charging_game(fleet)
    else:
        game = separate(size, differ) if case == "separate" else year(case)
    eq = game.solve("nash")
    solved = time.perf_counter()
    found = {"aggregate": eq.aggregate.tolist(), "seconds": solved - began, "method": eq.method}
    found["certified"] = bool(eq.converged and game.verify(eq).ok)
    return found | {"verify_seconds": time.perf_counter() - solved, "bytes": peak()}


if __name__ == "__main__":
    print(json.dumps(measure(**json.loads(sys.argv[1]))))
