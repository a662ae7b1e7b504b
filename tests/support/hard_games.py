"""Seeded games at the edges of what is well posed. Nothing is planted: CVXPY judges each answer.

A game is drawn in plain units, where every number is near one. It is then declared as a modeler
might have it: with agents of very different sizes, a unit for each variable, and any spelling.

    drawn = draw(seed)
    built = drawn.build()
    built.error(built.game.solve(drawn.concept))

`python tests/support/hard_games.py SEED` describes one game and solves it.
"""

import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np

import cvxgame as cg
from cvxgame._base.errors import is_panic

WRONG = 1e-4  # of an agent's size, or of a constraint's
HUGE = 1e9  # a private stock, or a bound that never binds
_TIGHT = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}


@dataclass
class Part:
    """A piece of a group's cost or set. `write(x, data, is_dcp)` gives a cost and constraints.

    `data` maps each name to its rows for agents of size one, and to the power of the size by which
    they grow. So an agent of size m that chooses m z pays m times as much as one that chooses z.
    """

    name: str
    write: Callable
    data: dict = field(default_factory=dict)


def _some_zero(random, values, chance=0.25):
    return values * (random.random(values.shape) >= chance * (random.random() < 0.5))


# Sets. Each comes with a point of it for each agent.


def _simplex(random, count, n):
    demand = _some_zero(random, random.uniform(0.5, 2, count) * n)
    part = Part("simplex", lambda x, p, _: (0, [x >= 0, cp.sum(x) == p["demand"]]))
    part.data["demand"] = (demand, 1)
    return part, np.outer(demand, np.full(n, 1 / n))


def _box(random, count, n):
    upper = _some_zero(random, random.uniform(0.5, 3, (count, n)))
    share = np.where(random.random(count) < 0.15, 1.0, random.uniform(0, 0.9, count))
    data = {"upper": (upper, 1), "need": (share * upper.sum(axis=1), 1)}

    def write(x, p, _):
        return 0, [x >= 0, x <= p["upper"], cp.sum(x) >= p["need"]]

    return Part("box", write, data), upper * (1 + share[:, None]) / 2


def _ball(random, count, n):
    center = random.uniform(1, 2, (count, n))
    data = {"center": (center, 1), "radius": (_some_zero(random, random.uniform(0.2, 1, count)), 1)}

    def write(x, p, _):
        return 0, [cp.norm(x - p["center"]) <= p["radius"]]

    return Part("ball", write, data), center


def _budget(random, count, n):
    budget = _some_zero(random, random.uniform(0.5, 2, count) * n)
    part = Part("budget", lambda x, p, _: (0, [x >= 0, cp.sum(x) <= p["budget"]]))
    part.data["budget"] = (budget, 1)
    return part, np.outer(budget, np.full(n, 0.5 / n))


def _stock(random, count, n):
    """Releases from a private stock, which the plain game has no need to show."""
    most = random.uniform(0.5, 2, (count, n))
    stock = 10.0 ** random.choice([3, 6, np.log10(HUGE)])

    def write(x, p, is_dcp):
        if is_dcp:
            return 0, [x >= 0, x <= p["most"]]
        level = cp.Variable(n + 1, nonneg=True)
        return 0, [x >= 0, x <= p["most"], level[0] == p["stock"], level[1:] == level[:-1] - x]

    data = {"most": (most, 1), "stock": (np.full(count, stock), 1)}
    return Part(f"stock of {stock:.0e}", write, data), most / 2


def _far_bound(count):
    def write(x, p, is_dcp):
        return 0, [] if is_dcp else [x <= p["far"]]

    return Part("far bound", write, {"far": (np.full(count, HUGE), 1)})


# Costs, given the point. Those that are infinite at zero weigh nothing where the point is zero.


