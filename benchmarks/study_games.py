"""Generated Nash games from several fields, each as a modeler declares it and as a potential.

A study's `game` returns the game and its aggregate. Its `potential` returns the CVXPY problem that
an expert would write, over the free variables only, and the same aggregate. With a price
base + slope * total, the potential is base @ total + slope / 2 (|total|^2 + sum of |x_i|^2), plus
the agents' own costs.
"""

import cvxpy as cp
import networkx as nx
import numpy as np
import scipy.sparse as sp

import cvxgame as cg


def adding(places, size):
    """The matrix that adds each entry of a vector at its place."""
    return sp.eye_array(size, format="csc")[:, places]


def market(base, slope, total, x):
    """The part of the potential that comes from the price."""
    return cp.sum(cp.multiply(base, total)) + slope / 2 * (
        cp.sum_squares(total) + cp.sum_squares(x)
    )


class Study:
    solver = "PIQP"

    def __init__(self, count, variant=None):
        self.count, self.variant = count, variant
        self.draw(np.random.default_rng(11), count)


class Depot(Study):
    """Vans that stay some hours of a week, and may sell back. A variant changes one line."""

    steps, wear = 672, 0.004

    def draw(self, rng, count):
        since = np.arange(self.steps) - rng.integers(0, self.steps - 44, (count, 1))
        self.power = sp.csr_array(
            11.0 * ((since >= 0) & (since < rng.integers(12, 44, (count, 1))))
        )
        self.need = rng.uniform(0.02, 0.1, count) * self.power.sum(axis=1)
        self.base = 0.2 + 0.05 * np.sin(2 * np.pi * np.arange(self.steps) / 96)
        self.slope, self.cap = 0.4 / count, 0.22 * count + 20
        self.solver = "CLARABEL" if self.variant == "cone" else "PIQP"

    def coupling(self, total):
        cone = [cp.norm(total) <= 100 * self.cap] * (self.variant == "cone")
        return [total <= self.cap, total >= -self.cap, *cone]

    def game(self):
        total, x = cg.Total(self.steps), cp.Variable(self.steps)
        power, need = cp.Parameter(self.steps), cp.Parameter()
        rules = [x <= power, x >= -power]
        if self.variant == "cumsum":
            charge = cp.cumsum(x) / 4
        else:
            charge = cp.Variable(self.steps)
            rules += [charge[0] == x[0] / 4, charge[1:] == charge[:-1] + x[1:] / 4]
        rules += [charge >= -8, charge <= 60, charge[-1] >= need]
        cost = (self.base + self.slope * total) @ x + self.wear * cp.sum_squares(x)
        vans = cg.Population(x, cost, rules, {power: self.power, need: self.need})
        return cg.Game([vans], self.coupling(total)), total

    def potential(self):
        van, step = self.power.nonzero()
        x = cp.Variable(len(van), bounds=[-self.power.data, self.power.data])
        least = np.full(len(van), -8.0)
        least[self.power.indptr[1:] - 1] = self.need
        charge = cp.Variable(len(van), bounds=[least, np.full(len(van), 60.0)])
        total = cp.Variable(self.steps)
        rise = sp.eye_array(len(van)) - sp.diags_array(1.0 * (van[1:] == van[:-1]), offsets=-1)
        rules = [rise @ charge == x / 4, total == adding(step, self.steps) @ x]
        cost = market(self.base, self.slope, total, x) + self.wear * cp.sum_squares(x)
        return cp.Problem(cp.Minimize(cost), rules + self.coupling(total)), total


class Feeder(Study):
    """Homes with leaking batteries on a radial feeder, under limits on the voltage drop."""

    buses = 30

    def draw(self, rng, count):
        tree = nx.random_labeled_tree(self.buses, seed=3)
        paths = np.zeros((self.buses, self.buses))
        for bus, path in nx.shortest_path(tree, 0).items():
            paths[bus, path] = 1
        self.bus, evening = rng.integers(0, self.buses, count), np.cos(np.arange(24) / 3.82 - 5)
        self.load = rng.uniform(0.6, 1.4, (count, 1)) * (1 + 0.7 * evening)
        self.store, self.keeps = rng.uniform(4, 12, count), rng.uniform(0.97, 1, count)
        drops = paths @ paths.T
        self.drops = drops / (drops @ adding(self.bus, self.buses) @ self.load).max()
        self.base, self.slope = 0.3 - 0.01 * evening, 0.02 / count

    def coupling(self, at_buses):
        return [self.drops @ at_buses <= 0.7]

    def game(self):
        total, x, level = cg.Total(24), cp.Variable(24), cp.Variable(25, nonneg=True)
        load, bus = cp.Parameter(24), cp.Parameter(self.buses)
        store, keeps = cp.Parameter(), cp.Parameter()
        rules = [level[1:] == keeps * level[:-1] + x - load, level[0] == level[-1]]
        rules += [level <= store, cp.abs(x - load) <= 3]
        cost = (self.base + self.slope * total) @ x + 0.01 * cp.sum_squares(x - load)
        data = {load: self.load, store: self.store, keeps: self.keeps}
        homes = cg.Population(x, cost, rules, data | {bus: np.eye(self.buses)[self.bus]})
        return cg.Game([homes], self.coupling(homes.sum(cp.outer(bus, x)))), total

    def potential(self):
        x = cp.Variable(self.load.shape, bounds=[self.load - 3, self.load + 3])
        most = np.tile(self.store[:, None], 25)
        level, total = cp.Variable(most.shape, bounds=[0 * most, most]), cp.Variable(24)
        at_buses = cp.Variable((self.buses, 24))
        rules = [level[:, 1:] == sp.diags_array(self.keeps) @ level[:, :-1] + x - self.load]
        rules += [level[:, 0] == level[:, -1], at_buses == adding(self.bus, self.buses) @ x]
        rules += [total == cp.sum(at_buses, axis=0), *self.coupling(at_buses)]
        cost = market(self.base, self.slope, total, x) + 0.01 * cp.sum_squares(x - self.load)
        return cp.Problem(cp.Minimize(cost), rules), total


