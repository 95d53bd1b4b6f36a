"""Differentiate the answer of a search, from the conditions that hold at a minimum.

The search is never differentiated. Its answer passes through an identity whose derivative is the
implicit function theorem for `x`, and the envelope theorem for `fun`. The two are separate, so that
the value needs no Hessian, and a singular Hessian cannot spoil its derivative.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from rpss_jax._base import random
from rpss_jax._base.algebra import combined, norm, relative, times
from rpss_jax._base.arrays import PyTree
from rpss_jax._base.derivatives import (
    NoDerivative,
    first_that_traces,
    natural_unit,
    value_and_slope,
)
from rpss_jax._problem.batch import Batch
from rpss_jax._problem.objective import Objective
from rpss_jax._result import Result
from rpss_jax._solvers import feasibility
from rpss_jax._solvers.constrained.linear import Rows, nearest

_KEYS = 256  # the number of random keys over which a noisy function's derivatives are averaged
# For a noisy function, a constraint or bound within this many units of the answer may be active.
_NEAR_IN_NOISE = 3e-2


class Given(NamedTuple):
    """The inputs on which the answer depends. As a tangent, it has None where nothing changes."""

    lower: PyTree
    upper: PyTree
    scale: PyTree
    operands: tuple


@dataclasses.dataclass(frozen=True, eq=False)
class Stationary:
    """The function that is stationary at the answer: `fun`, its mean over noise, or its Lagrangian.

    It is called like an `Objective`. Under constraints, the multipliers follow the variables in
    `x`. The Lagrangian is stationary in both, so the rules for a plain minimum apply unchanged.
    """

    objective: Objective
    # The norms of the constraints' gradients, with 0 for the constraints that are not active.
    lengths: Array | None = None

    def __call__(self, x: Array, operands: Sequence[Any]) -> Array:
        if self.lengths is None:
            return self.values(x, operands)[0]
        size = len(x) - len(self.lengths)
        values = self.values(x[:size], operands)
        active = self.lengths > 0
        levels = jnp.where(active, values[1:], 0) / jnp.where(active, self.lengths, 1)
        return values[0] + jnp.sum(x[size:] * levels)

    def values(self, x: Array, operands: Sequence[Any]) -> Array:
        """Return the value followed by each constraint, averaged over any noise."""

        def of(words: Array | None) -> Array:
            found = self.objective.evaluate(x, operands, words)
            if found.inequalities is None:
                return found.value[None]
            return feasibility.joined(found.value, found.constraints)

        if not self.objective.keyed:
            return of(None)
        return jax.vmap(of)(random.counted_words(jnp.uint32(0), 0, _KEYS)).mean(axis=0)


def conditions(
    objective: Objective, whole: np.ndarray, x: Array, given: Given, change: Given
) -> tuple[Stationary, Array, Given, Given]:
    """Set up the optimality conditions at the answer `x`.

    Args:
        objective: The function and its constraints.
        whole: A mask of the integer variables, which are held fixed.
        x: The answer of one start.
        given: The bounds, scales and operands.
        change: The tangent of `given`.

    Returns:
        The stationary function, its variables, and `given` and `change` for those variables. Under
        constraints, the variables include the multipliers.
    """
    function = Stationary(objective)
    if whole.any():
        given, change = _bounded(given, change, whole, lax.stop_gradient(x), lax.stop_gradient(x))
    if objective.shapes.inequalities is None:
        return function, x, given, change

    unit = natural_unit(x, given.scale)
    values = function.values(x, given.operands)
    ways = [jax.jacrev(function.values), jax.jacfwd(function.values)]
    slopes = first_that_traces(ways, x, given.operands) * unit[None, :]
    slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)
    lengths = lax.stop_gradient(jax.vmap(norm)(slopes))
    slopes = slopes / jnp.where(lengths > 0, lengths, 1)[:, None]
    normals = jnp.concatenate([slopes[1:], jnp.eye(len(x), dtype=x.dtype)])
    count = len(values) - 1
    is_fixed = given.lower == given.upper
    is_equality = jnp.concatenate([objective.shapes.is_equality, is_fixed])
    above = jnp.concatenate([-relative(values[1:], lengths[1:]), (given.upper - x) / unit])
    below = jnp.concatenate([jnp.full(count, jnp.inf, x.dtype), (x - given.lower) / unit])
    near = _NEAR_IN_NOISE if objective.keyed else float(jnp.finfo(x.dtype).eps) ** 0.5
    at_lower, at_upper = (is_equality | (gaps <= near) for gaps in (below, above))
    active = _active(
        lax.stop_gradient(normals), lax.stop_gradient(slopes[0]), at_lower, at_upper, is_equality
    )

    # The multipliers come from least squares, so that they have a derivative of their own.
    normals = jnp.where(active[:, None], normals, 0)
    with jax.default_matmul_precision("highest"):
        products = normals @ normals.T + jnp.diag((~active).astype(x.dtype))
        multipliers = -lengths[0] * jnp.linalg.solve(products, normals @ slopes[0])[:count]

    given, change = _bounded(given, change, ~(active[count:] | is_fixed), -jnp.inf, jnp.inf)
    room = jnp.where(active[:count], jnp.inf, 0).astype(x.dtype)
    zeros = jnp.zeros(count, x.dtype)
    more = -room, room, zeros + jnp.where(lengths[0] > 0, lengths[0], 1)
    lower, upper, scale = map(jnp.append, given[:3], more)
    given = Given(lower, upper, scale, given.operands)
    moves = [None if side is None else jnp.append(side, zeros) for side in change[:2]]
    function = Stationary(objective, jnp.where(active[:count], lengths[1:], 0))
    return (
        function,
        jnp.append(x, multipliers),
        given,
        change._replace(lower=moves[0], upper=moves[1]),
    )


def _active(
    normals: Array, slope: Array, at_lower: Array, at_upper: Array, is_equality: Array
) -> Array:
    """Return a mask of linearly independent constraints and bounds that are active."""
    # An equality is active even where its multiplier is zero, so the gradient is perturbed a little
    # along the normal of each.
    pressure = jnp.where(is_equality, np.sqrt(np.arange(2, len(normals) + 2)) / 8, 0)
    start = combined(pressure.astype(slope.dtype), normals) - slope
    zeros = jnp.zeros_like(times(normals, slope))
    rows = Rows(
        normals,
        jnp.where(at_lower, zeros, -jnp.inf),
        jnp.where(at_upper, zeros, jnp.inf),
        zeros + 64 * jnp.finfo(slope.dtype).eps,
    )
    return nearest(start, rows).sides != 0


def _bounded(
    given: Given, change: Given, where: Any, lower: PyTree, upper: PyTree
) -> tuple[Given, Given]:
    """Replace the bounds of the variables in the mask `where` by ones whose tangent is zero."""
    sides = [None if side is None else jnp.where(where, 0, side) for side in change[:2]]
    lower, upper = jnp.where(where, lower, given.lower), jnp.where(where, upper, given.upper)
    return given._replace(lower=lower, upper=upper), change._replace(lower=sides[0], upper=sides[1])


# A bound that is further than this from the answer, in units of the variable, is not active.
_NEAR = 1e-2


class _Found(NamedTuple):
    """The points and values that the search found, with axes of problems and starts."""

    x: Array
    fun: Array


class _Problem(NamedTuple):
    """The static part of a problem: its objective, and which variables are integers."""

    objective: Objective
    whole: tuple[bool, ...]


def with_derivatives(flat: Result, batch: Batch) -> Result:
    """Return `flat` with derivatives attached to `x` and `fun`, both its own and each start's."""
    space = batch.region.space
    runs = flat.runs
    given = Given(space.lower, space.upper, lax.stop_gradient(space.scale), batch.operands)
    assert isinstance(batch.objective, Objective)
    problem = _Problem(batch.objective, tuple(space.whole.tolist()))
    fun = flat.fun
    if flat.violation is not None:  # an infeasible answer has a value, but no derivative
        fun = jnp.where(runs.fun.min(axis=1) < jnp.inf, fun, jnp.inf)
    best = _attach(problem, _Found(flat.x[:, None], fun[:, None]), given)
    each = best
    if batch.sizes.starts > 1:
        each = _attach(problem, _Found(runs.x, runs.fun), given)
    runs = dataclasses.replace(runs, x=each.x, fun=each.fun)
    fun = (
        best.fun[:, 0]
        if flat.violation is None
        else jnp.where(fun < jnp.inf, best.fun[:, 0], flat.fun)
    )
    return dataclasses.replace(flat, x=best.x[:, 0], fun=fun, runs=runs)


