"""The class of each of CVXPY's atoms, read off an instance.

A name such as `cp.huber` is a class in one release of CVXPY and a function in the next. So test an
atom by `type(atom) is atom_types.huber`, never against a name in `cp`.
"""

import cvxpy as cp
import numpy as np

from cvxgame._base.silence import silenced

_x, _square = cp.Variable(2), cp.Variable((2, 2), symmetric=True)
_complex, _ones = cp.Variable(2, complex=True), np.ones(2)

# Affine atoms, and products.
AddExpression = type(_x + _x)
NegExpression = type(-_x)
DivExpression = type(_x / 2)
MulExpression = type(_square @ _x)
multiply = type(cp.multiply(_ones, _x))
kron = type(cp.kron(np.eye(2), _square))
convolve = type(cp.convolve(_ones, _x))
with silenced():  # it is deprecated
    conv = type(cp.conv(_ones, _x)) if hasattr(cp, "conv") else convolve
index = type(_x[0])
special_index = type(_x[[1, 0]])
Promote = type(cp.promote(_x[0], (2,)))
broadcast_to = type(cp.broadcast_to(_x, (2, 2)))
reshape = type(cp.reshape(_x, (2, 1), order="F"))
transpose = type(cp.transpose(_square))
Concatenate = type(cp.concatenate([_x, _x]))
Hstack = type(cp.hstack([_x, _x]))
Vstack = type(cp.vstack([_x, _x]))
diag_vec = type(cp.diag(_x))
diag_mat = type(cp.diag(_square))
upper_tri = type(cp.upper_tri(_square))
Sum = type(cp.sum(_x))
Trace = type(cp.trace(_square))
cumsum = type(cp.cumsum(_x))
conj = type(cp.conj(_complex))
real = type(cp.real(_complex))
imag = type(cp.imag(_complex))

# Atoms that act entry by entry.
abs = type(cp.abs(_x))
entr = type(cp.entr(_x))
exp = type(cp.exp(_x))
huber = type(cp.huber(_x))
kl_div = type(cp.kl_div(_x, _x))
log = type(cp.log(_x))
log1p = type(cp.log1p(_x))
logistic = type(cp.logistic(_x))
maximum = type(cp.maximum(_x, 0))
minimum = type(cp.minimum(_x, 0))
Power = type(cp.power(_x, 3, approx=False))
PowerApprox = type(cp.power(_x, 3))
rel_entr = type(cp.rel_entr(_x, _x))
sign = type(cp.sign(_x))
xexp = type(cp.xexp(_x))
# The smooth functions of `cp.nlp`, by their names. `atan` came with CVXPY 1.10.
NLP = {
    name: type(getattr(cp.nlp, name)(_x))
    for name in ("asinh", "atan", "atanh", "cos", "normcdf", "sin", "sinh", "tan", "tanh")
    if hasattr(cp.nlp, name)
}

# Atoms of a whole vector or matrix.
cummax = type(cp.cummax(_x))
cumprod = type(cp.cumprod(_x))
dotsort = type(cp.dotsort(_x, _ones))
GeoMean = type(cp.geo_mean(_x, approx=False))
GeoMeanApprox = type(cp.geo_mean(_x))
lambda_max = type(cp.lambda_max(_square))
lambda_sum_largest = type(cp.lambda_sum_largest(_square, 1))
log_det = type(cp.log_det(_square))
log_sum_exp = type(cp.log_sum_exp(_x))
MatrixFrac = type(cp.matrix_frac(_x, _square))
max = type(cp.max(_x))
min = type(cp.min(_x))
norm1 = type(cp.norm1(_x))
norm_inf = type(cp.norm_inf(_x))
normNuc = type(cp.normNuc(_square))
perspective = type(cp.perspective(cp.square(cp.Variable()), cp.Variable(nonneg=True)))
Pnorm = type(cp.pnorm(_x, 3, approx=False))
PnormApprox = type(cp.pnorm(_x, 3))
Prod = type(cp.prod(_x))
quad_over_lin = type(cp.quad_over_lin(_x, 1))
QuadForm = type(cp.quad_form(_x, np.eye(2)))
quantum_rel_entr = type(cp.quantum_rel_entr(_square, _square))
sigma_max = type(cp.sigma_max(_square))
sum_largest = type(cp.sum_largest(_x, 1))
SuppFuncAtom = type(cp.suppfunc(_x, [_x <= 1])(_x))
tr_inv = type(cp.tr_inv(_square))
von_neumann_entr = type(cp.von_neumann_entr(_square))
