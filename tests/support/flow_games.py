"""Seeded games of flows in a network, with all that the method `paths` covers."""

from types import SimpleNamespace

import cvxpy as cp
import networkx as nx
import numpy as np

import cvxgame as cg


def draw(seed):
    """Every limit has room at a known flow, so the game is feasible."""
    random = np.random.default_rng([seed, 9])
    grid = nx.grid_2d_graph(*random.integers(2, 7, 2)).to_directed()
    incidence = nx.incidence_matrix(grid, oriented=True).toarray()
    parallel = incidence[:, random.random(incidence.shape[1]) < 0.05]
    incidence = np.c_[incidence, parallel]
    nodes, links = incidence.shape
    unit, traits = 10.0 ** random.integers(-2, 4), set()

    def has(trait, chance):
        if found := random.random() < chance:
            traits.add(trait)
        return found

    concept = str(random.choice(["wardrop", "nash", "social"], p=[0.5, 0.25, 0.25]))
    free, power = random.uniform(1, 5, links), int(random.choice([1, 2, 4]))
    rises = random.random(links) < (0.7 if has("constant links", 0.3) else 1)
    volume, groups, known = cg.Total(links), [], np.zeros(links)
    time = free + cp.multiply(
        rises * free, (volume / (unit * random.uniform(2, 8, links))) ** power
    )
    for k in range(1 + (concept == "wardrop" and has("classes", 0.4))):
        count, x, b = int(random.integers(1, 9)), cp.Variable(links), cp.Parameter(nodes)
        demands = (
            unit * random.uniform(0, 1, (count, nodes)) * (random.random((count, nodes)) < 0.4)
        )
        for _ in range(1 + has("several sources", 0.15)):
            sources = np.arange(count), random.integers(0, nodes, count)
            demands[sources] -= unit
        demands[sources] -= demands.sum(axis=1)
        # Least squares give a flow with signs, and the reverse links carry its negative part.
        signed = demands @ np.linalg.pinv(incidence).T
        reverse = (incidence.T @ incidence).argmin(axis=1)
        flows = signed.clip(0) + (-signed).clip(0) @ np.eye(links)[reverse]
        cost, rules, data = time @ x, [x >= 0, incidence @ x == b], {b: demands}
        if has("own costs", 0.3):
            liked = cp.Parameter(links)
            data[liked] = unit * (random.random((count, links)) < 0.2)
            cost += random.uniform(0.2, 3) / unit * cp.sum_squares(x - liked)
        if has("upper bounds", 0.25):
            most = cp.Parameter(links)
            data[most] = flows * random.uniform(1.05, 3, flows.shape) + 0.01 * unit
            rules.append(x <= most)
        if has("lower bounds", 0.1):
            rules.append(x >= 0.2 * flows.min(axis=0))
        size = 1 + 1.5 * k
        groups.append(cg.Population(x, cost, rules, data, adds={volume: size * x}))
        known += size * flows.sum(axis=0)
    coupling = []
    if has("caps", 0.4):
        rows = random.random((int(random.integers(1, 6)), links)) < 2 / links
        rows = np.eye(links) if has("a cap on each link", 0.25) else rows * 1.0
        coupling.append(rows @ volume <= rows @ known * random.uniform(1.02, 1.3) + 0.01 * unit)
    game = cg.Game(groups, coupling)
    return SimpleNamespace(game=game, concept=concept, time=time, traits=sorted(traits), unit=unit)
