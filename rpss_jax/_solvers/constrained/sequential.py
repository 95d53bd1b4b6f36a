"""Sequential quadratic programming, with slopes from one probe along each variable.

The steps, the merit function and the damped BFGS update are Powell's (1978). As in the plain
descent, the curvature lives in `edges`, a factor of the inverse Hessian. These steps give no
verdict: they end when they gain no more, at a feasible point if they can reach one.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rpss_jax._base import operations
from rpss_jax._base.algebra import combined, norm, relative, times
from rpss_jax._base.shapes import Flag, Integer, Points, Scalar, Vector
from rpss_jax._base.trees import fusion_barrier, select
from rpss_jax._problem.evaluation import Evaluation, violations
from rpss_jax._problem.space import Space
from rpss_jax._solvers import feasibility
from rpss_jax._solvers.constrained import linear
from rpss_jax._solvers.constrained.linear import Linear, Step
from rpss_jax._solvers.descent.tolerances import noise_slack, step_tolerance, value_tolerance
from rpss_jax._solvers.fitting.state import inwards

_MOST_TRIALS, _MOST_IDLE, _MOST_MENDS = 8, 4, 8
_ARMIJO = 0.01
_LEAST_CURVATURE = 0.2  # of the model's, along a step
_MOST_FLATTENING = 0.6
_FIRST_REACH = 4  # typical steps
# Probes that mislead are lengthened, since `fun` may be noisy, or rounded.
_WIDENING, _WIDEST = 100, 0.01


class Line(NamedTuple):
    """Trials on the arc t y + t² bend, in units of the edges."""

    t: Scalar
    bend: Vector  # what brings the end of the step back onto the active constraints
    merit: Scalar  # at t = 0
    slope: Scalar
    trials: Integer


class Sequence(NamedTuple):
    model: Linear
    on_line: Flag  # else it probes
    probed: Integer  # how many variables are done; -1 until the point itself is
    probe: Scalar  # as a share of each variable's size
    edges: Array  # (n, n)
    step: Step
    line: Line
    weights: Array  # of each violation in the merit
    moved: Vector  # the last move, in edges; 0 if the model is to be made afresh
    slope: Vector  # of the Lagrangian before that move
    reach: Scalar
    promise: Scalar
    fall: Scalar  # how much `fun` curves over a typical step, as far as the moves have shown
    steps: Integer  # since the model was made afresh
    age: Integer  # all its steps
    idle: Integer
    mends: Integer  # steps towards feasibility alone, once the value can be lowered no more
    is_stationary: Flag  # whether it stopped because nothing was left to gain


def begin(x: Vector, constraints: int) -> Sequence:
    zero, count, no = jnp.zeros((), x.dtype), jnp.int32(0), jnp.asarray(False)
    zeros, each = jnp.zeros_like(x), jnp.zeros(constraints, x.dtype)
    slopes = jnp.zeros((1 + constraints, x.size), x.dtype)
    return Sequence(
        model=Linear(x, jnp.full(1 + constraints, jnp.inf, x.dtype), slopes, each),
        on_line=no,
        probed=count - 1,
        probe=zero + float(jnp.finfo(x.dtype).eps) ** 0.5,
        edges=jnp.zeros((x.size, x.size), x.dtype),
        step=Step(zeros, each, zero, slopes[1:]),
        line=Line(zero, zeros, zero, zero, count),
        weights=each,
        moved=zeros,
        slope=zeros,
        reach=zero + _FIRST_REACH,
        promise=zero + jnp.inf,
        fall=zero,
        steps=count,
        age=count,
        idle=count,
        mends=count,
        is_stationary=no,
    )


def again(state: Sequence, x: Vector) -> Sequence:
    """From `x`, with what is known of the problem's scales."""
    new = begin(x, len(state.weights))
    return new._replace(model=new.model._replace(largest=state.model.largest), fall=state.fall)


def wanted(state: Sequence, space: Space, width: int) -> Integer:
    left = jnp.sum(space.free, dtype=np.int32) - state.probed
    return jnp.where(state.on_line, 1, jnp.minimum(left, width))


def propose(state: Sequence, space: Space, width: int) -> Points:
    x = state.model.x
    probes = jnp.where(_probing(state, space, width), _probes(state, space)[None, :], 0)
    on_line = combined(_along(state), state.edges)[None, :]
    return jnp.clip(
        x[None, :] + jnp.where(state.on_line, on_line, probes),
        space.lower[None, :],
        space.upper[None, :],
    )


