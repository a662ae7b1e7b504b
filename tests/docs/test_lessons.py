"""The lessons run in a Jupyter kernel, and their claims and answers hold."""

from pathlib import Path
from textwrap import dedent

import nbformat
import pytest
from nbclient import NotebookClient

LESSONS = sorted((Path(__file__).parents[2] / "examples" / "lessons").glob("*.ipynb"))

FIRST = """
    import warnings
    from numpy.testing import assert_allclose
    import cvxgame

    warnings.simplefilter("error", cvxgame.ConvergenceWarning)
"""

# Each runs after its lesson, in the same kernel.
CHECKS = {
    "1_first_game": """
        assert_allclose([eq[first], eq[second]], [5, 2], atol=1e-4)
        assert not deal.ok and deal.epsilon_agent == "first"
        assert_allclose(deal.epsilon, 2.25, atol=1e-4)
        cartel = game.solve("social")
        assert_allclose([cartel[first], cartel[second]], [6, 0], atol=1e-4)
        assert_allclose(13 - game.solve("wardrop").aggregate, 1, atol=1e-4)
        c = cp.Parameter()
        firms = cg.Population(x1, (c - price) * x1, data={c: [1, 4, 4]})
        assert_allclose(cg.Game([firms]).solve("nash")[firms], [4.5, 1.5, 1.5], atol=1e-4)
    """,
    "2_nash_and_wardrop": """
        # No bound binds, so the marginal costs are level over the hours.
        spread = np.linalg.norm(base - base.mean())
        assert_allclose(distances, spread * (1 / 2 - 1 / (2 + 1 / sizes)), rtol=1e-3)
        assert_allclose(np.polyfit(np.log(sizes[2:]), np.log(gains[2:]), 1)[0], -2, atol=0.1)
        for distance, gain, report in zip(distances, gains, reports):
            assert distance < report.aggregate_distance_bound and gain < report.epsilon_bound
        assert_allclose(game.solve("social").aggregate, 0.75 - (base - base.mean()) / 3, atol=1e-4)

        sigma, x = cg.Average(4), cp.Variable(4, bounds=[0, 2])
        cars = cg.Population(x, (base + sigma) @ x, [cp.sum(x) >= 3], size=2)
        game, trade = cg.Game([cars]), np.outer([1, -1], [0, -0.1, 0.1, 0])
        assert game.verify({cars: game.solve("wardrop")[cars] + trade}, "wardrop").ok
        assert game.analyze().wardrop.unique == "aggregate"
    """,
    "3_tolls_and_braess": """
        assert_allclose([free.total_cost, closed.total_cost], [80 * 4000, 65 * 4000], rtol=1e-5)
        assert closed.multiplier(0) > 25 - 1e-3
        assert_allclose([toll, tolled.aggregate[4]], [20, 1000], rtol=1e-4)
        assert_allclose([eq.multiplier(0) for eq in results], 25 - caps / 200, atol=1e-3)
        assert_allclose([best.aggregate[4], best.total_cost / 4000], [500, 64.6875], rtol=1e-4)
        assert_allclose(cg.Game([drivers]).solve("nash").aggregate, best.aggregate, rtol=1e-4)
    """,
    "4_coordinator": """
        assert_allclose(eq.aggregate, [5 / 12, 1, 11 / 12, 2 / 3], atol=1e-4)
        assert 0.2 < bound < 0.7
        assert runs[0.7].converged
        assert 1e-6 < runs[0.2].residual < runs[0.2].history[0].residual / 10
        assert runs[1.2].residual > 0.1 and not game.verify(runs[1.2]).ok
        assert_allclose(game.analyze().wardrop.lipschitz, 2)
        methods = ("asymmetric_projection", "optimal_response", "newton")
        second, first, newton = (game.solve("wardrop", method=method) for method in methods)
        assert first.dual_updates < first.primal_updates
        assert newton.primal_updates < min(first.primal_updates, second.primal_updates)

        warnings.simplefilter("ignore", cg.ConvergenceWarning)
        def stepped(step, **options):
            return game.solve("wardrop", method=methods[0], step=step, **options)
        assert stepped(0.8).converged and not stepped(1.0, max_iters=500).converged
        early = stepped(1e-4, stop="change", tol=1e-3)
        assert early.iterations <= 2 and not early.converged
    """,
    "5_vehicle_to_grid": """
        import pytest

        peaks = [(base + eq.aggregate).max() for eq in results.values()]
        assert_allclose([peaks[0], peaks[2]], [10, 8], atol=1e-4)
        assert two_way.total_cost > one_way.total_cost
        assert 8.01 < peaks[1] < 9
        assert two_way[stored].min() < 11 and limited[stored].min() > 12 - 1e-5
        assert limited_game.verify(limited).ok and limited.toll("cars").max() > 1e-3
        assert np.minimum(limited[charge], limited[discharge]).max() < 1e-5
        with pytest.raises(cg.InfeasibleError, match="peak"):
            cg.Game([careful], {"peak": base + sigma <= 6}).solve("nash")

        on_feeder = cp.Parameter()
        data[on_feeder] = np.arange(CARS) < 10
        careful = cg.Population(net, cost, [*battery, stored >= 12], data)
        eq = cg.Game([careful], [careful.sum(on_feeder * net) >= -10]).solve("nash")
        assert_allclose(eq[careful][:10].sum(axis=0).min(), -10, atol=1e-4)
        assert (np.abs(eq.toll(careful)).max(axis=1) > 1e-6).tolist() == [True] * 10 + [False] * 20
    """,
    "6_algorithm_1_by_hand": """
        assert_allclose(strategies, potential[cars].value, atol=1e-5)
        assert_allclose(z.value, [5 / 12, 1, 11 / 12, 2 / 3], atol=1e-5)
        assert_allclose([toll.value, central_toll], [[0, 1 / 3, 0, 0]] * 2, atol=1e-5)
        assert game.verify({cars: strategies}, "wardrop", tol=1e-4).ok

        z.value, moves = np.zeros(4), []
        for _ in range(30):
            mean = np.mean([respond(problem) for problem in problems], axis=0)
            moves.append(np.abs(mean - z.value).max())
            z.value = mean
        assert moves[-1] > 0.1
    """,
    "7_designing_a_tariff": """
        assert_allclose(slopes, -2 / 3 * (np.eye(4) - 1 / 4), atol=1e-6)
        from scipy.optimize import minimize

        def use(prices):
            return before[load] + slopes @ (prices - 1)

        fixed = {"type": "eq", "fun": lambda prices: prices @ use(prices) - 6}
        limits = {"bounds": [(0, 1.6)] * 4, "constraints": fixed, "tol": 1e-12}
        best = minimize(lambda prices: np.sum((use(prices) - 1.5) ** 2), np.ones(4), **limits)
        assert_allclose(design[tariff], best.x, atol=1e-3)
        free = game.design(unevenness, tariff, [revenue == 6], concept="wardrop")
        assert_allclose(free[tariff], [0.5, 1, 2.5, 0], atol=1e-4)
    """,
    "8_several_equilibria": """
        assert_allclose(levels, [0, 0.4, 1], atol=1e-5)
        assert_allclose([shared[a], one_sided[a]], [3, 4.5], atol=1e-5)
        assert len(splits) > 5 and all(1.5 - 1e-5 < eq[a] < 4.5 + 1e-5 for eq in splits)
        for guess in (0.9, 0.1):
            eq = bandwagon.solve("wardrop", start={crowd: np.full(50, guess)})
            assert_allclose(eq[mean], round(guess), atol=1e-5)
        for split, holds in (((4, 2), True), ((5, 1), False)):
            assert game.verify(dict(zip(game.groups, split)), "nash", variational=False).ok == holds
        favoured = cg.Agent(b, cp.Maximize(b * price), weight=2)
        assert_allclose(cg.Game([firm(a), favoured], [limit]).solve("nash")[a], 2.5, atol=1e-5)
    """,
}


def test_every_lesson_has_its_checks():
    assert [path.stem for path in LESSONS] == list(CHECKS)


@pytest.mark.parametrize("path", LESSONS, ids=lambda path: path.stem)
def test_a_lesson_runs_draws_and_is_right(path, tmp_path, monkeypatch):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    assert not any(cell.get("outputs") for cell in notebook.cells), "clear the outputs"
    assert "## Exercises" in notebook.cells[-1].source

    notebook.cells.insert(0, nbformat.v4.new_code_cell(dedent(FIRST)))
    notebook.cells.append(nbformat.v4.new_code_cell(dedent(CHECKS[path.stem])))
    monkeypatch.delenv("MPLBACKEND", raising=False)  # the kernel's own backend shows pictures
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()

    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