class Grid(Study):
    """Cournot generators with ramps at a few of 30 buses, under limits on the lines' flows."""

    shape = (30, 24)

    def draw(self, rng, count):
        lines = nx.incidence_matrix(nx.circular_ladder_graph(15), oriented=True).toarray()
        self.factors = np.linalg.pinv(lines)
        self.choke = rng.uniform(70, 110, (30, 1)) + 15 * np.cos(np.arange(24) / 4)
        self.plant = rng.uniform(50, 300, (count, 30, 1)) * (rng.random((count, 30, 1)) < 0.2)
        self.fuel = rng.uniform(15, 45, (count, 30))

    def firm(self, plant, fuel):
        sold, made = cp.Variable(self.shape, nonneg=True), cp.Variable(self.shape, nonneg=True)
        rules = [made <= plant, cp.sum(made - sold, axis=0) == 0]
        rules += [cp.diff(made, axis=1) <= 10, cp.diff(made, axis=1) >= -10]
        return sold, made, cp.sum(fuel @ made), rules

    def coupling(self, net):
        return [self.factors @ net <= 60, self.factors @ net >= -60]

    def game(self):
        sales, plant, fuel = cg.Total(self.shape), cp.Parameter((30, 1)), cp.Parameter(30)
        sold, made, cost, rules = self.firm(plant, fuel)
        cost += cp.sum(cp.multiply(0.3 * sales - self.choke, sold))
        firms = cg.Population(sold, cost, rules, {plant: self.plant, fuel: self.fuel})
        return cg.Game([firms], self.coupling(firms.sum(made - sold))), sales

    def potential(self):
        sold, made, costs, rules = zip(*map(self.firm, self.plant, self.fuel), strict=True)
        sales, net = cp.Variable(self.shape), cp.Variable(self.shape)
        joint = [sales == sum(sold), net == sum(made) - sales, *self.coupling(net)]
        cost = sum(costs) + market(-self.choke, 0.3, sales, cp.vstack(sold))
        return cp.Problem(cp.Minimize(cost), [*(r for own in rules for r in own), *joint]), sales


class Cloud(Study):
    """Tenants split four kinds of job over the few of 200 servers that may run each."""

    kinds, servers = 4, 200

    def draw(self, rng, count):
        ranks = rng.random((count, self.kinds, self.servers)).argsort(axis=2)
        self.most, self.jobs = 2.0 * (ranks < 5), rng.uniform(0.5, 3, (count, self.kinds))
        self.base, self.slope = rng.uniform(1, 2, self.servers), 20 / count
        self.capacity = 1.25 * self.jobs.sum() / self.servers

    def game(self):
        load, x = cg.Total(self.servers), cp.Variable((self.kinds, self.servers), nonneg=True)
        most, jobs = cp.Parameter(x.shape), cp.Parameter(self.kinds)
        used = cp.sum(x, axis=0)
        cost = (self.base + self.slope * load) @ used + 0.05 * cp.sum_squares(x)
        rules = [x <= most, cp.sum(x, axis=1) == jobs]
        tenants = cg.Population(used, cost, rules, {most: self.most, jobs: self.jobs})
        return cg.Game([tenants], [load <= self.capacity]), load

    def potential(self):
        tenant, kind, server = self.most.nonzero()
        x, load = cp.Variable(len(kind), bounds=[0, 2]), cp.Variable(self.servers)
        pairs, pair = np.unique(tenant * self.servers + server, return_inverse=True)
        used = adding(pair, len(pairs))
        own = 0.05 * sp.eye_array(len(kind)) + self.slope / 2 * used.T @ used
        cost = self.base @ load + self.slope / 2 * cp.sum_squares(load)
        cost += cp.quad_form(x, cp.psd_wrap(own.tocsc()))
        rules = [adding(tenant * self.kinds + kind, self.jobs.size) @ x == self.jobs.ravel()]
        rules += [load == adding(server, self.servers) @ x, load <= self.capacity]
        return cp.Problem(cp.Minimize(cost), rules), load


