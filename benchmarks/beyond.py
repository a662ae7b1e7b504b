"""Several aggregates, a game on a graph, budgets, a receding horizon, and a game beside NashOpt.

The exit status is 1 if an answer is not certified, or disagrees with its peer's.
"""

import argparse
import importlib.util
import runpy
import sys
import time
from pathlib import Path

import cvxpy as cp
import networkx as nx
import numpy as np

import cvxgame as cg

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT))

from benchmarks.tables import print_table, seconds  # noqa: E402

AGREEMENT, HOURS = 1e-5, 24


def timed(run, repeats=5):
    """The median time, and the answer."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        answer = run()
        times.append(time.perf_counter() - began)
    return float(np.median(times)), answer


def solved(game, **options):
    return game, game.solve("nash", **options)


def row(name, ours, called, peer, found, expected):
    game, eq = ours[1]
    if not game.verify(eq).ok or np.abs(np.subtract(found, expected)).max() > AGREEMENT:
        sys.exit(f"Wrong or not certified: {name}.")
    beside = [f"{called}: {seconds(peer)}", f"{ours[0] / peer:.2g}"] if peer else ["", ""]
    return [name, eq.method, seconds(ours[0]), *beside]


def two_fleets(size, is_padded):
    base, zeros = 8 + 2 * np.cos(np.arange(HOURS) * np.pi / 12), np.zeros(HOURS)
    both = cg.Total(2 * HOURS)
    totals = [both[:HOURS], both[HOURS:]] if is_padded else [cg.Total(HOURS), cg.Total(HOURS)]
    groups = []
    for k, weights in enumerate([(2, 1), (0.5, 3)]):
        x, need = cp.Variable(HOURS), cp.Parameter()
        price = base + (weights[0] * totals[0] + weights[1] * totals[1]) / size
        given = (price @ x, [x >= 0, x <= 3, cp.sum(x) >= need], {need: np.linspace(2, 8, size)})
        if is_padded:
            groups.append(cg.Population(cp.hstack([zeros, x] if k else [x, zeros]), *given))
        else:
            groups.append(cg.Population(x, *given, adds={totals[k]: x}))
    return solved(cg.Game(groups, [totals[0] + totals[1] <= 0.9 * size]))


def two_aggregates(size):
    ours, padded = (timed(lambda p=p: two_fleets(size // 2, p)) for p in (False, True))
    found, expected = np.concatenate(list(ours[1][1].aggregates.values())), padded[1][1].aggregate
    name = f"Two aggregates, {size:,} vehicles"
    return row(name, ours, "Padded into one", padded[0], found / size, expected / size)


def effort(kind, graph):
    links = nx.to_numpy_array(graph)
    a = 0.8 / np.linalg.eigvalsh(links).max()

    def run():
        x = [cp.Variable(nonneg=True) for _ in graph]
        costs = (x[i] ** 2 / 2 - x[i] - a * x[i] * sum(x[j] for j in graph[i]) for i in graph)
        return solved(cg.Game(map(cg.Agent, x, costs)))

    ours = timed(run, repeats=1)
    expected = np.linalg.solve(np.eye(len(links)) - a * links, np.ones(len(links)))
    found = ours[1][1].to_frame()["x"].to_numpy()
    return row(f"Effort, {len(graph):,} nodes, {kind}", ours, "", None, found / expected, 1)


def receding(hours):
    """A step of the example, against the same hour's game declared anew."""
    path = str(ROOT / "examples" / "receding_horizon.py")
    model, eq, steps, news = runpy.run_path(path), None, [], []
    charge = model["capacities"] / 2

    def solve(model, start):
        model["ahead"].value = model["demand"][hour : hour + model["HOURS"]]
        model["batteries"].update({model["stored"]: charge})
        return solved(model["game"], start=start)

    for hour in range(hours):  # noqa: B007
        steps.append(timed(lambda eq=eq: solve(model, eq), repeats=1))
        news.append(timed(lambda: solve(runpy.run_path(path), None), repeats=1))
        eq = steps[-1][1][1]
        charge = charge + eq["batteries"][:, 0]
    step, anew = (np.mean([took for took, _ in runs[1:]]) for runs in (steps, news))
    found, expected = eq.aggregate, news[-1][1][1].aggregate
    name = f"A step of the receding horizon, {model['COUNT']} batteries"
    return row(name, (step, steps[-1][1]), "Built and solved anew", anew, found, expected)


