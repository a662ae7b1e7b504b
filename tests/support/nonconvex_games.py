"""Seeded games whose costs are not convex in one or two variables, judged by brute force.

Such a game may have no equilibrium, so a solve need not converge. But if it does, no agent may
have a better strategy on a fine grid.
"""

from dataclasses import dataclass, field
from types import SimpleNamespace

import cvxpy as cp
import numpy as np

import cvxgame as cg

WRONG = 1e-4  # a gain, where the costs and their changes are near one
_TOP = 10.0  # of each variable, in plain units
_NUMPY = SimpleNamespace(
    exp=np.exp, sin=np.sin, maximum=np.maximum, minimum=np.minimum,
    sign=lambda u: np.where(u > 0, 1.0, -1.0),
)  # fmt: skip
_CVXPY = SimpleNamespace(
    exp=cp.exp, sin=cp.nlp.sin, maximum=cp.maximum, minimum=cp.minimum, sign=cp.sign
)

# Each is a function of a module, the first and the last variable, the mean of the first, and an
# agent's own a and b, which lie between 0 and 1.
TERMS = {
    "two wells": lambda m, x, y, s, a, b: ((x - 1 - 2 * a) * (x - 6 - 3 * b)) ** 2 / 40 - b * x / 3,
    "a narrow dip": lambda m, x, y, s, a, b: -(1 + 3 * b) * m.exp(-400 * (x - 1 - 8 * a) ** 2),
    "a dip in both": lambda m, x, y, s, a, b: (
        -(1 + 3 * b) * m.exp(-30 * ((x - 1 - 8 * a) ** 2 + (y - 1 - 8 * b) ** 2))
    ),
    "ripples": lambda m, x, y, s, a, b: b * m.sin((2 + 4 * a) * x + y),
    "a surcharge": lambda m, x, y, s, a, b: b * m.sign(s - 2 - 2 * a) * (1 + x) / 4,
    "a price cap": lambda m, x, y, s, a, b: m.minimum(s / 2, 1 + a) * (x - 4 * b),
    "kinked demand": lambda m, x, y, s, a, b: -m.maximum(2 - s, 0.2 + b / 2 - 0.02 * s) * x,
    "logit demand": lambda m, x, y, s, a, b: (
        -(x - b) * m.exp(4 * (3 + 3 * a - x)) / (1 + s + m.exp(4 * (3 + 3 * a - x)))
    ),
    "an S curve": lambda m, x, y, s, a, b: -(2 + 2 * b) / (1 + m.exp(3 * (3 + 5 * a - x - y / 3))),
    "a saddle": lambda m, x, y, s, a, b: b * (x - 5) * (y - 10 * a) * (1 + y / 10) / 10,
}


@dataclass
class Drawn:
    seed: int
    concept: str
    terms: tuple
    width: int
    has_budget: bool
    is_looped: bool
    wear: float
    unit: float
    money: float
    data: np.ndarray = field(repr=False)  # a and b of each agent

    def cost(self, m, x, y, s, a, b):
        smooth = self.wear * ((x - 3) ** 2 + (y - 4) ** 2) + 0.1 * s * x
        return sum((TERMS[name](m, x, y, s, a, b) for name in self.terms), smooth)

    def build(self):
        mean = cg.Average(self.width)

        def declared(a, b):
            v = cp.Variable(self.width)
            z, rules = v / self.unit, [v >= 0, v <= _TOP * self.unit]
            cost = self.cost(_CVXPY, z[0], z[-1], mean[0] / self.unit, a, b)
            return v, self.money * cost, rules + [cp.sum(z) <= 1.2 * _TOP] * self.has_budget

        if self.is_looped:
            return Built(self, cg.Game([cg.Agent(*declared(*row)) for row in self.data]))
        symbols = cp.Parameter(nonneg=True), cp.Parameter(nonneg=True)
        v, cost, rules = declared(*symbols)
        data = {
            p: d for p, d in zip(symbols, self.data.T, strict=True) if p in set(cost.parameters())
        }
        return Built(self, cg.Game([cg.Population(v, cost, rules, data, size=len(self.data))]))


@dataclass
class Built:
    drawn: Drawn
    game: object

    def error(self, eq):
        """The most that an agent gains at a point of the grid."""
        drawn = self.drawn
        z = np.vstack([eq[group] for group in self.game.groups]) / drawn.unit
        side = np.linspace(0, _TOP, 20_001 if drawn.width == 1 else 401)
        x, y = (side, side) if drawn.width == 1 else (g.ravel() for g in np.meshgrid(side, side))
        x, y = (u[x + y <= (1.2 * _TOP if drawn.has_budget else np.inf)] for u in (x, y))
        mean, share = z[:, 0].mean(), (drawn.concept == "nash") / len(z)
        gains = [
            drawn.cost(_NUMPY, own[0], own[-1], mean, *row)
            - drawn.cost(_NUMPY, x, y, mean + share * (x - own[0]), *row).min()
            for own, row in zip(z, drawn.data, strict=True)
        ]
        return float(max(*gains, 0.0))


def draw(seed):
    random = np.random.default_rng([seed, 5])
    width, count = int(random.choice([1, 2])), random.choice([1, 2, 3, 7, 30])
    return Drawn(
        seed,
        str(random.choice(["nash", "wardrop"])),
        tuple(map(str, random.choice(list(TERMS), random.choice([1, 1, 2]), replace=False))),
        width,
        bool(width == 2 and random.random() < 0.4),
        bool(count < 30 and random.random() < 0.3),
        float(random.choice([0.01, 0.05, 0.2])),
        float(10.0 ** random.choice([-4, 0, 0, 5])),
        float(10.0 ** random.choice([-5, 0, 0, 6])),
        random.random((count, 2)),
    )
