"""A first guess at how large an agent's variables are, in the modeler's units.

Along a ray from zero, the marginal costs and the constraints change sign somewhere. Those
distances scale with the units, so everything that is derived from them does too.
"""

import numpy as np

from cvxgame._base.arrays import Array, rows_of, spread
from cvxgame._compile.graph import Scope
from cvxgame._compile.program import Program

_LENGTHS = np.r_[0.0, 10.0 ** np.arange(-15.0, 19.0)]
_MOST_OVER_LEAST = 1e6  # a sign change further beyond what is forced is likelier rounding
_UNTRUSTED = 4  # of the longest lengths, at which terms that cancel leave rounding errors


def guess_scale(
    program: Program, leaves: dict[str, Array], agents: int, bound: Array
) -> float | None:
    """`leaves` holds a few agents' data; `agents` counts those in the whole game."""
    sample = max(len(value) for value in leaves.values())
    each = np.repeat(np.arange(sample), len(_LENGTHS))
    fixed = Scope({name: rows_of(value, each) for name, value in leaves.items()})
    ray = np.tile(_LENGTHS, sample)[:, None] * np.random.default_rng(0).uniform(
        0.5, 1.5, program.y.size
    )
    marginals, excesses = [], []
    for y in (ray, -ray):
        strategy = fixed.at(y=y)(program.strategy)
        scope = fixed.at(y=y, s=strategy * (program.share * agents))
        marginals.append(scope(program.marginal(True, as_written=True).value)[:, : program.own])
        values = [scope(node) for _, node, _ in program.excesses]
        tight = fixed.at(y=scope(program.tightened))
        values.append(tight(program.coupling) * agents - bound)
        excesses.append(np.hstack([spread(value, len(ray)) for value in values]))
    equalities = [np.full(node.size, equal) for _, node, equal in program.excesses]
    is_equality = np.concatenate([*equalities, np.zeros(len(bound), dtype=bool)])

    def by_length(values: Array) -> Array:
        return spread(values, len(ray)).reshape(sample, len(_LENGTHS), -1).swapaxes(1, 2)

    ahead, behind = (by_length(values) for values in excesses)
    forced = (ahead[..., 0] > 0) | is_equality
    crossings = np.fmin(_crossing(ahead), _crossing(behind))
    least, most = _median(crossings[forced]), _median(crossings[~forced])
    wanted = [
        _crossing(by_length(marginal))
        for marginal, mine, other in zip(marginals, (ahead, behind), (behind, ahead), strict=True)
        if not ((mine[..., 1:] > 0).all(axis=2) & (other[..., -1] <= 0) & ~is_equality).any()
    ]
    guess = _median(np.array(wanted)) or least or most
    if guess is None:  # the ray missed the set, but still tells how far off it lies
        unmet = ahead[forced]
        guess = _median(_crossing(2 * np.abs(unmet - unmet[:, :1]) - np.abs(unmet[:, :1])))
    return (
        None
        if guess is None
        else max(min(guess, most or _MOST_OVER_LEAST * (least or np.inf)), least or 0.0)
    )


def _crossing(values: Array) -> Array:
    """The first length at which each series changes sign, or NaN."""
    before, after = values[..., :-1], values[..., 1:]
    with np.errstate(all="ignore"):
        # A true change lasts. One that rounding makes of cancelling terms rarely does.
        later = np.concatenate([after[..., 1:], after[..., -1:]], axis=-1)
        changes = (np.sign(before) * np.sign(later) < 0) & (np.sign(before) != np.sign(after))
        share = np.nan_to_num(np.abs(before) / (np.abs(before) + np.abs(after)), nan=0.5)
    changes[..., 0] = False  # a kink or a jump at zero has no length
    changes[..., -_UNTRUSTED:] = False
    lengths = _LENGTHS[:-1] + share * np.diff(_LENGTHS)
    first = np.take_along_axis(lengths, changes.argmax(axis=-1)[..., None], axis=-1)[..., 0]
    return np.where(changes.any(axis=-1), first, np.nan)


def _median(lengths: Array) -> float | None:
    found = lengths[lengths > 0]
    return float(np.exp(np.median(np.log(found)))) if found.size else None
