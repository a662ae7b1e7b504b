"""Seeded monotone games whose equilibrium is planted through the optimality conditions.

The strategies, the active constraints and their multipliers are drawn first. Each agent's linear
cost is then set so that its optimality conditions hold. No solver takes part.

    planted = draw(seed)
    built = planted.build(permuted=True, split=False, unit=1e3, money=1e-6)
    built.error(built.game.solve(planted.concept))

`python tests/random_games.py SEED` describes one game and solves it.
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np

import cvxgame as cg

WRONG = 1e-4  # strategies and multipliers are near one, so this is a relative error
TOP = 3.0  # with a nonlinear price, strategies lie in [0, TOP]

# Each as CVXPY, its value and its slope. On [0, TOP] they bend little enough against their slope
# that the Nash operator is strongly monotone even with linear own costs.
CURVES = {
    "sqrt": (
        lambda s: 3 * cp.sqrt(2 + s),
        lambda s: 3 * (2 + s) ** 0.5,
        lambda s: 1.5 * (2 + s) ** -0.5,
    ),
    "log": (lambda s: 3 * cp.log(3 + s), lambda s: 3 * np.log(3 + s), lambda s: 3 / (3 + s)),
    "quotient": (lambda s: -36 / (6 + s), lambda s: -36 / (6 + s), lambda s: 36 / (6 + s) ** 2),
    "exp": (lambda s: cp.exp(s) / 2, lambda s: np.exp(s) / 2, lambda s: np.exp(s) / 2),
    "power": (
        lambda s: (1 + s) ** 2.7 / 8,
        lambda s: (1 + s) ** 2.7 / 8,
        lambda s: 2.7 * (1 + s) ** 1.7 / 8,
    ),
}
GENTLE = ("sqrt", "log", "quotient")  # slope, and TOP times the second derivative, under 1.1


@dataclass
class Part:
    """A piece of a group's cost or set. `write(x, data, unit)` gives a cost and constraints."""

    name: str
    write: Callable
    gradient: np.ndarray  # what it adds to each agent's optimality conditions
    lengths: dict = field(default_factory=dict)  # data in the strategy's unit
    numbers: dict = field(default_factory=dict)
    normals: np.ndarray | None = None  # agent, row, entry; zero rows where nothing is active


@dataclass
class Crowd:
    """One group. From `x`, the direction `inward` enters every active inequality strictly."""

    x: np.ndarray
    inward: np.ndarray
    weights: np.ndarray
    exposure: np.ndarray  # each agent's factor on the price
    two_sided: bool  # the strategy is the difference of two variables
    conduct: np.ndarray
    strictly_convex: bool = False
    parts: list = field(default_factory=list)


@dataclass
class Link:
    """A coupling constraint. `write(average, over, unit)` gives it in the strategy's unit."""

    name: str
    write: Callable
    gradients: np.ndarray  # row, agent, entry
    multiplier: np.ndarray
    active: np.ndarray


@dataclass
class Price:
    name: str
    write: Callable
    value: np.ndarray
    jacobian: np.ndarray
    is_strict: bool
    steepness: float  # bounds the price's part of the operator's Jacobian


def _activity(random, allowed):
    """Which rows are active, their multipliers (zero for some active ones), and their slack."""
    active = allowed & (random.random(allowed.shape) < 0.4)
    multiplier = (
        active * (random.random(allowed.shape) > 0.15) * random.uniform(0.1, 1, active.shape)
    )
    return active, multiplier, ~active * random.uniform(0.1, 1, allowed.shape)


def _inequalities(random, crowd, rows):
    """The slack, gradient and active normals of inequalities with these outward normals."""
    rows = np.broadcast_to(rows, (len(crowd.x), *rows.shape[-2:]))
    entering = np.einsum("akn,an->ak", rows, crowd.inward) < -0.1 * np.linalg.norm(rows, axis=2)
    active, multiplier, slack = _activity(random, entering)
    return slack, np.einsum("ak,akn->an", multiplier, rows), rows * active[..., None]


