"""An error in the compiler is caught by each of three checks that do not rest on it."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from random_games import draw

import cvxgame as cg
from cvxgame._compile import model, rules
from cvxgame._compile.coupling import Coupling
from cvxgame._compile.epigraph import Epigraph
from cvxgame._compile.translate import Translator
from cvxgame._model import atoms

pytestmark = pytest.mark.filterwarnings("ignore::cvxgame.ConvergenceWarning", "ignore:crowd.*power")


def game():
    x, sigma, wish = cp.Variable(2, name="x"), cg.Average(2, name="mean"), cp.Parameter(2)
    mix = cp.Parameter((2, 2), name="mix", value=np.array([[1.0, 2.0], [0.0, 1.0]]))
    cost = cp.sum_squares(mix @ x - wish) + sigma @ x
    wishes = np.linspace([3, 2], [5, 3], 4)
    crowd = cg.Population(x, cost, [x[1] - x[0] <= 0.5], {wish: wishes}, name="crowd")
    return cg.Game([crowd], [sigma[1] <= 1.3])


def game_at_the_edge_of_a_domain():
    x = cp.Variable(name="x")
    cost = (x + 2) ** 2 + x**1.5 + cg.Average() * x
    return cg.Game([cg.Population(x, cost, size=2, name="crowd")])


def a_factor(patch):
    rule = rules.RULES[cp.quad_over_lin]
    patch.setitem(rules.RULES, cp.quad_over_lin, lambda *args: rule(*args) * 3.0)
    return game, r"in `sum_squares\("


def a_transposition(patch):
    rule = rules.RULES[atoms.MATMUL]

    def transposed(atom, left, right):
        return rule(
            atom, rules.pick(left, np.array([0, 2, 1, 3])) if left.size == 4 else left, right
        )

    patch.setitem(rules.RULES, atoms.MATMUL, transposed)
    return game, "in `mix @ x`"


def a_dropped_constraint(patch):
    lower = model.lower
    patch.setattr(model, "lower", lambda *args: replace(lower(*args), constraints=[], texts=[]))
    return game, r"constraint `x\[1\] - x\[0\] <= 0.5`"


def rows_left_out(patch):
    patch.setattr(Epigraph, "constraint", lambda *_: None)
    return game, r"constraint `x\[1\] - x\[0\] <= 0.5`"


def a_factor_in_the_coupling(patch):
    terms = Coupling.terms
    patch.setattr(Coupling, "terms", lambda *args: [node * 0.5 for node in terms(*args)])
    matrix = Coupling.matrix
    patch.setattr(Coupling, "matrix", lambda *args: matrix(*args) * 0.5)
    return game, r"coupling `mean\[1\] <= 1.3`"


def a_lost_domain(patch):
    """The power becomes |x|^1.5, which has a value on both sides of zero."""
    smoothed = Epigraph._smooth

    def forgetful(self, term):
        if atoms.exponent(term) != 1.5:
            return smoothed(self, term)
        return rules.apply("abs", self._translate(term.args[0])) ** 1.5

    patch.setattr(Epigraph, "_smooth", forgetful)
    patch.setitem(rules.RULES, cp.PowerApprox, _without_domain(rules.RULES[cp.PowerApprox]))
    patch.setattr(Translator, "_within_domain", lambda _, atom, node: node)
    return game_at_the_edge_of_a_domain, "domain of the cost"


def _without_domain(rule):
    def power(atom, base, p):
        return rule(atom, rules.apply("abs", base) if atoms.exponent(atom) == 1.5 else base, p)

    return power


ERRORS = [
    a_factor, a_transposition, a_dropped_constraint, rows_left_out, a_factor_in_the_coupling,
    a_lost_domain,
]  # fmt: skip


@pytest.mark.parametrize("plant", ERRORS)
def test_the_audit_names_the_expression(plant, monkeypatch):
    declare, named = plant(monkeypatch)
    with pytest.raises(cg.ModelError, match=f"compiler and CVXPY disagree.*{named}"):
        declare().solve("wardrop")


@pytest.mark.filterwarnings("ignore:method='potential' gave up .the certificate rejected")
@pytest.mark.parametrize("plant", ERRORS)
def test_without_the_audit_verify_and_cross_check_object(plant, monkeypatch):
    with monkeypatch.context() as patch:
        declare, _ = plant(patch)
        patch.setattr(model.Model, "_audit", lambda *_: True)
        faulty = declare()
        wrong = faulty.solve("wardrop")
        certificate = faulty.verify(wrong)
        table = faulty.cross_check("wardrop", max_iters=200)
    right = declare().solve("wardrop")
    assert wrong.residual < 1e-6 and not declare().verify(wrong).ok
    assert not certificate.ok
    assert table.reference["potential_problem"]
    assert table.distance["newton"] > 1e-3
    assert table.distance["newton"] == pytest.approx(
        np.linalg.norm(wrong["crowd"] - right["crowd"]), 1e-3
    )


def test_rounding_in_a_toll_is_no_gain_for_one_who_pays_nothing_else():
    planted = draw(70053, False)  # its curved coupling has room, and a toll of 1e-16
    built = planted.build(permuted=True, unit=1e-5, money=1e-6).game
    assert built.verify(built.solve(planted.concept)).ok


def test_the_second_leg_does_not_grow_with_the_population():
    x, wish = cp.Variable(), cp.Parameter()
    counts = []
    for size in (1, 50, 50_000):
        cost = (x - wish) ** 2 + cg.Average() * x
        crowd = cg.Game([cg.Population(x, cost, [x >= 0], {wish: np.linspace(0, 1, size)})])
        counts.append(crowd.verify(crowd.solve("nash")).rechecked)
    assert counts[0] == 1 and all(3 <= count <= 4 for count in counts[1:])
