"""Seeded games with own constraints on rivals and aggregates, and with kinks between agents.

An equilibrium is planted through each agent's KKT conditions. Most games are not monotone and may
have others, so a result is judged by each agent's best response, which plain CVXPY finds.
"""

import warnings
from dataclasses import dataclass, field
from functools import partial
from types import SimpleNamespace

import cvxpy as cp
import numpy as np

import cvxgame as cg

WRONG = 1e-4  # a gain or a violation, where costs and constraints are near one
_TOP = 4.0  # of each variable, in plain units
_STEP = 1e-5  # of the central differences that plant the equilibrium


@dataclass
class Heard:
    """What a term hears: `rest + share * x`, or in the game one symbol with no share."""

    rest: object
    share: float = 0.0

    def at(self, x):
        return self.rest + self.share * x if self.share else self.rest

    def paid(self, x):
        """The inner product with x, in a form that follows CVXPY's rules."""
        return self.rest @ x + (self.share * cp.sum_squares(x) if self.share else 0.0)


# Each is convex in x, and must not exceed an offset. `c` has a vector, a matrix and a number.
LIMITS = {
    "linear": lambda x, h, c: c.vector @ x + c.matrix[0] @ h.at(x),
    "budget": lambda x, h, c: h.paid(x) + np.abs(c.vector) @ x,
    "quadratic": lambda x, h, c: cp.sum_squares(x - c.number * h.at(x) + c.vector) / 4,
    "distance": lambda x, h, c: cp.norm(cp.hstack([x - c.number * h.at(x), 1.0])),
    "largest": lambda x, h, c: cp.max(c.matrix @ (x - c.number * h.at(x) + c.vector)),
    "exponential": lambda x, h, c: cp.exp((c.vector @ x + c.matrix[0] @ h.at(x)) / 4),
    "rate": lambda x, h, c: -cp.sum(cp.log(1 + cp.multiply(x, 1 / (0.3 + h.at(x))))),
}
# Each is an atom of a vector with that many zeros at the planted point, and a subgradient there.
KINKS = {
    "abs": (lambda u: cp.sum(cp.abs(u)), lambda r: r.uniform(-0.9, 0.9, 3)),
    "pos": (lambda u: cp.sum(cp.pos(u)), lambda r: r.uniform(0.1, 0.9, 3)),
    "minimum": (lambda u: -cp.sum(cp.minimum(u, 0)), lambda r: -r.uniform(0.1, 0.9, 3)),
    "max": (cp.max, lambda r: r.dirichlet(np.ones(3))),
    "cvar": (lambda u: cp.cvar(u, 0.5), lambda r: 0.2 + 0.4 * r.dirichlet(np.ones(3))),
    "norm": (cp.norm, lambda r: r.uniform(-0.5, 0.5, 3)),
}


@dataclass
class Term:
    """`source` is the group that it hears, or None for the aggregate."""

    kind: str
    source: int | None
    vector: np.ndarray = field(repr=False)
    matrix: np.ndarray = field(repr=False)
    other: np.ndarray = field(repr=False)
    number: float = field(repr=False)
    offsets: list = field(default_factory=list, repr=False)  # for each agent

    def level(self, x, heard):
        """Of a limit; or the argument of a kink, or the left side of an equality."""
        if self.kind in LIMITS:
            return LIMITS[self.kind](x, heard, self)
        found = self.matrix @ x + self.other @ heard.at(x)
        return found[0] if self.kind == "equality" else found


@dataclass
class Group:
    size: int
    curvature: float
    has_logarithm: bool
    source: int | None
    cross: np.ndarray = field(repr=False)  # of a rival in the cost; a price on the aggregate
    terms: list
    planted: np.ndarray = field(repr=False)
    slopes: np.ndarray = field(default=None, repr=False)