def _linear(random, point):
    slopes = random.uniform(-3, 1, point.shape)
    if is_tied := random.random() < 0.5:
        slopes = np.round(slopes[:1] / 2) + 0 * slopes
    name = "tied" if is_tied else "linear"
    return Part(name, lambda x, p, _: (p["slopes"] @ x, []), {"slopes": (slopes, 0)})


def _quadratic(random, point):
    data = {"wear": (_some_zero(random, random.uniform(0.1, 2, len(point))), -1)}
    return Part("quadratic", lambda x, p, _: (p["wear"] * cp.sum_squares(x), []), data)


def _entropy(random, point):
    noise = 10 ** random.uniform(-1.5, 0.3)
    penalty = (random.random(point.shape[1]) < 0.25) * random.choice([10, 30, 200])
    spelling = random.choice(["entr", "x @ log(x)", "rel_entr", "x @ log(x / m)"])

    def write(x, p, is_dcp):
        m = p["prior"]
        if spelling == "rel_entr" or is_dcp:
            entropy = cp.sum(cp.rel_entr(x, m))
        elif spelling == "x @ log(x / m)":
            entropy = x @ cp.log(x / m)
        else:
            entropy = -cp.sum(cp.entr(x)) if spelling == "entr" else x @ cp.log(x)
            entropy -= cp.log(m) * cp.sum(x)
        return noise * entropy + penalty @ x, []

    return Part(spelling, write, {"prior": (np.ones(len(point)), 1)})


def _logarithm(random, point):
    weights = _some_zero(random, 10 ** random.uniform(-3, 0.5, point.shape)) * (point > 0)

    def write(x, p, is_dcp):
        if not is_dcp:
            return -p["weights"] @ cp.log(x), []
        # CVXPY's value of 0 log(0) is NaN, so a term without weight gets an argument off zero.
        return -p["weights"] @ cp.log(x + p["unweighted"]), []

    data = {"weights": (weights, 1), "unweighted": (1.0 * (weights == 0), 1)}
    return Part("log", write, data)


def _cobb_douglas(random, point):
    shares = random.choice([1, 2, 3, 4], 2)
    rest = 10 - shares.sum()
    yields = _some_zero(random, 10 ** random.uniform(-0.5, 0.7, len(point)))

    def write(x, p, is_dcp):
        if is_dcp:
            output = cp.geo_mean(cp.hstack([x[:2], np.ones(1)]), [*shares, rest], approx=False)
        else:
            output = x[0] ** (shares[0] / 10) * x[1] ** (shares[1] / 10)
        return -p["attainable" if is_dcp else "yields"] * output, []

    # Where an input can only be zero, the root of a solver's error would pass for output.
    attainable = yields * point[:, :2].all(axis=1)
    data = {"yields": (yields, rest / 10), "attainable": (attainable, 0)}
    return Part("Cobb-Douglas", write, data)


def _geometric_mean(random, point):
    worth = _some_zero(random, random.uniform(0.5, 6, len(point)))

    def write(x, p, is_dcp):
        return -p["in reach" if is_dcp else "worth"] * cp.geo_mean(x), []

    return Part(
        "geo_mean", write, {"worth": (worth, 0), "in reach": (worth * point.all(axis=1), 0)}
    )


def _risk(random, point):
    root = np.eye(point.shape[1]) + 0.3 * random.normal(size=(point.shape[1],) * 2)
    spelling = random.choice(["norm", "sqrt(quad_form)"])

    def write(x, p, is_dcp):
        if is_dcp or spelling == "norm":
            return p["aversion"] * cp.norm(root @ x), []
        return p["aversion"] * cp.sqrt(cp.quad_form(x, root.T @ root)), []

    return Part(spelling, write, {"aversion": (random.uniform(0.1, 4, len(point)), 0)})


