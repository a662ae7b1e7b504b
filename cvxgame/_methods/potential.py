"""The integrable case, by quadratic models of the compiled costs.

Where the Jacobian of the marginal costs F is symmetric, F is the gradient of a potential, whose
least point over all constraints is the variational equilibrium. For "social" the potential is the
total cost. CVXPY minimizes a quadratic model of it, again and again if prices are not affine.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from cvxgame._arrays import Array, largest
from cvxgame._compile.model import Instance
from cvxgame._errors import GameError, MethodError, ModelError, UnboundedError
from cvxgame._methods.potential_field import Field, Slopes
from cvxgame._methods.potential_problem import Central, Step

MOST_VARIABLES = 2_000_000
_MOST_STEPS = 200
_RUNAWAY = 1e12  # times the variables' typical size
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


def check_potential(instance: Instance) -> None:
    """Raise MethodError, with the reason, unless the game has a potential."""
    variables = sum(len(roster) * roster.program.y.size for roster in instance.rosters)
    if variables > MOST_VARIABLES:
        raise MethodError(
            f'Method "potential" solves one central problem, of at most {MOST_VARIABLES:,} '
            f'variables, and this game has {variables:,}. Use method="auto".'
        )
    if instance.concept == "social" or not instance.width:
        return
    with np.errstate(all="ignore"):
        field = Field(instance)
        for y in field.trial_points():
            if np.isfinite(field.sides(y)).all():
                _refuse_asymmetry(field, field.slopes(y))
                if instance.model.is_quadratic:
                    return


def potential_steps(
    instance: Instance, solver: str | None, tol: float, start: list[Array] | None = None
) -> Iterator[tuple[list[Array], Array]]:
    """After each central solve, the variables of every roster and the coupling rows' duals."""
    steps = _steps(instance, solver, max(min(1e-3 * tol, 1e-10), 1e-13), start)
    while True:
        with np.errstate(all="ignore"):  # not across the yield, where the caller's rules hold
            found = next(steps, None)
        if found is None:
            return
        yield found


def _steps(
    instance: Instance, solver: str | None, accuracy: float, start: list[Array] | None
) -> Iterator[tuple[list[Array], Array]]:
    field = Field(instance)
    central = Central(field, solver)
    is_feasible = not instance.model.is_quadratic  # an exact model needs no start
    y = np.zeros(field.size)
    if is_feasible:
        y = y + np.nan if start is None else np.concatenate([points.ravel() for points in start])
        y = y if np.isfinite(field.value(y) + y).all() else _start(field, central)
    home, far = field.sides(y), _RUNAWAY * field.lengths(np.zeros(field.size))
    damping, stalls, least = 0.0, 0, np.inf
    for _ in range(_MOST_STEPS):
        gradient, slopes = field.value(y), field.slopes(y)
        if not np.isfinite(gradient).all():
            raise _undefined(instance)
        _refuse_asymmetry(field, slopes)
        step, damping = _damped_step(field, central, y, gradient, slopes, damping)
        share = _search(field, central, y, gradient, step.move, home) if is_feasible else 1.0
        y, is_feasible = central.clipped(y + share * step.move), True
        if (np.abs(y) > far).any():
            raise UnboundedError(
                f"{field.owner(int(np.abs(y / far).argmax()))} can lower its cost without limit. "
                "Bound its strategy, or add a cost that rises."
            )
        yield field.split(y), step.duals
        # The model's conditions hold at its solution, so F's fail by what the model got wrong.
        reached = field.value(y)
        forces = np.abs(reached) + np.nan_to_num(
            abs(slopes.own) @ np.abs(y) + abs(slopes.cross) @ (abs(field.adds) @ np.abs(y)),
            posinf=0,
        )
        forces = np.maximum(field.agent_largest(forces), 1e-6 * largest(gradient)) + 1e-300
        error = largest((reached - gradient - step.change) / forces)
        if share == 1 and error <= accuracy and step.is_exact:
            return
        has_stalled = share == 0 or (share == 1 and least / 2 <= max(error, accuracy) <= 1e-7)
        stalls, least = stalls + has_stalled, min(least, max(error, accuracy))
        if stalls == 3:
            return
        damping = max(10 * damping, 1e-3) if share < 0.05 else damping / 30 * (damping > 1e-14)


