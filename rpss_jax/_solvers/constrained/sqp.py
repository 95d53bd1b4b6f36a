"""Sequential quadratic programming (SQP).

The steps, the merit function and the damped BFGS update are Powell's (1978). The line search
backtracks along an arc that follows curved constraints. As in the unconstrained descent, the
curvature is held as a factor of the inverse Hessian.

These steps never declare convergence, which is left to `lagrangian`. They end when the value falls
no more, and then restore feasibility if they can.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rpss_jax._base.algebra import combined, norm, relative, times
from rpss_jax._base.arrays import Flag, Integer, Points, Scalar, Vector, select
from rpss_jax._jax.xla import fusion_barrier
from rpss_jax._problem.evaluation import Evaluation, violations
from rpss_jax._problem.space import Space
from rpss_jax._solvers import feasibility
from rpss_jax._solvers.constrained import linear
from rpss_jax._solvers.constrained.differences import Probes, usual_share
from rpss_jax._solvers.constrained.linear import Linear, Step
from rpss_jax._solvers.secant import bfgs_tilt, parabola_minimum
from rpss_jax._solvers.tolerances import noise_slack, step_tolerance, value_tolerance

_MOST_TRIALS = 8  # the most trials in one line search
_SUFFICIENT = 0.01  # the fraction of the predicted reduction that accepts a trial (Armijo's rule)
_NOTABLE = 1e-4  # the fraction of it that counts as progress
_SHORTEST = 0.1  # the least ratio of a trial's t to that of the trial before
_LONGEST = 0.5  # the largest such ratio
_ROUNDINGS = 4  # the assumed error of the merit, in multiples of ε times its size


class Merit(NamedTuple):
    """Powell's merit function: the value plus a weighted sum of the violations."""

    counts_value: Flag  # False while only feasibility is sought
    weights: Array  # the weight of each constraint's violation

    def penalty(self, values: Array, is_equality: np.ndarray) -> Scalar:
        """Return the weighted sum of the violations. `values` is `fun`, then the constraints."""
        broken = violations(feasibility.constraints(values), is_equality)
        return jnp.sum(jnp.where(self.weights > 0, self.weights * broken, 0))

    def of(self, values: Array, is_equality: np.ndarray) -> Scalar:
        """Return the merit of a point. `values` is `fun`, then the constraints."""
        value = jnp.where(self.counts_value, feasibility.value(values), 0)
        return value + self.penalty(values, is_equality)


class Trial(NamedTuple):
    """The outcome of one trial of the line search."""

    is_taken: Flag  # whether the trial is accepted
    has_gained: Flag  # whether the merit fell notably, and by more than rounding
    is_last: Flag  # whether the line search has used all its trials


class Line(NamedTuple):
    """A backtracking line search along the arc t y + t² correction."""

    merit: Merit
    level: Scalar  # the merit at t = 0
    slope: Scalar  # the merit's predicted derivative there
    t: Scalar  # the position of the next trial
    # The second-order correction, which brings the step back onto the active constraints.
    correction: Vector
    trials: Integer  # the number of trials so far

    @classmethod
    def along(cls, step: Step, merit: Merit, level: Scalar, slope: Scalar) -> "Line":
        """Return a line search whose first trial is the whole `step`, with no correction."""
        return cls(merit, level, slope, jnp.ones_like(level), jnp.zeros_like(step.y), jnp.int32(0))

    def y(self, step: Step) -> Vector:
        """Return the displacement of the next trial, in the coordinates of `Step.y`."""
        return self.t * (step.y + self.t * self.correction)

    def told(
        self, values: Array, model: Linear, step: Step, is_equality: np.ndarray
    ) -> tuple["Line", Trial]:
        """Return the line search with its next trial, and the outcome of the one at `values`."""
        rise = self.merit.of(values, is_equality) - self.level
        rounding = _ROUNDINGS * jnp.finfo(rise.dtype).eps * jnp.abs(self.level)
        is_low_enough = rise <= _SUFFICIENT * self.t * self.slope + rounding
        trial = Trial(
            is_taken=fusion_barrier((jnp.max(values) < jnp.inf) & is_low_enough),
            has_gained=-rise > jnp.maximum(_ROUNDINGS * rounding, -_NOTABLE * self.slope),
            is_last=self.trials + 1 >= _MOST_TRIALS,
        )
        # Along a curved constraint a good step can raise the merit (the Maratos effect).
        planned = (1 - step.share) * violations(model.constraints, is_equality)
        excess = feasibility.constraints(values) - jnp.sign(model.constraints) * planned
        correction = combined(excess, step.correction)
        length = norm(correction)
        is_the_cause = self.merit.penalty(values, is_equality) > rise / 2
        corrects = (self.trials == 0) & is_the_cause & (length > 0) & (length < norm(step.y))
        corrects = fusion_barrier(corrects)
        foot = parabola_minimum(rise, -self.slope * self.t, _SHORTEST)
        ratio = jnp.where(foot > _SHORTEST, jnp.minimum(foot, _LONGEST), _SHORTEST)
        line = self._replace(
            t=jnp.where(corrects, self.t, ratio * self.t),
            correction=jnp.where(corrects, correction, self.correction),
            trials=self.trials + 1,
        )
        return line, trial