def _own_queue(random, point):
    spelling = random.choice(["inv_pos", "1 / u"])
    limit = point.sum(axis=1) + 10 ** random.uniform(-2, 0.5, len(point))

    def write(x, p, is_dcp):
        room = p["limit"] - cp.sum(x)
        if is_dcp or spelling == "inv_pos":
            return p["delay"] * cp.inv_pos(room), []
        return p["delay"] / room, [room >= 0]

    data = {"limit": (limit, 1), "delay": (random.uniform(0.01, 1, len(point)), 2)}
    return Part(spelling, write, data)


_SETS = (_simplex, _simplex, _box, _box, _ball, _budget, _stock)
_COSTS = (None, None, _quadratic, _quadratic, _entropy, _entropy, _logarithm, _cobb_douglas,
          _geometric_mean, _risk, _own_queue)  # fmt: skip


@dataclass
class Crowd:
    sizes: np.ndarray
    point: np.ndarray
    parts: list

    def declare(self, x, sizes, is_dcp):
        """The own cost, the constraints and their data."""
        rows = {name: found for part in self.parts for name, found in part.data.items()}
        symbols = {name: cp.Parameter(r.shape[1:], name=name) for name, (r, _) in rows.items()}
        written = [part.write(x, symbols, is_dcp) for part in self.parts]
        cost, constraints = sum(c for c, _ in written), [c for _, own in written for c in own]
        used = {p for part in [cost, *constraints] for p in part.parameters()}
        data = {symbols[name]: (r.T * sizes**power).T for name, (r, power) in rows.items()}
        return cost, constraints, {p: values for p, values in data.items() if p in used}

    def plain_problems(self, tolls):
        """Each agent's `response_problem` to its own cost and a toll, at size one."""
        z = cp.Variable(self.point.shape[1])
        group = cg.Population(z, *self.declare(z, np.ones(len(self.sizes)), is_dcp=True))
        game = cg.Game([group])
        return z, [game.response_problem(group, k, toll=toll) for k, toll in enumerate(tolls)]


@dataclass
class Price:
    """Of the mean strategy: as CVXPY, and with its Jacobian as numbers."""

    name: str
    write: Callable
    value: Callable
    jacobian: Callable


def _price(random, mean):
    n, kind = len(mean), random.choice(["diagonal", "diagonal", "symmetric", "BPR", "queue"])
    if kind == "BPR":
        return Price(kind, lambda s: s**4, lambda s: s**4, lambda s: np.diag(4 * s**3))
    if kind == "queue":
        spare = 10 ** random.uniform(-3, 0)
        top = mean + spare * max(mean.max(), 0.1)
        spelled = random.choice([lambda u: 1 / u, cp.inv_pos])
        return Price(
            f"queue with {spare:.0e} to spare",
            lambda s: spelled(top - s),
            lambda s: np.where(s < top, 1 / (top - s), np.nan),
            lambda s: np.diag((top - s) ** -2.0),
        )
    root = np.diag(random.uniform(0.5, 1.5, n))
    root += (kind == "symmetric") * 0.3 * random.normal(size=(n, n))
    matrix = root @ root.T
    return Price(kind, lambda s: matrix @ s, lambda s: matrix @ s, lambda _: matrix)


def _solve(problem):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for options in (_TIGHT, {}, {"solver": "SCS", "eps": 1e-9}):
            try:
                problem.solve(**{"solver": "CLARABEL", "warm_start": False, **options})
            except BaseException as error:
                if not (isinstance(error, cp.SolverError) or is_panic(error)):
                    raise
                continue
            if problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
                return float(problem.solution.opt_val)
    raise RuntimeError(f"CVXPY's reference ended as {problem.status}")


def _cap(random, crowds, mean):
    """A row on the mean and its limit, which may be barely above the least that it can be."""
    n = len(mean)
    row = np.eye(n)[random.integers(n)] if random.random() < 0.5 else random.uniform(0.2, 1, n)
    least = 0.0
    for crowd in crowds:
        z, problems = crowd.plain_problems(0 * crowd.point)
        for size, problem in zip(crowd.sizes, problems, strict=True):
            domain = [rule for rule in problem.objective.expr.domain if rule.is_dcp()]
            least += size * _solve(cp.Problem(cp.Minimize(row @ z), problem.constraints + domain))
    least /= sum(crowd.sizes.sum() for crowd in crowds)
    return row, least, float(random.choice([1e-6, 1e-6, 1e-3, 0.1, 0.5]))