def _damped_step(
    field: Field, central: Central, y: Array, gradient: Array, slopes: Slopes, damping: float
) -> tuple[Step, float]:
    """The step of the model, with as much more damping as it takes to have one."""
    hessian, true = field.hessians(slopes)
    lengths = field.lengths(y)
    unit = np.pad((largest(gradient * lengths) or 1.0) / lengths**2, (0, field.instance.width))
    for attempt in range(4):
        shift = sp.diags_array(damping * unit)
        step = central.minimize(
            y, gradient, hessian + shift, None if true is None else true + shift
        )
        if step is not None:
            return step, damping
        if not attempt:
            central.refuse_infeasible()
        damping = max(100 * damping, 1e-4)
    raise GameError(
        'The solver failed on the central problem of method "potential", though the constraints '
        'can be met. Check the data for extreme numbers, or use method="auto".'
    )


def _search(
    field: Field, central: Central, y: Array, gradient: Array, move: Array, home: Array
) -> float:
    """A share of the move that lowers the potential, which is F's integral along the way."""
    slope, rounding = gradient @ move, 1e-11 * np.abs(gradient) @ (np.abs(move) + np.abs(y))
    for share in 0.5 ** np.arange(40):
        end = central.clipped(y + share * move)
        last = field.value(end)
        if not ((field.sides(end) * home >= 0).all() and np.isfinite(last).all()):
            continue
        if last @ move <= rounding or largest(move / field.lengths(y)) < 1e-9:
            return float(share)
        inside = [field.value(y + (node + 1) / 2 * (end - y)) @ move for node in _NODES]
        # The far end counts too, since a steep wall there is missed by the nodes.
        if _WEIGHTS @ inside / 2 <= 1e-2 * slope + rounding and last @ move <= 10 * abs(slope):
            return float(share)
    return 0.0


def _start(field: Field, central: Central) -> Array:
    """A feasible point with finite slopes, if possible where all denominators are positive."""
    lengths, width = field.lengths(np.zeros(field.size)), field.instance.width
    distance = sp.diags_array(np.pad(lengths**-2.0, (0, width)), format="csr")
    points, defined = [], []
    for multiple in (1.0, 1e-2, 1e2, -1.0, 1e-4, 1e4):
        step = central.minimize(0 * lengths, -multiple / lengths, distance)
        if step is None:
            central.refuse_infeasible()
            continue
        points.append(central.clipped(step.move))
        # The mean lies off the boundary, where a slope may be infinite.
        for y in (points[-1], np.mean(points, axis=0)):
            signs = field.sides(y)
            if np.isfinite(signs).all() and np.isfinite(field.value(y)).all():
                if (signs >= 0).all():
                    return np.asarray(y)
                defined.append(y)
    if not defined:
        raise _undefined(field.instance)
    return np.asarray(defined[0])


def _refuse_asymmetry(field: Field, slopes: Slopes) -> None:
    variable = field.asymmetric_at(slopes)
    if variable is None:
        return
    instance = field.instance
    weights = [r.data.get("weight", r.shared["weight"]) for r in instance.players]
    if np.ptp(np.concatenate(weights)) > 0:
        reason = "the agents' weights differ, so they feel the same price unequally"
    elif instance.concept == "nash" and not instance.model.is_quadratic:
        reason = "a Nash equilibrium needs a price that is affine, symmetric and the same for all"
    else:
        reason = "the price differs by agent, or its slopes between entries are not symmetric"
    raise MethodError(
        f'Method "potential" does not apply: {reason}. The effect of others on the marginal cost '
        f"of {field.owner(variable)} is not the same as its effect on theirs, so the game has no "
        'potential. Use method="auto".'
    )


def _undefined(instance: Instance) -> ModelError:
    costs = ", ".join(f"{r.program.name}: `{r.program.cost_text}`" for r in instance.players[:3])
    return ModelError(
        f"A cost has no finite slope at any feasible point that was tried ({costs}). Look for a "
        "root, power, logarithm or division whose argument the constraints do not keep valid."
    )