def _box(random, crowd):
    x, n = crowd.x, crowd.x.shape[1]
    slack, gradient, normals = _inequalities(random, crowd, np.r_[-np.eye(n), np.eye(n)])
    slack[:, :n] = np.where(x == 0, 0, slack[:, :n])
    limits = {"lower": np.maximum(x - slack[:, :n], 0), "upper": x + slack[:, n:]}
    normals = np.concatenate([normals, np.eye(n) * (x == 0)[:, None]], axis=1)

    def write(x, p, unit):
        return 0, [x >= p["lower"], x <= p["upper"]]

    return Part("box", write, gradient, limits, normals=normals)


def _nonnegative(random, crowd):
    at_zero = crowd.x == 0
    gradient = -random.uniform(0, 1, at_zero.shape) * at_zero
    normals = np.eye(at_zero.shape[1]) * at_zero[:, None]
    return Part("nonnegative", lambda x, p, unit: (0, [x >= 0]), gradient, normals=normals)


def _need(random, crowd):
    slack, gradient, normals = _inequalities(random, crowd, -np.ones((1, crowd.x.shape[1])))
    lengths = {"need": crowd.x.sum(axis=1) - slack[:, 0]}

    def write(x, p, unit):
        return 0, [cp.sum(x) >= p["need"]]

    return Part("need", write, gradient, lengths, normals=normals)


def _balance(random, crowd):
    row = np.array([_orthogonal(random, direction) for direction in crowd.inward])
    gradient = random.normal(size=(len(row), 1)) * row
    lengths = {"level": (row * crowd.x).sum(axis=1)}

    def write(x, p, unit):
        return 0, [p["row"] @ x == p["level"]]

    return Part("balance", write, gradient, lengths, {"row": row}, row[:, None])


def _ramp(random, crowd):
    steps = np.diff(crowd.x)
    difference = np.diff(np.eye(crowd.x.shape[1]), axis=0)
    slack, gradient, normals = _inequalities(random, crowd, np.sign(steps)[..., None] * difference)

    def write(x, p, unit):
        return 0, [cp.abs(cp.diff(x)) <= p["ramp"]]

    return Part("ramp", write, gradient, {"ramp": np.abs(steps) + slack}, normals=normals)


def _storage(random, crowd):
    n = crowd.x.shape[1]
    stored = np.tril(0.9 ** np.subtract.outer(np.arange(n), np.arange(n)))
    slack, gradient, normals = _inequalities(random, crowd, stored)

    def write(x, p, unit):
        level = cp.Variable(n)
        return 0, [level[0] == x[0], level[1:] == 0.9 * level[:-1] + x[1:], level <= p["room"]]

    return Part("storage", write, gradient, {"room": crowd.x @ stored.T + slack}, normals=normals)


def _ball(random, crowd):
    p_norm = random.choice([2, 2, 3])
    offset = random.normal(size=crowd.x.shape) - crowd.inward
    radius = np.linalg.norm(offset, p_norm, axis=1)
    normal = np.sign(offset) * (np.abs(offset) / radius[:, None]) ** (p_norm - 1)
    slack, gradient, normals = _inequalities(random, crowd, normal[:, None])
    lengths = {"center": crowd.x - offset, "radius": radius + slack[:, 0]}

    def write(x, p, unit):
        return 0, [cp.norm(x - p["center"], int(p_norm)) <= p["radius"]]

    return Part(f"{p_norm}-ball", write, gradient, lengths, normals=normals)


def _soft_peak(random, crowd):
    total = np.exp(crowd.x).sum(axis=1)
    normal = np.exp(crowd.x) / total[:, None]
    slack, gradient, normals = _inequalities(random, crowd, normal[:, None])

    def write(x, p, unit):
        return 0, [cp.log_sum_exp(x / unit) <= p["peak"]]

    return Part("soft peak", write, gradient, {}, {"peak": np.log(total) + slack[:, 0]}, normals)