_MOST_IDLE = 4  # SQP is stuck after this many steps in a row that gain only rounding
_MOST_STEPS = 100  # the limit on steps, before those added per variable
_MOST_STEPS_PER_VARIABLE = 10
# The steps towards feasibility alone after which the loose tolerance applies.
_STRICT_RESTORATIONS = 3
_MOST_RESTORATIONS = 8  # the most such steps in all
_WEIGHT_OVER_MULTIPLIER = 1.2  # the least ratio of a merit weight to its multiplier
# Powell's damping keeps at least this fraction of the model's curvature along a step.
_LEAST_CURVATURE = 0.2
_MOST_FLATTENING = 0.6  # the least factor by which a later update scales the whole Hessian
_FIRST_RESCALING = 0.1, 1e3  # the least and the largest such factor in the first update
_FIRST_RADIUS = 4  # the initial and least radius of the trust region, in typical steps
_LARGEST_RADIUS = 1e6  # typical steps
# The factor by which misleading finite-difference steps are lengthened, since `fun` may be noisy or
# rounded.
_WIDENING = 100
_WIDEST = 0.01  # the longest finite-difference step, as a fraction of a variable's size


class Iterate(NamedTuple):
    """The state of SQP."""

    model: Linear
    on_line: Flag  # True during a line search, and False while the Jacobian is being found
    probes: Probes  # the sweep of finite differences
    # Whether to use the gradients that come with evaluations, in place of finite differences.
    trusts_gradients: Flag
    factor: Array  # (n, n): the inverse Hessian of the Lagrangian is factor.T @ factor
    step: Step
    line: Line
    multipliers: Array  # the latest multipliers that can be trusted
    before: Vector  # the point at the last regroup
    moved: Vector  # the accepted move from there, in the coordinates of `Step.y`
    gradient: Vector  # the gradient of the Lagrangian at `before`
    radius: Scalar  # the radius of the trust region, in typical steps
    reduction: Scalar  # the predicted reduction
    # The curvature of `fun` over a typical step, as far as the moves have shown it.
    curvature: Scalar
    updates: Integer  # steps since the Hessian was reset
    steps: Integer  # the steps in all
    idle: Integer  # the consecutive accepted steps that made no notable progress
    restorations: Integer  # steps towards feasibility alone, once the value can be lowered no more
    is_stationary: Flag  # whether it stopped because nothing was left to gain


class Ending(NamedTuple):
    """What a regroup found out about the current point."""

    is_over: Flag  # whether SQP has ended
    is_feasible: Flag  # whether the constraints hold within the strict tolerance
    # Whether they hold within the loose tolerance, and no step can do better.
    is_nearly_feasible: Flag


