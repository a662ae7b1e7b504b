"""The tolerances of the presolve, the KKT solver, the interior-point method and the residual.

All are relative. They apply in scaled units, in which a typical variable and a typical gradient
are near one.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    # Presolve

    fixed_width: float = 1e-12
    """Bounds that are this near to each other fix their variable."""
    violation: float = 1e-9
    """Bounds that cross by more than this mark an empty set. Rounding explains less."""
    infinity: float = 1e20
    """A bound that is farther away than this is no bound."""
    active: float = 1e-6
    """A constraint with no more slack than this may be given a multiplier."""
    largest_multiple: float = 1e3
    """A variable is replaced by at most this multiple of another, so that errors do not grow."""

    # The KKT solver

    shifts: tuple[tuple[float, float], ...] = (
        (1e-10, 1e-9),
        (1e-9, 1e-7),
        (1e-8, 1e-6),
        (1e-6, 1e-5),
    )
    """The regularization of a variable's pivot and of a constraint's. The first pair is far below
    the curvature of one Nash agent among a million. A factorization that is inaccurate is repeated
    with the next pair. From the second on, their product exceeds rounding, so it is stable."""
    refinement_steps: int = 6
    """The most steps of iterative refinement. Each must at least halve the error."""
    step_accuracy: float = 1e-2
    """The error that a Newton step may have, as a share of the residual that it is to remove."""
    useful_accuracy: float = 1e-8
    """A step with this error is good enough. A larger shift would cost more than it gains."""
    exact: float = 1e-13
    """An error that rounding alone can cause, and that no refinement is asked to remove."""

    singular_level: int = 2
    """The pair of shifts for a derivative's matrix. It stands out from the factors' rounding, which
    tells a singular matrix, and is far below the curvature of one Nash agent among a million."""
    proximal_steps: int = 15
    """The most solves that undo those shifts. Each multiplies an error by shift / curvature."""
    derivative_accuracy: float = 1e-11
    """The relative error at which those solves end. A solution's own error is larger."""

    # The central path

    sample: int = 1_000
    """The number of variables whose median is taken as the typical curvature."""
    first_room: float = 0.3
    """A variable starts inside its bounds by this share of its range, or of its size."""
    warm_share: float = 0.97
    """A warm path begins this share of the way from a cold start to the earlier solution. The rest
    keeps it inside, at a gap from which rows can still change sides in a few steps."""
    to_boundary: float = 0.99
    """The share of the longest step that is taken. A longer step would block the next one."""
    lagging_room: float = 0.3
    """An agent that can go only a share r of the others' length stops short by this times 1 - r.
    One that went right to its boundary each time would soon be unable to move at all."""
    trust_radius: float = 2.0
    """The multiple of a variable's size up to which a curved cost's quadratic model is followed."""
    model_error: float = 1e-2
    """On the path, the Jacobians are kept while they predict the gradient to this share of its
    change. No step removes more of the residual than that anyway."""
    price_misfit: float = 1e-3
    """A curved price is taken to act alike on all agents if that is true to this share. In a large
    Nash game each agent's own effect is all that differs, and this costs at most one more step."""
    patience: int = 20
    """The iterations within which the gap or the residual must halve. Steep costs need a dozen."""
    most_iterations: int = 150
    """Twice the iterations that linear costs with many ties need."""
    most_halvings: int = 20
    """How often a step that leaves a cost's domain is halved."""
    short_step: float = 0.05
    """After a shorter step, the multipliers are tested for a proof that the game is infeasible."""
    farkas_radius: float = 1e4
    """Infeasibility is shown for all points within this multiple of the variables' size."""

    # Active-set refinement

    refinement_gaps: tuple[float, ...] = (1e-7, 1e-9, 1e-11, 1e-13, 1e-15)
    """The gaps, over a typical curvature, at which the active set is tried. At the first, a few
    rows in a thousand are still on the wrong side, which Newton steps correct."""
    least_target: float = 1e-2
    """No step aims below this share of those gaps. The other conditions can then catch up before
    rounding puts the point on the boundary."""
    curved_gap: float = 1e-3
    """A curved cost needs this share of those gaps, because its tiny entries converge late."""
    cone_gap_weight: float = 1e3
    """With cones, the gaps are divided by at most this, since rounding ends their path early."""
    least_curvature: float = 1e-7
    """The least curvature by which multipliers are weighed against slacks."""
    active_set_steps: int = 8
    """The most Newton steps on active sets. After these, rows are changing sides in a cycle."""
    longest_correction: float = 0.1
    """A longer step on an active set shows that the set is wrong, and is not taken."""
    divergence: float = 10.0
    """A step on an active set is also rejected if it is this many times the previous one."""
    inside: float = 1e-12
    """The share of its partner's size that the zero of a complementary pair keeps in the KKT
    matrix, which has to divide by it."""
    active_slack: float = 1e-30
    """`inside` for the slack of an active linear row. It is far below rounding, because active
    rows may be dependent, and any conflict between them is divided by the shift of their pivots."""
    row_rounding: float = 4e-16
    """The error that rounding leaves in a row, as a share of the magnitudes of its terms."""


