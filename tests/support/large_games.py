"""Seeded games of many agents who are idle in most steps, judged by a potential written by hand.

Each is declared as a population with dense or sparse data, or as a loop of `Agent`s.
"""

import warnings
from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import cvxgame as cg

WRONG = 1e-4  # of an agent's size
_TIGHT = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-12)


@dataclass
class Drawn:
    """Agent i chooses size_i * z_i, and pays size_i times what z_i would cost at size one."""

    seed: int
    concept: str
    spelling: str
    rule: str
    cap: float | None
    unit: float
    sizes: np.ndarray = field(repr=False)
    rates: np.ndarray = field(repr=False)
    needs: np.ndarray = field(repr=False)
    wears: np.ndarray = field(repr=False)
    base: np.ndarray = field(repr=False)

    def __str__(self):
        return f"{self!r} with {self.rates.shape} steps and sizes up to {self.sizes.max():.0f}"

    def own(self, x, total, rate, need, wear, size):
        """One agent's cost and constraints, in the modeler's unit."""
        z, rules = x / self.unit, [x >= 0, x <= rate]
        cost = (self.base + total / (self.unit * self.sizes.sum())) @ z + wear * cp.sum_squares(z)
        if self.rule == "state":
            level = cp.Variable(x.size + 1)
            rules += [level[0] == 0, cp.diff(level) == x, level[-1] >= need, level <= 1.5 * need]
        elif self.rule == "cumsum":
            rules += [cp.cumsum(x)[-1] >= need, cp.cumsum(x) <= 1.5 * need]
        else:
            rules += [cp.sum(x) >= need]
        rules += [cp.abs(cp.diff(x)) <= 0.6 * size] * (self.rule == "ramp")
        rules += [cp.norm(x) <= 2.5 * size] * (self.rule == "cone")
        return cost + (0.3 * cp.max(z) if self.rule == "peak" else 0), rules

    def build(self):
        steps, sizes = len(self.base), self.sizes * self.unit
        data = [self.rates * sizes[:, None], self.needs * sizes, self.wears / self.sizes, sizes]
        total = cg.Total(steps)
        if self.spelling == "loop":
            each = [(cp.Variable(steps), rows) for rows in zip(*data, strict=True)]
            groups = [cg.Agent(x, *self.own(x, total, *rows)) for x, rows in each]
        else:
            x, symbols = cp.Variable(steps), [cp.Parameter(d.shape[1:], nonneg=True) for d in data]
            data[0] = sp.csr_array(data[0]) if self.spelling == "sparse" else data[0]
            cost, rules = self.own(x, total, *symbols)
            used = {p for part in [cost, *rules] for p in part.parameters()}
            data = {p: rows for p, rows in zip(symbols, data, strict=True) if p in used}
            groups = [cg.Population(x, cost, rules, data)]
        coupling = [] if self.cap is None else [total <= self.cap * sizes.sum()]
        return Built(self, cg.Game(groups, coupling))

    def reference(self):
        """Each agent's z, by the potential over the steps in which it is present."""
        (count, steps), (agent, step) = self.rates.shape, np.nonzero(self.rates)
        shares, entries = self.sizes / self.sizes.sum(), np.arange(len(agent))
        v = cp.Variable(len(agent), bounds=[np.zeros(len(agent)), self.rates[agent, step]])
        spreading = sp.csr_array((np.ones(len(agent)), (agent * steps + step, entries)))
        spreading.resize(count * steps, len(agent))
        z, mean = cp.reshape(spreading @ v, (count, steps), order="C"), cp.Variable(steps)
        wears = self.wears + shares / 2 * (self.concept == "nash")
        potential = (shares * wears)[agent] @ cp.square(v) + self.base @ mean
        potential += cp.sum_squares(mean) * (1.0 if self.concept == "social" else 0.5)
        rules = [mean == shares @ z, cp.sum(z, axis=1) >= self.needs]
        rules += [cp.sum(z, axis=1) <= 1.5 * self.needs] * (self.rule in ("state", "cumsum"))
        rules += [cp.abs(cp.diff(z, axis=1)) <= 0.6] * (self.rule == "ramp")
        rules += [cp.norm(z, axis=1) <= 2.5] * (self.rule == "cone")
        rules += [] if self.cap is None else [mean <= self.cap]
        potential += 0.3 * shares @ cp.max(z, axis=1) if self.rule == "peak" else 0
        problem = cp.Problem(cp.Minimize(potential / shares.min()), rules)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that it falls short of these tolerances
            problem.solve("CLARABEL", direct_solve_method="qdldl", **_TIGHT)
        return z.value


@dataclass
class Built:
    drawn: Drawn
    game: object

    def error(self, eq):
        found = np.vstack([eq[group] for group in self.game.groups]) / self.drawn.unit
        return float(np.abs(found / self.drawn.sizes[:, None] - self.drawn.reference()).max())


def draw(seed):
    random = np.random.default_rng([seed, 4])
    spelling = str(random.choice(["dense", "sparse", "loop"]))
    count = random.integers(20, 80) if spelling == "loop" else random.integers(100, 500)
    steps = random.choice([24, 48, 96])
    starts, stays = random.integers(0, steps - 4, count), random.integers(4, 12, count)
    hours = np.arange(steps) - starts[:, None]
    rates = ((hours >= 0) & (hours < stays[:, None])) * random.uniform(0.6, 1.5, (count, 1))
    shares = random.uniform(0.1, 0.35, count) * (random.random(count) > 0.05)
    rates[random.random(count) < 0.03] = 0.0  # who never come
    sizes = 10 ** (random.choice([0, 0, 2]) * random.random(count))
    even = sizes @ (shares[:, None] * rates) / sizes.sum()
    return Drawn(
        seed,
        str(random.choice(["nash", "wardrop", "social"])),
        spelling,
        str(random.choice(["need", "state", "cumsum", "ramp", "cone", "peak"])),
        float(1.05 * even.max()) if random.random() < 0.6 else None,
        float(10.0 ** random.choice([-3, 0, 0, 4])),
        sizes,
        rates,
        shares * rates.sum(axis=1),
        random.uniform(0.05, 0.5, count),
        np.cos(np.arange(steps) / 4) + random.uniform(-0.5, 2),
    )
