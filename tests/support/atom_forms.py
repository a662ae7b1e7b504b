"""Every atom of CVXPY, in its axis, order, weight and parameter forms.

Each form is a function of six numbers between 0.2 and 1, which `Views` arranges as arguments.
"""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine import wraps

A = np.array([[1.0, -0.5, 0.3], [0.2, 0.8, -0.7]])
P = np.array([[2.0, 0.5, 0.0], [0.5, 1.0, 0.2], [0.0, 0.2, 1.5]])


def given(value, **attributes):
    return cp.Parameter(np.shape(value), value=np.asarray(value, dtype=float), **attributes)


class Views:
    def __init__(self, x):
        self.x, self.t, self.v, self.w = x, x[0], x[:3], x[3:]
        self.wide = cp.reshape(x, (2, 3), order="C")
        self.cube = cp.reshape(x, (1, 3, 2), order="C")
        self.square = cp.reshape(x[:4], (2, 2), order="C")
        self.plus = wraps.nonneg_wrap(x)

    @property
    def definite(self):
        return definite(self.v)

    @property
    def other(self):
        return definite(self.w)

    @property
    def big(self):
        return cp.kron(np.array([[1.0, 0.2], [0.2, 2.0]]), self.definite)


def definite(v):
    entries = np.array([[1, 0, 0], [0, 0.5, 0], [0, 0.5, 0], [0, 0, 1]]) @ v
    return wraps.symmetric_wrap(cp.reshape(entries, (2, 2), order="C") + np.diag([1, 0.5]))


def along_axes(atom, *args):
    return [
        lambda u: atom(u.wide, *args),
        lambda u: atom(u.wide, *args, axis=0),
        lambda u: atom(u.wide, *args, axis=1, keepdims=True),
    ]


def running(atom):
    return [lambda u: atom(u.x), lambda u: atom(u.wide, axis=0), lambda u: atom(u.wide, axis=1)]


def entrywise(atom):
    return [lambda u: atom(u.wide - np.array([0.1, 0.0, 0.05]))]


def kinked(atom):
    return [lambda u: atom(u.wide - 0.55)]


def of_definite(atom, *args):
    return [lambda u: atom(u.definite, *args)]


def perspective(u):
    scale = cp.Variable(nonneg=True)
    return cp.perspective(cp.sum_squares(u.x), scale) + scale


def support(u):
    y = cp.Variable(3)
    return cp.suppfunc(y, [cp.norm(y) <= 1, y[0] >= 0.2])(u.v)