def begin(model: Linear, trusts_gradients: Flag | bool) -> Iterate:
    """Return the state of SQP at `model.x`, where the model is yet to be evaluated."""
    x = model.x
    zero = jnp.zeros((), x.dtype)
    count = jnp.int32(0)
    no = jnp.asarray(False)
    zeros = jnp.zeros_like(x)
    each = jnp.zeros_like(model.constraints)
    step = Step(zeros, each, zero, jnp.zeros_like(model.jacobian[1:]))
    return Iterate(
        model=model,
        on_line=no,
        probes=Probes.first(x),
        trusts_gradients=jnp.asarray(trusts_gradients),
        factor=jnp.zeros((x.size, x.size), x.dtype),
        step=step,
        line=Line.along(step, Merit(~no, each), zero, zero),
        multipliers=each,
        before=x,
        moved=zeros,
        gradient=zeros,
        radius=zero + _FIRST_RADIUS,
        reduction=zero + jnp.inf,
        curvature=zero,
        updates=count,
        steps=count,
        idle=count,
        restorations=count,
        is_stationary=no,
    )


def wanted(state: Iterate, space: Space, width: int) -> Integer:
    """Return how many of the next tick's `width` points are needed."""
    is_single = state.on_line | (state.trusts_gradients & (state.probes.done < 0))
    return jnp.where(is_single, 1, jnp.minimum(state.probes.left(space), width))


def propose(state: Iterate, space: Space, width: int) -> Points:
    """Return the next points (width, n): a line search's trial, or finite-difference points."""
    trial = combined(state.line.y(state.step), state.factor)[None, :]
    moves = jnp.where(state.on_line, trial, state.probes.moves(state.model, space, width))
    return jnp.clip(state.model.x[None, :] + moves, space.lower[None, :], space.upper[None, :])


def absorb(state: Iterate, told: Evaluation, space: Space) -> tuple[Iterate, Flag]:
    """Take in the evaluations of the proposed points.

    Returns:
        The new state, and whether it needs a regroup.
    """
    assert told.points is not None
    values = feasibility.joined(told.value, told.constraints)
    probes, model = state.probes.told(state.model, values, space)
    is_full = (probes.left(space) <= 0) | (model.value == jnp.inf)
    probed = state._replace(model=model, probes=probes), is_full
    tried = _tried(state, told.points[0], values[0], told.is_equality)
    new, is_due = select(state.on_line, tried, probed)
    if told.gradient is None or told.constraint_gradients is None:
        return new, is_due
    jacobian = jnp.concatenate([told.gradient[:1], told.constraint_gradients[0]])
    jacobian = jnp.where(space.free[None, :], jacobian, 0)
    is_new_point = jnp.where(state.on_line, ~new.on_line, state.probes.done < 0)
    is_exact = fusion_barrier(state.trusts_gradients & is_new_point & jnp.isfinite(jacobian).all())
    exact = new.model._replace(jacobian=jacobian, offsets=jnp.zeros_like(new.model.x))
    return new._replace(model=select(is_exact, exact, new.model)), is_due | is_exact


def _tried(
    state: Iterate, x: Vector, values: Array, is_equality: np.ndarray
) -> tuple[Iterate, Flag]:
    """Accept the line search's trial at `x`, or set up the next trial.

    Returns:
        The new state, and whether it needs a regroup.
    """
    line, trial = state.line.told(values, state.model, state.step, is_equality)
    wider = jnp.minimum(2 * state.radius, _LARGEST_RADIUS)
    taken = state._replace(
        model=state.model._replace(x=x, values=values),
        on_line=jnp.asarray(False),
        probes=state.probes.again(),
        moved=state.line.y(state.step),
        radius=jnp.where(state.line.t == 1, wider, jnp.maximum(state.radius / 2, _FIRST_RADIUS)),
        idle=jnp.where(trial.has_gained, 0, state.idle + 1),
    )
    # While restoring feasibility, keep the Jacobian if the move was within its finite-difference
    # steps, since new differences could tell nothing more.
    is_within = jnp.all(jnp.abs(x - state.model.x) <= state.model.intervals)
    keeps_jacobian = (state.restorations > 0) & is_within
    return select(
        trial.is_taken, (taken, keeps_jacobian), (state._replace(line=line), trial.is_last)
    )


class _Progress(NamedTuple):
    """What the outcome of the last line search means for the next step."""

    # Whether to redo the Jacobian first, with longer finite differences or with differences in
    # place of the gradients.
    widens: Flag
    resets: Flag  # whether to reset the Hessian
    restorations: Integer  # the new count of steps towards feasibility alone
    has_arrived: Flag  # whether SQP has stopped with next to nothing left to gain


