"""A game's declaration as formulas in plain HTML, which needs no script to be read."""

from collections import Counter
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxgame._base.errors import SHOWN
from cvxgame._model import atom_types, atoms
from cvxgame._model.data import is_lazy
from cvxgame._model.declaration import Declaration
from cvxgame._model.describe import atom_name, has_name, index_text
from cvxgame._model.groups import Group, Population
from cvxgame._model.symbols import Aggregate, Average, Constraint, Expression, GroupSum
from cvxgame._result.display import Markup, brief, more, panel, table, value_range

_MOST_TERMS = 12  # of a sum or a list of arguments
_MOST_LINES = 20  # of constraints, or of symbols
_MOST_WRITTEN = 4  # entries of a constant that stands in its formula
_SUM, _PRODUCT, _POWER, _ATOM = range(4)  # how tightly a formula binds
_RELATIONS = {atoms.INEQUALITY: "≤", atoms.EQUALITY: "="}
_SIGNS = {cp.NonNeg: "≥ 0", cp.NonPos: "≤ 0", cp.Zero: "= 0", cp.PSD: "⪰ 0"}
_BRACKETS = {
    atom_types.abs: "|{}|",
    atom_types.norm1: "‖{}‖<sub>1</sub>",
    atom_types.norm_inf: "‖{}‖<sub>∞</sub>",
}
_SETTINGS = ("k", "M", "w", "axis")  # of atoms, which are no arguments and change the meaning
_ATTRIBUTES = {"nonneg": "≥ 0", "pos": "&gt; 0", "nonpos": "≤ 0", "neg": "&lt; 0", "PSD": "⪰ 0",
               "NSD": "⪯ 0", "symmetric": "is symmetric", "diag": "is diagonal"}  # fmt: skip


class _Formula(NamedTuple):
    html: str
    binding: int = _ATOM

    def within(self, binding: int) -> str:
        return self.html if self.binding >= binding else f"({self.html})"


def game_html(game: Declaration) -> str:
    writer, count = _Writer(game), game.size
    parts = [writer.problem(*pair) for pair in zip(game.groups[:SHOWN], game.names, strict=False)]
    parts.append(more(len(game.groups), "groups"))
    shared = []
    for k, constraint in enumerate(game.coupling[:_MOST_LINES]):
        name = game.coupling_names[k]
        note = "" if name is None else f"\u2003({escape(name)})"
        shared.append(writer.constraint(constraint) + note)
    rows = [("coupling", _lines(shared, len(game.coupling)))] * bool(shared)
    if game.externality is not None:
        rows.append(("externality", _lines([writer.formula(game.externality).html], 1)))
    if meanings := writer.meanings():
        rows.append(("where", _lines(meanings, len(meanings))))
    return panel(f"A game of {count:,} agent{'s' * (count > 1)}", *parts, table(rows))


