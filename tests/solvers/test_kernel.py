"""The kernel for a box and one linear row, against Clarabel."""

import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxgame as cg
from cvxgame._base.arrays import Matrices
from cvxgame._base.places import Places
from cvxgame._compile.batch import AgentBatch
from cvxgame._solvers.kernels import box as kernels
from cvxgame._solvers.kernels.box import Box, BoxKernel

AGENTS, N = 70, 5  # more than one block of lanes
ROWS = ["at least", "at most", "range", "equal", "none"]


@pytest.fixture(params=["numpy", "numba"])
def kernel_for(request):
    size = kernels.COMPILED_FROM if request.param == "numba" else 0
    return lambda box, count=AGENTS: BoxKernel(box, count, size)


def random_box(random, kind, shared=False):
    """With open sides, fixed entries, and zero and negative coefficients."""
    shape = (1 if shared else AGENTS, N)
    inside = random.normal(size=shape)
    room = random.choice([0, 0.3, 1, np.inf], (2, *shape), p=[0.1, 0.4, 0.4, 0.1])
    row = random.normal(size=shape) * (random.random(shape) > 0.2) * (kind != "none")
    below, above = {"at least": (0, np.inf), "at most": (np.inf, 0), "equal": (0, 0)}.get(
        kind, (0.2, 0.2)
    )
    level = (row * inside).sum(axis=1)
    return Box(inside - room[0], inside + room[1], row, level - below, level + above)


def random_cost(random):
    return 10 ** random.uniform(-1, 1, (AGENTS, N)), *random.normal(size=(2, AGENTS, N))


def by_clarabel(box, diagonal, gradient, center):
    y = cp.Variable(center.shape)
    level = cp.sum(cp.multiply(np.broadcast_to(box.row, y.shape), y), axis=1)
    constraints = []
    for side, limit in [(-y, -box.lower), (y, box.upper), (-level, -box.least), (level, box.most)]:
        limit = np.broadcast_to(limit, side.shape)
        if (finite := np.isfinite(limit)).any():
            constraints.append(side[finite] <= limit[finite])
    cost = cp.multiply(diagonal / 2, cp.square(y - center)) + cp.multiply(gradient, y)
    cp.Problem(cp.Minimize(cp.sum(cost)), constraints).solve(
        cp.CLARABEL, tol_gap_abs=1e-13, tol_gap_rel=1e-13, tol_feas=1e-13
    )
    return y.value


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("kind", ROWS)
def test_cold_and_warm_responses_agree_with_clarabel(kernel_for, kind, shared):
    random = np.random.default_rng([ROWS.index(kind), shared])
    box = random_box(random, kind, shared)
    assert not box.is_empty().any()
    kernel = kernel_for(box)
    for _ in range(3):
        cost = random_cost(random)
        np.testing.assert_allclose(kernel.solve(*cost), by_clarabel(box, *cost), atol=2e-6)


@pytest.mark.parametrize(("unit", "money"), [(1e-6, 1e6), (1e6, 1e-6), (1e9, 1e9)])
@pytest.mark.parametrize("kind", ROWS)
def test_units_change_nothing(kernel_for, kind, unit, money):
    random = np.random.default_rng(1)
    box, (diagonal, gradient, center) = random_box(random, kind), random_cost(random)
    scaled = Box(box.lower * unit, box.upper * unit, box.row, box.least * unit, box.most * unit)
    y = kernel_for(scaled).solve(diagonal * money / unit**2, gradient * money / unit, center * unit)
    expected = kernel_for(box).solve(diagonal, gradient, center)
    np.testing.assert_allclose(y / unit, expected, atol=1e-11)


@pytest.mark.parametrize("curvature", [1e-4, 1e-8, 1e-12])
def test_a_nearly_linear_cost_fills_the_cheapest_hours_and_meets_the_need(kernel_for, curvature):
    random = np.random.default_rng(2)
    prices = np.array([random.permutation(N) + 1.0 for _ in range(AGENTS)])
    need = np.r_[0, 2, N, random.uniform(0, N, AGENTS - 3)]
    box = Box(np.zeros((1, N)), np.ones((1, N)), np.ones((1, N)), need, np.full(1, np.inf))
    y = kernel_for(box).solve(np.full((1, N), curvature), prices, np.zeros((AGENTS, N)))
    np.testing.assert_allclose(y, np.clip(need[:, None] - prices + 1, 0, 1), atol=1e-9)


@pytest.mark.parametrize("shared_maps", [True, False])
@pytest.mark.parametrize("kind", ROWS)
def test_the_sensitivity_agrees_with_finite_differences(kernel_for, kind, shared_maps):
    random = np.random.default_rng(3)
    box, (diagonal, gradient, center) = random_box(random, kind), random_cost(random)
    outputs, inputs = (Matrices.of(sp.csr_array(random.normal(size=s))) for s in [(3, N), (N, 2)])
    if not shared_maps:
        outputs, inputs = (
            m * random.normal(size=(AGENTS, m.values.size)) for m in (outputs, inputs)
        )
    kernel = kernel_for(box)

    def total(signal):
        y = kernel.solve(diagonal, gradient + inputs.times(signal[None]), center)
        return outputs.times(y).sum(axis=0)

    expected = np.array([total(h) - total(-h) for h in 1e-7 * np.eye(2)]).T / 2e-7
    total(np.zeros(2))
    np.testing.assert_allclose(
        kernel.sensitivity(diagonal, outputs, inputs, Places(None, 3, AGENTS)),
        expected,
        rtol=1e-5,
        atol=1e-5,
    )


