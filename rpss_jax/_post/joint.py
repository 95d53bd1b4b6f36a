"""Take Levenberg-Marquardt steps in all the parameters of a global fit at once.

Curves that share some parameters have an arrowhead normal matrix. Each curve's own parameters are
eliminated from it, which leaves a small Schur complement for the shared ones. So a step costs time
and memory in proportion to the curves, and needs one sum over them.

Each curve has its own damping, so that a few difficult curves do not shorten the steps of the rest.
The functions here work on NumPy arrays and on traced ones. Arrays have a leading axis of curves,
and a shared parameter has the same value in every row.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from rpss_jax._base.arrays import AnyArray, PyTree, array_module, is_traced
from rpss_jax._post.descent import landed
from rpss_jax._post.quadratic import Box, Quadratic, diagonal, dot, linear_solution, products, times
from rpss_jax._run.evaluator import where

_FIRST_DAMPING = 1e-3
_MOST_DAMPING = 1e12
_FIRST_RADIUS = 0.5  # The longest first step of a shared parameter, relative to its size.
_FEW_CURVES = 0.1  # Up to this share of the curves may undo their own steps while the rest move.
_UNDO_BELOW = 1e3  # A curve with more damping hardly moves, so its own step is not to blame.
_MOST_IDLE = 6  # The descent ends after so many steps in a row without a gain.
# The next two are changes in χ², so 1 is a squared standard error. A step that gains less than the
# first counts as idle. Parameters whose predicted reduction is below the second are at their
# minimum.
_SLIGHT_GAIN = 1e-3
_ARRIVED = 0.01


class Problem(NamedTuple):
    """The inputs that stay the same throughout a descent."""

    box: Box
    is_used: AnyArray  # Whether each curve takes part.
    dof: AnyArray  # The degrees of freedom of the whole fit.
    tolerance: AnyArray  # The predicted reduction of χ² at which to stop.


class JointState(NamedTuple):
    """The state of the descent in all the parameters of all the curves."""

    x: AnyArray  # The best point.
    model: Quadratic  # Each curve's quadratic model there.
    trial: AnyArray  # The point to evaluate next.
    steps: AnyArray  # The finite-difference steps with which to measure the trial.
    gains: AnyArray  # Each curve's predicted reduction at the trial.
    effects: AnyArray  # The squared change in each curve's residuals that the step should make.
    damping: AnyArray  # The damping of each curve's own parameters.
    shared_damping: AnyArray
    radius: AnyArray  # The longest step of a shared parameter, relative to its size.
    idle: AnyArray  # The number of steps in a row without a gain.
    ticks: AnyArray
    is_unsettled: AnyArray  # Whether each curve's own parameters still have much to gain.
    has_arrived: AnyArray  # Whether the shared parameters have little left to gain.
    done: AnyArray

    @classmethod
    def at(cls, x: AnyArray, steps: AnyArray) -> "JointState":
        """Return the state of a descent whose first trial is `x` itself."""
        module = array_module([x, steps])
        zeros = module.zeros_like(x[:, 0])
        zero = np.zeros((), x.dtype)
        count = np.int32(0)
        matrices = module.zeros((*x.shape, x.shape[1]), x.dtype)
        model = Quadratic(zeros + np.inf, 0 * steps, matrices, steps, steps, zeros, 0 * steps)
        return cls(
            x=x,
            model=model,
            trial=x,
            steps=steps,
            gains=zeros,
            effects=zeros,
            damping=zeros + _FIRST_DAMPING,
            shared_damping=zero + _FIRST_DAMPING,
            radius=zero + _FIRST_RADIUS,
            idle=count,
            ticks=count,
            is_unsettled=zeros == 0,
            has_arrived=np.False_,
            done=np.False_,
        )


def advanced(
    shared: tuple[bool, ...], old: JointState, measured: Quadratic, problem: Problem
) -> JointState:
    """Accept or reject the trial point, and choose the next one.

    Args:
        shared: Whether each parameter is shared.
        old: The state before this step.
        measured: Each curve's quadratic model at `old.trial`.
        problem: The bounds and the settings.

    Returns:
        The new state.
    """
    module = array_module([old.x, measured.value])
    is_shared = np.array(shared)
    is_first = old.ticks == 0
    falls = module.where(is_first, 0, old.model.value - measured.value)
    shortfalls = module.where(is_first, 0, old.gains - falls)
    damping = _adjusted(old.damping, shortfalls, old.effects, old.model.rounding)

    # If only a few curves got worse by their own steps, they undo those steps. Their models at the
    # resulting points are predicted rather than measured.
    undoes = (falls < -4 * old.model.rounding) & (damping > old.damping) & ~is_first
    undoes &= old.damping < _UNDO_BELOW
    undoes &= undoes.sum() <= _FEW_CURVES * problem.is_used.sum()
    kept = module.where(is_shared[None, :], old.trial, old.x)
    predicted = _moved(old.model, (kept - old.x) / old.model.lengths)
    x, model = where(undoes, (kept, predicted), (old.trial, measured))
    fall = module.where(is_first, np.inf, (old.model.value - model.value).sum())
    slack = total_rounding(old.model)
    accepted = is_first | (fall > -slack)
    x, model = where(module.broadcast_to(accepted, len(x)), (x, model), (old.x, old.model))

    shortfall, effect = (module.where(undoes, 0, a).sum() for a in (shortfalls, old.effects))
    shared_damping = _adjusted(old.shared_damping, shortfall, effect, slack)
    shared_damping = module.where(accepted, shared_damping, _raised(old.shared_damping))
    is_good = accepted & (shared_damping < old.shared_damping)
    radius = module.where(is_good & ~is_first, 4, module.where(accepted, 1, 0.25)) * old.radius
    radius = module.clip(radius, 1e-3, 1e6)
    damping = module.where(accepted, damping, module.maximum(damping, shared_damping / 10))

    box = problem.box
    lengths = common_lengths(model, is_shared)
    scaled = model.per(lengths)
    sizes = box.sizes_at(x)
    least, most = ((side - x) / lengths for side in (box.lower, box.upper))
    # A variable with little effect would take a huge step, so it is damped by its size too.
    weights = 1 + module.minimum(lengths / sizes, 1e6) ** 2
    ridge = module.where(is_shared[None, :], shared_damping, damping[:, None]) * weights
    reach = module.where(is_shared[None, :], radius * sizes[:1] / lengths, np.inf)
    limits = module.maximum(least, -reach), module.minimum(most, reach)
    move, own_gains, shared_gain = _bounded_step(scaled, *limits, ridge, is_shared)
    trial = landed(x, move, scaled, box)

    variance = model.value.sum() / module.maximum(problem.dof, 1)
    slack = total_rounding(model)
    noise = module.where(is_shared[None, :], scaled.floor.mean(axis=0)[None, :], scaled.floor)
    # The undamped step shows what is left to gain. It is skipped while even the damped step
    # predicts a large reduction.
    own_promises, promise = _if(
        own_gains.sum() + shared_gain < 10 * variance + 4 * slack,
        lambda: _bounded_step(scaled, least, most, noise, is_shared)[1:],
        (own_gains, shared_gain),
    )
    is_settled = own_promises <= 100 * problem.tolerance * variance + model.rounding
    is_converged = (promise <= problem.tolerance * variance + slack / 10) & is_settled.all()
    idle = module.where(accepted & (fall > _SLIGHT_GAIN * variance + slack), 0, old.idle + 1)
    # A rejection is no sign of the end, while much is predicted and the damping can still grow.
    is_hopeful = ~accepted & (promise > variance + slack) & (shared_damping < 1e6)
    idle = module.where(is_hopeful, old.idle, idle)
    is_unsettled = own_promises > _ARRIVED * variance + 4 * model.rounding
    has_arrived = promise <= _ARRIVED * variance + 4 * slack
    # Close to the minimum, a rejection shows that only the errors of the differences are left.
    is_converged |= ~accepted & has_arrived & ~is_unsettled.any()
    is_lost = ~module.isfinite(variance)
    new = JointState(
        x=x,
        model=model,
        trial=trial,
        steps=_common_steps(model.steps, is_shared, problem.is_used),
        gains=scaled.gain(move),
        effects=dot(move, times(scaled.curvature, move)),
        damping=damping,
        shared_damping=shared_damping,
        radius=radius,
        idle=idle,
        ticks=old.ticks + 1,
        is_unsettled=is_unsettled,
        has_arrived=has_arrived & ~is_lost,
        # The first model used guessed finite-difference steps, so it cannot show convergence.
        done=(is_converged & ~is_first) | (idle >= _MOST_IDLE) | is_lost,
    )
    pairs: Any = zip(new, old, strict=True)
    return JointState(*(a if isinstance(a, Quadratic) else a.astype(b.dtype) for a, b in pairs))


def total_rounding(model: Quadratic) -> AnyArray:
    """Return the rounding error of the sum of all the curves' values."""
    return 2 * array_module(model).sqrt((model.rounding**2).sum())