def absorb(state: Sequence, told: Evaluation, space: Space) -> tuple[Sequence, Flag]:
    """It also says whether a regroup is due."""
    assert told.points is not None
    notes, model, width = (
        feasibility.noted(told.value, told.constraints),
        state.model,
        len(told.value),
    )
    centre = jnp.where(state.probed < 0, notes[0], model.notes)
    probing = _probing(state, space, width)
    found = jnp.sum(jnp.where(probing[:, None, :], notes[:, :, None], 0), axis=0)
    slopes = (found - centre[:, None]) / _probes(state, space)[None, :]
    slopes = jnp.where(
        probing.any(axis=0)[None, :], jnp.where(jnp.isfinite(slopes), slopes, 0), model.slopes
    )
    probed = state._replace(
        model=model._replace(notes=centre, slopes=slopes), probed=state.probed + width
    )
    is_full = (probed.probed >= jnp.sum(space.free, dtype=np.int32)) | (centre[0] == jnp.inf)
    tried, failed = _tried(state, told.points[0], notes[0], told.is_equality)
    return select(state.on_line, (tried, failed), (probed, is_full))


def regroup(state: Sequence, is_equality: np.ndarray, space: Space) -> tuple[Sequence, Flag]:
    """Learn from the last move, and lay out the next. It also says whether the steps have ended."""
    model, failed = state.model, state.on_line
    steps = typical_steps(model.x, space)
    is_feasible, changes = model.is_feasible(is_equality, space), model.changes(steps)
    tolerance = value_tolerance(model.value, jnp.inf, space)
    is_stuck = failed | (state.idle >= _MOST_IDLE)
    is_slight = state.promise < noise_slack(model.value) * tolerance
    # A model that has misled is made afresh. If a fresh one has, so are its probes.
    is_fresh = state.steps <= 1 + state.idle
    is_unfelt = (changes[0] == 0) & is_feasible & (state.steps == 0)
    widens = (
        ((is_stuck & is_fresh & ~is_slight) | is_unfelt)
        & (state.probe < _WIDEST)
        & (state.mends == 0)
    )
    is_over = (is_stuck & (is_fresh | is_slight) & ~widens) | state.is_stationary
    is_over |= state.age > 100 + 10 * model.x.size
    mends = jnp.where(is_over | (state.mends > 0), state.mends + 1, 0)
    afresh = fusion_barrier(is_stuck | (state.steps == 0) | (mends > 0))

    fresh = jnp.diag(steps) * jnp.where(changes[0] > 0, changes[0], 1) ** -0.5
    edges = fusion_barrier(jnp.where(afresh, fresh, _learnt(state)))
    pull = jnp.where(mends > 0, 0, -times(edges, model.slopes[0]))
    step = linear.step(model, edges, pull, state.reach * steps, is_equality, space)
    sizes, broken = jnp.abs(step.multipliers), violations(model.constraints, is_equality)
    weights = jnp.maximum(1.2 * sizes, jnp.where(afresh, 0, (state.weights + sizes) / 2))
    weights = jnp.where(mends > 0, relative(jnp.ones_like(sizes), changes[1:]), weights)
    penalty = jnp.sum(jnp.where(weights > 0, weights * broken, 0))
    slope = -jnp.sum(pull * step.y) - step.share * penalty
    promise = jnp.sum(step.y * step.y) / 2 + jnp.sum(
        jnp.where(sizes > 0, sizes * jnp.abs(model.constraints), 0)
    )
    is_short = jnp.all(jnp.abs(combined(step.y, edges)) <= step_tolerance(model.x, steps, space))
    is_stationary = ((promise <= tolerance) | is_short) & (step.share == 1) & (mends == 0) & ~widens

    zeros, count = jnp.zeros_like(model.x), jnp.int32(0)
    merit = jnp.where(mends > 0, 0, model.value) + penalty
    # What is known of the multipliers outlasts the steps that only mend.
    step = step._replace(multipliers=jnp.where(mends > 0, state.step.multipliers, step.multipliers))
    onward = state._replace(
        model=model._replace(largest=jnp.fmax(model.largest, model.terms(space))),
        on_line=jnp.asarray(True),
        edges=edges,
        step=step,
        line=Line(jnp.ones_like(merit), zeros, merit, slope, count),
        weights=weights,
        slope=linear.lagrangian_slope(model.slopes, step.multipliers),
        promise=jnp.where(mends > 0, state.promise, promise),
        fall=jnp.where(afresh, state.fall, _curving(edges, steps)),
        steps=jnp.where(afresh, 1, state.steps + 1),
        age=state.age + 1,
        idle=jnp.where(afresh, 0, state.idle),
        mends=mends,
        is_stationary=is_stationary | (is_over & is_slight) | state.is_stationary,
    )
    wider = state._replace(
        on_line=jnp.asarray(False),
        probed=count,
        probe=jnp.minimum(_WIDENING * state.probe, _WIDEST),
        steps=count,
        idle=count,
    )
    ended = ((mends > 0) | is_stationary) & is_feasible
    ended |= (mends > _MOST_MENDS) | ((mends > 1) & failed) | ~jnp.isfinite(model.notes.max())
    ended |= (step.share == 0) & ~is_feasible  # no step mends all the violations
    return select(widens, wider, onward), ended