@dataclass
class Drawn:
    seed: int
    concept: str
    is_average: bool
    unit: float
    money: float
    peak: float  # the weight of a charge on the aggregate's largest entry
    groups: list
    base: np.ndarray = field(default=None, repr=False)  # what is added to the aggregate there

    def smooth_cost(self, group, x, hear):
        heard = hear(group.source)
        cost = group.curvature * cp.sum_squares(x) / 2
        if group.source is None:
            cost += np.abs(group.cross[0, 0]) * heard.paid(x)
        else:
            cost += (group.cross @ heard.at(x)) @ x
        return cost - cp.sum(cp.log(1 + x)) if group.has_logarithm else cost

    def problem(self, group, x, hear, slopes, offsets):
        """One agent's cost and constraints, apart from its bounds."""
        cost, constraints = self.smooth_cost(group, x, hear) + slopes @ x, []
        if self.peak:
            cost += self.peak * cp.max(hear(None).at(x) + self.base)
        for term, offset in zip(group.terms, offsets, strict=True):
            level = term.level(x, hear(term.source))
            if term.kind in KINKS:
                cost += KINKS[term.kind][0](level - offset)
            else:
                constraints.append(level == offset if term.kind == "equality" else level <= offset)
        return cost, constraints

    def hearing(self, strategies, own):
        """For an agent whose strategy is `own`, at the others' strategies."""
        count = sum(group.size for group in self.groups)
        share = 1 / count if self.is_average else 1.0
        aggregate = share * sum(rows.sum(axis=0) for rows in strategies)
        share *= self.concept == "nash"

        def hear(source):
            if source is None:
                return Heard(aggregate - share * own, share)
            return Heard(strategies[source][0])

        return hear

    def game(self):
        width = self.groups[0].planted.shape[1]
        aggregate = (cg.Average if self.is_average else cg.Total)(width)
        variables = [cp.Variable(width, bounds=[0, _TOP * self.unit]) for _ in self.groups]

        def hear(source):
            return Heard((aggregate if source is None else variables[source]) / self.unit)

        groups = []
        for group, x in zip(self.groups, variables, strict=True):
            rows = [group.slopes, *(np.array(term.offsets) for term in group.terms)]
            given = [each[0] if group.size == 1 else cp.Parameter(each.shape[1:]) for each in rows]
            cost, constraints = self.problem(group, x / self.unit, hear, given[0], given[1:])
            if group.size == 1:
                groups.append(cg.Agent(x, self.money * cost, constraints))
            else:
                data = dict(zip(given, rows, strict=True))
                groups.append(cg.Population(x, self.money * cost, constraints, data))
        return cg.Game(groups)

    def build(self):
        return SimpleNamespace(game=self.game(), error=self.error)

    def error(self, eq):
        return self.error_at([np.atleast_2d(eq[name]) / self.unit for name in eq.names])

    def error_at(self, strategies):
        """The most that an agent gains by its best response, or breaks a constraint."""
        worst = 0.0
        for group, rows in zip(self.groups, strategies, strict=True):
            for k, own in enumerate(rows):
                x, offsets = cp.Variable(len(own)), [term.offsets[k] for term in group.terms]
                hear = self.hearing(strategies, own)
                cost, constraints = self.problem(group, x, hear, group.slopes[k], offsets)
                x.value, constraints = own, [*constraints, x >= 0, x <= _TOP]
                paid, broken = cost.value, max(np.max(c.violation()) for c in constraints)
                worst = max(worst, broken, paid - _least(cost, constraints))
        return worst


def _least(cost, constraints):
    """Infinite if rounding has left the agent no feasible point, as then it cannot deviate.

    The solver's point pays for what it breaks, at the multipliers, or that would pass for a gain.
    """
    constraints = list(map(_in_logarithms, constraints))
    problem = cp.Problem(cp.Minimize(cost), constraints)
    with warnings.catch_warnings(action="ignore"):
        try:
            least = problem.solve("CLARABEL")
        except cp.SolverError:
            least = problem.solve("SCS", eps=1e-9)
    if not np.isfinite(least):
        return least
    return least + sum(np.sum(np.abs(c.dual_value) * c.violation()) for c in constraints)


def _in_logarithms(constraint):
    """An exponential can reach millions, where Clarabel breaks its limit by whole units."""
    level, limit = constraint.args
    return level.args[0] <= np.log(limit.value) if isinstance(level, cp.exp) else constraint


def draw(seed):
    random = np.random.default_rng(seed)
    width, sizes = random.integers(1, 5), np.ones(random.integers(2, 6), dtype=int)
    sizes[: random.choice(3, p=[0.5, 0.3, 0.2])] = random.integers(2, 12)
    concept = str(random.choice(["nash", "wardrop"], p=[0.7, 0.3]))
    units = 10.0 ** random.integers(-3, 4, 2) if seed % 2 else (1.0, 1.0)
    strength, peak = (
        random.choice([0.2, 0.6, 1.5]),
        random.uniform(0.5, 2) * (random.random() < 0.2),
    )
    groups = [_group(random, k, sizes, width, strength, concept) for k in range(len(sizes))]
    drawn = Drawn(seed, concept, bool(random.random() < 0.7), *map(float, units), peak, groups)
    _plant(drawn, random)
    return drawn