class _Writer:
    """Writes expressions as HTML.

    It gives symbols to unnamed leaves and to large constants, and lists what they stand for.
    """

    def __init__(self, game: Declaration) -> None:
        self._game, self._counts = game, Counter[str]()
        self._symbols: dict[Expression, str] = {}

    def problem(self, group: Group, name: str) -> str:
        typed = group._declared
        is_gain = type(typed.cost) is atoms.NEGATE
        variables = [self._symbol(v) + _shape(v) for v in group._variables[:_MOST_TERMS]]
        rows = [
            ("chooses", [_listed(variables, len(group._variables))]),
            (
                "to maximize" if is_gain else "to minimize",
                [self.formula(typed.cost.args[0] if is_gain else typed.cost).html],
            ),
        ]
        limits = [line for v in group._variables[:_MOST_LINES] for line in self._attributes(v)]
        count = len(limits) + len(typed.constraints)
        limits += map(self.constraint, typed.constraints[:_MOST_LINES])
        adds = [
            f"{self.formula(term).html} to {self._symbol(symbol)}"
            for symbol, term in group._view.terms.items()
            if isinstance(symbol, Aggregate)
        ]
        data = [
            f"{self._symbol(p)}{_shape(p)}: {_numbers(rows)}" for p, rows in group._data.items()
        ]
        rows += [("subject to", limits), ("adds", adds), ("its data", data)]
        rows += [("its conduct", [self._conduct(*pair) for pair in typed._conduct.items()])]
        rows += [("its weight", [] if typed._weights is None else [_numbers(typed._weights)])]
        cells = [
            (label, _lines(lines, count if lines is limits else len(lines)))
            for label, lines in rows
            if lines
        ]
        who = f": each of {group.size:,} agents" if isinstance(group, Population) else ""
        return f'<div style="margin-top:8px"><b>{escape(name)}</b>{who}</div>{table(cells)}'

    def meanings(self) -> list[str]:
        found, shared = [], set(self._game.parameters)
        for leaf, symbol in self._symbols.items():
            if isinstance(leaf, Aggregate):
                kind = "mean" if isinstance(leaf, Average) else "sum"
                found.append(f"{symbol}{_shape(leaf)} is the {kind} of what the agents add")
            elif isinstance(leaf, cp.Constant) or leaf in shared:
                value = " has no value" if leaf.value is None else _value(leaf.value)
                found.append(symbol + _shape(leaf) + value)
        return found

    def constraint(self, constraint: Constraint) -> str:
        kind, sides = type(constraint), [self.formula(arg).html for arg in constraint.args]
        if kind in _RELATIONS:
            # CVXPY stores `a >= b` as `b <= a`. The side with the variables reads better first.
            is_turned = kind is atoms.INEQUALITY and not constraint.args[0].variables()
            relation = "≥" if is_turned else _RELATIONS[kind]
            return f" {relation} ".join(sides[::-1] if is_turned else sides)
        if kind is cp.SOC:
            return f"‖{sides[1]}‖<sub>2</sub> ≤ {sides[0]}"
        if kind in _SIGNS:
            return f"{sides[0]} {_SIGNS[kind]}"
        return f"({', '.join(sides)}) ∈ {kind.__name__}"

    def formula(self, part: Expression) -> _Formula:
        kind = type(part)
        if isinstance(part, GroupSum):
            name = escape(self._game.names[self._game.position(part.group)])
            term = self.formula(part.term).within(_PRODUCT)
            return _Formula(f"∑<sub>{name}</sub> {term}", _PRODUCT)
        if not part.args:
            return self._leaf(part)
        if kind is atoms.ADD:
            return self._sum([arg for arg in part.args if not _is_zero(arg)] or part.args[:1])
        if power := atoms.log_power(part):
            return self._power(power.base, power.exponent)
        if kind in atoms.POWERS:
            return self._power(part.args[0], part.p)
        if kind is atoms.PERSPECTIVE:
            return self._call("perspective", [part.f, *part.args])
        if kind in (*atoms.BROADCASTS, *atoms.WRAPS) or (
            kind is atom_types.reshape and part.size == 1
        ):
            return self.formula(part.args[0])
        if kind in (*atoms.PRODUCTS, atoms.DIVIDE) and kind not in (
            atom_types.kron,
            atom_types.conv,
            atom_types.convolve,
        ):
            return self._product(part)
        return self._atom(part)

    def _atom(self, part: Expression) -> _Formula:
        kind, is_whole = type(part), getattr(part, "axis", None) is None
        if kind is atoms.NEGATE:
            return _Formula("−" + self.formula(part.args[0]).within(_PRODUCT), _SUM)
        if kind in atoms.INDEXING:
            return _Formula(self.formula(part.args[0]).within(_ATOM) + escape(index_text(part)))
        is_turned = kind is atom_types.transpose and part.ndim == 2
        if kind is atom_types.reshape and part.args[0].ndim == 1 and part.shape[0] == part.size:
            return self.formula(part.args[0])  # as a column
        if is_turned or (kind is atom_types.reshape and part.shape == (1, *part.args[0].shape)):
            return _Formula(self.formula(part.args[0]).within(_ATOM) + "<sup>⊤</sup>", _POWER)
        if is_whole and (kind in _BRACKETS or kind in atoms.PNORMS):
            form = _BRACKETS.get(kind) or f"‖{{}}‖<sub>{float(part.p):g}</sub>"
            return _Formula(form.format(self.formula(part.args[0]).html))
        if is_whole and kind is atom_types.quad_over_lin:
            top, bottom = map(self.formula, part.args)
            square = f"‖{top.html}‖<sup>2</sup>"
            if bottom.html == "1":
                return _Formula(square, _POWER)
            return _Formula(f"{square} / {bottom.within(_POWER)}", _PRODUCT)
        held = {name: getattr(part, name, None) for name in _SETTINGS}
        settings = [f"{k}={self._setting(v)}" for k, v in held.items() if v is not None]
        settings += [str(part.shape)] if kind is atom_types.reshape else []
        settings += [f"p={float(part.p):g}"] if kind in atoms.PNORMS else []
        return self._call(escape(atom_name(part)), part.args, settings)

    def _call(self, name: str, args: Sequence[Expression], rest: Iterable[str] = ()) -> _Formula:
        shown = _listed([self.formula(arg).html for arg in args[:_MOST_TERMS]], len(args))
        return _Formula(f"{name}({', '.join([shown, *rest])})")

    def _sum(self, terms: Sequence[Expression]) -> _Formula:
        first, *rest = map(self.formula, terms[:_MOST_TERMS])
        signed = (f" − {t.html[1:]}" if t.html[0] == "−" else f" + {t.html}" for t in rest)
        tail = f" + … ({len(terms):,} terms)" * (len(terms) > _MOST_TERMS)
        return _Formula(first.html + "".join(signed) + tail, _SUM) if rest else first

    def _product(self, part: Expression) -> _Formula:
        (first, second), (left, right) = part.args, map(self.formula, part.args)
        if type(part) is atoms.DIVIDE:
            return _Formula(f"{left.within(_PRODUCT)} / {right.within(_POWER)}", _PRODUCT)
        if type(part) is atoms.MATMUL and first.ndim == 1:
            return _Formula(f"{left.within(_ATOM)}<sup>⊤</sup>{right.within(_POWER)}", _PRODUCT)
        is_entrywise = type(part) is atom_types.multiply and not any(
            map(_is_scalar, (first, second))
        )
        # A sum over agents reaches as far as the product does, so it is closed first.
        head = left.within(_POWER if "∑" in left.html else _PRODUCT)
        tail = right.within(_PRODUCT if type(second) is type(part) else _POWER)
        return _Formula(f"{head} {'⊙' if is_entrywise else '·'} {tail}", _PRODUCT)

    def _power(self, base: Expression, exponent: Expression) -> _Formula:
        below, above = self.formula(base), self.formula(exponent).html
        if above == "0.5":
            return _Formula(f"√{below.within(_ATOM)}", _POWER)
        return _Formula(f"{below.within(_ATOM)}<sup>{above}</sup>", _POWER)

    def _leaf(self, leaf: Expression) -> _Formula:
        if not isinstance(leaf, cp.Constant):
            return _Formula(self._symbol(leaf))
        is_small = leaf.size <= _MOST_WRITTEN and leaf.ndim <= 1
        if not (is_small or _is_scalar(leaf)):
            return _Formula(self._symbol(leaf))
        entries = atoms.dense(leaf.value).ravel()[: None if is_small else 1]
        numbers = [f"{value + 0.0:g}".replace("-", "−") for value in entries]
        if len(numbers) == 1:
            return _Formula(numbers[0], _SUM if numbers[0][0] == "−" else _ATOM)
        return _Formula(f"[{', '.join(numbers)}]")

    def _symbol(self, leaf: Expression) -> str:
        if leaf not in self._symbols:
            is_constant = isinstance(leaf, cp.Constant)
            if not is_constant and (isinstance(leaf, Aggregate) or has_name(leaf)):
                self._symbols[leaf] = f"<i>{escape(self._game.describe(leaf))}</i>"
            else:
                letter = "c" if is_constant else "p" if isinstance(leaf, cp.Parameter) else "x"
                self._counts[letter] += 1
                self._symbols[leaf] = f"<i>{letter}</i><sub>{self._counts[letter]}</sub>"
        return self._symbols[leaf]

    def _attributes(self, variable: Expression) -> list[str]:
        given, symbol = variable.attributes, self._symbol(variable)
        found = [f"{symbol} {text}" for name, text in _ATTRIBUTES.items() if given[name]]
        if given["bounds"] is not None:
            for relation, bound in zip("≥≤", given["bounds"], strict=True):
                if isinstance(bound, cp.Expression) or np.isfinite(atoms.dense(bound)).any():
                    found.append(f"{symbol} {relation} {self._setting(bound)}")
        return found

    def _conduct(self, symbol: Expression | None, share: Any) -> str:
        text = self.formula(share).html if isinstance(share, cp.Expression) else _numbers(share)
        return text if symbol is None else f"{text} on {self._symbol(symbol)}"

    def _setting(self, value: Any) -> str:
        if not isinstance(value, cp.Expression):
            numbers = atoms.dense(value)
            is_level = numbers.size and numbers.min() == numbers.max()
            value = cp.Constant(numbers.flat[0] if is_level else numbers)
        return self.formula(value).html