@dataclass(frozen=True)
class SearchSettings:
    """Settings for restarting the interior-point method in a game that need not be monotone."""

    gap_per_miss: float = 0.01
    """The agents respond to a held aggregate until the gap is this share of what their sum misses
    it by. From a smaller gap, the bounds would block the steps that remove that error."""
    response_steps: int = 15
    """The most steps of those responses. An agent that needs more may have no feasible point."""
    random_starts: int = 30
    """With a third as many, one or two more random games in a hundred stay unsolved."""
    radius: float = 1e5
    """A path on which a variable exceeds this multiple of its size leads to no equilibrium."""
    centering: tuple[float, float] = (0.5, 0.1)
    """The share of the gap at which potential reduction aims after a short step, and a long one."""
    armijo: float = 1e-2
    """The share of the predicted decrease in the potential that a step must achieve."""
    merit_patience: int = 10
    least_decrease: float = 0.2
    """The least decrease in the potential in `merit_patience` steps, for each product s z."""


@dataclass(frozen=True)
class PathSettings:
    """Settings of the method "paths"."""

    level: float = 1e-2
    """The share of a marginal cost that counts in its scale, as in the certificate."""
    noise: float = 1e-11
    """A reduced cost below this share of the cost's scale is rounding in a path's sum."""
    dust: float = 1e-13
    """The share of an agent's largest flow that rounding may leave on an emptied arc."""
    leak: float = 1e-9
    """The share of an agent's supply by which a given flow may violate its constraints."""
    least_cost: float = 1e-3
    """The least arc cost for a solver's first flow, relative to the largest. It prevents cycles."""
    of_residual: float = 1e-2
    of_tol: float = 1e-1
    """A round solves its cycles to that share of the residual, but only to this share of `tol`."""
    of_goal: float = 0.3
    forcing: float = 1e-2
    """Sweeps go on to that share of the round's goal, or to this share of their first error."""
    newton_steps: int = 4
    """In a round, and three times as many with tolls, which move once in each."""
    steps_per_arc: float = 0.5
    """Steps around cycles in a round, for each arc of each agent. A search costs about as much."""
    steps_per_moving_arc: float = 2.0
    least_steps: float = 5e4
    """But each linear model may have so many, as making it costs about as much."""
    backtracks: int = 30
    overshoot: float = 0.5
    """The largest directional derivative at a step's end, relative to minus that at its start."""
    shortest_cut: float = 0.2
    """The least share of a rejected step that is tried next."""
    penalty: float = 0.3
    flat_penalty: float = 3.0
    """A row's penalty is that multiple of its cycles' curvature, or this one of their scale.

    The penalty couples all cycles that meet the row, so a larger one slows the sweeps.
    """
    stuck: float = 0.5
    boost: float = 4.0
    most_boost: float = 1e8
    """A penalty grows by `boost` in each round in which its row keeps that share of its error."""
    patience: int = 25
    """Rounds without progress, after which the general engine takes over."""


@dataclass(frozen=True)
class ResidualSettings:
    """The floors and limits in the residual, which every method shares."""

    negligible: float = 1e-6
    """A point this small, against the first guess at its size, is zero but for a solver's error."""
    idle: float = 1e-2
    """The least size by which an agent is judged, as a share of the typical agent's."""
    idle_row: float = 1e-4
    """The size of a coupling row whose terms and limit are zero, as a share of its reach."""
    unused: float = 1e-3
    """The least size by which a variable is judged, as a share of its agent's."""
    least_gradient_scale: float = 1e-7
    """Where the answer is zero, every gradient vanishes with the error. None counts as less."""
    rounding: float = 2e-15
    """The error that a marginal cost has anyway, as a share of the agent's largest gradient."""
    flat: float = 1e-2
    """Cones can hide curvature, so a cost that shows none is held to this share of its gradient."""
    faint_price: float = 1e-7
    """A weaker effect of the aggregate, as a share of the largest gradient, is not resolved."""
    hidden: float = 1e-11
    """Curvature below this share of the largest gradient is lost in rounding, so is none."""
    leeway: float = 10.0
    """The factor by which a curvature may exceed the largest gradient, and still count."""
    softest: float = 1e-3
    """The share of a Hessian's diagonal that is counted on where the rest could undo it all."""
    held_back: float = 1e-2
    """The share of its last step that such a variable may still have to go. It is the first shift
    over a curvature of 1e-8, and leaves rounding's moves between tied choices far below `tol`."""
    least_left: float = 1e-6
    """The share of their curvature that is counted on for agents who follow the aggregate."""


SETTINGS, SEARCH, RESIDUAL = Settings(), SearchSettings(), ResidualSettings()
PATHS = PathSettings()