def common_lengths(model: Quadratic, is_shared: np.ndarray) -> AnyArray:
    """Return the models' lengths, changed so that all curves agree on each shared parameter's.

    That common length is the one in which the curves' curvatures add up to 1.
    """
    module = array_module(model)
    shortest = model.lengths.min(axis=0, keepdims=True)
    sums = (diagonal(model.curvature) * (shortest / model.lengths) ** 2).sum(axis=0, keepdims=True)
    common = shortest / module.sqrt(module.where(sums > 0, sums, 1))
    return module.where(is_shared[None, :], common, model.lengths)


def arrowhead_solution(
    matrices: AnyArray, sides: AnyArray, pinned: AnyArray, ridge: AnyArray, is_shared: np.ndarray
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Solve the linear system that is the sum of one small system for each curve.

    Args:
        matrices: Each curve's symmetric matrix (curves, n, n).
        sides: Its right-hand side (curves, n).
        pinned: The entries of the solution that are held at zero.
        ridge: What to add to the diagonal. For a shared parameter only the first row is read.
        is_shared: Which of the n parameters are shared.

    Returns:
        The solution (curves, n); each curve's part of `sides · solution` with the shared
        parameters held; and the rest of that product, which is due to the shared parameters.
    """
    module = array_module([matrices, sides, pinned, ridge])
    (own,) = np.nonzero(~is_shared)
    (shared,) = np.nonzero(is_shared)
    is_out = pinned[:, :, None] | pinned[:, None, :]
    matrices = module.where(is_out, 0, matrices)
    sides = module.where(pinned, 0, sides)
    ridge = ridge + pinned + max(1e-12, 4 * float(np.finfo(matrices.dtype).eps))
    coupling = matrices[:, own][:, :, shared]
    inverse = _inverse(matrices[:, own][:, :, own], ridge[:, own])
    following = products(inverse, coupling)
    alone = times(inverse, sides[:, own])
    schur = matrices[:, shared][:, :, shared] - products(coupling.swapaxes(1, 2), following)
    rest = (sides[:, shared] - times(coupling.swapaxes(1, 2), alone)).sum(axis=0, keepdims=True)
    common = times(_inverse(schur.sum(axis=0, keepdims=True), ridge[:1, shared]), rest)
    parts = alone - times(following, common), module.broadcast_to(common, (len(sides), len(shared)))
    solution = module.concatenate(parts, axis=1)[:, np.argsort(np.concatenate([own, shared]))]
    return solution, dot(sides[:, own], alone), dot(rest, common)[0]


def _inverse(matrices: AnyArray, ridge: AnyArray) -> AnyArray:
    """Return the inverse of each matrix, after adding `ridge` to its diagonal."""
    if not matrices.size:
        return matrices
    identity = np.eye(matrices.shape[1], dtype=matrices.dtype)
    identity = array_module([matrices]).broadcast_to(identity, matrices.shape)
    return linear_solution(matrices, ridge, identity, True)


def _bounded_step(
    model: Quadratic, least: AnyArray, most: AnyArray, ridge: AnyArray, is_shared: np.ndarray
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Return a step between `least` and `most`, and its predicted reductions.

    Those are one for each curve's own parameters, and one for the shared parameters. A variable
    that the first solution takes beyond its limit is put on that limit, and the others are solved
    again.
    """
    module = array_module([*model, least, most])
    slopes = module.where(is_shared[None, :], model.gradient.sum(axis=0)[None, :], model.gradient)
    pinned = ((least >= 0) & (slopes >= 0)) | ((most <= 0) & (slopes <= 0))
    free = arrowhead_solution(model.curvature, -model.gradient, pinned, ridge, is_shared)
    clipped = module.clip(free[0], least, most)
    leaves = clipped != free[0]

    def again() -> tuple[AnyArray, AnyArray, AnyArray]:
        forced = module.where(leaves, clipped, 0)
        sides = -model.gradient - times(model.curvature, forced)
        move, own, rest = arrowhead_solution(
            model.curvature, sides, pinned | leaves, ridge, is_shared
        )
        # What is gained on the way to the limits counts too, though never more than without them.
        on_the_way = abs(2 * slopes * forced)
        own = module.minimum(own + on_the_way[:, ~is_shared].sum(axis=1), free[1])
        rest = module.minimum(rest + on_the_way[0, is_shared].sum(), free[2])
        return module.clip(forced + move, least, most), own, rest

    return _if(leaves.any(), again, free)


def _if(condition: AnyArray, compute: Callable[[], Any], otherwise: PyTree) -> Any:
    """Return `compute()` if the scalar `condition` holds, and skip that work if it does not."""
    if is_traced(condition):
        return lax.cond(condition, compute, lambda: otherwise)
    return compute() if condition else otherwise


def _adjusted(
    damping: AnyArray, shortfall: AnyArray, effect: AnyArray, rounding: AnyArray
) -> AnyArray:
    """Return the damping after a step that gained `shortfall` less than was predicted."""
    module = array_module([damping, shortfall])
    is_poor = ~(shortfall <= 0.75 * effect + 4 * rounding)
    is_good = shortfall <= 0.25 * effect + 4 * rounding
    eased = module.maximum(damping / 10, 1e-20)
    return module.where(is_poor, _raised(damping), module.where(is_good, eased, damping))


def _raised(damping: AnyArray) -> AnyArray:
    return array_module([damping]).clip(10 * damping, _FIRST_DAMPING, _MOST_DAMPING)


def _moved(model: Quadratic, move: AnyArray) -> Quadratic:
    """Return the same quadratic function, expanded around the end of `move`."""
    gradient = model.gradient + times(model.curvature, move)
    return model._replace(value=model.value - model.gain(move), gradient=gradient)


def _common_steps(steps: AnyArray, is_shared: np.ndarray, is_used: AnyArray) -> AnyArray:
    """Give each shared parameter the geometric mean of the curves' finite-difference steps."""
    module = array_module([steps, is_used])
    logs = module.log(module.where(is_used[:, None] & (steps > 0), steps, 1))
    mean = module.exp(logs.sum(axis=0, keepdims=True) / is_used.sum().astype(steps.dtype))
    return module.where(is_shared[None, :], mean, steps)