def test_empty_sets_are_told_from_single_points():
    upper = np.array([[0.1, 0.2], [0.1, 0.2], [-1, 5], [np.inf, 0]])
    need = np.array([0.1 + 0.2, 0.3001, 0, 1e9])
    box = Box(np.zeros((1, 2)), upper, np.ones((1, 2)), need, np.full(1, np.inf))
    assert box.is_empty().tolist() == [False, True, True, False]


def box_of(x, constraints, data=None):
    group = cg.Population(x, cp.sum_squares(x), constraints, data, size=2)
    return Box.of(AgentBatch(cg.Game([group])._model.instance("nash").batches[0]).sets)


ONES = np.ones(3)
BOXES = {
    "constraints": ({}, lambda x: [x >= 0, x <= 2]),
    "swapped sides": ({}, lambda x: [cp.Constant(0) <= x, cp.Constant(2 * ONES) >= x]),
    "bounds": ({"bounds": [0, 2]}, lambda x: []),
    "array bounds": ({"bounds": [0 * ONES, 2 * ONES]}, lambda x: []),
    "nonneg": ({"nonneg": True}, lambda x: [x <= 2]),
    "scaled": ({}, lambda x: [-x <= 0, x / 2 - 1 <= 0]),
    "entry by entry": ({}, lambda x: [c for k in range(3) for c in (x[k] >= 0, x[k] <= 2)]),
    "slices": ({}, lambda x: [x >= 0, x[:2] <= 2, x[2:] <= 2, x <= 9]),
    "matrix": ({}, lambda x: [np.r_[np.eye(3), -np.eye(3)] @ x <= np.r_[2 * ONES, 0 * ONES]]),
    "NonNeg": ({}, lambda x: [cp.NonNeg(x), cp.NonNeg(2 - x)]),
    "abs": ({}, lambda x: [cp.abs(x - 1) <= 1]),
    "max and min": ({}, lambda x: [cp.max(x) <= 2, cp.min(x) >= 0]),
    "norm_inf": ({}, lambda x: [cp.norm_inf(x - 1) <= 1]),
}
NEEDS = {
    "sum": (lambda x, need: [cp.sum(x) >= need], np.inf),
    "swapped sides": (lambda x, need: [need <= cp.sum(x)], np.inf),
    "a @ x": (lambda x, need: [ONES @ x >= need], np.inf),
    "x @ a": (lambda x, need: [-(x @ (2 * ONES)) + 2 * need <= 0], np.inf),
    "mean": (lambda x, need: [cp.mean(x) >= need / 3], np.inf),
    "Python's sum": (lambda x, need: [sum(x) >= need], np.inf),
    "divided by data": (lambda x, need: [cp.sum(x / need) >= 1], np.inf),
    "equality": (lambda x, need: [cp.sum(x) == need], 0),
    "range": (lambda x, need: [cp.sum(x) >= need, 0.5 * ONES @ x <= (need + 1) / 2], 1),
    "range by abs": (lambda x, need: [cp.abs(cp.sum(x) - need - 0.5) <= 0.5], 1),
}


@pytest.mark.parametrize(
    ("limits", "row"), [(name, "sum") for name in BOXES] + [("bounds", name) for name in NEEDS]
)
def test_every_spelling_is_recognised(limits, row):
    (attributes, write_box), (write_row, room) = BOXES[limits], NEEDS[row]
    x, need, needs = cp.Variable(3, **attributes), cp.Parameter(), np.array([1.0, 2.5])
    box = box_of(x, write_box(x) + write_row(x, need), {need: needs})
    assert box is not None
    for wish, expected in [(-5, needs / 3), (5, np.minimum((needs + room) / 3, 2))]:
        y = BoxKernel(box, 2, 0).solve(
            np.ones((1, 3)), np.zeros((1, 3)), np.full((2, 3), wish * 1.0)
        )
        np.testing.assert_allclose(y, np.outer(expected, ONES), atol=1e-12)


@pytest.mark.parametrize(
    "write",
    [
        lambda x: [cp.sum(x) >= 1, x[0] + x[1] <= 1],
        lambda x: [cp.sum(x) >= 1, np.array([1, 1, 1 + 1e-9]) @ x <= 2],
        lambda x: [cp.abs(cp.diff(x)) <= 1],
        lambda x: [cp.norm(x) <= 1],
    ],
)
def test_other_sets_are_left_to_a_solver(write):
    x = cp.Variable(3, nonneg=True)
    assert box_of(x, write(x)) is None


@pytest.mark.parametrize("solver", ["CLARABEL", "OSQP"])
def test_naming_a_solver_turns_the_kernel_off(monkeypatch, solver):
    calls, solve = [], BoxKernel.solve
    monkeypatch.setattr(BoxKernel, "solve", lambda *args: calls.append(1) or solve(*args))
    s, x = cg.Average(3), cp.Variable(3, bounds=[0, 2])
    game = cg.Game([cg.Population(x, (s + np.arange(3)) @ x, [cp.sum(x) >= 2], size=4)])
    named = game.solve("nash", method="newton", solver=solver)
    assert not calls
    np.testing.assert_allclose(game.solve("nash", method="newton")[x], named[x], atol=1e-5)
    assert calls


def test_a_small_game_does_not_import_numba():
    script = """
import sys, cvxpy as cp, numpy as np, cvxgame as cg
s, x, need = cg.Average(24), cp.Variable(24, bounds=[0, 1]), cp.Parameter()
price = cp.sqrt(np.linspace(1, 2, 24) + s)
cars = cg.Population(x, price @ x, [cp.sum(x) >= need], {need: np.linspace(1, 5, 100)})
print(cg.Game([cars], [s <= 0.5]).solve("nash").converged, "numba" in sys.modules)
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert run.stdout.split() == ["True", "False"]
