"""A unit for each variable and each entry of the aggregate.

Each piece of evidence says that some terms a_j u_j are alike, and the units u make that most nearly
true: they minimize the sum of w |log(a_j u_j / r)|, with a free r for each piece. It is Curtis and
Reid's equilibration in the 1-norm, so that a single odd number is outvoted and not averaged in.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxgame._base.arrays import ROUNDING, Array, Matrices, rows_of, spread
from cvxgame._base.entries import Entries
from cvxgame._base.sets import Sets
from cvxgame._compile.graph import Scope
from cvxgame._compile.scaling.sample import Sample
from cvxgame._compile.scaling.sizes import LENGTHS, crossing, medians
from cvxgame._solvers.kkt.sparse import SparseFactors

ALIKE = 100.0  # every method copes with units that are within this factor, so those are left alone
_SAME = 4.0  # and rounding to powers of two leaves this
# A variable's votes. Its rows outvote any one other kind; no one of those beats another and habit,
# which says that the modeler's units are alike.
_ROWS, _REACH, _SLOPE, _HABIT = 1.5, 1.0, 0.7, 0.6
_NOISE = 1e-13  # of the largest term in a piece: rounding error in the data, and no unit
_PROBED = 200_000  # entries in all probes: a long vector moves several variables at once
_REWEIGHTINGS, _SMOOTHING = 30, 0.05  # of least squares toward the 1-norm; binary digits


class _Evidence(NamedTuple):
    """Terms `size * u[variable]`, of which those in one piece should be alike."""

    piece: Array
    variable: Array
    size: Array

    @staticmethod
    def of(pieces: Array, variables: Array, sizes: Array) -> "_Evidence":
        """`sizes` has a row for each agent. A piece with one term says nothing."""
        agent, entry = np.nonzero(np.isfinite(sizes) & (sizes != 0))
        each = agent * (pieces.max(initial=0) + 1) + pieces[entry]
        terms, top = np.abs(sizes[agent, entry]), np.zeros(each.max(initial=0) + 1)
        np.maximum.at(top, each, terms)
        kept = terms > _NOISE * top[each]
        kept &= np.bincount(each, kept)[each] > 1
        piece = np.unique(each[kept], return_inverse=True)[1]
        return _Evidence(piece, variables[entry[kept]], terms[kept])

    def is_level(self, alike: float) -> bool:
        top = np.zeros(len(self.piece))
        np.maximum.at(top, self.piece, self.size)
        return bool((top[self.piece] <= alike * self.size).all())

    def joins(self, variables: int) -> bool:
        places, size = (self.variable, variables + self.piece), variables + self.piece.max() + 1
        graph = sp.csr_array((self.size, places), shape=(size, size))
        return bool(connected_components(graph, directed=False)[0] == 1)


def variable_units(samples: Sequence[Sample]) -> list[Sample]:
    """Give the samples their variables' units.

    If one group needs units then all take theirs, as they share the aggregate's.
    """
    units = [_units(sample, ALIKE) for sample in samples]
    if any(np.ptp(unit) for unit in units):
        units = [u if np.ptp(u) else _units(s, _SAME) for s, u in zip(samples, units, strict=True)]
    return [replace(sample, unit=unit) for sample, unit in zip(samples, units, strict=True)]


def _units(sample: Sample, alike: float) -> Array:
    own, rows = sample.program.own, _rows(sample)
    if own == 1 or (rows.piece.size and rows.is_level(alike**0.5) and rows.joins(own)):
        return sample.unit
    slopes, lengths, curvatures = _probed(sample)
    reach = np.fmin(lengths, _extents(sample.sets, sample.origin))
    found = [_Evidence.of(np.zeros(own, int), np.arange(own), v) for v in (1 / reach, slopes)]
    # A variable whose cost is least at the origin has neither, and only its curvature can speak.
    by_curvature = _Evidence.of(np.zeros(own, int), np.arange(own), np.sqrt(curvatures))
    found += [by_curvature] * bool(
        (curvatures[slopes == 0] > 0).any() and not by_curvature.is_level(ALIKE**2)
    )
    if all(evidence.is_level(alike) for evidence in (rows, *found)):
        return sample.unit
    habit = _Evidence(np.zeros(own, int), np.arange(own), np.ones(own))
    votes = zip((rows, habit, *found), (_ROWS, _HABIT, _REACH, _SLOPE, _SLOPE), strict=False)
    return powers_of_two(_equilibrated(list(votes), own), alike)[None]


def aggregate_units(samples: Sequence[Sample]) -> tuple[Array, list[Sample]]:
    """The aggregate's units, and the samples rescaled so that a unit of y adds about one to s."""
    if not (size := samples[0].program.wiring.stack_size):
        return np.ones(0), list(samples)
    reaches = [_reach(sample, size) for sample in samples]
    alike = _SAME if any(np.ptp(sample.unit) for sample in samples) else ALIKE
    unit = powers_of_two(np.fmax.reduce([reach / medians(reach) for reach in reaches]), alike)
    factors = np.array([medians(reach / unit) for reach in reaches])
    common = _if_far(medians(factors))
    pairs = zip(samples, factors / common, strict=True)
    return unit * common, [replace(s, unit=s.unit / _if_far(factor)) for s, factor in pairs]


