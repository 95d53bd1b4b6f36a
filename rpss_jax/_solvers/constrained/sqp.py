"""Sequential quadratic programming.

The steps, the merit function and the damped BFGS update are Powell's (1978). As in the plain
descent, the curvature lives in a factor of the inverse Hessian. These steps give no verdict: they
end when they gain no more, and then restore feasibility if they can.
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

# Backtracking on Powell's merit function, along an arc that follows curved constraints.


_MOST_TRIALS = 8
# Shares of the predicted fall: to take a trial (Armijo's rule), and to call it a gain.
_SUFFICIENT, _NOTABLE = 0.01, 1e-4
_SHORTEST, _LONGEST = 0.1, 0.5  # a trial's t, as a multiple of the one before
_ROUNDINGS = 4


class Merit(NamedTuple):
    counts_value: Flag  # False while only feasibility is sought
    weights: Array  # of the violations

    def penalty(self, values: Array, is_equality: np.ndarray) -> Scalar:
        broken = violations(feasibility.constraints(values), is_equality)
        return jnp.sum(jnp.where(self.weights > 0, self.weights * broken, 0))

    def of(self, values: Array, is_equality: np.ndarray) -> Scalar:
        value = jnp.where(self.counts_value, feasibility.value(values), 0)
        return value + self.penalty(values, is_equality)


class Trial(NamedTuple):
    is_taken: Flag
    has_gained: Flag  # more than rounding
    is_last: Flag


class Line(NamedTuple):
    """Trials on the arc t y + t² correction."""

    merit: Merit
    level: Scalar  # of the merit at t = 0
    slope: Scalar
    t: Scalar
    correction: Vector  # of second order: it brings the step back onto the active constraints
    trials: Integer

    @classmethod
    def along(cls, step: Step, merit: Merit, level: Scalar, slope: Scalar) -> "Line":
        return cls(merit, level, slope, jnp.ones_like(level), jnp.zeros_like(step.y), jnp.int32(0))

    def y(self, step: Step) -> Vector:
        return self.t * (step.y + self.t * self.correction)

    def told(
        self, values: Array, model: Linear, step: Step, is_equality: np.ndarray
    ) -> tuple["Line", Trial]:
        """The line with its next trial laid out, and what became of the one that gave `values`."""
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


_MOST_IDLE = 4  # steps in a row that gain only rounding
_MOST_STEPS, _MOST_STEPS_PER_VARIABLE = 100, 10
# Steps towards feasibility alone: before the loose tolerance applies, and in all.
_STRICT_RESTORATIONS, _MOST_RESTORATIONS = 3, 8
_WEIGHT_OVER_MULTIPLIER = 1.2
_LEAST_CURVATURE = 0.2  # of the model's, along a step
_MOST_FLATTENING = 0.6
_FIRST_RESCALING = 0.1, 1e3  # the least and the most
_FIRST_RADIUS, _LARGEST_RADIUS = 4, 1e6  # typical steps
# Probes that mislead are lengthened, since `fun` may be noisy, or rounded.
_WIDENING, _WIDEST = 100, 0.01


class Iterate(NamedTuple):
    model: Linear
    on_line: Flag  # else it probes
    probes: Probes
    trusts_gradients: Flag  # that evaluations bring, so that it need not probe
    factor: Array  # (n, n): the inverse Hessian of the Lagrangian is factor.T @ factor
    step: Step
    line: Line
    multipliers: Array  # the last that are worth keeping
    before: Vector  # the point of the last regroup
    moved: Vector  # the y of the move from there
    gradient: Vector  # of the Lagrangian there
    radius: Scalar  # of the trust region, in typical steps
    reduction: Scalar  # that the model predicts
    curvature: Scalar  # of `fun` over a typical step, as far as the moves have shown
    updates: Integer  # steps since the Hessian was reset
    steps: Integer
    idle: Integer
    restorations: Integer  # steps towards feasibility alone, once the value can be lowered no more
    is_stationary: Flag  # whether it stopped because nothing was left to gain


class Ending(NamedTuple):
    """What a regroup has found of the point that it began at."""

    is_over: Flag
    is_feasible: Flag
    is_nearly_feasible: Flag  # within the loose tolerance, and no step can do better


def begin(model: Linear, trusts_gradients: Flag | bool) -> Iterate:
    """From the point of a `model` that is yet to be made."""
    x = model.x
    zero, count, no = jnp.zeros((), x.dtype), jnp.int32(0), jnp.asarray(False)
    zeros, each = jnp.zeros_like(x), jnp.zeros_like(model.constraints)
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
    is_single = state.on_line | (state.trusts_gradients & (state.probes.done < 0))
    return jnp.where(is_single, 1, jnp.minimum(state.probes.left(space), width))


def propose(state: Iterate, space: Space, width: int) -> Points:
    trial = combined(state.line.y(state.step), state.factor)[None, :]
    moves = jnp.where(state.on_line, trial, state.probes.moves(state.model, space, width))
    return jnp.clip(state.model.x[None, :] + moves, space.lower[None, :], space.upper[None, :])


def absorb(state: Iterate, told: Evaluation, space: Space) -> tuple[Iterate, Flag]:
    """It also says whether a regroup is due."""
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
    """Take the trial at `x`, or lay out the next."""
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
    # New probes could tell nothing of a point that lies within the last ones.
    is_within = jnp.all(jnp.abs(x - state.model.x) <= state.model.intervals)
    keeps_jacobian = (state.restorations > 0) & is_within
    return select(
        trial.is_taken, (taken, keeps_jacobian), (state._replace(line=line), trial.is_last)
    )


class _Progress(NamedTuple):
    """How the last line search bears on the next."""

    widens: Flag  # the probes, or turns to them from the gradients, before any step
    resets: Flag  # the Hessian
    restorations: Integer
    has_arrived: Flag  # it is stuck with next to nothing left to gain


def _progress(state: Iterate, is_unfelt: Flag, tolerance: Scalar) -> _Progress:
    """A model that has misled is made afresh. If a fresh one has, so is its Jacobian."""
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
    """Learn from the last move, and lay out the next."""
    model = state.model.moved(state.before, state.model.x, space)
    state, steps = state._replace(model=model, before=model.x), model.typical_steps(space)
    is_feasible = model.holds_within(model.strict_tolerance(space), is_equality)
    changes, tolerance = model.changes(steps), value_tolerance(model.value, jnp.inf, space)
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

    # Wider probes are believed only once they have led to a gain.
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
    model, restorations = state.model, state.restorations
    has_arrived = ((restorations > 0) | state.is_stationary) & is_feasible
    cannot_restore = (restorations > 1) & has_failed
    is_nearly_feasible = (
        (cannot_restore | (restorations > _STRICT_RESTORATIONS))
        & (state.step.share == 1)  # however little they are broken by, they may exclude each other
        & model.holds_within(model.loose_tolerance(space), is_equality)
    )
    is_inconsistent = (state.step.share == 0) & ~is_feasible
    gives_up = cannot_restore | is_inconsistent | (restorations > _MOST_RESTORATIONS)
    is_over = has_arrived | is_nearly_feasible | gives_up | ~jnp.isfinite(model.values.max())
    return Ending(is_over, is_feasible, is_nearly_feasible)


def _with_wider_probes(state: Iterate) -> Iterate:
    """A gradient that has misled gives way to probes of the usual length."""
    share, count, no = state.probes.share, jnp.int32(0), jnp.asarray(False)
    share = jnp.where(state.trusts_gradients, share, jnp.minimum(_WIDENING * share, _WIDEST))
    probes = state.probes.again()._replace(share=share)
    return state._replace(on_line=no, probes=probes, trusts_gradients=no, updates=count, idle=count)


def _merit(state: Iterate, step: Step, changes: Array, progress: _Progress) -> Merit:
    """A weight exceeds its multiplier, and falls slowly. To restore, each has its own units."""
    sizes, restores = jnp.abs(step.multipliers), progress.restorations > 0
    remembered = jnp.where(progress.resets, 0, (state.line.merit.weights + sizes) / 2)
    weights = jnp.maximum(_WEIGHT_OVER_MULTIPLIER * sizes, remembered)
    return Merit(
        ~restores, jnp.where(restores, relative(jnp.ones_like(sizes), changes[1:]), weights)
    )


def _predicted_reduction(model: Linear, step: Step) -> Scalar:
    sizes = jnp.abs(step.multipliers)
    complementarity = jnp.sum(jnp.where(sizes > 0, sizes * jnp.abs(model.constraints), 0))
    return jnp.sum(step.y * step.y) / 2 + complementarity


def _mean_curvature(factor: Array, steps: Vector) -> Scalar:
    """Over a typical step. The least curvatures count most."""
    return jnp.sum(steps > 0, dtype=steps.dtype) / jnp.sum(relative(factor, steps[None, :]) ** 2)


def _updated_factor(state: Iterate) -> Array:
    """Return the factor of the inverse Hessian after Powell's damped BFGS update."""
    moved, factor = state.moved, state.factor
    change = times(factor, state.model.lagrangian_gradient(state.step.multipliers) - state.gradient)
    squared, along = jnp.sum(moved * moved), jnp.sum(moved * change)
    # The first model's curvature is a guess, so all of it is set by the first move.
    first = jnp.where(along > 0, jnp.clip(along / squared, *_FIRST_RESCALING), 1)
    # Too much curvature is unlearnt slowly, so a sign of it flattens the whole model (Al-Baali).
    scaling = jnp.where(state.updates > 1, jnp.clip(along / squared, _MOST_FLATTENING, 1), first)
    change, along = change / scaling, along / scaling
    damping = jnp.where(
        along < _LEAST_CURVATURE * squared, (1 - _LEAST_CURVATURE) * squared / (squared - along), 1
    )
    change = damping * change + (1 - damping) * moved
    tilt = fusion_barrier(bfgs_tilt(moved, change, jnp.sum(moved * change)))
    updated = (factor + tilt[:, None] * combined(moved, factor)[None, :]) / jnp.sqrt(scaling)
    return jnp.where(jnp.isfinite(tilt).all(), updated, factor)
