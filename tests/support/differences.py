"""Central differences of tight solves, and games with a parameter in each place."""

import warnings

import cvxpy as cp
import numpy as np

import cvxgame as cg

STEP, TIGHT = 1e-4, 1e-10


def sides(game, eq, change, read, step=STEP):
    """What `read` gives after `change(step)` and after `change(-step)`."""
    found = []
    try:
        for side in (step, -step):
            change(side)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", cg.ConvergenceWarning)
                moved = game.solve(eq.concept, tol=TIGHT, start=eq, max_iters=30)
                moved = moved if moved.converged else game.solve(eq.concept, start=moved, tol=1e-8)
            found.append(read(moved))
    finally:
        change(0.0)
    return found


def central(game, eq, parameter, way, read):
    value = np.array(parameter.value)
    change = lambda step: setattr(parameter, "value", value + step * way)  # noqa: E731
    return [(a - b) / (2 * STEP) for a, b in zip(*sides(game, eq, change, read), strict=True)]


def gradient_error(game, eq, outcome, with_bend=False):
    """Relative, along one random direction in all parameters and data at once."""
    gradient, random = game.gradient(eq, outcome), np.random.default_rng(1)
    data = {p: (group, rows) for group in game.groups for p, rows in group._data.items()}
    values = {p: data[p][1].reshape(-1, *p.shape) if p in data else p.value for p in gradient}
    ways = {p: value * random.uniform(-1, 1, np.shape(value)) for p, value in values.items()}

    def change(step):
        for p, value in values.items():
            if p in data:
                data[p][0].update({p: value + step * ways[p]})
            else:
                p.value = value + step * ways[p]

    here = game.value(eq, outcome)
    ahead, behind = sides(game, eq, change, lambda moved: game.value(moved, outcome))
    terms = np.concatenate([np.ravel(gradient[p] * ways[p]) for p in gradient])
    size = np.linalg.norm(terms) + 1e-2
    error = abs(terms.sum() - (ahead - behind) / (2 * STEP)) / size
    return (error, abs(ahead + behind - 2 * here) / STEP / size) if with_bend else error


def fleet(value, cost=None, rules=None, coupling=None, adds=None, **options):
    """Three vehicles over three hours. Each function has `p` in that part of the game."""

    def build():
        p, x, mean = cp.Parameter(np.shape(value), value=value), cp.Variable(3), cg.Average(3)
        need, wish = cp.Parameter(), cp.Parameter(3)
        bill = cp.sqrt(np.array([1, 4, 9]) + mean) @ x + cp.sum_squares(x - wish) / 2
        data = {need: [2, 3, 4.0], wish: [[1, 2, 0.5], [3, 1, 0.2], [1, 1, 2]]}
        cars = cg.Population(
            x,
            bill + (cost(p, x, mean) if cost else 0),
            [x >= 0.1, cp.sum(x) >= need, *(rules(p, x) if rules else ())],
            data,
            adds={mean: adds(p, x)} if adds else None,
            **options,
        )
        return cg.Game([cars], coupling(p, x, mean, cars) if coupling else [mean <= 1.6]), p

    return build


GAMES = {
    "a tariff": fleet([0.1, 0.2, 0.3], cost=lambda p, x, s: p @ x, conduct=[0, 0.5, 1]),
    "a price's matrix": fleet(np.eye(3) / 2, cost=lambda p, x, s: (p @ s) @ x, weight=[1, 2, 1]),
    "the weight of a kink": fleet(0.3, cost=lambda p, x, s: p * cp.norm1(x - 1)),
    "the weight of entropy": fleet(0.3, cost=lambda p, x, s: -p * cp.sum(cp.entr(x))),
    "a bound": fleet(1.42, rules=lambda p, x: [x <= p]),
    "a ramp": fleet(0.7, rules=lambda p, x: [cp.abs(cp.diff(x)) <= p]),
    "a row": fleet([1, 0.5, 0.1], rules=lambda p, x: [p @ x <= 1.9]),
    "a ball": fleet([1, 1, 1.1], rules=lambda p, x: [cp.norm(x - p) <= 0.9]),
    "a matrix cone": fleet(1.3, rules=lambda p, x: [cp.bmat([[p, x[0]], [x[0], 1 + x[2]]]) >> 0]),
    "what is added": fleet([1, 1.1, 0.9], adds=lambda p, x: cp.multiply(p, x) + p / 9),
    "a cap": fleet([1.3, 1.05, 2], coupling=lambda p, x, s, cars: [s <= p]),
    "a coupling's row": fleet([1, 0.5, 0.1], coupling=lambda p, x, s, g: [g.sum(p @ x) <= 5]),
    "curved coupling": fleet(0.4, coupling=lambda p, x, s, cars: [cp.norm(s - p) <= 1.2]),
    "losses": fleet(0.4, coupling=lambda p, x, s, cars: [cars.sum(cp.sum_squares(x - p)) <= 6]),
}


def random_error(seed):
    """Of a derivative and of a gradient in a random game; and whether a kink lay in the way."""
    random = np.random.default_rng([seed, 4])
    n, concept = int(random.integers(2, 5)), random.choice(["nash", "wardrop", "social"])
    p, mean, groups = cp.Parameter(4, value=random.uniform(0.8, 1.2, 4)), cg.Average(n), []
    root = np.eye(n) + 0.3 * random.normal(size=(n, n))
    price = [root @ root.T @ mean, cp.sqrt(1 + mean), cp.exp(mean / 3)][random.integers(3)]
    for count in random.integers(1, 7, random.integers(1, 3)):
        x, level, wish, need = cp.Variable(n), cp.Variable(n), cp.Parameter(n), cp.Parameter()
        costs = [0, 0, cp.norm1(x - p[1]) / 3, cp.norm(x - 1), -cp.sum(cp.log(x + p[1])) / 4]
        cost = p[0] * price @ x + cp.sum_squares(x - wish) / 2 + costs[random.integers(5)]
        rules = [
            x <= 1.5 * p[2],
            cp.abs(cp.diff(x)) <= p[2] / 2,
            cp.norm(x - 1) <= p[2],
            cp.hstack([level[0] - x[0], level[1:] - p[2] * level[:-1] - x[1:]]) == 0,
        ]
        chosen = [rule for rule in rules if random.random() < 0.35]
        chosen += [level <= 2 * n] if any(rule is rules[3] for rule in chosen) else []
        data = {wish: random.uniform(0, 5, (count, n)), need: random.uniform(0.6, 0.9, count) * n}
        groups.append(cg.Population(x, cost, [x >= 0, cp.sum(x) >= need, *chosen], data))
    coupling = [[], [mean <= 1.25 * p[3]], [cp.norm(mean) <= 1.25 * p[3] * n**0.5]][
        random.integers(3)
    ]
    game = cg.Game(groups, coupling)
    eq, way = game.solve(concept, tol=1e-8), random.normal(size=4)

    def read(found):
        return np.concatenate([np.ravel(found[key]) for key in (*groups, mean)])

    d, value = game.derivative(eq, p), p.value.copy()
    ahead, behind = sides(game, eq, lambda step: setattr(p, "value", value + step * way), read)
    expected = (ahead - behind) / (2 * STEP)
    size = max(np.abs(expected).max(), 1e-2)
    errors = [np.abs(read(d).reshape(-1, 4) @ way - expected).max() / size]
    bends = [np.abs(ahead + behind - 2 * read(eq)).max() / STEP / size]
    error, bend = gradient_error(game, eq, sum(g.sum(g.cost) for g in groups), with_bend=True)
    return max(*errors, error), not d.is_smooth or max(*bends, bend) > 30 * STEP