def _quadratic(random, crowd, least):
    stiffness = least + random.uniform(0.2, 2, len(crowd.x))
    preferred = random.normal(size=crowd.x.shape)

    def write(x, p, unit):
        return p["stiffness"] / (2 * unit**2) * cp.sum_squares(x - p["preferred"]), []

    gradient = stiffness[:, None] * (crowd.x - preferred)
    return Part("quadratic", write, gradient, {"preferred": preferred}, {"stiffness": stiffness})


def _singular_quadratic(random, crowd):
    row = random.normal(size=crowd.x.shape[1])

    def write(x, p, unit):
        return cp.square(row @ x / unit) / 2, []

    return Part("singular quadratic", write, np.outer(crowd.x @ row, row))


def _absolute(random, crowd):
    at_kink = random.random(crowd.x.shape) < 0.3
    side = random.choice([-1.0, 1.0], crowd.x.shape)
    kink = crowd.x - ~at_kink * side * random.uniform(0.1, 1, crowd.x.shape)
    gradient = 0.5 * np.where(at_kink, random.uniform(-1, 1, side.shape), side)
    normals = np.eye(side.shape[1]) * at_kink[:, None]

    def write(x, p, unit):
        return 0.5 / unit * cp.norm1(x - p["kink"]), []

    return Part("absolute", write, gradient, {"kink": kink}, normals=normals)


def _huber(random, crowd):
    def write(x, p, unit):
        return cp.sum(cp.huber(x / unit - 1, 0.5)), []

    return Part("huber", write, 2 * np.clip(crowd.x - 1, -0.5, 0.5))


def _exponential(random, crowd):
    def write(x, p, unit):
        return cp.sum(cp.exp(-x / unit)), []

    return Part("exponential", write, -np.exp(-crowd.x))


def _orthogonal(random, direction):
    row = random.normal(size=len(direction))
    row -= direction * (row @ direction) / (direction @ direction)
    return row / np.linalg.norm(row)


def _price(random, average, kind):
    n = len(average)
    if kind in CURVES:
        write, value, slope = CURVES[kind]
        return Price(kind, write, value(average), np.diag(slope(average)), True, 2.2)
    root, twist = random.normal(size=(2, n, n)) / np.sqrt(n)
    symmetric = root @ root.T + 0.3 * np.eye(n)
    matrix = {
        "diagonal": np.diag(random.uniform(0.3, 2, n)),
        "symmetric": symmetric,
        "non-symmetric": symmetric + twist - twist.T,
        "skew": twist - twist.T,
        "none": np.zeros((n, n)),
    }[kind]
    write = (lambda s: None) if kind == "none" else (lambda s: matrix @ s)
    strict = kind not in ("skew", "none")
    return Price(kind, write, matrix @ average, matrix, strict, np.linalg.norm(matrix, 2))


