"""Devices over 24 hours, in cvxgame and by hand. As a script, it times one case and prints JSON.

Every timing runs from arrays in memory to strategies in memory.
"""

import json
import sys
import time
from types import SimpleNamespace

import cvxpy as cp
import numpy as np

import cvxgame as cg
from benchmarks.timing import timed

HOURS, CAP, RAMP, EFFICIENCY = 24, 0.6, 0.2, 0.95
BASE = 8 + 2 * np.cos((np.arange(HOURS) - 17) * np.pi / 12)
_SETTINGS = {"CLARABEL": {"direct_solve_method": "qdldl"}}
RANGES = {
    "power": (2, 5),
    "size": (6, 14),
    "level": (0.2, 0.6),
    "need": (3, 9),
    "wear": (0.02, 0.1),
}


def draw(count, has_wear=True):
    random = np.random.default_rng(0)
    drawn = {name: random.uniform(*ends, count) for name, ends in RANGES.items()}
    return drawn | {"wear": drawn["wear"] * has_wear}


def declare(kind, drawn, price="affine", cap=CAP):
    p = SimpleNamespace(**{name: cp.Parameter(nonneg=True, name=name) for name in drawn})
    sigma, x = cg.Average(HOURS), cp.Variable(HOURS)
    if kind == "battery":
        u, e = cp.Variable(HOURS), cp.Variable(HOURS + 1)
        strategy, worn = x - u, cp.sum_squares(x) + cp.sum_squares(u)
        rules = [x >= 0, x <= p.power, u >= 0, u <= p.power, e >= 0, e <= p.size]
        rules += [cp.diff(e) == EFFICIENCY * x - u / EFFICIENCY, e[[0, -1]] == p.level * p.size]
    elif kind == "ramp":
        strategy, worn = x, cp.sum_squares(x)
        rules = [x >= 0, x <= p.power, cp.sum(x) >= p.need, cp.abs(cp.diff(x)) <= RAMP]
    else:
        strategy, worn = x, cp.sum_squares(x)
        rules = [x >= 0, cp.norm(x) <= p.power, cp.sum(x) >= 0.8 * p.need]
    load = (BASE + sigma) / 12
    cost = p.wear * worn + (load if price == "affine" else cp.sqrt(load)) @ strategy
    used = {q for part in [cost, *rules] for q in part.parameters()}
    data = {q: drawn[name] for name, q in vars(p).items() if q in used}
    return cg.Game([cg.Population(strategy, cost, rules, data, name="devices")], [sigma <= cap])


def potential_by_hand(kind, drawn, cap=CAP):
    """The Nash potential and the strategies, with variables' bounds and the load as a total."""
    p, count = (
        SimpleNamespace(**{name: rows[:, None] for name, rows in drawn.items()}),
        len(drawn["wear"]),
    )

    def within(most, hours=HOURS):
        return cp.Variable((count, hours), bounds=[np.zeros((count, hours)), most * np.ones(hours)])

    x, total = within(p.power), cp.Variable(HOURS)
    strategy, worn = x, [x]
    if kind == "battery":
        u, e = within(p.power), within(p.size, HOURS + 1)
        strategy, worn = x - u, [x, u]
        rules = [e[:, 1:] - e[:, :-1] == EFFICIENCY * x - u / EFFICIENCY]
        rules += [e[:, [0, -1]] == p.level * p.size]
    elif kind == "ramp":
        step = x[:, 1:] - x[:, :-1]
        rules = [cp.sum(x, axis=1) >= drawn["need"], step <= RAMP, step >= -RAMP]
    else:
        rules = [cp.sum(x, axis=1) >= 0.8 * drawn["need"], cp.SOC(drawn["power"], x, axis=1)]
    weights = p.wear * np.ones(HOURS) + (kind != "battery") / (24 * count)
    potential = sum(cp.sum(cp.multiply(weights, cp.square(part))) for part in worn)
    potential += BASE @ total / 12 + cp.sum_squares(total) / (24 * count)
    if kind == "battery":
        potential += cp.sum_squares(strategy) / (24 * count)
    rules += [total == cp.sum(strategy, axis=0), total <= count * cap]
    return cp.Problem(cp.Minimize(potential), rules), strategy


def by_hand(kind, drawn, solver):
    problem, strategy = potential_by_hand(kind, drawn)
    problem.solve(solver, **_SETTINGS.get(solver, {}))
    return strategy.value


def by_potential_problem(kind, drawn, solver):
    potential = declare(kind, drawn).potential_problem("nash")
    potential.problem.solve(solver, **_SETTINGS.get(solver, {}))
    return potential["devices"].value


def sweep(tool, kind, drawn, caps, is_warm):
    """From a cap that is slack to half of the peak, with the cap as a parameter on both sides."""
    cap, eq, rounds, started = cp.Parameter(), None, [], time.perf_counter()
    if tool == "cvxgame":
        game = declare(kind, drawn, cap=cap)
    else:
        problem, strategy = potential_by_hand(kind, drawn, cap)
    for cap.value in np.linspace(0.7, 0.35, caps):
        if tool == "cvxgame":
            eq = game.solve("nash", start=eq if is_warm else None)
            rounds.append(eq.iterations if eq.converged else np.nan)
        else:
            problem.solve(tool, warm_start=True)
    strategies = strategy.value if eq is None else eq["devices"]
    found = {"seconds": time.perf_counter() - started, "aggregate": strategies.mean(0).tolist()}
    return found | (
        {"rounds": np.mean(rounds), "certified": bool(sum(rounds) > 0)} if rounds else {}
    )


def measure(tool, kind, size, has_wear=True, price="affine", is_by_hand=True, caps=0, is_warm=True):
    drawn = draw(size, has_wear)
    if caps:
        return sweep(tool, kind, drawn, caps, is_warm)

    def run():
        if tool != "cvxgame":
            return (by_hand if is_by_hand else by_potential_problem)(kind, drawn, tool), None, None
        game = declare(kind, drawn, price)
        eq = game.solve("nash")
        return eq["devices"], game, eq

    (strategies, game, eq), found = timed(run)
    found["aggregate"] = strategies.mean(axis=0).tolist()
    if eq is not None:
        started = time.perf_counter()
        found |= {"certified": eq.converged and game.verify(eq).ok, "method": eq.method}
        found |= {"verify_seconds": time.perf_counter() - started, "rounds": eq.iterations}
    return found


if __name__ == "__main__":
    print(json.dumps(measure(**json.loads(sys.argv[1]))))
