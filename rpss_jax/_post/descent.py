"""Take damped Newton steps on a quadratic model, within bounds and with some variables held.

The search has its own Levenberg-Marquardt solver, and both are needed. That one exists only as a
compiled program, which takes 1 to 3 s to build for a CPU and about 20 s for a GPU. These steps also
run on NumPy arrays, so that the intervals of one small fit compile nothing but `fun`, and they
accept the Hessian of a likelihood as well as the normal matrix of a sum of squares.
"""

from typing import NamedTuple

import numpy as np
from jax import lax

from rpss_jax._base.arrays import AnyArray, array_module, is_traced
from rpss_jax._post.quadratic import Box, Quadratic, Step, Surface, newton_step
from rpss_jax._run.evaluator import Repeat, where

_FIRST_DAMPING = 1e-3  # the least damping after a poor step
_LEAST_DAMPING = 1e-10  # a smaller damping is set to zero
# A model is measured again if its finite-difference steps were off by more than this factor.
_RESIZED = 8


class Descent(NamedTuple):
    """The state of a damped Newton descent. Every array has a leading axis of lanes."""

    problem: AnyArray  # the index of the lane's problem
    box: Box
    x: AnyArray  # the best point so far
    model: Quadratic  # the quadratic model at `x`
    trial: AnyArray  # the point to evaluate next
    gain: AnyArray  # the reduction that the model predicts for the trial
    damping: AnyArray
    fresh: AnyArray  # whether the trial is a new start, to be accepted whatever its value

    @classmethod
    def begin(cls, x: AnyArray, steps: AnyArray, box: Box, problems: AnyArray) -> "Descent":
        """Return a descent whose first trial is `x`, with these finite-difference `steps`."""
        module = array_module([x])
        zeros = module.zeros_like(x[:, 0])
        matrices = module.zeros((*x.shape, x.shape[1]), x.dtype)
        model = Quadratic(
            zeros + np.inf, module.zeros_like(x), matrices, steps, steps, zeros, 0 * steps
        )
        return cls(problems, box, x, model, x, zeros, zeros, zeros == 0)


class Outlook(NamedTuple):
    """What the model at the best point predicts: the Newton step and its reduction."""

    step: Step  # the undamped move, with the tangent of the damped step
    promise: AnyArray  # the predicted reduction for that move
    is_stuck: AnyArray  # whether the steps that still succeed are too short to matter


def advanced(
    surface: Surface, old: Descent, tolerance: AnyArray, driven: AnyArray = None
) -> tuple[Descent, Outlook]:
    """Evaluate the trial point, accept or reject it, and choose the next one.

    Args:
        surface: The function to minimize.
        old: The state before this step.
        tolerance: Per lane, the reduction that is too small to matter.
        driven: A mask (lanes, n) of the variables to hold still, or None.

    Returns:
        The new state, and the prediction of the model at its best point.
    """
    module = array_module([old.x])
    measured = surface.measure(old.trial, old.model.steps, old.box, old.problem)
    fall = old.model.value - measured.value
    slack = old.model.rounding
    accepted = old.fresh | (fall > -slack)
    is_clear = ~old.fresh & (old.gain > slack)
    is_poor = ~accepted | (is_clear & (fall < old.gain / 4))
    eased = module.where(is_clear & (fall < old.gain / 2), old.damping, old.damping / 10)
    damping = module.where(is_poor, module.maximum(5 * old.damping, _FIRST_DAMPING), eased)
    damping = module.where(damping < _LEAST_DAMPING, 0, damping)
    x, model = where(accepted, (old.trial, measured), (old.x, old.model))

    # A variable with almost no effect would take a huge step, so it is damped by its size too.
    weights = 1 + module.minimum(model.lengths / old.box.sizes_at(x), 1e6) ** 2
    held = module.zeros(x.shape, bool) if driven is None else driven
    step = damped = newton_step(model, x, old.box, held, 0 * weights, surface.convex)

    def with_damping() -> Step:
        return newton_step(model, x, old.box, held, damping[:, None] * weights, surface.convex)

    if is_traced(damping):
        damped = lax.cond(damping.any(), with_damping, lambda: step)
    elif damping.any():
        damped = with_damping()
    trial = old.box.clip(landed(x, damped.move, model, old.box), surface.dtype)
    gain = model.gain((trial - x) / model.lengths)
    is_stuck = (is_poor & (abs(gain) < tolerance / 10)) | (trial == x).all(axis=1)
    new = old._replace(
        x=x, model=model, trial=trial, gain=gain, damping=damping, fresh=old.fresh & False
    )
    return new, Outlook(Step(step.move, damped.tangent), abs(model.gain(step.move)), is_stuck)


def landed(x: AnyArray, move: AnyArray, model: Quadratic, box: Box) -> AnyArray:
    """Return `x` after a `move` that is given in the model's lengths.

    A step to a bound ends exactly on it, not within rounding of it.
    """
    module = array_module([x])
    trial = module.where(
        move <= (box.lower - x) / model.lengths, box.lower, x + move * model.lengths
    )
    return module.where(move >= (box.upper - x) / model.lengths, box.upper, trial)


class Minimum(NamedTuple):
    """The loop state of `minimized`, and its result."""

    descent: Descent
    first: AnyArray  # the value at the start
    promise: AnyArray  # the reduction that the last model still predicts
    done: AnyArray
    ticks: AnyArray  # the steps taken
    allowed: AnyArray  # the most steps that may be taken


def minimized(
    surface: Surface, start: Descent, tolerance: float, allowed: AnyArray, repeat: Repeat
) -> Minimum:
    """Descend until the predicted reduction is below `tolerance`, or progress stops.

    The first model is measured again until its finite-difference steps are of a suitable size. Each
    lane makes at most its `allowed` steps, in the loop `repeat`.
    """
    module = array_module([start.x])

    def tick(state: Minimum) -> Minimum:
        old = state.descent
        new, (_, promise, is_stuck) = advanced(surface, old, 0 * state.first + tolerance)
        ratios = new.model.steps / old.model.steps
        resizes = old.fresh & (
            ((ratios > _RESIZED) | (_RESIZED * ratios < 1)) & (old.box.lower < old.box.upper)
        ).any(axis=1)
        new = new._replace(trial=where(resizes, new.x, new.trial), fresh=resizes)
        # Below the value's rounding error, only a shrinking predicted reduction shows progress.
        is_noise = (promise < new.model.rounding) & (promise > state.promise / 2)
        done = ~resizes & ((promise < tolerance) | is_stuck | is_noise)
        first = module.where(old.fresh, new.model.value, state.first)
        promise = module.where(resizes, np.inf, promise)
        return state._replace(descent=new, first=first, promise=promise, done=done)

    zeros = module.zeros_like(start.gain)
    return repeat(tick, Minimum(start, zeros, zeros + np.inf, zeros > 0, 0 * allowed, allowed))