def _links(random, crowds):
    x, inward = (np.vstack([getattr(c, name) for c in crowds]) for name in ("x", "inward"))
    (size, n), average, drift = x.shape, x.mean(axis=0), inward.mean(axis=0)

    def on_average(name, rows, write, multiplier, active):
        # The multiplier of a constraint on an average is `size` times a price near one.
        gradients = np.repeat(rows[:, None] / size, size, axis=1)
        return Link(name, write, gradients, multiplier * size, active)

    def cap():
        active, multiplier, slack = _activity(random, drift < -0.05)
        limit = average + slack
        return on_average("cap", np.eye(n), lambda s, _, u: s <= u * limit, multiplier, active)

    def floor():
        rows = random.normal(size=(random.integers(1, n + 2), n))
        rows *= np.sign(rows @ drift)[:, None]
        active, multiplier, slack = _activity(random, rows @ drift > 0.05)
        limit = rows @ average - slack
        return on_average("floor", -rows, lambda s, _, u: rows @ s >= u * limit, multiplier, active)

    def equality():
        rows = _orthogonal(random, drift)[None] if n > 1 else np.ones((1, 1))
        level, multiplier = rows @ average, random.normal(size=1)
        return on_average(
            "equality",
            rows,
            lambda s, _, u: rows @ s - u * level == 0,
            multiplier,
            np.ones(1, bool),
        )

    def norm():
        offset = 0.3 * random.normal(size=n) - drift / np.linalg.norm(drift)
        rows = offset[None] / np.linalg.norm(offset)
        active, multiplier, slack = _activity(random, rows @ drift < -0.05)
        center, radius = average - offset, np.linalg.norm(offset) + slack[0]
        return on_average(
            "norm", rows, lambda s, _, u: cp.norm(s - u * center) <= u * radius, multiplier, active
        )

    def over_group(name, term, values, slopes, numbers):
        """A sum over the first group only."""
        gradients = np.zeros((1, size, n))
        gradients[0, : len(slopes)] = slopes
        entering = (gradients[0] * inward).sum() < -0.05 * len(slopes)
        active, multiplier, slack = _activity(random, np.array([entering]))
        limit = values.sum() + slack[0]
        crowds[0].parts.append(Part("", lambda *_: (0, []), 0 * slopes, numbers=numbers))
        return Link(name, lambda _, over, u: over(term) <= u * limit, gradients, multiplier, active)

    def feeder():
        first = crowds[0]
        use = random.normal(size=first.x.shape) - first.inward
        return over_group("feeder", lambda x, p, u: p["use"] @ x, use * first.x, use, {"use": use})

    def losses():
        first = crowds[0]
        offset = 0.3 * random.normal(size=first.x.shape) - first.inward

        def term(x, p, u):
            return cp.sum_squares(x - u * p["rest"]) / u

        return over_group("losses", term, offset**2, 2 * offset, {"rest": first.x - offset})

    chances = {cap: 0.5, floor: 0.3, equality: 0.2, feeder: 0.25}
    chances |= {norm: 0.15, losses: 0.08} if n > 1 else {}
    links = [make() for make, chance in chances.items() if random.random() < chance]
    if links and random.random() < 0.2:
        twin = links[random.integers(len(links))]
        zero = 0 * twin.multiplier
        links.append(Link(f"{twin.name} again", twin.write, twin.gradients, zero, twin.active))
    return links


def _crowd(random, size, n, weighted, exposed):
    x = random.uniform(0.2, TOP - 1, (size, n))
    inward = random.normal(size=(size, n)) + random.normal(size=n)
    inward /= np.linalg.norm(inward, axis=1, keepdims=True)
    x[(inward > 0.1) & (random.random(x.shape) < 0.2)] = 0
    return Crowd(
        x,
        inward,
        weights=random.uniform(0.7, 1.4, size) if weighted else np.ones(size),
        exposure=random.uniform(0.7, 1.3, size) if exposed else np.ones(size),
        two_sided=random.random() < 0.1,
        conduct=np.ones(size),
    )


def _furnish(random, crowd, price, least_stiffness):
    """Draw the group's set and own cost."""
    crowd.strictly_convex = bool(least_stiffness or not price.is_strict or random.random() < 0.6)
    makers = [_box]
    if price.name not in CURVES:
        makers = [[_box], [_box], [_nonnegative], []][random.integers(4)]
    chances = {_need: 0.4, _absolute: 0.15, _huber: 0.07, _exponential: 0.07}
    if crowd.x.shape[1] > 1:
        chances |= {_balance: 0.15, _ramp: 0.15, _storage: 0.15, _ball: 0.15, _soft_peak: 0.07}
        chances |= {_singular_quadratic: 0.1}
    makers += [make for make, chance in chances.items() if random.random() < chance]
    crowd.parts += [make(random, crowd) for make in makers]
    if crowd.strictly_convex:
        crowd.parts.append(_quadratic(random, crowd, least_stiffness))
    if crowd.two_sided:  # wear of 0.2 on each variable makes 0.2 |x|
        normals = np.eye(crowd.x.shape[1]) * (crowd.x == 0)[:, None]
        wear = 0.2 * np.sign(crowd.x)
        crowd.parts.append(Part("two-sided", lambda *_: (0, []), wear, normals=normals))


