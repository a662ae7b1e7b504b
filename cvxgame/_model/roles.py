"""Each group's role in its game: what it chooses, what it depends on, and what it adds."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from cvxgame._base.errors import ModelError
from cvxgame._model.conduct import by_term
from cvxgame._model.describe import Describer
from cvxgame._model.groups import Group, Population, fits
from cvxgame._model.ownership import find_owners
from cvxgame._model.stack import Stack
from cvxgame._model.substitution import Substitution
from cvxgame._model.symbols import (
    Aggregate,
    Constraint,
    Expression,
    GroupSum,
    Rival,
    own_variables,
    shared_variables,
)


class Roles:
    """Makes the game's own copy of each group.

    Each of the `groups` has only its own variables, symbols for all others, and a `View` of those
    symbols.
    """

    def __init__(self, names: Mapping[Group, str], shared: Sequence[Any], say: Describer) -> None:
        """`shared` has the game's own parts: its coupling, and its externality."""
        self._names, self._say = names, say
        self._owners = find_owners(names, say)
        parts = [*(part for group in names for part in (group.cost, *group.constraints)), *shared]
        used = [v for v in shared_variables(parts) if isinstance(v, Aggregate)]
        self._aggregates = list(dict.fromkeys([*(s for g in names for s in g._adds or ()), *used]))
        self._terms = {group: self._declared_terms(group) for group in names}
        self._symbols: dict[object, Expression] = {}
        problems = {group: self._problem(group) for group in names}
        self.stack = self._stack()
        self.groups = [self._copy(group, *problems[group]) for group in names]

    def check_sum(self, total: GroupSum, what: str) -> None:
        name = total.group.name
        if total.group not in self._names:
            raise ModelError(
                f"{what} sums over {name}, which is not in the game. Add it to the groups."
            )
        for variable in total.term.variables():
            if total.group not in self._owners.get(variable, ()):
                raise ModelError(
                    f"{what} has `{self._say(total)}`, but `{self._say(variable)}` is not a "
                    f"variable of {name}. Write that term outside the sum."
                )

    def _declared_terms(self, group: Group) -> dict[Expression, Expression]:
        say, name, strategy = self._say, self._names[group], group.strategy
        if group._adds is not None or not self._aggregates:
            return dict(group._adds or {})
        first, *others = self._aggregates
        if others:
            shown = ", ".join(f"`{say(symbol)}`" for symbol in self._aggregates)
            raise ModelError(
                f"{name} does not say what it adds, and the game has {len(others) + 1} aggregates "
                f"({shown}). Give it `adds={{{say(first)}: ...}}`, or `adds={{}}` for nothing. If "
                "you meant one aggregate, create it once and use it everywhere."
            )
        if not fits(strategy, first):
            raise ModelError(
                f"{name}: the strategy `{say(strategy)}` has shape {strategy.shape}, but "
                f"`{say(first)}` has shape {first.shape}. Give the aggregate the shape of one "
                f"strategy, or say what the group adds with `adds={{{say(first)}: ...}}`."
            )
        return {first: strategy}

    def _problem(self, group: Group) -> list[Expression | Constraint]:
        """The cost and the constraints, with a symbol for each rival's variable and each sum."""
        for term in (group._adds or {}).values():
            self._refuse_rivals(group, term)
        parts = [group.cost, *group.constraints]
        swaps: dict[Expression, Expression] = {}
        for part in parts:
            others = [
                v
                for v in part.variables()
                if v not in swaps
                and (isinstance(v, GroupSum) or group not in self._owners.get(v, [group]))
            ]
            if others:
                where = "the cost" if part is group.cost else f"`{self._say(part)}`"
                swaps |= {v: self._symbol(v, f"{self._names[group]}: {where}") for v in others}
        return list(map(Substitution(swaps), parts)) if swaps else parts

    def _symbol(self, variable: Expression, what: str) -> Expression:
        """The one symbol for a sum or a rival's variable, to which its owner then adds."""
        say = self._say
        if isinstance(variable, GroupSum):
            owner, term = variable.group, variable.term
            self.check_sum(variable, what)
            if not term.is_affine():
                raise ModelError(
                    f"{what} uses `{say(variable)}`, whose term is not affine. Give {owner.name} "
                    "a variable that bounds the term, and sum that."
                )
            symbol = self._symbols.setdefault((owner, term), variable)
        else:
            owner, term = self._owners[variable][0], variable
            if isinstance(owner, Population):
                raise ModelError(
                    f"{what} uses `{say(variable)}`, of which each agent of {self._names[owner]} "
                    f"has its own. Write `{owner.name}.sum(...)` for their sum, or give each group "
                    "variables of its own."
                )
            if variable not in self._symbols:
                self._symbols[variable] = Rival(variable, say(variable))
            symbol = self._symbols[variable]
        self._terms[owner][symbol] = term
        return symbol

    def _refuse_rivals(self, group: Group, term: Expression) -> None:
        for variable in own_variables(term):
            if group not in (owners := self._owners[variable]):
                raise ModelError(
                    f"{self._names[group]} adds `{self._say(term)}`, but `{self._say(variable)}` "
                    f"belongs to {self._names[owners[0]]}. Let that agent add its own term."
                )

    def _stack(self) -> Stack:
        counts = dict.fromkeys([*self._aggregates, *self._symbols.values()], 0)
        for group, terms in self._terms.items():
            for symbol in terms:
                counts[symbol] += group.size
        for symbol in self._aggregates:
            if not counts[symbol]:
                raise ModelError(
                    f"No group adds to `{self._say(symbol)}`. Give one "
                    f"`adds={{{self._say(symbol)}: ...}}`, or use a `cp.Parameter` for a number."
                )
        for name, count in Counter(map(self._say, self._aggregates)).items():
            if count > 1:
                raise ModelError(f"{count} aggregates are named {name!r}. Give each its own name.")
        return Stack(counts)

    def _copy(self, group: Group, cost: Expression, *constraints: Constraint) -> Group:
        found, terms = group._replaced(), self._terms[group]
        found._original, found._describe = group, self._say
        found.cost, found.constraints, found._adds = cost, constraints, terms
        found._variables = [v for v in group._variables if group in self._owners[v]]
        found._view = self.stack.view(found._heard, terms)
        found._conduct = by_term(group._conduct, terms)
        for symbol in group._conduct:
            if symbol is not None and symbol not in terms:
                raise ModelError(
                    f"{self._names[group]} has a conduct on `{self._say(symbol)}`, but adds "
                    "nothing to it. Leave that key out, or say what it adds with `adds=`."
                )
        return found
