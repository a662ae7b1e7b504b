"""Check the compiled strategy, cost, gradient and domain against CVXPY."""

import numpy as np

from cvxgame._base.arrays import Array, largest
from cvxgame._compile import graph
from cvxgame._compile.audit.probe import SAME, Probe, is_far_outside
from cvxgame._compile.graph import Scope
from cvxgame._compile.structure import uses_aggregate
from cvxgame._problems.evaluation import Evaluation, domain

_SAME_SLOPE = 1e-5  # relative
_STRIDE = 1e8  # steps: terms that cancel can spoil a short move, and a kink a long one
_STEPS = (1e-4, 1e-6)  # relative: a kink or high curvature can spoil one step, but not both


def check_cost(probe: Probe, scope: Scope, at: Evaluation) -> bool:
    """Whether the cost is defined at the point."""
    program, written = probe.program, probe.lowered.cost
    probe.compare("the strategy", probe.group.strategy, scope(program.strategy), at)
    added = probe.view.split(probe.as_declared(scope(program.effect)[0]))
    for symbol, term in probe.view.terms.items():
        probe.compare("the added term", term, added[symbol] / probe.view.shares[symbol], at)
    smooth, rules = scope(program.smooth) / probe.weight, domain(probe.own(written))
    for rule in rules:
        if is_far_outside(rule, at):
            # Cones exclude the point by themselves, which `check_cones` looks at.
            has_cones = program.y.size > program.own and not uses_aggregate(rule)
            if np.isfinite(smooth).all() and not has_cones:
                probe.refuse("the domain of the cost", written)
            return False
    if not (at.meets(rules) and np.isfinite(at(probe.own(written))).all()):
        return False
    for value in (scope(program.cost), smooth):
        probe.compare("the cost", written, value, at)
    if probe.lowered.is_rewritten_to_dcp and not probe.lowered.has_new_variables:
        probe.compare("the cost", probe.group.cost, smooth, at)
    # The derivatives of an atom without a rule are themselves differences of CVXPY's values.
    if any(node.op == "opaque" for node in graph.dependents(program.smooth, {"y", "s"})):
        return True
    for moving in sorted(program.smooth.inputs & {"y", "s"}):
        if not any(_slopes_fit(probe, scope, at, moving, step) for step in _STEPS):
            probe.refuse("the gradient of the cost", written)
    return True


def _slopes_fit(probe: Probe, here: Scope, at: Evaluation, moving: str, step: float) -> bool:
    """By the trapezoid rule, which errs by less than the gradients change."""
    program, cost = probe.program, probe.own(probe.lowered.cost)
    end = {name: values[0] for name, values in here.leaves.items()}
    end[moving] = end[moving] * (1 + step * probe.random.uniform(0.2, 1, len(end[moving])))
    there, then = probe.at(end["y"], end["s"])
    move = (there.leaves[moving] - here.leaves[moving])[0]
    node = program.marginal(False).value if moving == "y" else program.externality[0]
    before, after = here(node)[0] * move, there(node)[0] * move
    if moving == "s" and "s" in program.tightened.inputs:  # whose copies move with it
        copies, node = (there.leaves["y"] - here.leaves["y"])[0], program.marginal(False).value
        before, after = np.r_[before, here(node)[0] * copies], np.r_[after, there(node)[0] * copies]
    change = probe.weight * (then(cost) - at(cost))
    error = abs(change - (before + after).sum() / 2) - np.abs(after - before).sum()
    error -= _SAME_SLOPE * np.abs(before).sum()
    if error > 0 and error > probe.weight * at.noise(lambda e: e(cost), SAME) * _STEPS[0]:
        return False
    if moving == "y" and program.adds:  # the agent's own effect, which a large game hides
        shift = probe.counted_effect(then) - probe.counted_effect(at)
        own_effect = here(program.externality[0])[0] * shift
        nash = here(program.marginal(True).value)[0] * move
        allowed = _SAME_SLOPE * np.abs(own_effect).sum() + SAME * np.abs(nash).sum()
        if abs(nash.sum() - before.sum() - own_effect.sum()) > allowed:
            return False
    # Only of a quadratic cost is a quadratic model taken to be exact.
    strides = (move, move * _STRIDE)
    return not program.is_quadratic or any(_curvatures_fit(probe, here, moving, m) for m in strides)


def _curvatures_fit(probe: Probe, here: Scope, moving: str, move: Array) -> bool:
    there = probe.data.at(**{**here.leaves, moving: here.leaves[moving] + move})
    for marginal in map(probe.program.marginal, (False, True)):
        slopes = (marginal.in_own if moving == "y" else marginal.in_aggregate).at(here)
        first, last = here(marginal.value), there(marginal.value)
        allowed = _SAME_SLOPE * slopes.magnitudes.times(np.abs(move)[None]) + SAME * largest(first)
        if (np.abs(last - first - slopes.times(move[None])) > allowed).any():
            return False
    return True