def draw(seed):
    random = np.random.default_rng([seed, 2])
    concept = str(random.choice(["nash", "wardrop", "social"], p=[0.45, 0.4, 0.15]))
    n, decades, crowds = int(random.choice([2, 2, 3, 4, 6])), random.choice([0, 0, 3, 6]), []
    for count in random.choice([1, 2, 3, 5, 8], random.choice([1, 1, 2])):
        own_set, point = random.choice(_SETS)(random, count, n)
        parts = [own_set, _linear(random, point)]
        parts += [make(random, point) for make in [random.choice(_COSTS)] if make]
        parts += [_far_bound(count)] if random.random() < 0.15 else []
        crowds.append(Crowd(10 ** (decades * random.uniform(-0.5, 0.5, count)), point, parts))
    sizes = np.concatenate([crowd.sizes for crowd in crowds])
    mean = sizes @ np.vstack([crowd.point for crowd in crowds]) / sizes.sum()
    price = _price(random, mean)
    has_cap = random.random() < 0.45 and not price.name.startswith("queue")
    cap = _cap(random, crowds, mean) if has_cap else None
    units = 10 ** (random.choice([0, 0, 4, 10]) * random.uniform(-0.5, 0.5, n))
    money = 10.0 ** (random.integers(-6, 7) * (random.random() < 0.3))
    more = np.random.default_rng([seed, 3])  # which leaves the rest of the game as it is without
    conduct = more.choice([0.0, 1.0, more.random()], len(sizes)) if more.random() < 0.2 else None
    meeting = str(more.choice(["total", "parts", "rivals"], p=[0.7, 0.15, 0.15]))
    return Drawn(seed, concept, crowds, price, cap, units, money, conduct, meeting)


@dataclass
class Drawn:
    seed: int
    concept: str
    crowds: list
    price: Price
    cap: tuple | None  # a row, the least that it can be, and the room above that
    units: np.ndarray
    money: float
    conduct: np.ndarray | None
    meeting: str  # in one total, in "parts" with an aggregate for each entry, or as "rivals"

    @property
    def sizes(self):
        return np.concatenate([crowd.sizes for crowd in self.crowds])

    def __str__(self):
        groups = [f"{len(c.sizes)} x [{', '.join(p.name for p in c.parts)}]" for c in self.crowds]
        spans = [np.ptp(np.log10(values)) for values in (self.sizes, self.units)]
        return (
            f"seed {self.seed}: {self.concept}, n = {len(self.units)}, price {self.price.name}; "
            f"{' + '.join(groups)}; decades between agents {spans[0]:.0f}, and between units "
            f"{spans[1]:.0f}; money {self.money:g}; {self.meeting}"
            + "; conduct" * (self.conduct is not None)
            + (f"; cap with room {self.cap[2]:g}" if self.cap else "")
        )

    def build(self):
        is_plain = (self.units == 1).all()

        def plain(v):
            return v if is_plain else cp.multiply(1 / self.units, v)

        n, count, groups = len(self.units), len(self.sizes), []
        conduct = np.ones(count) if self.conduct is None else self.conduct
        parts = [(cg.Average if k % 2 else cg.Total)() for k in range(n)]
        everyone = [cp.Variable(n) for _ in range(count)]
        total = {
            "total": lambda: cg.Total(n),
            "parts": lambda: cp.hstack([count ** (k % 2) * part for k, part in enumerate(parts)]),
            "rivals": lambda: sum(everyone),
        }[self.meeting]()
        mean, first = plain(total) / self.sizes.sum(), 0
        for crowd in self.crowds:
            agents = range(first, first := first + len(crowd.sizes))
            for who in [[k] for k in agents] if self.meeting == "rivals" else [list(agents)]:
                v = everyone[who[0]]
                cost, constraints, data = crowd.declare(plain(v), crowd.sizes, is_dcp=False)
                cost = self.money * (cost + self.price.write(mean) @ plain(v))
                if self.meeting == "rivals":
                    for parameter, rows in data.items():
                        parameter.value = rows[who[0] - agents[0]]
                    groups.append(cg.Agent(v, cost, constraints))
                    continue
                adds = dict(zip(parts, v, strict=True)) if self.meeting == "parts" else None
                options = {"adds": adds, "conduct": conduct[who]}
                groups.append(cg.Population(v, cost, constraints, data, **options))
        coupling = [self.cap[0] @ mean <= sum(self.cap[1:])] if self.cap else []
        return Built(self, cg.Game(groups, coupling))