@dataclass
class Beyond:
    """Ways to meet beside the average. Agent i pays x_i'(rivals @ x)_i and slope * E * emitted_i.

    E is the mean emission of the first `emitters` agents, each of which emits `rates @ x`.
    """

    rivals: np.ndarray
    rates: np.ndarray
    emitters: int
    slope: float
    sums: bool  # whether the groups after the first hear E as its `sum`, and not as an aggregate

    @property
    def steepness(self):
        """Bounds their part of the operator's Jacobian."""
        each = np.linalg.norm(self.rates) * np.linalg.norm(self.rates[: self.emitters])
        return 2 * np.linalg.norm(self.rivals, 2) + 2 * self.slope * each / self.emitters

    def marginal(self, x, concept, conduct):
        emitted, emits = (self.rates * x).sum(axis=1), np.arange(len(x)) < self.emitters
        felt = {"nash": conduct * emitted, "wardrop": 0 * emitted, "social": emitted.sum()}[concept]
        price = self.slope * (emitted[emits].mean() + emits * felt / self.emitters)
        rivals = self.rivals + (concept == "social") * self.rivals.T
        return rivals @ x + price[:, None] * self.rates


def _beyond(seed, crowds):
    """From numbers of its own, so that the rest of a game is the same with and without it."""
    random, (size, n) = np.random.default_rng([seed, 3]), np.vstack([c.x for c in crowds]).shape
    has_conduct, has_rivals, has_emissions = random.random(3) < 0.2
    for crowd in crowds if has_conduct else ():
        crowd.conduct = random.choice([0.0, 1.0, random.random()], len(crowd.x))
    is_linked = has_rivals * (random.random((size, size)) < 3 / size) * (1 - np.eye(size))
    rivals, slope = 0.3 * random.normal(size=(size, size)) * is_linked, random.uniform(0.1, 1)
    rates, sums = random.normal(size=(size, n)) / np.sqrt(n), random.random() < 0.3
    return Beyond(rivals, rates, len(crowds[0].x), slope * has_emissions, sums)


def draw(seed, beyond=True):
    """Unless `beyond`, the game has one aggregate, no rivals and no conduct."""
    random = np.random.default_rng(seed)
    concept = str(random.choice(["nash", "wardrop", "social"], p=[0.5, 0.4, 0.1]))
    n = int(random.choice([1, 2, 3, 4, 6]))
    sizes = random.choice([1, 1, 2, 3, 5, 8, 20], random.choice([1, 1, 2, 3]))
    kinds = ["diagonal", "symmetric", "non-symmetric"] * 2 + ["skew", "none", *CURVES]
    kind = str(random.choice(kinds))
    may_differ = concept != "social" and (kind not in CURVES or kind in GENTLE)
    weighted, exposed = may_differ & (random.random(2) < 0.15)
    crowds = [_crowd(random, size, n, weighted, exposed) for size in sizes]
    x, weights, exposure = (
        np.concatenate([getattr(crowd, name) for crowd in crowds])
        for name in ("x", "weights", "exposure")
    )
    size, average = len(x), x.mean(axis=0)
    price = _price(random, average, kind)
    tracking = random.uniform(0.2, 2) * (random.random() < 0.2)
    # Agents that weigh the aggregate differently spoil monotonicity; own curvature restores it.
    spoiled = np.ptp(weights * exposure) * price.steepness + np.ptp(weights) * tracking
    more = _beyond(seed, crowds) if beyond else Beyond(np.zeros((size, size)), 0 * x, 1, 0.0, False)
    conduct = np.concatenate([crowd.conduct for crowd in crowds])[:, None]
    spoiled += weights.max() * more.steepness + (conduct != 1).any() * price.steepness
    for crowd in crowds:
        _furnish(random, crowd, price, spoiled / weights.min())
    links = _links(random, crowds)

    own_effect = {"nash": conduct * x / size, "wardrop": 0 * x, "social": average + 0 * x}[concept]
    marginal = exposure[:, None] * (price.value + own_effect @ price.jacobian)
    marginal += tracking * (x - average) * (1 - (concept == "nash") * conduct / size)
    marginal += more.marginal(x, concept, conduct[:, 0])
    for link in links:
        marginal += np.einsum("k,kan->an", link.multiplier, link.gradients) / weights[:, None]
    for crowd, rest in zip(crowds, np.split(marginal, np.cumsum(sizes)[:-1]), strict=True):
        linear = -rest - sum(part.gradient for part in crowd.parts)
        numbers = {"linear": linear} | ({"exposure": crowd.exposure} if exposed else {})
        crowd.parts.append(Part("", lambda x, p, u: (p["linear"] @ x / u, []), linear, {}, numbers))
    return Planted(seed, concept, crowds, price, tracking, links, random.random() < 0.4, more)