def _progress(state: Iterate, is_unfelt: Flag, tolerance: Scalar) -> _Progress:
    """Decide how to go on after a line search.

    If SQP is stuck, its Hessian is reset. If it is stuck with a fresh Hessian, the Jacobian is
    redone too. `is_unfelt` says that the point is feasible and the gradient of `fun` is zero.
    """
    is_stuck = state.on_line | (state.idle >= _MOST_IDLE)
    is_unresolved = jnp.all(jnp.abs(combined(state.step.y, state.factor)) <= state.model.intervals)
    is_slight = (state.reduction < noise_slack(tolerance) * tolerance) | (is_stuck & is_unresolved)
    is_fresh = state.updates <= 1 + state.idle
    doubts_probes = (is_stuck & is_fresh & ~is_slight) | (is_unfelt & (state.updates == 0))
    widens = doubts_probes & (state.probes.share < _WIDEST) & (state.restorations == 0)
    is_spent = state.steps > _MOST_STEPS + _MOST_STEPS_PER_VARIABLE * state.model.x.size
    is_over = (is_stuck & (is_fresh | is_slight) & ~widens) | state.is_stationary | is_spent
    restorations = jnp.where(is_over | (state.restorations > 0), state.restorations + 1, 0)
    resets = fusion_barrier(is_stuck | (state.updates == 0) | (restorations > 0))
    return _Progress(widens, resets, restorations, is_over & is_slight)


def regroup(state: Iterate, is_equality: np.ndarray, space: Space) -> tuple[Iterate, Ending]:
    """Update the Hessian from the last move, and solve for the next step.

    Returns:
        The new state, and whether SQP has ended and its point is feasible.
    """
    model = state.model.moved(state.before, state.model.x, space)
    state = state._replace(model=model, before=model.x)
    steps = model.typical_steps(space)
    is_feasible = model.holds_within(model.strict_tolerance(space), is_equality)
    changes = model.changes(steps)
    tolerance = value_tolerance(model.value, jnp.inf, space)
    progress = _progress(state, (changes[0] == 0) & is_feasible, tolerance)
    restores = progress.restorations > 0

    fresh = jnp.diag(steps) * jnp.where(changes[0] > 0, changes[0], 1) ** -0.5
    factor = fusion_barrier(jnp.where(progress.resets, fresh, _updated_factor(state)))
    newton = jnp.where(restores, 0, -times(factor, model.jacobian[0]))
    step = linear.step(model, factor, newton, state.radius * steps, is_equality, space)
    merit = _merit(state, step, changes, progress)
    slope = -jnp.sum(newton * step.y) - step.share * merit.penalty(model.values, is_equality)
    reduction = _predicted_reduction(model, step)
    is_short = jnp.all(jnp.abs(combined(step.y, factor)) <= step_tolerance(model.x, steps, space))
    is_stationary = ((reduction <= tolerance) | is_short) & (step.share == 1)
    is_stationary &= ~restores & ~progress.widens

    # Lengthened finite differences are trusted only once they have led to progress.
    has_gained = (state.updates > 0) & ~state.on_line & (state.idle == 0)
    is_believed = ~restores & (has_gained | (state.probes.share <= usual_share(model.x)))
    is_curvature_known = ~progress.resets & (state.line.t == 1) & is_believed
    onward = state._replace(
        on_line=jnp.asarray(True),
        factor=factor,
        step=step,
        line=Line.along(step, merit, merit.of(model.values, is_equality), slope),
        multipliers=jnp.where(is_believed, step.multipliers, state.multipliers),
        gradient=model.lagrangian_gradient(step.multipliers),
        reduction=jnp.where(restores, state.reduction, reduction),
        curvature=jnp.where(is_curvature_known, _mean_curvature(factor, steps), state.curvature),
        updates=jnp.where(progress.resets, 1, state.updates + 1),
        steps=state.steps + 1,
        idle=jnp.where(progress.resets, 0, state.idle),
        restorations=progress.restorations,
        is_stationary=is_stationary | progress.has_arrived | state.is_stationary,
    )
    ending = _ending(onward, is_feasible, state.on_line, is_equality, space)
    return select(progress.widens, _with_wider_probes(state), onward), ending


