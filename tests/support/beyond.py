"""Small games with several aggregates or with rivals."""

import cvxpy as cp
import networkx as nx

import cvxgame as cg


def duopoly():
    a, b = cp.Variable(nonneg=True, name="a"), cp.Variable(nonneg=True, name="b")
    first = cg.Agent(a, a * (a + b - 10), name="first")
    return cg.Game([first, cg.Agent(b, b * (a + b - 12), name="second")]), a, b


def two_classes(own=0.0):
    """Cars, 16 in all, and buses, 4, on two links. `own` is a cost of putting all on one."""
    cars, buses = cg.Total(2, name="cars"), cg.Total(2, name="buses")
    x, y = cp.Variable(2, nonneg=True), cp.Variable(2, nonneg=True)
    time = (2 * cars + buses + [0, 6]) @ x + own * cp.sum_squares(x)
    drivers = cg.Population(x, time, [cp.sum(x) == 2], size=8, name="drivers", adds={cars: x})
    time = (cars / 2 + 3 * buses) @ y + own * cp.sum_squares(y)
    lines = cg.Population(y, time, [cp.sum(y) == 2], size=2, name="lines", adds={buses: y})
    return cg.Game([drivers, lines]), cars, buses


def effort(graph, a, spelling="sum"):
    x = [cp.Variable(nonneg=True) for _ in graph]
    links, everyone = nx.to_numpy_array(graph, weight=None), cp.hstack(x)
    help_from = {
        "sum": lambda i: x[i] * sum(x[j] for j in graph[i]),
        "products": lambda i: sum(x[j] * x[i] for j in graph[i]),
        "matrix": lambda i: x[i] * (links[i] @ everyone),
    }[spelling]
    return cg.Game([cg.Agent(x[i], x[i] ** 2 / 2 - x[i] - a * help_from(i)) for i in graph]), x