@dataclass
class Planted:
    seed: int
    concept: str
    crowds: list
    price: Price
    tracking: float
    links: list
    is_total: bool
    beyond: Beyond

    @property
    def x(self):
        return np.vstack([crowd.x for crowd in self.crowds])

    @property
    def is_weighted(self):
        return bool((self.crowds[0].weights != 1).any())

    @property
    def unique_agents(self):
        """Whose strategies are the same in every equilibrium. The aggregate always is."""
        everyone = self.price.is_strict and (self.concept == "nash" or len(self.x) == 1)
        return np.concatenate([[everyone or c.strictly_convex] * len(c.x) for c in self.crowds])

    @property
    def has_unique_multipliers(self):
        """Whether the active coupling rows are well apart where agents are free to move."""
        if not any(link.active.any() for link in self.links):
            return True
        rows = np.concatenate([link.gradients[link.active] for link in self.links])
        rows /= np.linalg.norm(rows, axis=(1, 2), keepdims=True)
        agent = 0
        for crowd in self.crowds:
            fixed = [part.normals for part in crowd.parts if part.normals is not None]
            for normals in np.concatenate(fixed, axis=1) if fixed else [None] * len(crowd.x):
                if normals is not None:
                    rows[:, agent] -= rows[:, agent] @ np.linalg.pinv(normals, 1e-10) @ normals
                agent += 1
        rows = rows.reshape(len(rows), -1)
        return bool(np.linalg.eigvalsh(rows @ rows.T)[0] > 0.05)

    def __str__(self):
        traits = {
            "Total": self.is_total,
            "tracking": self.tracking,
            "weights": self.is_weighted,
            "conduct": any((crowd.conduct != 1).any() for crowd in self.crowds),
            "rivals": self.beyond.rivals.any(),
            "emissions": self.beyond.slope,
            "prices by agent": (self.crowds[0].exposure != 1).any(),
        }
        groups = [
            f"{len(c.x)} x [{', '.join(p.name for p in c.parts if p.name)}]" for c in self.crowds
        ]
        return (
            f"seed {self.seed}: {self.concept}, n = {self.x.shape[1]}, price {self.price.name}"
            + "".join(f", {name}" for name, present in traits.items() if present)
            + f"; {' + '.join(groups)}; coupling [{', '.join(link.name for link in self.links)}]"
        )

    def data(self, crowd, unit):
        lengths = {name: unit * rows for p in crowd.parts for name, rows in p.lengths.items()}
        return lengths | {name: rows for p in crowd.parts for name, rows in p.numbers.items()}

    def own_problem(self, crowd, data, unit):
        """One agent's strategy, own cost and constraints, for parameters or numbers."""
        n = crowd.x.shape[1]
        x, cost, constraints = cp.Variable(n, name="x"), 0, []
        if crowd.two_sided:
            up, down = cp.Variable(n, nonneg=True), cp.Variable(n, nonneg=True)
            x, cost = up - down, 0.2 / unit * cp.sum(up + down)
        for part in crowd.parts:
            more_cost, more_constraints = part.write(x, data, unit)
            cost, constraints = cost + more_cost, constraints + more_constraints
        return x, cost, constraints

    def shared_cost(self, x, average, data):
        price = self.price.write(average)
        cost = 0 if price is None else data.get("exposure", 1) * cp.vdot(price, x)
        return cost + self.tracking / 2 * cp.sum_squares(x - average) if self.tracking else cost

    def build(self, *, permuted=False, split=False, unit=1.0, money=1.0):
        """The game with strategies multiplied by `unit` and costs by `money`."""
        random = np.random.default_rng(self.seed)
        order = random.permutation if permuted else np.arange
        size, n = self.x.shape
        average = cg.Total(n) / size if self.is_total else cg.Average(n)
        (symbol,), more = average.variables(), self.beyond
        split = split or more.rivals.any()
        declared, members, summed, first = [], [], [], 0
        for crowd in self.crowds:
            agents = order(len(crowd.x))
            rates = {"rates": more.rates[first : first + len(crowd.x)]} if more.slope else {}
            for who in agents if split else [agents]:
                values = {
                    name: rows[who] for name, rows in (self.data(crowd, unit) | rates).items()
                }
                data = values
                if not split:
                    data = {k: cp.Parameter(v.shape[1:], name=k) for k, v in values.items()}
                declared.append(
                    (crowd, who, first, values, data, *self.own_problem(crowd, data, unit))
                )
            first += len(crowd.x)
        strategies = {first + who: x for _, who, first, _, _, x, *_ in declared if split}
        emissions = cg.Average(name="emissions")
        for crowd, who, first, values, data, x, cost, constraints in declared:
            cost += self.shared_cost(x / unit, average / unit, data)
            options = {"weight": crowd.weights[who] if self.is_weighted else None}
            if split and (links := more.rivals[first + who]).any():
                cost += x @ sum(links[j] * strategies[j] for j in np.flatnonzero(links)) / unit**2
            if more.slope:
                emitted, mean = data["rates"] @ x, emissions
                if more.sums and first:
                    mean = sum(g.sum(p["rates"] @ y) for g, y, p in summed) / more.emitters
                cost += more.slope / unit**2 * mean * emitted
                options["adds"] = {symbol: x} | ({} if first else {emissions: emitted})
            options["conduct"] = crowd.conduct[who]
            if split:
                group = cg.Agent(x, money * cost, constraints, **options)
            else:
                table = {data[name]: values[name] for name in values}
                group = cg.Population(x, money * cost, constraints, table, **options)
            members.append((group, first + np.atleast_1d(who)))
            if not first:
                summed.append((group, x, data))

        def over(term):
            return sum(group.sum(term(x, data, unit)) for group, x, data in summed)

        coupling = [link.write(average, over, unit) for link in self.links]
        game = cg.Game(
            [members[k][0] for k in order(len(members))],
            [coupling[k] for k in order(len(coupling))],
        )
        return Built(self, game, members, coupling, unit, money)


