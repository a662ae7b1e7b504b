"""Replace each convex or concave atom by an epigraph or hypograph variable, its `Bound`.

What remains is affine in the variables, with coefficients that may be any function of the data,
so a modeler need not follow CVXPY's rules for parameters. CVXPY sees the atoms and constraints
over stand-in variables and turns them into cones, once for a whole population.

What holds aggregates or rivals cannot be a fixed cone. Such a comparison becomes dependent rows,
and such an argument of an atom becomes a variable, its *copy*, which dependent rows tie to it.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from cvxgame._base.arrays import ROUNDING, Array
from cvxgame._base.errors import ModelError
from cvxgame._compile import graph, structure
from cvxgame._compile.dependent import Dependent, DependentRows
from cvxgame._compile.derivatives import jacobian
from cvxgame._compile.graph import Node, apply
from cvxgame._compile.rules import broadcast, entries_multiplied, in_runs, product
from cvxgame._compile.squares import as_norms, as_squares, matrix_root
from cvxgame._compile.translate import Translator, key
from cvxgame._model import atom_types, atoms, internals
from cvxgame._model.atoms import dense, exponent
from cvxgame._model.describe import Describer
from cvxgame._model.symbols import Constraint, Expression

SCALE = graph.leaf("scale", 1)

# Of an argument's size: a few roundings, so that a variable on its bound has a finite gradient.
_OFF_THE_EDGE = 1e-15
_MOST_PRODUCTS = 500  # entries that are taken apart one by one
_ATOMS = (
    "Write products and quotients of variables as atoms: `cp.square(x)`, `cp.quad_form(x, Q)`, "
    "`cp.geo_mean(x) >= 1`, `cp.inv_pos(x)`, `cp.quad_over_lin(x, y)` or `cp.power(x, 3)`"
)

_DEGREE_ONE = (
    *atoms.PNORMS, atom_types.abs, atom_types.cummax, atom_types.kl_div, atom_types.lambda_max,
    atom_types.lambda_sum_largest, atom_types.max, atom_types.maximum, atom_types.min,
    atom_types.minimum, atom_types.norm1, atom_types.normNuc, atom_types.norm_inf,
    atom_types.rel_entr, atom_types.sigma_max, atom_types.sum_largest,
)  # fmt: skip
# CVXPY takes these of arguments only that it knows to be symmetric, or not negative.
_ASK_OF_ARGUMENTS = (atom_types.von_neumann_entr, atom_types.xexp)


@dataclass(frozen=True)
class Bound:
    """A variable above a convex atom (sense 1), below a concave one (-1), or free (0)."""

    leaf: Node
    tight: Node
    sense: int
    text: str


@dataclass(frozen=True)
class Use:
    """An expression that must be convex (direction 1), concave (-1) or affine (0)."""

    node: Node
    direction: int
    text: str


@dataclass(frozen=True)
class StandIn:
    variable: Expression
    node: Node
    text: str
    states: str | None  # the key of the constraint whose excess, piece or argument this is


class Epigraph:
    """Rewrites one group's cost and constraints in epigraph form.

    With `differentiates`, smooth atoms of a cost are kept, so they need no exponential or power
    cones. With `relaxes` as well, so are those of a constraint, which then counts as dependent.
    """

    def __init__(
        self,
        group: str,
        describe: Describer,
        translate: Translator,
        own: list[Node],
        s: Node,
        differentiates: bool,
        relaxes: bool,
    ) -> None:
        self._differentiates, self._relaxes = differentiates, relaxes
        self._typical = graph.leaf("typical", s.size)
        self._group = group
        self._say = describe
        self._translate = translate
        self._own = own
        self._context = ""
        self._smoothed: dict[Expression, Node] = {}
        self._steep: set[int] = set()
        self.bounds: list[Bound] = []
        self.non_monotone: set[str] = set()  # variables in which other bounds are not monotone
        self.uses: list[Use] = []
        self.stand_ins: list[StandIn] = []
        self.constraints: list[Constraint] = []
        self.dependent: list[Dependent] = []

    def cost(self, expression: Expression, text: str) -> Node:
        """The cost as a smooth function of the variables, the bounds and the aggregate."""
        self._context = f"the cost `{text}`"
        node = self.smoothed(expression)
        self.uses.append(Use(node, 1, self._context))
        return node

    def constraint(self, constraint: Constraint, text: str) -> None:
        self._context = f"`{text}`"
        kind = type(constraint)
        if kind in atoms.COMPARISONS:
            equal = kind in atoms.EQUALITIES
            excesses = [atoms.excess_expression(constraint)]
            if kind is atoms.INEQUALITY:
                excesses = structure.pieces(*constraint.args)
            for excess in excesses:
                is_dependent = self._is_dependent(excess)
                node = (self._as_smooth if is_dependent else self._used)(excess, 0 if equal else 1)
                if excess.size < constraint.size:  # so that each entry has a multiplier
                    node = broadcast(node, excess.shape, constraint.shape)
                if is_dependent:
                    self.dependent.append(Dependent(node, equal, self._context, key(constraint)))
                    continue
                stand_in = self._stand_in(node, (node.size,), states=key(constraint))
                self.constraints.append(stand_in == 0 if equal else stand_in <= 0)
        elif kind in atoms.CONES:
            args = [
                self._stand_in(self._used(arg, 0), arg.shape, key(constraint))
                for arg in constraint.args
            ]
            self.constraints.append(atoms.with_args(constraint, args))
        elif kind is cp.FiniteSet:
            raise self._error("is a finite set, which is not convex. Use an interval")
        else:
            raise self._error(
                f"is a constraint of type {kind.__name__}, which is not supported. Write it as a "
                "comparison of atoms, such as `cp.rel_entr(x, y) <= z`"
            )

    def multipliers(self) -> Node:
        """A variable for each dependent row, which is not negative for an inequality."""
        rows = DependentRows(tuple(self.dependent))
        z = graph.leaf("z", rows.size)
        if (signed := np.flatnonzero(~rows.is_equality)).size:
            self._context = ""
            self.constraints.append(self._stand_in(graph.pick(z, signed), signed.shape) >= 0)
        return z

    def term(self, expression: Expression, context: str) -> Node:
        """A term of a coupling constraint, whose direction the caller records."""
        self._context = context
        return self._affine(expression)

    def smoothed(self, expression: Expression) -> Node:
        if expression not in self._smoothed:
            self._smoothed[expression] = self._smooth(expression)
        return self._smoothed[expression]

    def _smooth(self, expression: Expression) -> Node:
        if structure.degree(expression) <= 2:
            return self._translate(expression)
        if structure.is_weighted_sum(expression):
            return self._translate.combine(expression, self.smoothed)
        if structure.needs_cones(expression):
            # Squares and Huber terms stay quadratic, so that OSQP can take them.
            if structure.is_square_of_convex(expression):
                return self._translate.combine(expression, lambda arg: self._used(arg, 1))
            if structure.is_plain_huber(expression):
                return self._huber(expression)
            if self._differentiates and structure.needs_other_cones(expression):
                return self._differentiated(expression)
            return self._affine(expression)
        return self._translate(expression)

    def _affine(self, expression: Expression, direction: int = 1) -> Node:
        if (degree := structure.degree(expression)) <= 1:
            return self._translate(expression)
        if degree == 2 and structure.has_product(expression):
            return self._products(expression, direction)
        if structure.is_weighted_sum(expression):
            return self._translate.combine(expression, self._affine)
        text = self._say(expression)
        if structure.has_variable_exponent(expression):
            raise self._error(f"has a parameter as the exponent of `{text}`. Use a number there")
        if type(expression) is atom_types.QuadForm:
            return self._quadratic_form(expression)
        if type(expression) is atoms.RootOfSquares:
            return self._norms(expression)
        if type(expression) is atoms.ProductOfPowers:
            return self._product_of_powers(expression)
        convex = expression.is_atom_convex()
        if not (convex or expression.is_atom_concave()):
            raise self._error(f"is not convex by CVXPY's rules, because of `{text}`. {_ATOMS}")
        sense = 1 if convex else -1
        return self._normalized(expression, self._arguments(expression), sense, text)

    def _arguments(self, atom: Expression) -> list[Node]:
        sense = 1 if atom.is_atom_convex() else -1
        rises = (int(atom.is_incr(k)) - int(atom.is_decr(k)) for k in range(len(atom.args)))
        return [self._used(arg, sense * rise) for arg, rise in zip(atom.args, rises, strict=True)]

    def _differentiated(self, atom: Expression) -> Node:
        """The atom itself. Its domain becomes bounds on variables, inside which iterates stay."""
        is_xexp, nodes = type(atom) is atom_types.xexp, {}
        has_edge = atoms.is_steep_at_edge(atom) or is_xexp or (exponent(atom) or 0) % 2 != 0
        for arg, node in zip(atom.args, self._arguments(atom), strict=True):
            if has_edge and structure.degree(arg):
                inside = node + 1.0 if type(atom) is atom_types.log1p else node
                unit = self._magnitude(inside)
                if len(np.unique(rows := self._rows(inside))) < len(rows):
                    copy = self._variable(inside / unit, 0, self._say(atom))
                    self.constraints.append(self._stand_in(inside / unit - copy, (copy.size,)) == 0)
                    inside = copy * unit
                moving = graph.pick(inside, self._rows(inside))
                self.constraints.append(self._stand_in(moving, (moving.size,)) >= 0)
                node = inside - 1.0 if type(atom) is atom_types.log1p else inside
                node += unit * _OFF_THE_EDGE
            nodes[arg] = node
        found = self._translate.combine(atom, nodes.__getitem__)
        # Unlike a logarithm, x exp(x) has a value outside the domain that CVXPY gives it.
        return found * apply("inside", nodes[atom.args[0]]) if is_xexp else found

    def _rows(self, node: Node) -> Array:
        """Each entry, once for every variable that it holds."""
        leaves = [*self._own, *(bound.leaf for bound in self.bounds)]
        return np.sort(np.concatenate([jacobian(node, leaf).pattern.rows for leaf in leaves]))

    def _off_the_edge(self, near_one: Node, atom: Expression) -> Node:
        """An argument of the next bound, moved inside the domain where the atom has no weight."""
        self._steep.add(len(self.bounds))
        mask = graph.leaf(f"unweighted{len(self.bounds)}", atom.size)
        return near_one + (mask if atom.size == near_one.size else -graph.greatest(-mask))

    def unweighted(self) -> dict[str, Node]:
        """What those leaves stand for, once all uses are known: 1 where no use gives a weight."""
        moving, found = {"s", *(n.detail for n in [*self._own, *(b.leaf for b in self.bounds)])}, {}
        for position in self._steep:
            leaf = self.bounds[position].leaf
            slopes = [jacobian(use.node, leaf) for use in self.uses]
            weights = [
                graph.scatter(apply("abs", m.values), m.pattern.cols, leaf.size) for m in slopes
            ]
            used = apply("sign", graph.add(weights))
            is_known = used.inputs.isdisjoint(moving)
            found[f"unweighted{position}"] = -used + 1.0 if is_known else graph.zeros(leaf.size)
        return found

    def _used(self, expression: Expression, direction: int) -> Node:
        if self._is_dependent(expression):
            return self._copied(expression, direction)
        node = self._affine(expression, direction or 1)
        if structure.degree(expression) > 1:
            self.uses.append(Use(node, direction, self._context))
        return node

    def _is_dependent(self, expression: Expression) -> bool:
        is_relaxed = self._relaxes and structure.has_other_cones(expression)
        return is_relaxed or structure.uses_aggregate(expression)

    def _as_smooth(self, expression: Expression, direction: int) -> Node:
        self.uses.append(Use(self.smoothed(expression), direction, self._context))
        return self.uses[-1].node

    def _copied(self, argument: Expression, direction: int) -> Node:
        """A variable above a convex argument, below a concave one, or equal to an affine one."""
        node = self._as_smooth(argument, direction)
        unit = self._magnitude(node)
        copy = self._variable(node / unit, 0, self._say(argument))
        excess = (node / unit - copy) * float(direction or 1)
        self.dependent.append(Dependent(excess, not direction, self._context, None))
        return copy * unit

    def _normalized(self, atom: Expression, args: list[Node], sense: int, text: str) -> Node:
        """Bound the atom of arguments of size near one: cones are not indifferent to units."""
        kind, power = type(atom), exponent(atom)
        unit = self._magnitude(args[0])
        if kind in atoms.GEO_MEANS:  # which is homogeneous in each entry
            argument = self._off_the_edge(args[0] / unit, atom)
            mean = self._translate.combine(atom, lambda _: unit)
            return self._bounded(atom, [argument], sense, text) * mean
        if kind in (atom_types.kl_div, atom_types.rel_entr) and args[0].size == args[1].size:
            unit = graph.maximum([unit, self._magnitude(args[1])])
        elif not atoms.is_elementwise(atom) or len(args) > 1:
            unit = graph.greatest(graph.concatenate([self._magnitude(arg) for arg in args]))
        if power is not None:
            # CVXPY's default replaces the exponent by a nearby fraction.
            exact = cp.power(
                cp.Variable(atom.shape), power, approx=power in structure.SECOND_ORDER_POWERS
            )
            base = self._off_the_edge(args[0] / unit, atom) if power < 1 else args[0] / unit
            return self._bounded(exact, [base], sense, text) * unit**power
        if kind in _DEGREE_ONE:
            near_one = [arg / unit for arg in args]
            if atoms.is_steep_at_edge(atom):
                near_one = [self._off_the_edge(arg, atom) for arg in near_one]
            return self._bounded(atom, near_one, sense, text) * unit
        if kind is atom_types.quad_over_lin:
            top, bottom = (graph.greatest(self._magnitude(arg)) for arg in args)
            bound = self._bounded(atom, [args[0] / top, args[1] / bottom], sense, text)
            return bound * (top**2.0 / bottom)
        if kind in (atom_types.log, atom_types.log1p, atom_types.entr):
            inner = args[0] + 1.0 if kind is atom_types.log1p else args[0]
            unit = self._magnitude(inner)
            blank, log_unit = cp.Variable(atom.shape), apply("log", unit)
            argument = self._off_the_edge(inner / unit, atom)
            if kind is atom_types.entr:
                bound = self._bounded(cp.entr(blank), [argument], sense, text)
                return bound * unit - inner * log_unit
            return self._bounded(cp.log(blank), [argument], sense, text) + log_unit
        if kind is atoms.HUBER:
            width = self._translate(atom.M)
            plain = cp.huber(cp.Variable(atom.shape), 1.0)
            return self._bounded(plain, [args[0] / width], sense, text) * width**2.0
        return self._bounded(atom, args, sense, text)

    def _quadratic_form(self, atom: Expression) -> Node:
        vector, matrix = atom.args
        size = vector.size
        is_concave = matrix.is_nsd() if matrix.parameters() else np.trace(dense(matrix.value)) < 0
        sign = -1.0 if is_concave else 1.0
        root = graph.opaque(matrix_root, self._translate(matrix) * sign, size * size)
        if root.is_constant and np.isnan(root.detail).any():
            raise self._error(f"is not convex: the matrix in `{self._say(atom)}` is indefinite")
        args = [product(root, self._used(vector, 0), size, size, 1), graph.constant(1.0)]
        return self._normalized(cp.sum_squares(cp.Variable(size)), args, 1, self._say(atom)) * sign

    def _products(self, expression: Expression, direction: int) -> Node:
        """A quadratic that is written with products, such as `x @ x`."""
        text = self._say(expression)
        if expression.size > _MOST_PRODUCTS:
            raise self._error(f"has over {_MOST_PRODUCTS} entries with products. {_ATOMS}")
        found = as_squares(self._translate(expression), self._own, direction)
        if found is None:
            raise self._error(f"is not convex by CVXPY's rules, because of its products. {_ATOMS}")
        terms = []
        for sign, vector in found[1]:
            atom, args = cp.sum_squares(cp.Variable(vector.size)), [vector, graph.constant(1.0)]
            flat = vector.is_zero
            terms.append(graph.zeros(1) if flat else self._normalized(atom, args, 1, text) * sign)
        return found[0] + graph.concatenate(terms)

    def _norms(self, atom: Expression) -> Node:
        text, quadratic = self._say(atom), self._translate(atom.args[0])
        vectors = as_norms(quadratic, self._own) if atom.size <= _MOST_PRODUCTS else None
        if vectors is None:
            raise self._error(f"has a root in `{text}` that is not a norm")
        norms = [self._normalized(cp.norm(cp.Variable(v.size)), [v], 1, text) for v in vectors]
        return graph.concatenate(norms)

    def _product_of_powers(self, atom: Expression) -> Node:
        """t <= prod(u^p) says that p @ rel_entr(t, u) <= 0, if one more u of 1 makes sum(p) 1."""
        text, exponents = self._say(atom), self._translate(atom.args[1])
        bases = self._used(atom.args[0], -1)
        units, size = self._magnitude(bases), bases.size + 1
        bound = self._variable(
            entries_multiplied(apply("floored", bases / units) ** exponents), -1, text
        )
        self.non_monotone.add(self.bounds[-1].leaf.detail)
        rest = -graph.total(exponents) + 1.0
        rest *= apply("floored", apply("sign", apply("abs", rest) - ROUNDING))
        entropy = cp.rel_entr(cp.Variable(size), cp.Variable(size))
        args = (
            graph.concatenate([bound] * size),
            graph.concatenate([bases / units, graph.constant(1.0)]),
        )
        terms = self._bounded(entropy, [self._off_the_edge(arg, entropy) for arg in args], 1, text)
        total = graph.total(terms * graph.concatenate([exponents, rest]))
        self.uses.append(Use(total, 1, self._context))
        self.constraints.append(self._stand_in(total, (1,)) <= 0)
        return bound * entries_multiplied(units**exponents)

    def _huber(self, atom: Expression) -> Node:
        """huber(u) is the least value of w^2 + 2 M |u - w|."""
        inner, text = self._translate(atom.args[0]), self._say(atom)
        width = broadcast(self._translate(atom.M), (), atom.shape)
        unit = self._magnitude(inner)
        clipped = graph.maximum([-graph.maximum([-inner, -width]), -width])
        core = self._variable(clipped / unit, 0, text) * unit
        rest = self._bounded(cp.abs(cp.Variable(atom.shape)), [(inner - core) / unit], 1, text)
        return core**2.0 + rest * unit * width * 2.0

    def _bounded(self, atom: Expression, args: list[Node], sense: int, text: str) -> Node:
        asks = type(atom) in _ASK_OF_ARGUMENTS
        stand_ins = []
        for arg, node in zip(atom.args, args, strict=True):
            if node.is_constant:
                stand_ins.append(cp.Constant(node.detail.reshape(arg.shape)))
            else:
                stand_in = self._stand_in(node, arg.shape)
                stand_ins.append(atoms.like(arg, stand_in) if asks else stand_in)
        try:
            copy = atoms.with_args(atom, stand_ins)
            if type(atom) not in internals.CANON_METHODS:
                if not copy.is_atom_affine():  # CVXPY 1.10 would take it for a linear map
                    raise NotImplementedError(type(atom).__name__)
                cp.Problem(cp.Minimize(sense * cp.sum(copy))).get_problem_data(cp.CLARABEL)
        except Exception as error:  # another package's atom can fail in any way
            raise self._error(
                f"uses `{text}`, which is not supported, as CVXPY gives it no conic form "
                f"({error!r}). Write it with other atoms"
            ) from error
        tight = Translator(dict(zip(stand_ins, args, strict=True)), guards=False)(copy)
        bound = self._variable(tight, sense, text)
        level = self._stand_in(bound, atom.shape)
        if type(atom) is atom_types.GeoMean and len(atom.w) > 1:
            self.constraints += _power_cones(copy, level)
            return bound
        if type(atom) in atoms.PNORMS and atom.p == 2 and atom.axis is None:
            # CVXPY would put one more variable between the two, which hides a radius of zero.
            self.constraints.append(cp.SOC(cp.sum(level), cp.vec(stand_ins[0], order="C")))
            return bound
        self.constraints.append(copy <= level if sense > 0 else copy >= level)
        if not self.constraints[-1].is_dcp():
            raise self._error(f"uses `{text}` in a way that is not supported by CVXPY's cones")
        return bound

    def _variable(self, tight: Node, sense: int, text: str) -> Node:
        """A new variable for a quantity near one, stored at the size of the strategies."""
        leaf = graph.leaf(f"bound{len(self.bounds)}", tight.size)
        self.bounds.append(Bound(leaf, tight * SCALE, sense, text))
        if not sense:
            self.non_monotone.add(leaf.detail)
        return leaf / SCALE

    def _stand_in(
        self, node: Node, shape: tuple[int, ...], states: str | None = None
    ) -> Expression:
        if "s" in node.inputs:
            raise self._error(
                "has an aggregate or a rival where an atom takes only numbers, as in the matrix of "
                "a `quad_form`. Write that term with products"
            )
        variable = cp.Variable(shape)
        self.stand_ins.append(StandIn(variable, node, self._context, states))
        return variable

    def _magnitude(self, node: Node) -> Node:
        """The size of each entry when the variables are zero or at their typical size."""
        random = np.random.default_rng(0)
        leaves = [*self._own, *(bound.leaf for bound in self.bounds)]
        sizes = []
        for length in (0.0, 1.0, 1.0):
            point = {
                leaf.detail: SCALE * graph.constant(length * random.uniform(0.5, 1.5, leaf.size))
                for leaf in leaves
            }
            sizes.append(apply("abs", graph.substitute(node, point | {"s": self._typical})))
        return apply("or_one", graph.maximum(sizes))

    def _error(self, fault: str) -> ModelError:
        return ModelError(f"{self._group}: {self._context} {fault}.")


def _power_cones(mean: Expression, level: Expression) -> list[Constraint]:
    """level <= mean, by means of two at a time. Clarabel's cone for many is inexact."""
    places, run = in_runs(mean, graph.constant(np.arange(mean.args[0].size)))
    inputs = cp.vec(mean.args[0], order="C")
    first, *rest = (
        inputs[k]
        for k in places.detail.reshape(-1, run).T.astype(int)[internals.weighted_entries(mean)]
    )
    cones = []
    for factor, weight, so_far in zip(rest, mean.w[1:], np.cumsum(mean.w)[1:], strict=True):
        cones.append(cp.PowCone3D(factor, first, first := cp.Variable(mean.size), weight / so_far))
    return [*cones, cp.vec(level, order="C") <= first]
