"""Translate CVXPY expressions into graphs. Arrays are flattened in row-major order.

An atom with a rule in `rules.py` becomes nodes with exact derivatives. Any other is evaluated by
its own `numeric`, one agent at a time, and differentiated by finite differences.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxgame._base.arrays import TINY, Array
from cvxgame._base.errors import ModelError
from cvxgame._compile import graph, rules
from cvxgame._compile.graph import Node, apply
from cvxgame._compile.rules import broadcast
from cvxgame._model import atom_types, atoms
from cvxgame._model.symbols import Constraint, Expression
from cvxgame._problems.evaluation import numeric

NodeOf: TypeAlias = Callable[[Expression], Node]

_LEAST_SCALE = 1e-100  # of a perspective, which then has its limit at zero without an overflow
_NEARLY_EQUAL = 1e-6  # of a matrix and its transpose, relative: a solver's iterates are no nearer


def key(leaf: Expression) -> str:
    """The name of a variable or parameter in a graph. CVXPY's own ids can repeat."""
    return f"leaf{id(leaf)}"


def is_squared_norm(atom: Expression) -> bool:
    return atoms.exponent(atom) == 2 and type(atom.args[0]) in atoms.PNORMS and atom.args[0].p == 2


class Translator:
    """Turns expressions into nodes. A leaf not in `leaves` becomes a leaf of the graph.

    With `guards`, an atom is NaN outside its domain. Without, it may have a value there, which
    suits atoms that cones keep in their domains up to rounding. A `margin` limits that rounding.
    """

    def __init__(
        self,
        leaves: Mapping[Expression, Node] | None = None,
        guards: bool = True,
        margin: Node | None = None,
    ) -> None:
        self._done: dict[Expression, Node] = dict(leaves or {})
        self._guards, self._margin = guards, margin

    def __call__(self, expression: Expression) -> Node:
        if expression not in self._done:
            self._done[expression] = self._translate(expression)
        return self._done[expression]

    def unguarded(self) -> Translator:
        """A translator that reuses this one's nodes, and adds no guards to new ones."""
        return Translator(self._done, guards=False)

    def _translate(self, expression: Expression) -> Node:
        if isinstance(expression, cp.Constant):
            return graph.constant(atoms.dense(expression.value))
        if isinstance(expression, cp.Variable | cp.Parameter):
            return graph.leaf(key(expression), expression.size)
        node = self.combine(expression, self)
        return self._within_domain(expression, node) if self._guards else node

    def combine(self, atom: Expression, node_of: NodeOf) -> Node:
        """The atom, applied to the nodes that `node_of` gives for its arguments."""
        if not atom.size:
            return graph.zeros(0)
        if type(atom) is atoms.PERSPECTIVE:
            scale = graph.maximum([node_of(atom.args[0]), graph.constant(_LEAST_SCALE)])
            inner = {v: node_of(v) / scale for v in atom.f.variables()}
            return Translator(inner, self._guards, self._margin)(atom.f) * scale
        if type(atom) is atoms.INDICATOR:
            return self._indicator(atom.args)
        if is_squared_norm(atom):  # smooth at zero, which the norm is not
            norm = atom.args[0]
            return graph.total(*rules.in_runs(norm, node_of(norm.args[0]) ** 2.0))
        if power := atoms.log_power(atom):
            base, exponent = (broadcast(node_of(p), p.shape, atom.shape) for p in power[:2])
            return (base if power.is_plain else base * apply("inside", base)) ** exponent
        if node := rules.fixed_product(atom, node_of):
            return node
        args = []
        for arg in atom.args:  # a comprehension would cost a stack frame at each level
            args.append(node_of(arg))
        if not self._guards and atoms.is_steep_at_edge(atom):
            edge = -1.0 if type(atom) is atom_types.log1p else 0.0
            args = [
                self._floored(node - edge) + edge if arg.variables() else node
                for node, arg in zip(args, atom.args, strict=True)
            ]
        rule = rules.RULES.get(type(atom))
        if rule is None:
            return self._by_value(atom, args)
        if atoms.is_elementwise(atom):
            args = [broadcast(n, a.shape, atom.shape) for n, a in zip(args, atom.args, strict=True)]
        args += [broadcast(self(held), held.shape, atom.shape) for held in atoms.settings(atom)]
        return rule(atom, *args) or self._by_value(atom, args)

    def _indicator(self, constraints: Sequence[Constraint]) -> Node:
        """Zero where the constraints hold, and infinite elsewhere."""
        rows = [(excess(c, self), type(c) in atoms.EQUALITIES) for c in constraints]
        worst = graph.greatest(graph.concatenate([apply("abs", r) if e else r for r, e in rows]))
        room = (self._margin or graph.zeros(1)) - worst + TINY
        return -apply("log", apply("sign", graph.maximum([room, graph.zeros(1)])))

    def _floored(self, node: Node) -> Node:
        found = apply("floored", node)
        return found if self._margin is None else found * apply("inside", node + self._margin)

    def _within_domain(self, atom: Expression, node: Node) -> Node:
        is_mean = type(atom) in atoms.GEO_MEANS and len(atom.w) > 1  # of roots
        if type(atom) in atoms.LOGARITHMIC or is_mean:  # whose formulas are undefined outside
            return node
        for constraint in atoms.own_domain(atom):
            plain = self.unguarded()
            outside = excess(constraint, plain)
            if type(constraint) in atoms.EQUALITIES:
                size = graph.greatest(apply("abs", plain(constraint.args[0])))
                outside = apply("abs", outside) - size * _NEARLY_EQUAL
            is_entrywise = atoms.is_elementwise(atom) and outside.size == node.size
            node *= apply("inside", -(outside if is_entrywise else graph.greatest(outside)))
        return node

    def _by_value(self, atom: Expression, args: list[Node]) -> Node:
        function, joined = _Numeric(atom), graph.concatenate(args)
        if type(atom) not in atoms.LINEAR:
            return graph.opaque(function, joined, atom.size)
        units = (np.eye(1, joined.size, place)[0] for place in range(joined.size))
        return graph.linear(sp.vstack([sp.csr_array(function(u)[None]) for u in units]).T, joined)