@dataclass
class Built:
    drawn: Drawn
    game: object

    def errors(self, eq):
        """How far the result is from the definition of an equilibrium, in plain units."""
        drawn, sizes = self.drawn, self.drawn.sizes
        x = np.vstack([eq[group] for group in self.game.groups]) / drawn.units
        mean = x.sum(axis=0) / sizes.sum()
        counted = float(drawn.concept == "nash")
        if drawn.meeting == "rivals":  # whose own variable stands in the price
            counted = 1.0
        elif drawn.conduct is not None:
            counted *= drawn.conduct[:, None]
        felt = mean + 0 * x if drawn.concept == "social" else counted * x / sizes.sum()
        tolls, errors = drawn.price.value(mean) + felt @ drawn.price.jacobian(mean), {}
        if not np.isfinite(tolls).all():
            return {"domain": np.inf}
        if drawn.cap:
            multiplier = float(eq.multiplier(self.game.coupling[0])) / drawn.money / sizes.sum()
            tolls, room = (
                tolls + multiplier * drawn.cap[0],
                sum(drawn.cap[1:]) - drawn.cap[0] @ mean,
            )
            errors["cap"] = max(-room, -multiplier, min(room, multiplier))
        ends = np.cumsum([len(crowd.sizes) for crowd in drawn.crowds])[:-1]
        each = zip(
            drawn.crowds, np.split(x / sizes[:, None], ends), np.split(tolls, ends), strict=True
        )
        for k, (crowd, points, own_tolls) in enumerate(each):
            z, problems = crowd.plain_problems(own_tolls)
            for agent, given in enumerate(zip(problems, points, own_tolls, strict=True)):
                errors[k, agent] = _agent_error(z, *given)
        return errors

    def error(self, eq):
        return float(np.max(list(self.errors(eq).values())))


def _agent_error(z, problem, point, toll):
    """The violation, or else the proximal step as far as a gain bears it out.

    The step is of first order in any error. The gain keeps a solver's own error from counting.
    """
    cost, force = problem.objective.expr, max(np.abs(toll).max(), 1.0)
    z.value = np.maximum(point, 0.0)
    violation = max(-point.min(), *(np.max(rule.violation()) for rule in problem.constraints))
    with np.errstate(all="ignore"):
        before = cost.value / force
    if not np.isfinite(before):
        return np.inf
    goal = cp.Minimize(cost / force + cp.sum_squares(z - point) / 2)
    gain = before - _solve(cp.Problem(goal, problem.constraints))
    return max(violation, min(np.abs(z.value - point).max(), np.sqrt(max(gain, 0.0))))


if __name__ == "__main__":
    drawn = draw(int(sys.argv[1]))
    print(drawn)
    built = drawn.build()
    eq = built.game.solve(drawn.concept, verbose=True)
    print(eq, built.game.verify(eq), built.errors(eq), sep="\n")