class Aquifer(Study):
    """Farms with ponds that evaporate, and towns with none, pump from one aquifer for a year."""

    weeks = 52

    def draw(self, rng, count):
        summer = np.sin(np.pi * np.arange(self.weeks) / self.weeks) ** 2
        self.crops = rng.uniform(2, 6, (count, 1)) * summer
        self.keeps, self.pond = rng.uniform(0.95, 0.995, count), rng.uniform(5, 40, count)
        self.towns = rng.uniform(5, 15, (count // 20, 1)) * (1 + 0.2 * summer)
        self.base, self.slope = np.full(self.weeks, 0.5), 0.2 / count

    def coupling(self, total):
        return [total <= 2.6 * self.count, cp.sum(total) <= 110 * self.count]

    def game(self):
        total, pumped = cg.Total(self.weeks), cp.Variable(self.weeks, bounds=[0, 5])
        water, level = cp.Variable(self.weeks, nonneg=True), cp.Variable(self.weeks + 1)
        crops, keeps, pond = cp.Parameter(self.weeks), cp.Parameter(), cp.Parameter()
        price = self.base + self.slope * total
        rules = [level[0] == 0, level[1:] == keeps * level[:-1] + pumped - water]
        farms = cg.Population(
            pumped,
            price @ pumped + cp.sum_squares(water - crops),
            [*rules, level >= 0, level <= pond],
            {crops: self.crops, keeps: self.keeps, pond: self.pond},
        )
        drawn, wish = cp.Variable(self.weeks, nonneg=True), cp.Parameter(self.weeks)
        cost = price @ drawn + 2 * cp.sum_squares(drawn - wish)
        towns = cg.Population(drawn, cost, data={wish: self.towns})
        return cg.Game([farms, towns], self.coupling(total)), total

    def potential(self):
        pumped, total = cp.Variable(self.crops.shape, bounds=[0, 5]), cp.Variable(self.weeks)
        water, drawn = (cp.Variable(a.shape, nonneg=True) for a in (self.crops, self.towns))
        most = np.outer(self.pond, np.arange(self.weeks + 1) > 0)
        level = cp.Variable(most.shape, nonneg=True)
        rules = [level[:, 1:] == sp.diags_array(self.keeps) @ level[:, :-1] + pumped - water]
        rules += [level <= most, total == cp.sum(pumped, axis=0) + cp.sum(drawn, axis=0)]
        cost = market(self.base, self.slope, total, pumped) + self.slope / 2 * cp.sum_squares(drawn)
        cost += cp.sum_squares(water - self.crops) + 2 * cp.sum_squares(drawn - self.towns)
        return cp.Problem(cp.Minimize(cost), rules + self.coupling(total)), total


class Funds(Study):
    """Funds trade the few of 300 assets in their mandate, with price impact and a limit on risk."""

    assets, solver = 300, "CLARABEL"

    def draw(self, rng, count):
        self.mandate = sp.csr_array(1.0 * (rng.random((count, self.assets)).argsort(axis=1) < 12))
        self.alpha, self.risk = rng.normal(0, 1, self.assets), rng.uniform(0.5, 2, self.assets)
        self.budget, self.slope = rng.uniform(0.5, 2, count), 30 / count

    def game(self):
        flow, x = cg.Total(self.assets), cp.Variable(self.assets)
        mandate, budget = cp.Parameter(self.assets), cp.Parameter()
        rules = [cp.abs(x) <= mandate, cp.sum(x) == 0, cp.norm(cp.multiply(self.risk, x)) <= budget]
        cost = (self.slope * flow - self.alpha) @ x
        funds = cg.Population(x, cost, rules, {mandate: self.mandate, budget: self.budget})
        return cg.Game([funds], [cp.abs(flow) <= 0.02 * self.count]), flow

    def potential(self):
        asset = self.mandate.indices.reshape(self.count, -1)
        x, flow = cp.Variable(asset.shape, bounds=[-1, 1]), cp.Variable(self.assets)
        rules = [cp.sum(x, axis=1) == 0, cp.abs(flow) <= 0.02 * self.count]
        rules += [cp.SOC(self.budget, cp.multiply(self.risk[asset], x), axis=1)]
        rules += [flow == adding(asset.ravel(), self.assets) @ cp.vec(x, order="C")]
        return cp.Problem(cp.Minimize(market(-self.alpha, self.slope, flow, x)), rules), flow
