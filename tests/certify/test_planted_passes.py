"""An error in any step between the declaration and the solve is caught by the certificate."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import cvxgame as cg
from cvxgame._compile import lowering, model
from cvxgame._compile.merging import forms
from cvxgame._compile.merging.data import MergedData
from cvxgame._compile.recurrences import Recurrence
from cvxgame._reduce import passes, presolve
from cvxgame._reduce.flatten import Flatten
from cvxgame._reduce.reduced import ReducedBatch

pytestmark = pytest.mark.filterwarnings(
    "ignore::cvxgame.ConvergenceWarning", "ignore:method='interior' gave up"
)

COUNT, STEPS, VICTIM = 1_000, 6, 617


def stores():
    """Every pass has work to do: idle steps, a row that is a bound, a chain and a free spill."""
    random = np.random.default_rng(0)
    x, level, spill = cp.Variable(STEPS), cp.Variable(STEPS + 1), cp.Variable(nonneg=True)
    rate, need, mean = cp.Parameter(STEPS), cp.Parameter(), cg.Average(STEPS)
    rates = random.uniform(2, 3, (COUNT, STEPS)) * [1, 1, 0, 0, 1, 1]
    rules = [x >= 0, x <= rate, level[0] == 0, cp.diff(level) == x, level[-1] >= need]
    rules += [x[0] + x[2] <= 0.8, spill <= 5]
    cost = cp.sum_squares(x) + (mean + np.arange(STEPS)) @ x + spill
    data = {rate: rates, need: random.uniform(3, 4, COUNT)}
    return cg.Game([cg.Population(x, cost, rules, data, name="stores")])


def changed_limits(region, factor, agents):
    """The sets of those agents shrink or grow."""
    mine, rows = np.isin(region.owners, agents), np.isin(region.row_owners, agents)
    lower, upper = (np.where(mine, factor * b, b) for b in (region.lower, region.upper))
    return replace(region, lower=lower, upper=upper, rhs=np.where(rows, factor, 1.0) * region.rhs)


def solved_with_error(declare, monkeypatch, plant, **options):
    """The result of a faulty solve that nothing checks, and whether a checked one accepts it."""
    with monkeypatch.context() as patch:
        plant(patch)
        game = declare()
        checked = game.solve("nash", **options)
        patch.setattr(cg.Game, "_confirm", lambda *_: None)
        wrong = game.solve("nash", **options)
        assert wrong.converged
        return wrong, game.verify(wrong), checked


def assert_caught(declare, monkeypatch, plant, **options):
    wrong, certificate, checked = solved_with_error(declare, monkeypatch, plant, **options)
    right = declare().solve("nash")

    def distance(eq):
        return max(np.abs(eq[name] - right[name]).max() for name in right.names)

    assert distance(wrong) > 1e-3 and not certificate.ok
    assert not checked.converged or distance(checked) < 1e-5
    return certificate


@pytest.mark.parametrize("factor", [0.98, 1.02])
@pytest.mark.parametrize("kind", [Flatten, *presolve._PASSES, passes.Rescale])
def test_a_pass_of_the_presolve_changes_one_agent_of_a_thousand(kind, factor, monkeypatch):
    apply = kind.apply

    def faulty(step):
        found = apply(step)
        is_idle = kind not in (Flatten, passes.Rescale) and found is step.before
        return found if is_idle else changed_limits(found, factor, [VICTIM])

    def plant(patch):
        patch.setattr(kind, "apply", faulty)

    certificate = assert_caught(stores, monkeypatch, plant, method="interior")
    assert f"stores[{VICTIM}]" in certificate.reason


def test_the_reduced_gradient_of_one_agent_is_wrong(monkeypatch):
    gradient = ReducedBatch.gradient

    def faulty(batch, point):
        is_wrong = (batch.presolve.agents == VICTIM) & (batch.presolve.cols == 1)
        return gradient(batch, point) + 0.05 * is_wrong

    def plant(patch):
        patch.setattr(ReducedBatch, "gradient", faulty)

    assert f"[{VICTIM}]" in assert_caught(stores, monkeypatch, plant, method="interior").reason


def test_the_way_back_mistakes_one_agent(monkeypatch):
    invert = Flatten.invert

    def faulty(step, x):
        return invert(step, x * np.where(step.agents == VICTIM, 1.01, 1.0))

    def plant(patch):
        patch.setattr(Flatten, "invert", faulty)

    assert f"[{VICTIM}]" in assert_caught(stores, monkeypatch, plant, method="interior").reason


def looped():
    total, xs = cg.Total(2), [cp.Variable(2, nonneg=True) for _ in range(40)]
    agents = [
        cg.Agent(x, cp.sum_squares(x - [2 + k / 10, 3]) + total @ x / 40, [x[0] <= 1 + k / 100])
        for k, x in enumerate(xs)
    ]
    return cg.Game(agents, [sum((1 + k / 40) * x[1] for k, x in enumerate(xs)) <= 60])


@pytest.mark.parametrize("factor", [0.8, 1.2])
@pytest.mark.parametrize("which", range(3))
def test_merging_gives_one_agent_a_wrong_number(which, factor, monkeypatch):
    """In its cost, in its constraint, or in its part of the coupling."""
    for_rows = MergedData.for_rows

    def plant(patch):
        def faulty(data, rows, name):
            is_meant = len(data) == which and (rows != rows[0]).any()
            shares = np.where(np.arange(len(rows)) == 17, factor if is_meant else 1.0, 1.0)
            return for_rows(data, (rows.T * shares).T, name)

        patch.setattr(MergedData, "for_rows", faulty)

    reason = assert_caught(looped, monkeypatch, plant).reason
    assert ("coupling" if which == 2 else "agent_17") in reason


def test_merging_gives_one_agent_of_a_population_a_wrong_number(monkeypatch):
    def declare():
        each = [(cp.Variable(), cp.Parameter()) for _ in range(6)]
        wishes = np.linspace(1, 2, 50)
        return cg.Game([cg.Population(x, (x - p) ** 2, data={p: wishes}) for x, p in each])

    rows_of = MergedData.__getitem__

    def faulty(data, stand_in):
        return rows_of(data, stand_in) * np.where(np.arange(300) == 117, 1.01, 1.0)[:, None]

    def plant(patch):
        patch.setattr(MergedData, "__getitem__", faulty)

    assert "population_2" in assert_caught(declare, monkeypatch, plant).reason


def test_merging_takes_two_forms_for_one(monkeypatch):
    def declare():
        xs = [cp.Variable(3, nonneg=True) for _ in range(8)]
        each = [(x, -cp.sum(x) + cp.sum_squares(x) + x[int(k == 4)]) for k, x in enumerate(xs)]
        return cg.Game([cg.Agent(*agent) for agent in each])

    def plant(patch):
        patch.setattr(forms, "_fixed", lambda _: None)

    assert "agent_4" in assert_caught(declare, monkeypatch, plant).reason


def test_a_running_total_gets_a_wrong_recurrence(monkeypatch):
    def declare():
        x = cp.Variable(20, nonneg=True)
        rules = [cp.cumsum(x) <= np.linspace(0.5, 4, 20)]
        return cg.Game([cg.Population(x, cp.sum_squares(x - 1), rules, size=50)])

    def plant(patch):
        of = Recurrence.of
        patch.setattr(Recurrence, "of", lambda self, state, steps: of(self, state, 1.1 * steps))

    assert_caught(declare, monkeypatch, plant)


def test_a_term_is_respelled_wrongly(monkeypatch):
    def declare():
        x = cp.Variable(nonneg=True)
        return cg.Game([cg.Population(x, x + 1 / x, size=50)])

    def plant(patch):
        def faulty(part, assumed):
            found = rewritten_to_dcp(part, assumed)
            return found if found is part else found + 0.2 * part.variables()[0]

        rewritten_to_dcp = lowering.rewritten_to_dcp
        patch.setattr(lowering, "rewritten_to_dcp", faulty)
        patch.setattr(model.Model, "_audit", lambda *_: True)

    assert_caught(declare, monkeypatch, plant)