def _ending(
    state: Iterate, is_feasible: Flag, has_failed: Flag, is_equality: np.ndarray, space: Space
) -> Ending:
    """Return whether SQP is over, and how nearly feasible its point is.

    `has_failed` says that the last line search accepted no trial.
    """
    model = state.model
    restorations = state.restorations
    has_arrived = ((restorations > 0) | state.is_stationary) & is_feasible
    cannot_restore = (restorations > 1) & has_failed
    is_nearly_feasible = (
        (cannot_restore | (restorations > _STRICT_RESTORATIONS))
        # However small their violations are, the constraints may exclude each other.
        & (state.step.share == 1)
        & model.holds_within(model.loose_tolerance(space), is_equality)
    )
    is_inconsistent = (state.step.share == 0) & ~is_feasible
    gives_up = cannot_restore | is_inconsistent | (restorations > _MOST_RESTORATIONS)
    is_over = has_arrived | is_nearly_feasible | gives_up | ~jnp.isfinite(model.values.max())
    return Ending(is_over, is_feasible, is_nearly_feasible)


def _with_wider_probes(state: Iterate) -> Iterate:
    """Return a state that redoes the Jacobian with longer finite-difference steps.

    If the Jacobian came from gradients, differences of the usual length replace it instead.
    """
    share = state.probes.share
    count = jnp.int32(0)
    no = jnp.asarray(False)
    share = jnp.where(state.trusts_gradients, share, jnp.minimum(_WIDENING * share, _WIDEST))
    probes = state.probes.again()._replace(share=share)
    return state._replace(on_line=no, probes=probes, trusts_gradients=no, updates=count, idle=count)


def _merit(state: Iterate, step: Step, changes: Array, progress: _Progress) -> Merit:
    """Return the merit function for the next line search.

    Each weight exceeds its multiplier, and falls only slowly. While feasibility is being restored,
    the value is left out and each violation is measured in its constraint's own units.
    """
    sizes = jnp.abs(step.multipliers)
    restores = progress.restorations > 0
    remembered = jnp.where(progress.resets, 0, (state.line.merit.weights + sizes) / 2)
    weights = jnp.maximum(_WEIGHT_OVER_MULTIPLIER * sizes, remembered)
    return Merit(
        ~restores, jnp.where(restores, relative(jnp.ones_like(sizes), changes[1:]), weights)
    )


def _predicted_reduction(model: Linear, step: Step) -> Scalar:
    """Return the step's quadratic gain plus the sum of |multiplier × constraint|."""
    sizes = jnp.abs(step.multipliers)
    complementarity = jnp.sum(jnp.where(sizes > 0, sizes * jnp.abs(model.constraints), 0))
    return jnp.sum(step.y * step.y) / 2 + complementarity


def _mean_curvature(factor: Array, steps: Vector) -> Scalar:
    """Return a harmonic mean of the curvatures over a typical step, so the least count most."""
    return jnp.sum(steps > 0, dtype=steps.dtype) / jnp.sum(relative(factor, steps[None, :]) ** 2)


def _updated_factor(state: Iterate) -> Array:
    """Return the factor of the inverse Hessian after Powell's damped BFGS update."""
    moved = state.moved
    factor = state.factor
    change = times(factor, state.model.lagrangian_gradient(state.step.multipliers) - state.gradient)
    squared = jnp.sum(moved * moved)
    along = jnp.sum(moved * change)
    # The first Hessian is a guess, so the first move sets its whole scale.
    first = jnp.where(along > 0, jnp.clip(along / squared, *_FIRST_RESCALING), 1)
    # BFGS is slow to correct too much curvature, so any sign of that scales the whole Hessian down
    # (Al-Baali).
    scaling = jnp.where(state.updates > 1, jnp.clip(along / squared, _MOST_FLATTENING, 1), first)
    change = change / scaling
    along = along / scaling
    damping = jnp.where(
        along < _LEAST_CURVATURE * squared, (1 - _LEAST_CURVATURE) * squared / (squared - along), 1
    )
    change = damping * change + (1 - damping) * moved
    tilt = fusion_barrier(bfgs_tilt(moved, change, jnp.sum(moved * change)))
    updated = (factor + tilt[:, None] * combined(moved, factor)[None, :]) / jnp.sqrt(scaling)
    return jnp.where(jnp.isfinite(tilt).all(), updated, factor)