@functools.partial(jax.jit, static_argnums=0)
def _attach(problem: _Problem, found: _Found, given: Given) -> _Found:
    return _Found(_point(problem, found, given), _value(problem, found, given))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _point(problem: _Problem, found: _Found, given: Given) -> Array:
    """Return `found.x`. This identity carries the derivative rule for the point."""
    return found.x


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _value(problem: _Problem, found: _Found, given: Given) -> Array:
    """Return `found.fun`. This identity carries the derivative rule for the value."""
    return found.fun


@functools.partial(_point.defjvp, symbolic_zeros=True)
def _point_jvp(problem: _Problem, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # Each rule calls the identities again, which gives the rule itself a derivative.
    x = _point(problem, *primals)
    return x, _for_all(_point_change, problem, x, primals[0].fun, primals[1], tangents[1])


@functools.partial(_value.defjvp, symbolic_zeros=True)
def _value_jvp(problem: _Problem, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    x = _point(problem, *primals)
    value = _value(problem, *primals)
    return value, _for_all(_value_change, problem, x, value, primals[1], tangents[1])


def _nonzero(change: Given) -> Given:
    """Return `change` with None in place of the scale and of every symbolically zero tangent."""

    def is_zero(leaf: Any) -> bool:
        return isinstance(leaf, SymbolicZero) or leaf.dtype == jax.dtypes.float0

    return jax.tree.map(lambda leaf: None if is_zero(leaf) else leaf, change._replace(scale=None))


def _for_all(
    rule: Callable[..., Array],
    problem: _Problem,
    x: Array,
    value: Array,
    given: Given,
    change: Given,
) -> Array:
    """Apply `rule` to every start of every problem. Those that failed get a derivative of zero."""
    # Masking alone would leave 0 * NaN in reverse mode, and so spoil the derivative for every input
    # that the problems share. So a failed start or problem is swapped for one that did not fail.
    sound = jnp.isfinite(value)
    change = _nonzero(change)
    stand_in = jnp.take_along_axis(x, jnp.argmax(sound, axis=1)[:, None, None], axis=1)
    x = jnp.where(sound[..., None], x, stand_in)
    solved = sound.any(axis=1)
    rows = jnp.where(solved, jnp.arange(len(x)), jnp.argmax(solved))

    def of_problem(row: Array) -> Array:
        def own(parts: Given) -> Given:
            lower, upper, scale = jax.tree.map(
                lambda leaf: leaf[row if len(leaf) > 1 else 0], parts[:3]
            )
            pairs = zip(parts.operands, problem.objective.mapped, strict=True)
            return Given(
                lower,
                upper,
                scale,
                tuple(each[row] if has and each is not None else each for each, has in pairs),
            )

        def of_start(x: Array) -> Array:
            whole = np.array(problem.whole)
            found = rule(*conditions(problem.objective, whole, x, own(given), own(change)))
            return found[: len(x)] if found.ndim else found

        return jax.vmap(of_start)(x[row])

    try:
        changes = jax.vmap(of_problem)(rows)
    except NoDerivative as error:
        raise TypeError(
            "The answer has no derivative, because JAX cannot differentiate `fun`. To treat the "
            "answer as a constant, pass what `fun` reads through `jax.lax.stop_gradient`."
        ) from error
    return jnp.where(sound.reshape(sound.shape + (1,) * (changes.ndim - 2)), changes, 0)


def _value_change(function: Stationary, x: Array, given: Given, change: Given) -> Array:
    """Return the change in the minimum value, by the envelope theorem.

    `x` may be treated as constant, except where an active bound moves it.
    """
    total = _push(function, lambda operands: function(x, operands), given.operands, change.operands)
    if change.lower is None and change.upper is None:
        return total
    unit = natural_unit(x, given.scale)
    slope = value_and_slope(function, x, unit, given.operands)[1]
    held = _gap(x, slope, unit, given) <= _NEAR
    return total + jnp.sum(jnp.where(held, slope, 0) * (_carried(slope, held, change) / unit))


def _point_change(function: Stationary, x: Array, given: Given, change: Given) -> Array:
    """Return the change in the minimizer, by the implicit function theorem.

    The gradient stays zero in the variables that no bound holds.
    """
    unit = natural_unit(x, given.scale)
    slope = value_and_slope(function, x, unit, given.operands)[1]
    try:
        hessian, slope_change = _second_order(function, x, unit, given, change)
    except NoDerivative:
        hessian, slope_change = _second_order_by_differences(function, x, unit, given, change)
    curvature = jnp.diagonal(hessian)
    gap = _gap(x, slope, unit, given)
    # A bound holds a variable if Newton's step along that axis would cross it.
    held = (gap == 0) | ((gap <= _NEAR) & (gap * curvature <= jnp.abs(slope)))
    # A variable that `fun` does not depend on stays where it is.
    free = ~held & ((hessian != 0).any(axis=1) | (slope != 0))

    carried = _carried(slope, held, change)
    if change.lower is not None or change.upper is not None:
        slope_change += jnp.sum(
            jnp.where(free[:, None] & held[None, :], hessian * (carried / unit)[None, :], 0), axis=1
        )
    # A unit diagonal lets the pivots be chosen well.
    weight = lax.stop_gradient(jnp.where(free & (curvature > 0), lax.rsqrt(curvature), 1))
    system = jnp.where(free[:, None] & free[None, :], hessian, jnp.eye(len(x), dtype=x.dtype))
    system = weight[:, None] * system * weight[None, :]
    with jax.default_matmul_precision("highest"):  # its own derivative has products
        steps = weight * jnp.linalg.solve(system, weight * jnp.where(free, -slope_change, 0))
    return jnp.where(free, unit * steps, carried)


def _second_order(
    function: Stationary, x: Array, unit: Array, given: Given, change: Given
) -> tuple[Array, Array]:
    """Return the Hessian (n, n), and the gradient's change (n,) due to the operands' `change`."""

    def slope_at(steps: Array, operands: tuple) -> Array:
        return value_and_slope(function, x + unit * steps, unit, operands)[1]

    still = jnp.zeros_like(x)
    jacobian = jax.jacrev if _prefers_reverse(function) else jax.jacfwd
    hessian = first_that_traces([jacobian(slope_at)], still, given.operands)
    slope_change = _push(
        function, functools.partial(slope_at, still), given.operands, change.operands
    )
    return hessian, slope_change


def _second_order_by_differences(
    function: Stationary, x: Array, unit: Array, given: Given, change: Given
) -> tuple[Array, Array]:
    """Approximate `_second_order` by central differences of first derivatives.

    First derivatives are all that diffrax gives by default. Mixed derivatives commute, so only `x`
    is stepped, and the gradient's change stays linear in `change`.
    """

    def first_order(x: Array) -> tuple[Array, Array]:
        value = functools.partial(function, x)
        slope = value_and_slope(function, x, unit, given.operands)[1]
        return slope, _push(function, value, given.operands, change.operands)

    steps = jnp.diag(unit * float(jnp.finfo(x.dtype).eps) ** (1 / 3))
    sides = x[None, None] + jnp.stack([steps, -steps])
    sides = jnp.clip(sides, given.lower[None, None], given.upper[None, None])
    slopes, changes = jax.vmap(jax.vmap(first_order))(sides)
    width = jnp.diagonal(sides[0] - sides[1]) / unit
    width = jnp.where(width > 0, width, 1)  # a fixed variable's row is never used
    return (slopes[0] - slopes[1]) / width[:, None], (changes[0] - changes[1]) / width


def _gap(x: Array, slope: Array, unit: Array, given: Given) -> Array:
    """Return each variable's distance, in its `unit`, from the bound that lies downhill of it."""
    return lax.stop_gradient(jnp.where(slope >= 0, x - given.lower, given.upper - x) / unit)


def _carried(slope: Array, held: Array, change: Given) -> Array:
    """Return the change in each `held` variable, which is the change in its bound."""
    zero = jnp.zeros_like(slope)
    lower, upper = (zero if each is None else each for each in (change.lower, change.upper))
    return jnp.where(held, jnp.where(slope >= 0, lower, upper), zero)


def _push(
    function: Stationary, pushed: Callable[[tuple], Array], operands: tuple, changes: tuple
) -> Array:
    """Return the first-order change in `pushed(operands)` for these `changes` of the operands."""
    moving = {index: each for index, each in enumerate(changes) if each is not None}
    if not moving:
        shape = jax.eval_shape(pushed, operands)
        return jnp.zeros(shape.shape, shape.dtype)

    def of_moving(values: dict[int, Array]) -> Array:
        return pushed(tuple(values.get(index, each) for index, each in enumerate(operands)))

    values = {index: operands[index] for index in moving}
    if not _prefers_reverse(function):
        return first_that_traces([lambda *both: jax.jvp(of_moving, *both)[1]], (values,), (moving,))
    jacobian = first_that_traces([jax.jacrev(of_moving), jax.jacfwd(of_moving)], values)
    terms = [
        jnp.tensordot(jacobian[index], each, each.ndim, precision="highest")
        for index, each in moving.items()
    ]
    return sum(terms[1:], terms[0]).astype(function.objective.shapes.value.dtype)


def _prefers_reverse(function: Stationary) -> bool:
    """Return whether `fun` contains a `custom_vjp`, and so needs reverse mode.

    A `custom_vjp`, as in diffrax, has no forward mode, and JAX reports that too late for another
    mode to be tried.
    """
    return any("custom_vjp" in name for name in function.objective.operations)