def excess(constraint: Constraint, translate: Translator) -> Node:
    """What must not be positive (for an equality: must be zero) if the constraint holds."""
    kind, args = type(constraint), constraint.args
    if kind in atoms.COMPARISONS:
        return translate(atoms.excess_expression(constraint))
    if kind is cp.SOC:
        axis = constraint.axis if args[1].ndim == 2 else None
        return translate(cp.norm(args[1], 2, axis=axis)) - translate(args[0])
    if kind is cp.PSD:
        return translate(cp.lambda_max(-(args[0] + cp.swapaxes(args[0], -2, -1)) / 2))
    if kind is cp.ExpCone:
        inside = args[0] + cp.rel_entr(cp.pos(args[1]), cp.maximum(args[2], TINY))
        return translate(cp.maximum(inside, -args[1], -args[2]))
    # A power cone: a weighted geometric mean of some rows bounds the last argument's magnitude.
    weights = atoms.dense(constraint.alpha.value)
    if kind is cp.PowConeND:
        places = np.moveaxis(rules.places(args[0].shape), constraint.axis, 0)
        rows = [graph.pick(translate(args[0]), np.asarray(row)) for row in places]
        weights = np.moveaxis(weights, constraint.axis, 0)
    else:
        rows, weights = [translate(arg) for arg in args[:2]], np.array([weights, 1 - weights])
    mean = graph.constant(1.0)
    for row, weight in zip(rows, weights, strict=True):
        mean *= graph.maximum([row, graph.zeros(1)]) ** graph.constant(weight)
    return graph.maximum([apply("abs", translate(args[-1])) - mean, *(-row for row in rows)])


class _Numeric:
    """An atom's value as a function of its flat arguments, free of the modeler's own leaves."""

    def __init__(self, atom: Expression) -> None:
        name = type(atom).__name__
        elsewhere = set(atom.parameters()) - {p for arg in atom.args for p in arg.parameters()}
        if elsewhere or any(isinstance(part, cp.Parameter) for part in atom.get_data() or ()):
            raise ModelError(f"`{name}` is not supported with a parameter there. Use numbers.")
        blanks = [
            arg if isinstance(arg, cp.Constant) else atoms.like(arg, cp.Parameter(arg.shape))
            for arg in atom.args
        ]
        ends = np.cumsum([0, *(arg.size for arg in atom.args)]).tolist()
        self._parts = [(slice(*ends[k : k + 2]), arg.shape) for k, arg in enumerate(atom.args)]
        try:
            self._atom = atoms.with_args(atom, blanks)
            with np.errstate(all="ignore"):
                self(np.ones(sum(arg.size for arg in atom.args)))
        except Exception as error:  # another package's atom can fail in any way
            raise ModelError(
                f"`{name}` is not supported, as CVXPY cannot copy or evaluate it ({error!r}). "
                "Write it with other atoms."
            ) from error

    def __call__(self, flat: Array) -> Array:
        if not np.isfinite(flat).all():
            return np.full(self._atom.size, np.nan)
        values = [flat[entries].reshape(shape) for entries, shape in self._parts]
        if (
            type(self._atom) is atom_types.tr_inv
        ):  # infinite off the symmetric matrices, so without derivatives
            values = [(values[0] + values[0].T) / 2]
        return numeric(self._atom, values).ravel()
