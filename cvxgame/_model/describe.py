"""Expressions in words, for messages."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence

import cvxpy as cp
import numpy as np

from cvxgame._base.errors import ModelError
from cvxgame._model import atom_types, atoms
from cvxgame._model.internals import PartialProblem
from cvxgame._model.symbols import Aggregate, Constraint, Expression, GroupSum

_LONGEST = 160
_DEEPEST = 200  # every walk of an expression recurses, in CVXPY too
_INFIX = {atoms.ADD: " + ", atoms.MATMUL: " @ ", atom_types.multiply: " * ", atoms.DIVIDE: " / "}
_RELATIONS = {atoms.INEQUALITY: " <= ", atoms.EQUALITY: " == "}
_SPELLED = {
    **dict.fromkeys(atoms.PNORMS, "norm"),
    **dict.fromkeys(atoms.GEO_MEANS, "geo_mean"),
    atoms.SUPPORT_FUNCTION: "suppfunc",
    atoms.HUBER: "huber",
    atom_types.MatrixFrac: "matrix_frac",
    atom_types.QuadForm: "quad_form",
}
_MOST_ENTRIES = 6  # of a constant that is written out


def has_name(leaf: Expression) -> bool:
    return re.fullmatch(r"(var|param)\d+", leaf.name()) is None


class Describer:
    """Writes expressions for messages.

    Unnamed leaves are called <var 1> and <param 1>, numbered in the given order. No user would
    choose those names.
    """

    def __init__(self, declared: Sequence[Expression | Constraint] = ()) -> None:
        self._names: dict[Expression, str] = {}
        self._counts: Counter[str] = Counter()
        refuse_unreadable(declared)
        for part in declared:
            self.number([*part.variables(), *part.parameters()])

    def number(self, leaves: Iterable[Expression]) -> None:
        for leaf in leaves:
            self.name(leaf)

    def call(self, part: Expression, name: str) -> None:
        self._names[part] = name

    def name(self, leaf: Expression) -> str:
        if leaf not in self._names:
            self._names[leaf] = self._new_name(leaf)
        return self._names[leaf]

    def _new_name(self, leaf: Expression) -> str:
        if isinstance(leaf, GroupSum):
            return f"{leaf.group.name}.sum({self(leaf.term)})"
        if isinstance(leaf, Aggregate) and not leaf._is_named:
            self._counts[kind := str(leaf.name())] += 1
            return kind if self._counts[kind] == 1 else f"{kind}_{self._counts[kind]}"
        if has_name(leaf):
            return str(leaf.name())
        self._counts[kind := "param" if isinstance(leaf, cp.Parameter) else "var"] += 1
        return f"<{kind} {self._counts[kind]}>"

    def __call__(self, part: Expression | Constraint) -> str:
        text = self._text(part)
        return text if len(text) <= _LONGEST else text[: _LONGEST - 3] + "..."

    def _text(self, part: Expression | Constraint) -> str:
        kind = type(part)
        if part in self._names or isinstance(part, cp.Variable | cp.Parameter):
            return self.name(part)
        if isinstance(part, cp.Constant):
            return _number(part)
        if (power := atoms.log_power(part)) and power.is_plain:
            return f"power({self._text(power.base)}, {self._text(power.exponent)})"
        if kind is atoms.PERSPECTIVE:
            return f"perspective({self._text(part.f)}, {self._text(part.args[0])})"
        args = [self._text(arg) for arg in part.args]
        if kind in (*atoms.BROADCASTS, atom_types.conj):
            return args[0]
        if kind in _RELATIONS:
            # CVXPY stores `a >= b` as `b <= a`; the side with the variables reads better first.
            if kind is atoms.INEQUALITY and not part.args[0].variables():
                return f"{args[1]} >= {args[0]}"
            return _RELATIONS[kind].join(args)
        if kind in _INFIX or kind is atoms.NEGATE:
            if kind is not atoms.ADD:
                sums = [type(arg) is atoms.ADD for arg in part.args]
                if kind is atoms.DIVIDE:
                    sums[1] = type(part.args[1]) in _INFIX
                args = [f"({a})" if is_sum else a for a, is_sum in zip(args, sums, strict=True)]
            return _INFIX[kind].join(args).replace("+ -", "- ") if kind in _INFIX else f"-{args[0]}"
        if kind in atoms.INDEXING:
            is_compound = type(part.args[0]) in (*_INFIX, atoms.NEGATE)
            return (f"({args[0]})" if is_compound else args[0]) + index_text(part)
        if kind in atoms.POWERS:
            exponent = self._text(part.p)
            return f"sqrt({args[0]})" if exponent == "0.5" else f"power({args[0]}, {exponent})"
        if kind is atom_types.quad_over_lin and args[1] == "1":
            return f"sum_squares({args[0]})"
        return f"{atom_name(part)}({', '.join(args)})"


def atom_name(atom: Expression) -> str:
    kind = type(atom)
    is_cvxpys = kind.__module__.startswith("cvxpy.")
    return _SPELLED.get(kind, kind.__name__.lower() if is_cvxpys else kind.__name__)


def index_text(indexed: Expression) -> str:
    blank = cp.Parameter(indexed.args[0].shape, name="")
    try:
        return str(indexed.copy([blank]))
    except TypeError:  # CVXPY cannot print a key that is no sequence
        return f"[{indexed.key}]"


def refuse_unreadable(parts: Sequence[Expression | Constraint]) -> None:
    level = list(parts)
    for _ in range(_DEEPEST):
        if any(isinstance(part, PartialProblem) for part in level):
            raise ModelError(
                "`partial_optimize` is not supported. Put its objective and constraints in the "
                "agent's own: a variable that is no part of the strategy is optimized privately."
            )
        if any(type(part) is atom_types.quantum_rel_entr for part in level):
            raise ModelError(
                "`quantum_rel_entr`, and with it `quantum_cond_entr`, is not supported, as CVXPY's "
                "cones only approximate it. `von_neumann_entr` is exact."
            )
        level = list(dict.fromkeys(arg for part in level for arg in part.args))
    if level:
        raise ModelError(
            f"An expression is nested over {_DEEPEST} levels deep. In place of a loop that builds "
            "on its last result, use a variable, as in `level[1:] == 0.99 * level[:-1] + x[1:]`."
        )


def _number(constant: Expression) -> str:
    if constant.size > _MOST_ENTRIES or not isinstance(
        constant.value, np.ndarray | np.generic | float
    ):
        return f"<{'x'.join(map(str, constant.shape))} array>"
    entries = [f"{value:g}" for value in np.ravel(constant.value)]
    return entries[0] if len(set(entries)) == 1 else f"[{', '.join(entries)}]"