def _reach(sample: Sample, size: int) -> Array:
    """What a unit of each variable adds to each entry of the stack, or NaN."""
    program = sample.program
    matrix = program.terms_matrix.at(Scope(sample.leaves)).T
    terms = medians(matrix.of_rows(np.arange(program.own)).T.magnitudes.times(sample.unit).T)
    if not sample.batch.has_windows:
        return terms
    found = np.full(size, np.nan)
    np.fmax.at(found, sample.batch.data["places"][:, : len(terms)], terms[None])
    return found


def _if_far(factor: Array) -> Array | float:
    return _rounded(factor) if abs(np.log(factor)) > np.log(ALIKE) else 1.0


def powers_of_two(sizes: Array, alike: float = ALIKE) -> Array:
    """Near the sizes over their median, or all one if those are alike. They change no digit."""
    known = sizes[sizes > 0]
    if not known.size or known.max() <= alike * known.min():
        return np.ones(len(sizes))
    return _rounded(np.where(sizes > 0, sizes / np.sort(known)[len(known) // 2], 1.0))


def _rounded(sizes: Array | float) -> Array:
    return np.asarray(np.exp2(np.round(np.log2(sizes))))


def _rows(sample: Sample) -> _Evidence:
    """A piece for each linear row, each second-order cone, and each sum over the agents."""
    program, sets, scope = sample.program, sample.sets, Scope(sample.leaves)
    cones, height = sets.cones, sets.matrix.shape[0]
    sums = [program.strategy_matrix.at(scope), program.contribution_matrix.at(scope)]
    parts = [(sets.matrix, 0, 0), (sums[0], height, 0), (sums[1], height + sums[0].shape[0], 0)]
    matrix = Matrices.assemble(parts, (parts[2][1] + sums[1].shape[0], program.y.size))
    pieces, lengths = np.arange(matrix.shape[0]), np.array(cones.second_order, dtype=int)
    firsts = cones.linear + np.cumsum(lengths) - lengths
    pieces[cones.linear : cones.linear + lengths.sum()] = np.repeat(firsts, lengths)
    own = matrix.pattern.cols < program.own
    rows, cols = matrix.pattern.rows[own], matrix.pattern.cols[own]
    # A variable that a cone holds in several rows has one term: the largest.
    places, term = np.unique(pieces[rows] * program.own + cols, return_inverse=True)
    sizes = np.zeros((len(matrix.values), len(places)))
    np.maximum.at(sizes.T, term, np.abs(matrix.values[:, own]).T)
    return _Evidence.of(*np.divmod(places, program.own), sizes)


def _probed(sample: Sample) -> tuple[Array, Array, Array]:
    """Each marginal cost at the origin, and the move of its variable that changes it by as much.

    Also its curvature, if the cost is quadratic. A gradient that the shortest move outgrows is
    zero.
    """
    program, count = sample.program, len(sample)
    own, upper = program.own, sample.sets.upper[0, : program.own]
    kinds = int(np.clip(_PROBED // (count * len(LENGTHS) * program.y.size), 1, own))
    kind = np.arange(own) % kinds
    directions = (kind == np.arange(kinds)[:, None]) * np.where(upper > 0, 1.0, -1.0)
    scope = sample.at((LENGTHS[:, None, None] * directions).reshape(-1, own))
    marginal = scope(program.marginal(True, as_written=True).value)[:, :own]
    marginal = spread(marginal, count * len(LENGTHS) * kinds).reshape(count, -1, kinds, own)
    # From the first length on, as a kink at the origin has no length.
    at_origin, first, *_ = series = marginal[:, :, kind, np.arange(own)].swapaxes(0, 1)
    has_changed = ~(np.abs(series[2:] - first) <= np.abs(first))
    is_known = has_changed.any(axis=0) & ~has_changed[0]
    lengths = np.where(is_known, LENGTHS[2:][has_changed.argmax(axis=0)], np.nan)
    # From an infinite gradient, only the way to zero means anything.
    lengths = np.where(np.isfinite(at_origin), lengths, crossing(np.moveaxis(series, 0, -1)))
    curvatures = np.abs(series[-1] - first) / LENGTHS[-1] if program.is_quadratic else 0 * first
    return np.where(has_changed[0] & np.isfinite(at_origin), 0.0, at_origin), lengths, curvatures


def _extents(sets: Sets, origin: Array) -> Array:
    """How far each variable can go alone, by its bounds and the linear rows; or NaN."""
    own = origin.shape[1]
    matrix = sets.matrix.of_rows(np.arange(sets.cones.linear)).T.of_rows(np.arange(own)).T
    room = sets.rhs[:, : sets.cones.linear] - matrix.times(origin)
    room *= np.abs(room) > ROUNDING * matrix.magnitudes.times(np.abs(origin))
    rows, cols = matrix.pattern.rows, matrix.pattern.cols
    limits = room[:, rows] / matrix.values
    is_limit = (rows < sets.cones.zero) | (room[:, rows] > 0)
    count, ends = max(len(limits), len(sets.lower), len(sets.upper)), []
    for side, bound in ((1.0, sets.upper), (-1.0, sets.lower)):
        end = spread(side * (bound[:, :own] - origin), count).copy()
        blocking = np.where(is_limit & (side * limits > 0), side * limits, np.inf)
        np.minimum.at(end.T, cols, spread(rows_of(blocking, slice(count)), count).T)
        ends.append(end)
    width = np.maximum(*ends)
    return np.where((width > 0) & (width < np.inf), width, np.nan)


def _equilibrated(votes: Sequence[tuple[_Evidence, float]], variables: int) -> Array:
    """Fit the units to the evidence, by iteratively reweighted least squares in logarithms."""
    blocks, targets, weights = [], [], []
    for position, (evidence, weight) in enumerate(votes):
        terms, ones = np.arange(len(evidence.piece)), np.ones(len(evidence.piece))
        shapes = (len(terms), variables), (len(terms), evidence.piece.max(initial=-1) + 1)
        row: list[sp.coo_array | None] = [None] * (len(votes) + 1)
        row[0] = sp.coo_array((ones, (terms, evidence.variable)), shape=shapes[0])
        row[position + 1] = sp.coo_array((-ones, (terms, evidence.piece)), shape=shapes[1])
        blocks.append(row)
        targets.append(-np.log2(evidence.size))
        weights.append(weight / np.bincount(evidence.variable)[evidence.variable])
    matrix, target = sp.block_array(blocks, format="csr"), np.concatenate(targets)
    errors, anchor = np.ones(len(target)), 1.0 * (np.arange(matrix.shape[1]) == 0)
    factors = SparseFactors(len(anchor), None)
    for _ in range(_REWEIGHTINGS):
        weighted = matrix.T * (np.concatenate(weights) / np.maximum(errors, _SMOOTHING))
        factors.factor(Entries.of(sp.csc_array(weighted @ matrix)), anchor, is_symmetric=True)
        logarithms = factors.solve(weighted @ target)
        errors = np.abs(matrix @ logarithms - target)
    return np.asarray(np.exp2(logarithms[:variables]))