def _group(random, position, sizes, width, strength, concept):
    def source():
        rivals = [k for k, size in enumerate(sizes) if size == 1 and k != position]
        return int(random.choice(rivals)) if rivals and random.random() < 0.6 else None

    def term(kind):
        heard = source()
        # The quotient is not convex with the agent's own effect in its denominator.
        kind = "linear" if kind == "rate" and heard is None and concept == "nash" else str(kind)
        numbers = random.normal(size=width), *random.normal(size=(2, 3, width))
        return Term(kind, heard, *numbers[:2], strength * numbers[2], random.uniform(0, 0.8))

    kinds = list(random.choice(list(LIMITS), random.integers(0, 3)))
    kinds += list(random.choice(list(KINKS), random.choice(3, p=[0.5, 0.4, 0.1])))
    kinds += ["equality"] * int(width > 1 and random.random() < 0.15)
    planted = random.uniform(0.3, 3, (sizes[position], width))
    planted *= random.random(planted.shape) > 0.15
    cross = strength * random.normal(size=(width, width)) / width**0.5
    return Group(
        int(sizes[position]), random.uniform(0.3, 2), random.random() < 0.3, source(), cross,
        list(map(term, kinds or ["linear"])), planted,
    )  # fmt: skip


def _plant(drawn, random):
    """Each agent gets offsets, multipliers, and the linear cost that makes it stationary."""
    strategies = [group.planted for group in drawn.groups]
    width = strategies[0].shape[1]
    is_top = np.arange(width) < random.integers(1, width + 1)
    weights = random.dirichlet(np.ones(width)) * is_top
    drawn.base = -drawn.hearing(strategies, np.zeros(width))(None).rest - 1.0 * ~is_top
    for group in drawn.groups:
        slopes = []
        for own in group.planted:
            x, hear = cp.Variable(width), drawn.hearing(strategies, own)
            x.value, free = own, np.count_nonzero(own)
            lagrangian = drawn.smooth_cost(group, x, hear)
            lagrangian += drawn.peak * cp.sum(
                cp.multiply(weights / weights.sum(), hear(None).at(x))
            )
            # No more rows are active than variables are free, so the multipliers are bounded.
            free -= any(term.kind == "equality" for term in group.terms)
            for term in group.terms:
                level = cp.Expression.cast_to_const(term.level(x, hear(term.source)))
                force, room, free = _force(term, level, free, random)
                lagrangian += force
                term.offsets.append(level.value + room)
            pushes = (own == 0) * random.uniform(0.2, 2, width)
            slopes.append(pushes - _gradient(partial(_value, lagrangian, x), own))
        group.slopes = np.array(slopes)


def _force(term, level, free, random):
    """A smooth term with the planted multiplier or subgradient, the room, and the freedom left."""
    if term.kind == "equality":
        return random.normal() * level, 0.0, free
    if term.kind in LIMITS:
        if free > 0 and random.random() < 0.6:
            return random.uniform(0.2, 2) * level, 0.0, free - 1
        return 0.0, random.uniform(0.2, 2), free
    atom, subgradient = KINKS[term.kind]
    ties = 2 if term.kind in ("max", "cvar") else 3
    if free >= ties and random.random() < 0.7:
        return subgradient(random) @ level, np.zeros(3), free - ties
    room = random.normal(size=3)
    if free > 0 and term.kind in ("abs", "pos", "minimum"):  # at the kink in the first entry only
        weights = np.where(
            room > 0, *{"abs": (-1, 1), "pos": (0, 1), "minimum": (-1, 0)}[term.kind]
        )
        return np.r_[subgradient(random)[0], weights[1:]] @ level, np.r_[0, room[1:]], free - 1
    return atom(level - level.value - room), room, free


def _value(expression, x, point):
    x.value = point
    return float(expression.value)


def _gradient(function, point):
    steps = _STEP * np.eye(len(point))
    return np.array([function(point + h) - function(point - h) for h in steps]) / (2 * _STEP)