def _is_zero(part: Expression) -> bool:
    return not (part.variables() or part.parameters()) and bool(part.is_zero())


def _is_scalar(part: Expression) -> bool:
    """Whether an expression is a scalar, or a scalar that CVXPY has broadcast to a shape."""
    return bool(part.size == 1 or (type(part) in atoms.BROADCASTS and part.args[0].size == 1))


def _shape(leaf: Expression) -> str:
    return f" ∈ ℝ<sup>{'×'.join(map(str, leaf.shape))}</sup>" if leaf.shape else ""


def _value(value: Any) -> str:
    if np.prod(np.shape(value)) > SHOWN:
        is_sparse = hasattr(value, "nnz")
        return ": " + value_range(np.array([value.min(), value.max()]) if is_sparse else value)
    rows = atoms.dense(value)
    return " = " + (f"[{', '.join(map(brief, rows))}]" if rows.ndim == 2 else brief(rows))


def _numbers(rows: Any) -> str:
    return "not yet computed" if is_lazy(rows) else value_range(rows)


def _listed(items: list[str], count: int) -> str:
    return ", ".join(items) + f", … ({count:,} in all)" * (count > len(items))


def _lines(lines: Sequence[str], count: int) -> Markup:
    rest = [f"and {count - _MOST_LINES:,} more"] * (count > _MOST_LINES)
    body = "<br>".join([*lines[:_MOST_LINES], *rest])
    return Markup(f'<span style="font-family:serif;font-size:1.12em;line-height:1.5">{body}</span>')