@dataclass
class Built:
    planted: Planted
    game: object
    members: list  # each group, and which of the planted agents it holds
    coupling: list
    unit: float
    money: float

    def strategies(self, eq):
        """In the planted order and units."""
        x = np.empty_like(self.planted.x)
        for group, agents in self.members:
            x[agents] = eq[group] / self.unit
        return x

    def errors(self, eq):
        """The largest error in each thing that is unique."""
        planted = self.planted
        miss = self.strategies(eq) - planted.x
        errors = {
            "strategies": np.abs(miss[planted.unique_agents]).max(initial=0),
            "average": np.abs(miss.mean(axis=0)).max(),
        }
        if planted.has_unique_multipliers:
            for link, constraint in zip(planted.links, self.coupling, strict=True):
                found = np.ravel(eq.multiplier(constraint)) * self.unit / self.money
                reach = np.abs(link.gradients).max(axis=(1, 2))
                errors[link.name] = np.abs((found - link.multiplier) * reach).max()
        return errors

    def error(self, eq):
        return float(np.max(list(self.errors(eq).values())))


if __name__ == "__main__":
    planted = draw(int(sys.argv[1]))
    print(planted)
    built = planted.build()
    eq = built.game.solve(planted.concept, verbose=True)
    print(eq, built.errors(eq), sep="\n")
