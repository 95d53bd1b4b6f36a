"""What has no slope at the answer: `fun`, its mean over noise, or its Lagrangian.

Under constraints the multipliers join the variables. The Lagrangian is stationary in both, so the
rules for a plain minimum apply to it as they are.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rpss_jax._base import random
from rpss_jax._base.algebra import combined, norm, relative, times
from rpss_jax._base.derivatives import first_that_traces, natural_unit
from rpss_jax._problem.objective import Objective
from rpss_jax._solvers import feasibility
from rpss_jax._solvers.constrained.quadratic import Rows, nearest

_KEYS = 256  # over which a noisy function's derivatives are averaged
_NEAR_IN_NOISE = 3e-2


class Given(NamedTuple):
    """What the answer depends on. As a tangent, it has None wherever nothing changes."""

    lower: Any
    upper: Any
    scale: Any
    operands: tuple


@dataclasses.dataclass(frozen=True, eq=False)
class Stationary:
    """Like an `Objective`, of the variables and then any multipliers."""

    objective: Objective
    lengths: Array | None = None  # of the constraints' gradients; 0 for those that are not active

    def __call__(self, x: Array, operands: Sequence[Any]) -> Array:
        if self.lengths is None:
            return self.values(x, operands)[0]
        size = len(x) - len(self.lengths)
        values, active = self.values(x[:size], operands), self.lengths > 0
        levels = jnp.where(active, values[1:], 0) / jnp.where(active, self.lengths, 1)
        return values[0] + jnp.sum(x[size:] * levels)

    def values(self, x: Array, operands: Sequence[Any]) -> Array:
        """The value, and then each constraint."""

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
    """The stationary function at the answer `x`, its variables, and their bounds and changes."""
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
    count, is_fixed = len(values) - 1, given.lower == given.upper
    is_equality = jnp.concatenate([objective.shapes.is_equality, is_fixed])
    above = jnp.concatenate([-relative(values[1:], lengths[1:]), (given.upper - x) / unit])
    below = jnp.concatenate([jnp.full(count, jnp.inf, x.dtype), (x - given.lower) / unit])
    near = _NEAR_IN_NOISE if objective.keyed else float(jnp.finfo(x.dtype).eps) ** 0.5
    at_lower, at_upper = (is_equality | (gaps <= near) for gaps in (below, above))
    active = _active(
        lax.stop_gradient(normals), lax.stop_gradient(slopes[0]), at_lower, at_upper, is_equality
    )

    # By least squares, so that the multipliers have a derivative of their own.
    normals = jnp.where(active[:, None], normals, 0)
    with jax.default_matmul_precision("highest"):
        products = normals @ normals.T + jnp.diag((~active).astype(x.dtype))
        multipliers = -lengths[0] * jnp.linalg.solve(products, normals @ slopes[0])[:count]

    given, change = _bounded(given, change, ~(active[count:] | is_fixed), -jnp.inf, jnp.inf)
    room, zeros = jnp.where(active[:count], jnp.inf, 0).astype(x.dtype), jnp.zeros(count, x.dtype)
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
    """Independent rows that hold the answer where it is."""
    # An equality binds even where `fun` does not press on it, so each is pressed a little.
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
    given: Given, change: Given, where: Any, lower: Any, upper: Any
) -> tuple[Given, Given]:
    """With other bounds for some variables, which nothing moves."""
    sides = [None if side is None else jnp.where(where, 0, side) for side in change[:2]]
    lower, upper = jnp.where(where, lower, given.lower), jnp.where(where, upper, given.upper)
    return given._replace(lower=lower, upper=upper), change._replace(lower=sides[0], upper=sides[1])
