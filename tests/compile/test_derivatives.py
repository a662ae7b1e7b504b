"""Compiled graphs against CVXPY's values, and their derivatives against finite differences."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxgame as cg
from cvxgame._compile import graph
from cvxgame._compile.batch import AgentBatch
from cvxgame._compile.derivatives import gradient, jacobian
from cvxgame._compile.translate import Translator

RANDOM = np.random.default_rng(0)
A, C = RANDOM.normal(size=(4, 6)), RANDOM.normal(size=(6, 6))
B, W = RANDOM.normal(size=(3, 2)), RANDOM.uniform(0.5, 2, 6)


def grid(x):
    return cp.reshape(x, (2, 3), order="C")


def square(x):
    return cp.reshape(x[:4], (2, 2), order="F")


def definite(x):
    return square(x) + square(x).T + np.diag([4.0, 6.0])


# Each is a function of six entries in [0.2, 0.9].
ATOMS = {
    "abs": lambda x: cp.abs(x - 0.5),
    "add with broadcasting": lambda x: grid(x) + x[:3],
    "bmat": lambda x: cp.bmat([[square(x), np.eye(2)], [np.eye(2), square(x).T]]),
    "broadcast_to": lambda x: cp.broadcast_to(x[:3], (2, 3)),
    "concatenate": lambda x: cp.concatenate([grid(x), 2 * grid(x)], axis=1),
    "condition_number": lambda x: cp.condition_number(definite(x)),
    "convolve": lambda x: cp.convolve(W[:3], x),
    "cummax": cp.cummax,
    "cumprod": cp.cumprod,
    "cumsum": cp.cumsum,
    "cumsum by row": lambda x: cp.cumsum(grid(x), axis=1),
    "cvar": lambda x: cp.cvar(x, 0.6),
    "diag of a matrix": lambda x: cp.diag(square(x)),
    "diag of a vector": lambda x: cp.diag(x, 1),
    "diff": lambda x: cp.diff(x, 2),
    "diff by row": lambda x: cp.diff(grid(x), axis=1),
    "divide": lambda x: x[:3] / x[3:],
    "divide a number": lambda x: 1 / (x + 1),
    "divide by a scalar": lambda x: x / cp.sum(x),
    "dotsort": lambda x: cp.dotsort(x, W[:3]),
    "einsum": lambda x: cp.einsum("ij,jk->ki", grid(x), B),
    "entr": cp.entr,
    "exp": cp.exp,
    "geo_mean": cp.geo_mean,
    "geo_mean with weights": lambda x: cp.geo_mean(x, [1, 2, 3, 1, 1, 4]),
    "geo_mean with a zero weight": lambda x: cp.geo_mean(x, [1, 0, 3, 1, 1, 4]),
    "harmonic_mean": cp.harmonic_mean,
    "hstack": lambda x: cp.hstack([x[0], x, 3.0]),
    "huber": lambda x: cp.huber(2 * x - 1, 0.3),
    "index": lambda x: x[::-2],
    "index by a list": lambda x: x[[4, 0, 0]],
    "index by a mask": lambda x: grid(x)[B.T > 0],
    "inv_pos": cp.inv_pos,
    "inv_prod": cp.inv_prod,
    "kl_div": lambda x: cp.kl_div(x[:3], x[3:]),
    "kron": lambda x: cp.kron(B, square(x)),
    "kron on the left": lambda x: cp.kron(square(x), B),
    "lambda_max": lambda x: cp.lambda_max(definite(x)),
    "lambda_min": lambda x: cp.lambda_min(definite(x)),
    "lambda_sum_largest": lambda x: cp.lambda_sum_largest(definite(x), 1),
    "log": cp.log,
    "log1p": cp.log1p,
    "log_det": lambda x: cp.log_det(definite(x)),
    "log_normcdf": cp.log_normcdf,
    "log_sum_exp": cp.log_sum_exp,
    "log_sum_exp by column": lambda x: cp.log_sum_exp(grid(x), axis=0, keepdims=True),
    "loggamma": cp.loggamma,
    "logistic": cp.logistic,
    "matmul": lambda x: A @ x,
    "matmul on the right": lambda x: grid(x) @ B,
    "matmul by a sparse matrix": lambda x: sp.csr_array(A * (A > 0)) @ x,
    "matmul of two": lambda x: grid(x) @ grid(x).T,
    "matmul of vectors": lambda x: x @ (C @ x),
    "matmul in batches": lambda x: cp.reshape(x, (2, 1, 3), order="C") @ B,
    "matrix_frac": lambda x: cp.matrix_frac(x[4:], definite(x)),
    "matrix_frac of a constant": lambda x: cp.matrix_frac(x, C @ C.T + np.eye(6)),
    "max": cp.max,
    "max by column": lambda x: cp.max(grid(x), axis=0),
    "maximum": lambda x: cp.maximum(x, 0.5, x[0] * 0.9),
    "mean": lambda x: cp.mean(grid(x), axis=1),
    "min by row": lambda x: cp.min(grid(x), axis=1),
    "minimum": lambda x: cp.minimum(x, W / 2),
    "mixed_norm": lambda x: cp.mixed_norm(grid(x), 2, 1),
    "moveaxis": lambda x: cp.moveaxis(cp.reshape(x, (2, 1, 3), order="F"), [0], [2]),
    "multiply": lambda x: cp.multiply(x, x[::-1]),
    "multiply with broadcasting": lambda x: cp.multiply(grid(x), W[:2, None]),
    "neg": lambda x: cp.neg(x - 0.5),
    "norm 1": lambda x: cp.norm1(x - 0.5),
    "norm 2": cp.norm,
    "norm 2 by column": lambda x: cp.norm(grid(x), axis=0),
    "norm 2 squared": lambda x: cp.norm(x - 0.5) ** 2,
    "norm 3": lambda x: cp.norm(x - 0.5, 3),
    "norm fro": lambda x: cp.norm(grid(x), "fro"),
    "norm inf": lambda x: cp.norm_inf(x - 0.5),
    "norm nuc": lambda x: cp.normNuc(grid(x)),
    "outer": lambda x: cp.outer(x[:2], x[2:]),
    "partial_trace": lambda x: cp.partial_trace(cp.outer(x, W), (2, 3)),
    "pnorm below one": lambda x: cp.pnorm(x, 0.5),
    "pnorm negative": lambda x: cp.pnorm(x, -2),
    "pos": lambda x: cp.pos(x - 0.5),
    "power": lambda x: cp.power(x, 4.4683, approx=False),
    "power negative": lambda x: x**-1.5,
    "power of an expression": lambda x: cg.power(x, x[::-1]),
    "power zero": lambda x: x**0 + x,
    "prod": cp.prod,
    "prod by row": lambda x: cp.prod(grid(x), axis=1),
    "ptp": cp.ptp,
    "quad_form": lambda x: cp.quad_form(x, C + C.T),
    "quad_form of a variable matrix": lambda x: cp.quad_form(W[:2], definite(x)),
    "quad_over_lin": lambda x: cp.quad_over_lin(x[1:], x[0]),
    "rel_entr": lambda x: cp.rel_entr(x, x[0]),
    "reshape by columns": lambda x: cp.reshape(grid(x), (3, 2), order="F"),
    "scalene": lambda x: cp.scalene(x - 0.5, 2, 3),
    "sigma_max": lambda x: cp.sigma_max(grid(x)),
    "sqrt": cp.sqrt,
    "stack": lambda x: cp.stack([x, W], axis=1),
    "std": cp.std,
    "sum by column": lambda x: cp.sum(grid(x), axis=0),
    "sum over two axes": lambda x: cp.sum(cp.reshape(x, (1, 2, 3), order="C"), axis=(0, 2)),
    "sum_largest": lambda x: cp.sum_largest(x, 2),
    "sum_smallest": lambda x: cp.sum_smallest(x, 2),
    "sum_squares": cp.sum_squares,
    "sum_squares by row": lambda x: cp.sum_squares(grid(x), axis=1),
    "tr_inv": lambda x: cp.tr_inv(definite(x)),
    "trace": lambda x: cp.trace(square(x)),
    "trace of a product": lambda x: cp.trace(grid(x) @ B),
    "tv": cp.tv,
    "tv of a matrix": lambda x: cp.tv(grid(x)),
    "upper_tri": lambda x: cp.upper_tri(cp.outer(x, W)),
    "var": cp.var,
    "vdot": lambda x: cp.vdot(grid(x), B.T),
    "vec_to_upper_tri": cp.vec_to_upper_tri,
    "vstack": lambda x: cp.vstack([x, W]),
    "xexp": cp.xexp,
    **{
        name: getattr(cp.nlp, name)
        for name in ("asinh", "atanh", "cos", "normcdf", "sin", "sinh", "tan", "tanh")
    },
}


def differences(function, point, step=1e-5):
    steps = step * np.eye(len(point))
    return np.array([function(point + h) - function(point - h) for h in steps]).T / (2 * step)


@pytest.mark.parametrize("name", ATOMS)
def test_value_and_two_derivatives(name):
    x, leaf = cp.Variable(6), graph.leaf("y", 6)
    expression = ATOMS[name](x)
    node = Translator({x: leaf})(expression)
    mix = np.linspace(1, 2, node.size)
    first = gradient(graph.total(node * graph.constant(mix)), leaf)
    second = jacobian(first, leaf)
    apart = [0.21, 0.33, 0.46, 0.58, 0.72, 0.87]  # so that no difference reaches across a kink
    points = np.random.default_rng(1).permuted([apart] * 3, axis=1)

    def by_cvxpy(point):
        x.value = point
        value = expression.value
        return np.ravel(value.toarray() if sp.issparse(value) else value)

    def for_each(values):
        return np.broadcast_to(values, (len(points), *values.shape[1:]))

    scope = graph.Scope({"y": points})
    found = [scope(node), jacobian(node, leaf).at(scope).dense(), scope(first)]
    found.append(second.at(scope).dense())
    for point, value, slopes, slope, bend in zip(points, *map(for_each, found), strict=True):
        np.testing.assert_allclose(value, by_cvxpy(point), rtol=1e-10, atol=1e-12)
        np.testing.assert_allclose(slopes, differences(by_cvxpy, point), rtol=1e-6, atol=1e-7)
        np.testing.assert_allclose(slope, mix @ slopes, rtol=1e-9, atol=1e-10)
        expected = differences(lambda y: graph.Scope({"y": y[None]})(first)[0], point)
        np.testing.assert_allclose(bend, expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    ("write", "slope"),
    [
        (lambda s: 1 / (s + 1), -1),
        (lambda s: s**1.5, 0),
        (lambda s: s**4, 0),
        (lambda s: cp.norm(cp.hstack([s, s])) ** 2, 0),
        (lambda s: cp.pos(s) ** 2, 0),
        (lambda s: s * cp.sqrt(s), 0),
        (lambda s: cp.sqrt(s), np.inf),
    ],
)
def test_slopes_at_zero(write, slope):
    s, leaf = cp.Variable(), graph.leaf("y", 1)
    node = gradient(Translator({s: leaf})(write(s)), leaf)
    assert graph.Scope({"y": np.zeros((1, 1))})(node).item() == slope


@pytest.mark.parametrize(
    ("write", "slopes"),
    [
        (lambda x: cp.sum_largest(x, 1.5), [0.5, 0, 1]),
        (lambda x: cp.dotsort(x, [2, -1]), [0, -1, 2]),
    ],
)
def test_ranked_sums_have_exact_gradients_beside_a_tie(write, slopes):
    x, leaf = cp.Variable(3), graph.leaf("y", 3)
    node = gradient(Translator({x: leaf})(write(x)), leaf)
    assert graph.Scope({"y": np.array([[1, 1 - 1e-9, 1 + 1e-9]])})(node)[0].tolist() == slopes


def test_the_exponent_of_a_price_is_not_rounded():
    s, leaf = cp.Variable(), graph.leaf("y", 1)
    node = Translator({s: leaf})(cp.power(s, 4.4683))
    value = graph.Scope({"y": np.array([[1e4]])})(node).item()
    assert value == pytest.approx(1e4**4.4683, rel=1e-13)


def test_an_array_of_exponents_is_exact_down_to_zero():
    x, leaf, exponents = cp.Variable(3), graph.leaf("y", 3), np.array([4.4683, 1.5, 1])
    expression = cg.power(x, exponents)
    fixed = {p: graph.constant(p.value) for p in expression.parameters()}
    node = Translator({x: leaf, **fixed})(expression)
    scope = graph.Scope({"y": (points := np.array([[0.0, 0, 0], [2, 3, 4]]))})
    np.testing.assert_allclose(scope(node), points**exponents, rtol=1e-13)
    slopes = scope(gradient(graph.total(node), leaf))
    np.testing.assert_allclose(slopes, exponents * points ** (exponents - 1), rtol=1e-13)


COSTS = {
    "root price": lambda x, s, d: cp.sqrt(1 + s) @ x + d @ x,
    "non-symmetric price": lambda x, s, d: (C @ s + d) @ x + cp.sum_squares(x),
    "price by agent": lambda x, s, d: cp.multiply(d, cp.exp(s)) @ x,
    "tracking": lambda x, s, d: d[0] * cp.sum_squares(x - s),
    "share": lambda x, s, d: -cp.sum(cp.multiply(d, x) / s),
    "logarithm of both": lambda x, s, d: -cp.sum(cp.log(x + s + d)),
}


@pytest.mark.parametrize("strategic", [True, False])
@pytest.mark.parametrize("symbol", [cg.Average, cg.Total])
@pytest.mark.parametrize("name", COSTS)
def test_the_operators_follow_from_the_cost(name, symbol, strategic):
    x, s, d = cp.Variable(6), symbol(6), cp.Parameter(6)
    points, rows, (aggregate, *_) = np.random.default_rng(2).uniform(0.2, 0.9, (3, 4, 6))
    cost = COSTS[name](x, s, d)
    model = cg.Game([cg.Population(x, cost, [x >= 0], {d: rows})])._model
    agents = AgentBatch(pickle.loads(pickle.dumps(model.instance("nash").batches[0])))
    marginal = agents.program.marginal(strategic)
    own_effect = strategic * (1 / 4 if symbol is cg.Average else 1)

    def felt(change):
        x.value, s.value, d.value = points[2] + change, aggregate + own_effect * change, rows[2]
        return cost.value

    def value(y, at):
        return agents.at(np.tile(y, (4, 1)), at)(marginal.value)[2]

    scope = agents.at(points, aggregate)
    expected = differences(felt, np.zeros(6))
    np.testing.assert_allclose(scope(marginal.value)[2], expected, atol=1e-7)
    for matrix, expected in [
        (marginal.in_own, differences(lambda y: value(y, aggregate), points[2])),
        (marginal.in_aggregate, differences(lambda at: value(points[2], at), aggregate)),
    ]:
        found = np.broadcast_to(matrix.at(scope).dense(), (4, 6, 6))[2]
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-7)
