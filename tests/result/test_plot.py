import dataclasses

import cvxpy as cp
import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

import cvxgame as cg
from cvxgame import plot

matplotlib.use("Agg")


def solved(shape, size, name="cars"):
    """Agents want 1 of each entry; the cap of 0.25 on the first costs each a toll of 1.25."""
    sigma, x = cg.Average(shape), cp.Variable(shape)
    caps = np.full(shape, np.inf)
    caps.flat[0] = 0.25
    cost = cp.sum_squares(x - 1) + cp.sum(cp.multiply(sigma, x))
    return cg.Game([cg.Population(x, cost, size=size, name=name)], [sigma <= caps]).solve("wardrop")


def fresh():
    return Figure(layout="constrained").subplots()


def assert_readable(ax):
    ax.figure.draw_without_rendering()
    assert ax.get_xlabel() and ax.get_ylabel() and ax.get_title()
    if ax.get_legend():
        assert not ax.get_legend().get_window_extent().overlaps(ax.get_window_extent())


@pytest.mark.parametrize("shape", [(), (3,), (2, 3)])
def test_aggregate_shows_values_caps_and_tolls(shape, tmp_path):
    solved(shape, 4).save(tmp_path / "eq.npz")
    ax = fresh()
    assert plot.aggregate(cg.load(tmp_path / "eq.npz"), ax) is ax
    heights = [bar.get_height() for bar in ax.patches]
    assert heights == pytest.approx([0.25, *[2 / 3] * (len(heights) - 1)], abs=1e-5)
    assert ax.collections[0].get_segments()[0][:, 1] == pytest.approx(0.25)
    assert ax.figure.axes[1].lines[0].get_ydata()[0] == pytest.approx(1.25, abs=1e-5)
    assert_readable(ax)


@pytest.mark.parametrize(("shape", "size"), [((), 3), ((), 100), ((2, 2), 1), ((70,), 5)])
def test_strategies_of_any_shape(shape, size):
    ax = plot.strategies(solved(shape, size), "cars", fresh())
    assert ax.patches
    assert_readable(ax)


def test_a_million_agents_are_drawn_as_bands():
    eq = solved((2,), 3)
    rows = np.linspace(0, 1, 1_000_001)[:, None] * [1, 2]
    group = dataclasses.replace(eq._groups[0], values=rows, strategies=rows)
    ax = plot.strategies(dataclasses.replace(eq, _groups=(group,)), "cars", fresh())
    _, middle, mean = (patch.get_data() for patch in ax.patches)
    np.testing.assert_allclose([middle.baseline, middle.values], [[0.1, 0.2], [0.9, 1.8]])
    np.testing.assert_allclose(mean.values, [0.5, 1])


def test_convergence_overlays_results_and_marks_a_failed_one():
    eq, ax = solved((3,), 4), fresh()
    for result in (eq, dataclasses.replace(eq, converged=False)):
        plot.convergence(result, ax)
    assert len(ax.lines[0].get_xdata()) == eq.iterations
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert ["not converged" in label for label in labels] == [False, True]
    assert_readable(ax)


def test_a_name_is_not_read_as_a_formula():
    name = r"$\nonsense$"
    assert_readable(plot.strategies(solved((2,), 2, name), name, fresh()))


def test_game_without_an_aggregate():
    x, y, z = cp.Variable(2), cp.Variable(2), cp.Variable(3)
    agents = [cg.Agent(v, cp.sum_squares(v - 1)) for v in (x, y, z)]
    ax = plot.aggregate(cg.Game(agents[:2], [x + y <= 1]).solve("nash"), fresh())
    assert [bar.get_height() for bar in ax.patches] == pytest.approx([1, 1], abs=1e-5)
    with pytest.raises(cg.ModelError, match="differ in size"):
        plot.aggregate(cg.Game(agents).solve("nash"))


def test_new_axes_and_bad_input():
    from matplotlib import pyplot

    ax = plot.convergence(solved((), 2))
    assert ax.get_yscale() == "log"
    pyplot.close(ax.figure)
    with pytest.raises(cg.ModelError, match="not dict"):
        plot.aggregate({})
