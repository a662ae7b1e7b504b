"""Error messages, with suggested atoms, for a term that has no DCP form."""

from cvxgame._base.errors import MethodError
from cvxgame._model import atom_types, atoms
from cvxgame._model.describe import Describer
from cvxgame._model.symbols import Expression


class NoConvexForm(MethodError):
    """Raised for a term without a DCP form.

    The message starts with the term, and a caller that knows the agent prepends its name.
    """


def not_disciplined(term: Expression) -> NoConvexForm:
    spelling = _spelling(term)
    advice = f"Write it with {spelling}." if spelling else "It may not be convex."
    return NoConvexForm(
        f"`{Describer([term])(term)}` has no form within CVXPY's DCP rules. {advice}"
    )


def _spelling(term: Expression) -> str | None:
    """By the innermost part that breaks the rules."""
    for arg in term.args:
        if not arg.is_dcp() and type(arg) is not atoms.DIVIDE:
            return _spelling(arg)
    kind = type(term)
    inside = {type(node) for arg in term.args for node in atoms.nodes(arg)}
    has_powers = not inside.isdisjoint(atoms.POWERS)
    if kind is atoms.DIVIDE:
        if has_powers or atom_types.quad_over_lin in inside:
            return "`cp.quad_over_lin(u, v)` for u^2 / v, or `cp.power(u, -p)` for 1 / u^p"
        if term.args[0].variables():
            return "`cp.inv_pos`: u / (c - u) is `c * cp.inv_pos(c - u) - 1`"
        return "`cp.inv_pos(u)` for 1 / u"
    if kind in atoms.PRODUCTS:
        if atoms.DIVIDE in inside:
            return "`cp.inv_pos(u)` for 1 / u, or `cp.quad_over_lin(u, v)` for u^2 / v"
        if atom_types.log in inside:
            return "`-cp.entr(u)` for u log(u), or `cp.rel_entr(u, v)` for u log(u / v)"
        if atom_types.exp in inside:
            return "`cp.xexp(u)` for u exp(u), where u is declared `nonneg`"
        return "one `cp.power(u, p)` for a product of powers of u, or `cp.geo_mean` of several"
    if atoms.exponent(term) == 0.5 and term.args[0].is_convex():
        return "`cp.norm(R @ x)` for the root of a sum of squares or of x'R'Rx"
    if kind in (atom_types.log, atom_types.log1p) and atom_types.exp in inside:
        return "`cp.log_sum_exp(u)`, or `cp.logistic(u)` for log(1 + exp(u))"
    if kind is atom_types.log and atoms.DIVIDE in inside:
        return "`cp.log(u) - cp.log(v)`, or `cp.rel_entr(u, v)` for u log(u / v)"
    if kind is atom_types.Prod:
        return "`cp.geo_mean(x)`, or `cp.inv_prod(x)` for its reciprocal"
    if kind is atom_types.xexp:
        return "a variable that is declared `nonneg`"
    return None
