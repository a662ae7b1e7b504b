"""Who chooses each variable, and who adds to each part of the stacked aggregate."""

from collections import Counter
from collections.abc import Mapping, Sequence
from copy import copy

from cvxgame._base.errors import ModelError
from cvxgame._model.describe import Describer
from cvxgame._model.groups import Group, Population, fits
from cvxgame._model.stack import Stack
from cvxgame._model.substitution import Substitution
from cvxgame._model.symbols import (
    Aggregate,
    Constraint,
    Expression,
    GroupSum,
    Rival,
    own_variables,
)


class Roles:
    """`groups` are copies with only their own variables, symbols for the rest, and their views."""

    def __init__(
        self, names: Mapping[Group, str], coupling: Sequence[Constraint], say: Describer
    ) -> None:
        self._names, self._say = names, say
        self._owners = self._find_owners()
        parts = [*(group.cost for group in names), *coupling]
        used = [v for part in parts for v in part.variables() if isinstance(v, Aggregate)]
        self._aggregates = list(dict.fromkeys([*(s for g in names for s in g._adds or ()), *used]))
        self._terms = {group: self._declared_terms(group) for group in names}
        self._symbols: dict[object, Expression] = {}
        costs = {group: self._cost(group) for group in names}
        self.stack = self._stack()
        self.groups = [self._copy(group, costs[group]) for group in names]

    def check_sum(self, total: GroupSum, what: str) -> None:
        name = total.group.name
        if total.group not in self._names:
            raise ModelError(
                f"{what} sums over {name}, which is not in the game. Add it to the groups."
            )
        for variable in total.term.variables():
            if self._owners.get(variable) is not total.group:
                raise ModelError(
                    f"{what} has `{self._say(total)}`, but `{self._say(variable)}` is not a "
                    f"variable of {name}. Write that term outside the sum."
                )

    def _find_owners(self) -> dict[Expression, Group]:
        """A variable belongs to the group whose strategy has it, or else is private to one."""
        owners: dict[Expression, Group] = {}
        for group in self._names:
            for variable in own_variables(group.strategy):
                if (owner := owners.setdefault(variable, group)) is not group:
                    raise self._twice(
                        variable, owner, group, "Give each group variables of its own"
                    )
        public = set(owners)
        for group in self._names:
            for variable in group._variables:
                if (owner := owners.setdefault(variable, group)) is group:
                    continue
                if variable not in public:
                    remedy = (
                        "Give each group variables of its own. Others may use only those of an "
                        "Agent's strategy, and that Agent must be in the game"
                    )
                    raise self._twice(variable, owner, group, remedy)
            self._check_use_of_rivals(group, owners)
        return owners

    def _twice(self, variable: Expression, first: Group, second: Group, remedy: str) -> ModelError:
        return ModelError(
            f"The variable `{self._say(variable)}` belongs to both {self._names[first]} and "
            f"{self._names[second]}. {remedy}."
        )

    def _check_use_of_rivals(self, group: Group, owners: Mapping[Expression, Group]) -> None:
        say, name = self._say, self._names[group]
        if all(owners[variable] is group for variable in group._variables):
            return
        for part in group._parts:
            for variable in own_variables(part):
                if (owner := owners[variable]) is group:
                    continue
                if part is not group.cost:
                    raise ModelError(
                        f"{name}: `{say(part)}` uses `{say(variable)}`, which belongs to "
                        f"{self._names[owner]}. Only a cost may use a rival's variable; a "
                        "constraint that agents share goes in `Game(..., coupling=[...])`."
                    )
                if isinstance(owner, Population):
                    raise ModelError(
                        f"{name}: the cost uses `{say(variable)}`, of which each agent of "
                        f"{self._names[owner]} has its own. Write `{owner.name}.sum(...)` for "
                        "their sum, or give each group variables of its own."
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

    def _cost(self, group: Group) -> Expression:
        """With one symbol for each rival's variable and each sum, to which its owner then adds."""
        swaps = {}
        for variable in group.cost.variables():
            if isinstance(variable, GroupSum):
                owner, term = variable.group, variable.term
                self.check_sum(variable, f"{self._names[group]}: the cost")
                self._check_affine(variable, group)
                swaps[variable] = self._symbols.setdefault((owner, term), variable)
            elif (owner := self._owners.get(variable, group)) is not group:
                if (term := variable) not in self._symbols:
                    self._symbols[variable] = Rival(variable, self._say(variable))
                swaps[variable] = self._symbols[variable]
            else:
                continue
            self._terms[owner][swaps[variable]] = term
        return Substitution(swaps)(group.cost) if swaps else group.cost

    def _check_affine(self, total: GroupSum, group: Group) -> None:
        if not total.term.is_affine():
            raise ModelError(
                f"{self._names[group]}: the cost uses `{self._say(total)}`, whose term is not "
                f"affine. Give {total.group.name} a variable that bounds the term, and sum that."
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

    def _copy(self, group: Group, cost: Expression) -> Group:
        found = copy(group)  # which shares its data, so that an update reaches it
        found._original, found._describe = group, self._say
        found.cost, found._adds = cost, self._terms[group]
        found._variables = [v for v in group._variables if self._owners[v] is group]
        found._view = self.stack.view(cost, self._terms[group])
        return found