def dense(players, size=2):
    """Each cost is a quadratic in all variables. There are bounds, and five shared rows."""
    random, n = np.random.default_rng(0), players * size
    roots, linear = random.normal(size=(players, n, n)), random.normal(size=(players, n))
    forms = roots @ roots.transpose(0, 2, 1) / n + np.eye(n)
    rows, limits = random.normal(size=(5, n)), random.uniform(0, 1, 5)

    def run():
        x = [cp.Variable(size, bounds=[-0.5, 0.5]) for _ in range(players)]
        z = cp.hstack(x)
        costs = (cp.quad_form(z, q) / 2 + c @ z for q, c in zip(forms, linear, strict=True))
        return solved(cg.Game(map(cg.Agent, x, costs), [rows @ z <= limits]))

    ours, name = timed(run), f"{players} players, each cost a quadratic in all {n} variables"
    found = np.concatenate([ours[1][1][name] for name in ours[1][1].names])
    if importlib.util.find_spec("nashopt") is None:
        return [row(name, ours, "", None, 0, 0)]
    import nashopt

    shared = {"lb": np.full(n, -0.5), "ub": np.full(n, 0.5), "variational": True}
    costs = [lambda z, q=q, c=c: z @ q @ z / 2 + c @ z for q, c in zip(forms, linear, strict=True)]
    sizes, matrices = [size] * players, (list(forms), list(linear))
    peers = {
        "NashOpt, from cost functions": lambda: nashopt.GNEP(
            sizes, costs, lambda z: rows @ z - limits, 5, **shared
        ).solve(verbose=0),
        "NashOpt, from matrices by DR-DAQP": lambda: nashopt.GNEP_LQ(
            sizes, *matrices, A=rows, b=limits, solver="dr_daqp", **shared
        ).solve(),
    }
    times = {called: timed(peer, repeats=3) for called, peer in peers.items()}
    return [row(name, ours, called, took, found, peer.x) for called, (took, peer) in times.items()]


def budgets(size, concept, goods):
    """Logarithmic utilities, and a budget at the market's prices or at fixed ones.

    The fixed prices are those of the equilibrium, so price takers buy the same in both games.
    """
    random = np.random.default_rng(0)
    tastes, incomes = random.uniform(0.5, 2, (size, goods)), random.uniform(1, 3, size) * goods
    base = np.linspace(1, 2, goods)

    def run(fixed=None):
        mean, x = cg.Average(goods), cp.Variable(goods, nonneg=True)
        taste, income = cp.Parameter(goods, nonneg=True), cp.Parameter()
        cost = mean @ x / 20 - taste @ cp.log(1 + x)
        limit = (base + (mean if fixed is None else fixed)) @ x <= income
        game = cg.Game([cg.Population(x, cost, [limit], {taste: tastes, income: incomes})])
        return game, game.solve(concept)

    ours = timed(run)
    found = ours[1][1].aggregate
    took, (_, peer) = timed(lambda: run(found))
    name = f"{size:,} budgets at market prices, {goods} goods, {concept}"
    expected = peer.aggregate if concept == "wardrop" else found
    return row(name, ours, "At fixed prices", took, found, expected)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tenth of the agents")
    quick = parser.parse_args().quick
    nodes = 100 if quick else 1000
    rows = [
        two_aggregates(10 * nodes),
        effort("mean degree 6", nx.gnm_random_graph(nodes, 3 * nodes, seed=0)),
        effort("scale-free", nx.barabasi_albert_graph(nodes, 3, seed=0)),
        *(budgets(10 * nodes, c, goods) for goods in (2, 24) for c in ("wardrop", "nash")),
        receding(4 if quick else 24),
        *dense(20),
    ]
    print_table("Beyond one aggregate", ["Case", "Method", "cvxgame", "Beside", "Ratio"], rows)


if __name__ == "__main__":
    main()
