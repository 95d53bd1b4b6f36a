"""Variable projection (Golub and Pereyra, 1973) for the parameters in which a model is linear.

For each trial of the other parameters, the linear ones are solved exactly, within their bounds.
That gives the search fewer variables and a far wider basin. Its answer then starts an ordinary fit
of all the parameters, so the status, the errors and the intervals are those of the full problem.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import lax

from rpss_jax._api.fits.entries import Entries
from rpss_jax._base.arrays import AnyArray, array_module, is_traced
from rpss_jax._base.derivatives import forward
from rpss_jax._post.differences import norms
from rpss_jax._post.quadratic import linear_solution, products, times

_TRIAL_VALUES = (-0.9, 0.4, 1.7)  # Evenly spaced, so a linear model's second difference is zero.
_LEAST_BEND = 1e-3  # A larger second difference, relative to the first, shows a nonlinear model.
_EXCHANGES_PER_PARAMETER = 3  # This limits the active-set iterations in `bounded_least_squares`.


@dataclasses.dataclass(frozen=True, eq=False)
class Projection:
    """One curve's residuals, minimized over its linear parameters.

    The other parameters come as `parts`, which are pairs of a mask and the values of its columns.
    """

    residuals: Callable[..., AnyArray]  # These must be linear in the model.
    entries: Entries
    names: tuple[str, ...]  # The names of the linear parameters.
    counts: bool  # Whether the data are counts, which are then weighted by their square roots.

    @property
    def cost(self) -> int:
        """Return the number of model evaluations that one call of `solved` counts as."""
        return 1 + int(self.entries.mask(self.names).sum())

    def solved(
        self, parts: tuple, data: tuple, lower: AnyArray, upper: AnyArray
    ) -> tuple[AnyArray, AnyArray]:
        """Return the residuals, and the best values of the linear parameters between the bounds."""
        module = array_module(jax.tree.leaves((parts, data)))
        at = self._function(parts, data)
        zeros = module.zeros(len(lower), parts[0][1].dtype)
        if module is np:
            constant = at(zeros)
            # A step of the residuals' own size keeps the differences clear of their rounding.
            step = max(1.0, float(norms(constant)))
            rows = np.stack([(at(step * axis) - constant) / step for axis in np.eye(len(zeros))])
        else:
            constant, columns, _ = forward(lambda values: (at(values), None), zeros)
            rows = columns.T
        return (_at_their_best if module is np else _traced_once)(constant, rows, lower, upper)

    def bends(self, parts: tuple, data: tuple) -> AnyArray:
        """Test whether the model is nonlinear in the parameters that were declared linear.

        Returns a boolean for each of `names` by itself, and a last one for all of them jointly.
        """
        x, y, sigma = data
        module = array_module(jax.tree.leaves((parts, data)))
        at = self._function(parts, (x, 0 * y, sigma))
        linear = self.entries.mask(self.names)
        dtype = parts[0][1].dtype
        masks = [self.entries.mask([name])[linear] for name in self.names] + [linear[linear]]
        uneven = np.linspace(1, 1.5, linear.sum())
        points = np.array(
            [[np.where(a, t, 1) * uneven for t in _TRIAL_VALUES] for a in masks], dtype
        )
        if module is np:
            found = np.array([[at(point) for point in three] for three in points])
        else:
            found = jax.vmap(jax.vmap(at))(points)
        bend = found[:, 0] - 2 * found[:, 1] + found[:, 2]
        change = found[:, 2] - found[:, 0]
        rounding = 64 * float(np.finfo(dtype).eps) * norms(found[:, 1])
        is_straight = norms(bend) <= _LEAST_BEND * norms(change) + rounding
        return ~is_straight & module.isfinite(found[:, 1]).all(axis=1)

    @property
    def cost_of_bends(self) -> int:
        """Return the number of model evaluations that one call of `bends` takes."""
        return len(_TRIAL_VALUES) * (len(self.names) + 1)

    def refuse_if_bent(self, bends: AnyArray) -> None:
        """Raise if the test results `bends`, of shape (curves, names + 1), show nonlinearity."""
        if is_traced(bends) or not (found := np.asarray(bends).any(axis=0)).any():
            return
        nonlinear_names = [name for name, bends in zip(self.names, found, strict=False) if bends]
        if nonlinear_names:
            raise ValueError(
                f"`linear` names {nonlinear_names[0]!r}, but the model is not linear in it."
            )
        raise ValueError(
            f"`linear` names {', '.join(map(repr, self.names))}, but the model is not linear in "
            "them jointly. Where two multiply each other, leave one out."
        )

    def _function(self, parts: tuple, data: tuple) -> Callable[[AnyArray], AnyArray]:
        """Return the flat residuals as a function of the linear parameters alone."""
        x, y, sigma = data
        linear = self.entries.mask(self.names)
        if self.counts:
            sigma = array_module([y]).sqrt(1 + array_module([y]).nan_to_num(abs(y)))

        def at(values: AnyArray) -> AnyArray:
            parameters = self.entries.assembled((linear, values), *parts)
            return self.residuals(parameters, x, y, sigma).reshape(-1)

        return at


class _ActiveSet(NamedTuple):
    """The state of the active-set iteration in `bounded_least_squares`."""

    values: AnyArray
    sides: AnyArray  # -1 or 1 for a value that is held at its lower or upper bound, and else 0.
    left: AnyArray  # How many more exchanges are allowed.


def bounded_least_squares(
    rows: AnyArray, target: AnyArray, lower: AnyArray, upper: AnyArray
) -> AnyArray:
    """Return the values (k,) between the bounds for which `values @ rows` is nearest to `target`.

    This is block principal pivoting on the normal equations: each exchange holds every value that
    has left its bounds, and frees every value that pulls away from its bound.
    """
    module = array_module([rows, target, lower, upper])
    lengths = norms(rows)
    lengths = module.where(lengths > 0, lengths, 1)
    rows = rows / lengths[:, None]
    least = lower * lengths
    most = upper * lengths
    normal = products(rows[None], rows.T[None])[0]
    pull = times(rows[None], target[None])[0]
    identity = np.eye(len(lengths), dtype=bool)

    def correction(forces: AnyArray, is_held: AnyArray) -> AnyArray:
        """Solve the normal equations for the change in the values that are not held at a bound."""
        matrix = module.where(is_held[:, None] | is_held[None, :], identity, normal)
        ridge = module.full_like(forces, 8 * np.finfo(forces.dtype).eps)
        sides = module.where(is_held, 0, forces)[None, :, None]
        return linear_solution(matrix[None], ridge[None], sides, True)[0, :, 0]

    def exchanged(old: _ActiveSet) -> _ActiveSet:
        """Solve for the free values, and then update which values are held at a bound."""
        held = module.where(old.sides < 0, least, module.where(old.sides > 0, most, 0))
        values = held + correction(pull - times(normal[None], held[None])[0], old.sides != 0)
        forces = pull - times(normal[None], values[None])[0]
        beyond = module.where(values < least, -1, module.where(values > most, 1, 0))
        is_freed = (old.sides * forces < 0) & (least < most)
        sides = module.where(old.sides == 0, beyond, module.where(is_freed, 0, old.sides))
        # Exchanging all at once can cycle, so the later exchanges make only the last change.
        changes = sides != old.sides
        is_last = module.cumsum(changes) == changes.sum()
        sides = module.where(is_last | (old.left > most_exchanges - 3), sides, old.sides)
        left = module.where(changes.any(), old.left - 1, 0)
        return _ActiveSet(values, sides.astype(np.int32), left.astype(np.int32))

    most_exchanges = 3 + _EXCHANGES_PER_PARAMETER * len(lengths)
    state = _ActiveSet(0 * pull, np.zeros(len(lengths), np.int32), np.int32(most_exchanges))
    if module is np:
        while state.left:
            state = exchanged(state)
    else:
        state = lax.while_loop(lambda state: state.left > 0, exchanged, state)
    # One step of refinement from the true residuals wins back what the normal equations lose.
    rest = target - (state.values[:, None] * rows).sum(axis=0)
    values = state.values + correction(times(rows[None], rest[None])[0], state.sides != 0)
    on_a_bound = module.where(state.sides < 0, lower, upper)
    return module.clip(module.where(state.sides == 0, values / lengths, on_a_bound), lower, upper)


def _at_their_best(
    constant: AnyArray, rows: AnyArray, lower: AnyArray, upper: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """Return the residuals `constant + values @ rows` of least norm, and those bounded values."""
    values = bounded_least_squares(rows, -constant, lower, upper)
    return constant + (values[:, None] * rows).sum(axis=0), values


# Every plain call traces its model again. The cache of `jit` saves tracing this part again too.
_traced_once = jax.jit(_at_their_best)