FORMS = {
    "abs": kinked(cp.abs),
    "add": [lambda u: u.wide + u.v, lambda u: -u.wide + given([[1], [2]]), lambda u: u.t + A],
    "bmat": [lambda u: cp.bmat([[u.square, u.wide], [A[:, :2], u.wide]])],
    "broadcast_to": [lambda u: cp.broadcast_to(u.v, (2, 3))],
    "concatenate": [lambda u: cp.concatenate([u.wide, u.square], axis=1),
                    lambda u: cp.concatenate([u.wide, u.v], axis=None)],
    "condition_number": of_definite(cp.condition_number),
    "conj": entrywise(cp.conj),
    "conv": [lambda u: cp.conv(A[0], u.x)],
    "convolve": [lambda u: cp.convolve(A[0], u.x), lambda u: cp.convolve(given([1, 0.5]), u.v)],
    "cummax": running(cp.cummax),
    "cumprod": running(cp.cumprod),
    "cumsum": running(cp.cumsum),
    "cvar": [lambda u: cp.cvar(u.x, 0.6)],
    "deep_flatten": [lambda u: cp.deep_flatten([u.wide, [u.v]])],
    "diag": [lambda u: cp.diag(u.v), lambda u: cp.diag(u.v, -1), lambda u: cp.diag(u.square),
             lambda u: cp.diag(u.big, 1)],
    "diff": [lambda u: cp.diff(u.x, 2), lambda u: cp.diff(u.wide, axis=1)],
    "diff_pos": [lambda u: cp.diff_pos(u.v + 2, u.w)],
    "dist_ratio": [lambda u: cp.dist_ratio(u.v, np.zeros(3), np.full(3, 3.0))],
    "divide": [lambda u: u.wide / np.array([1, 2, 4]), lambda u: u.v / given(2), lambda u: 1 / u.v,
               lambda u: u.v / (u.w + 1)],
    "dotsort": [lambda u: cp.dotsort(u.wide, np.array([[3, 1], [0.5, 2]])),
                lambda u: cp.dotsort(u.x, given([3, 1, 2]))],
    "einsum": [lambda u: cp.einsum("ij,kj->ki", u.wide, A)],
    "entr": entrywise(cp.entr),
    "exp": entrywise(cp.exp),
    "eye_minus_inv": [lambda u: cp.eye_minus_inv(u.square / 4)],
    "gen_lambda_max": [lambda u: cp.gen_lambda_max(u.definite, u.other)],
    "geo_mean": [*along_axes(cp.geo_mean), lambda u: cp.geo_mean(u.square, [1, 2, 8, 1]),
                 lambda u: cp.geo_mean(u.wide, [1, 0, 3], axis=1),
                 lambda u: cp.geo_mean(u.v, [0.2, 0.3, 0.5], approx=False)],
    "harmonic_mean": [lambda u: cp.harmonic_mean(u.wide)],
    "hstack": [lambda u: cp.hstack([u.wide, u.square]), lambda u: cp.hstack([u.t, u.v, 1])],
    "huber": [lambda u: cp.huber(u.wide, 0.55), lambda u: cp.huber(u.v, given(0.55, nonneg=True))],
    "imag": [lambda u: cp.imag(u.wide) + u.wide],
    "index": [lambda u: u.wide[::-1, 1:], lambda u: u.wide[[1, 0, 1], [0, 2, 2]],
              lambda u: u.wide[A > 0], lambda u: u.v[None], lambda u: u.cube[..., 1]],
    "indicator": [lambda u: cp.transforms.indicator([u.v <= 2]) + u.t],
    "inv_pos": entrywise(cp.inv_pos),
    "inv_prod": [lambda u: cp.inv_prod(u.v + 1), lambda u: cp.inv_prod(u.v + 1, approx=False)],
    "kl_div": [lambda u: cp.kl_div(u.v, u.w), lambda u: cp.kl_div(u.wide, given(0.5))],
    "kron": [lambda u: cp.kron(A, u.square), lambda u: cp.kron(u.wide, given(A[:, :2]))],
    "lambda_max": of_definite(cp.lambda_max),
    "lambda_min": of_definite(cp.lambda_min),
    "lambda_sum_largest": [lambda u: cp.lambda_sum_largest(u.big, 3)],
    "lambda_sum_smallest": [lambda u: cp.lambda_sum_smallest(u.big, 3)],
    "length": [lambda u: cp.length(u.v)],
    "log": entrywise(cp.log),
    "log1p": entrywise(cp.log1p),
    "log_det": of_definite(cp.log_det),
    "log_normcdf": entrywise(cp.log_normcdf),
    "log_sum_exp": along_axes(cp.log_sum_exp),
    "loggamma": [lambda u: cp.loggamma(u.v + 3)],
    "logistic": entrywise(cp.logistic),
    "matmul": [lambda u: A @ u.v, lambda u: u.wide @ given(P), lambda u: sp.csr_array(A.T) @ u.wide,
               lambda u: u.cube @ A, lambda u: u.v @ P @ u.v, lambda u: u.square @ u.wide],
    "matrix_frac": [lambda u: cp.matrix_frac(u.w[:2], u.definite),
                    lambda u: cp.matrix_frac(u.wide, u.definite), lambda u: cp.matrix_frac(u.v, P)],
    "max": along_axes(cp.max),
    "maximum": [lambda u: cp.maximum(u.wide, 0.55), lambda u: cp.maximum(u.v, u.w, given(0.5))],
    "mean": along_axes(cp.mean),
    "min": along_axes(cp.min),
    "minimum": [lambda u: cp.minimum(u.wide, 0.55), lambda u: cp.minimum(u.v, u.w, given(0.5))],
    "mixed_norm": [lambda u: cp.mixed_norm(u.wide, 2, 1), lambda u: cp.mixed_norm(u.wide, 1, 3)],
    "moveaxis": [lambda u: cp.moveaxis(u.cube, [0], [2])],
    "multiply": [lambda u: cp.multiply(A, u.v), lambda u: cp.multiply(given(A), u.wide),
                 lambda u: cp.multiply(u.v, u.v), lambda u: cp.multiply(u.v, u.w)],
    "neg": kinked(cp.neg),
    "norm": [lambda u, p=p: cp.norm(u.wide, p) for p in (1, 2, "inf", "fro", "nuc")],
    "norm1": along_axes(cp.norm1),
    "norm2": [lambda u: cp.norm2(u.wide, axis=1)],
    "normNuc": [lambda u: cp.normNuc(u.wide)],
    "norm_inf": along_axes(cp.norm_inf),
    "one_minus_pos": [lambda u: cp.one_minus_pos(u.v / 2)],
    "outer": [lambda u: cp.outer(u.v, A[:, 0])],
    "partial_trace": [lambda u, k=k: cp.partial_trace(u.big, (2, 2), k) for k in (0, 1)],
    "partial_transpose": [lambda u: cp.partial_transpose(cp.kron(A[:, :2], u.square), (2, 2), 1)],
    "permute_dims": [lambda u: cp.permute_dims(u.cube, [2, 0, 1])],
    "perspective": [perspective],
    "pf_eigenvalue": [lambda u: cp.pf_eigenvalue(u.square)],
    "pnorm": [*along_axes(cp.pnorm, 2), lambda u: cp.pnorm(u.wide, 3), lambda u: cp.pnorm(u.v, -1),
              lambda u: cp.pnorm(u.v, 0.5), lambda u: cp.pnorm(u.v, 1.7, approx=False)],
    "pos": kinked(cp.pos),
    "power": [*(lambda u, p=p: cp.power(u.v, p) for p in (-2, 0, 0.25, 1, 1.5, 3, 4, 6)),
              lambda u: cp.power(u.wide, 2.37, approx=False), lambda u: cp.power(u.v, given(2.5)),
              lambda u: 2**u.v],
    "prod": along_axes(cp.prod),
    "promote": [lambda u: cp.promote(u.t, (2, 2))],
    "ptp": along_axes(cp.ptp),
    "quad_form": [lambda u: cp.quad_form(u.v, P), lambda u: cp.quad_form(u.v, -P),
                  lambda u: cp.quad_form(u.v, given(P, PSD=True)),
                  lambda u: cp.quad_form(u.v, sp.csc_array(P), assume_PSD=True),
                  lambda u: cp.quad_form(A[:, 0], u.definite)],
    "quad_over_lin": [*along_axes(cp.quad_over_lin, 2.0), lambda u: cp.quad_over_lin(u.w, u.t + 1),
                      lambda u: cp.quad_over_lin(u.wide, given(2, pos=True))],
    "quantum_cond_entr": [lambda u: cp.quantum_cond_entr(wraps.symmetric_wrap(u.big), [2, 2])],
    "quantum_rel_entr": [lambda u: cp.quantum_rel_entr(u.definite, u.other)],
    "real": entrywise(cp.real),
    "rel_entr": [lambda u: cp.rel_entr(u.v, u.w), lambda u: cp.rel_entr(given(0.5), u.wide)],
    "reshape": [lambda u, o=o: cp.reshape(u.wide, (3, 2), order=o) for o in "CF"],
    "resolvent": [lambda u: cp.resolvent(u.square, 4.0)],
    "scalar_product": [lambda u: cp.scalar_product(A, u.wide)],
    "scalene": [lambda u: cp.scalene(u.wide - 0.55, 2, 0.5)],
    "sigma_max": [lambda u: cp.sigma_max(u.wide)],
    "sqrt": entrywise(cp.sqrt),
    "square": entrywise(cp.square),
    "squeeze": [lambda u: cp.squeeze(u.cube)],
    "stack": [lambda u: cp.stack([u.v, u.w, A[0]], axis=1)],
    "std": [*along_axes(cp.std), lambda u: cp.std(u.x, ddof=1)],
    "sum": [*along_axes(cp.sum), lambda u: cp.sum(u.cube, axis=(0, 2))],
    "sum_largest": [*along_axes(cp.sum_largest, 2), lambda u: cp.sum_largest(u.x, 2.5)],
    "sum_smallest": along_axes(cp.sum_smallest, 2),
    "sum_squares": along_axes(cp.sum_squares),
    "suppfunc": [support],
    "swapaxes": [lambda u: cp.swapaxes(u.cube, 1, 2)],
    "tr_inv": of_definite(cp.tr_inv),
    "trace": [lambda u: cp.trace(u.square), lambda u: cp.trace(A.T @ u.wide)],
    "transpose": [lambda u: u.wide.T, lambda u: cp.transpose(u.cube, (1, 2, 0))],
    "tv": [lambda u: cp.tv(u.x), lambda u: cp.tv(u.wide), lambda u: cp.tv(u.wide, u.wide + A)],
    "upper_tri": [lambda u: cp.upper_tri(cp.vstack([u.wide, u.w[::-1]]))],
    "var": [lambda u: cp.var(u.wide), lambda u: cp.var(u.x, ddof=1)],
    "vdot": [lambda u: cp.vdot(u.wide, given(A))],
    "vec": [lambda u, o=o: cp.vec(u.wide, order=o) for o in "CF"],
    "vec_to_upper_tri": [lambda u: cp.vec_to_upper_tri(u.x),
                         lambda u: cp.vec_to_upper_tri(u.v, strict=True)],
    "von_neumann_entr": of_definite(cp.von_neumann_entr),
    "vstack": [lambda u: cp.vstack([u.wide, u.v])],
    "xexp": [lambda u: cp.xexp(u.plus)],
    **{name: kinked(getattr(cp, name)) for name in ("ceil", "floor", "sign")},
    **{name: [lambda u, name=name: getattr(cp.nlp, name)(u.wide / 2)]
       for name in ("asinh", "atanh", "cos", "normcdf", "sin", "sinh", "tan", "tanh")},
    **{name: of_definite(getattr(wraps, name))
       for name in ("hermitian_wrap", "psd_wrap", "symmetric_wrap")},
    "nsd_wrap": [lambda u: wraps.nsd_wrap(-u.definite)],
    "nonpos_wrap": [lambda u: wraps.nonpos_wrap(-u.wide)],
    "skew_symmetric_wrap": [lambda u: wraps.skew_symmetric_wrap(u.square - u.square.T)],
}  # fmt: skip
if hasattr(cp.nlp, "atan"):  # CVXPY 1.10
    FORMS["atan"] = entrywise(cp.nlp.atan)
    FORMS["atan2"] = [lambda u: cp.nlp.atan2(u.v, u.w)]
    FORMS["huber"] += [lambda u: cp.huber(u.v, 0.8, t=u.t + 0.3)]
    FORMS["block"] = [lambda u: cp.block([[u.square, u.wide]])]