def typical_steps(x: Vector, space: Space) -> Vector:
    """Without a box, they grow as `x` leaves its start behind."""
    return jnp.maximum(space.steps_at(x), jnp.where(space.boxed, 0, jnp.abs(x) / 16))


def _probes(state: Sequence, space: Space) -> Vector:
    x = state.model.x
    return inwards(x, state.probe * jnp.maximum(jnp.abs(x), space.steps_at(x)), space)


def _probing(state: Sequence, space: Space, width: int) -> Array:
    """(width, n): which variable each point of a tick probes. The point itself probes none."""
    turns = state.probed + jnp.arange(1, width + 1, dtype=np.int32)
    return space.free[None, :] & (operations.running_count(space.free)[None, :] == turns[:, None])


def _along(state: Sequence) -> Vector:
    return state.line.t * (state.step.y + state.line.t * state.line.bend)


def _tried(
    state: Sequence, x: Vector, notes: Array, is_equality: np.ndarray
) -> tuple[Sequence, Flag]:
    """Take the trial at `x`, or lay out the next. It also says whether the search has failed."""
    line, step, constraints = state.line, state.step, feasibility.constraints(notes)
    penalty = jnp.sum(
        jnp.where(state.weights > 0, state.weights * violations(constraints, is_equality), 0)
    )
    rise = jnp.where(state.mends > 0, 0, feasibility.value(notes)) + penalty - line.merit
    rounding = 4 * jnp.finfo(x.dtype).eps * jnp.abs(line.merit)
    is_sound = jnp.max(notes) < jnp.inf
    accepted = fusion_barrier(is_sound & (rise <= _ARMIJO * line.t * line.slope + rounding))
    gained = -rise > jnp.maximum(4 * rounding, -1e-4 * line.slope)
    taken = state._replace(
        model=state.model._replace(x=x, notes=notes),
        on_line=jnp.asarray(False),
        probed=jnp.int32(0),
        moved=_along(state),
        reach=jnp.where(
            line.t == 1,
            jnp.minimum(2 * state.reach, 1e6),
            jnp.maximum(state.reach / 2, _FIRST_REACH),
        ),
        idle=jnp.where(gained, 0, state.idle + 1),
    )
    # Along a curved constraint a good step can raise the merit (Maratos), so it is first bent.
    planned = (1 - step.share) * violations(state.model.constraints, is_equality)
    bend = combined(constraints - jnp.sign(state.model.constraints) * planned, step.correction)
    bends = (
        (line.trials == 0) & (norm(bend) < norm(step.y)) & (norm(bend) > 0) & (penalty > rise / 2)
    )
    bends = fusion_barrier(bends)
    ratio = -line.slope * line.t / (2 * (rise - line.slope * line.t))
    ratio = jnp.where(bends, 1, jnp.where(ratio > 0.1, jnp.minimum(ratio, 0.5), 0.1))
    line = line._replace(
        t=line.t * ratio, bend=jnp.where(bends, bend, line.bend), trials=line.trials + 1
    )
    return select(accepted, taken, state._replace(line=line)), ~accepted & (
        line.trials >= _MOST_TRIALS
    )


def _curving(edges: Array, steps: Vector) -> Scalar:
    """A mean of the model's curvatures over a typical step, in which the least count most."""
    return jnp.sum(steps > 0, dtype=steps.dtype) / jnp.sum(relative(edges, steps[None, :]) ** 2)


def _learnt(state: Sequence) -> Array:
    """The edges after a BFGS update, in the product form that `descent.model` uses."""
    moved, edges = state.moved, state.edges
    slope = linear.lagrangian_slope(state.model.slopes, state.step.multipliers)
    change = times(edges, slope - state.slope)
    squared, along = jnp.sum(moved * moved), jnp.sum(moved * change)
    # The first model's curvature is a guess, so all of it is set by the first move.
    factor = jnp.where((state.steps == 1) & (along > 0), jnp.clip(along / squared, 0.1, 1e3), 1)
    # Too much curvature is unlearnt slowly, so a sign of it flattens the whole model (Al-Baali).
    factor = jnp.where(state.steps > 1, jnp.clip(along / squared, _MOST_FLATTENING, 1), factor)
    change, along = change / factor, along / factor
    damping = jnp.where(
        along < _LEAST_CURVATURE * squared, (1 - _LEAST_CURVATURE) * squared / (squared - along), 1
    )
    change = damping * change + (1 - damping) * moved
    along = jnp.sum(moved * change)
    tilt = fusion_barrier((moved * jnp.sqrt(along / squared) - change) / along)
    learnt = (edges + tilt[:, None] * combined(moved, edges)[None, :]) / jnp.sqrt(factor)
    return jnp.where(jnp.isfinite(tilt).all(), learnt, edges)
