"""The Jacobian of the residuals by central differences, with an estimate of its error.

One code serves NumPy and a trace. Every array has a leading axis of problems.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from rpss_jax._base.trees import AnyArray, array_module, is_traced

# The residuals (k, p, m) at points (k, p, n), for the problems that are wanted (k,).
Residuals = Callable[[AnyArray, AnyArray], AnyArray]

_WIDENING, _MOST_WIDENINGS = 8, 4
_HALVINGS = 12
_JAGGED = 0.25  # a slope with more error is none, unless rounding explains such a share of that
_ONE_SIDED_ROUNDING = 4  # times that of a central difference


class Place(NamedTuple):
    """Each of shape (k, n)."""

    x: AnyArray
    lower: AnyArray
    upper: AnyArray
    scale: AnyArray

    @property
    def eps(self) -> float:
        return float(np.finfo(self.x.dtype).eps)

    @property
    def sizes(self) -> AnyArray:
        return array_module(self).maximum(abs(self.x), 4 * self.scale)

    @property
    def held(self) -> AnyArray:
        """Which variables are fixed, or on a bound."""
        room = array_module(self).minimum(self.x - self.lower, self.upper - self.x)
        return room <= self.eps * abs(self.x)

    def inwards(self, steps: AnyArray) -> AnyArray:
        """Signed steps towards the further bound, as long as it allows."""
        module, above, below = array_module(self), self.upper - self.x, self.x - self.lower
        steps = module.maximum(steps, 8 * self.eps * abs(self.x))
        steps = module.where(self.held, 0, module.minimum(steps, module.maximum(above, below)))
        return module.where(above >= below, steps, -steps)

    def moved(self, steps: AnyArray) -> tuple[AnyArray, AnyArray]:
        """A point for each variable (k, n, n), and the steps as they came out in rounding."""
        module = array_module([*self, steps])
        ends = module.clip(self.x + steps, self.lower, self.upper).astype(self.x.dtype)
        is_own = np.eye(self.x.shape[1], dtype=bool)[None]
        return module.where(is_own, ends[:, :, None], self.x[:, None, :]), ends - self.x


class Jacobian(NamedTuple):
    rows: AnyArray  # (k, n, m)
    errors: AnyArray  # (k, n), relative
    is_jagged: AnyArray  # (k,): a variable is felt far beyond rounding, yet shows no slope


class _Difference(NamedTuple):
    rows: AnyArray
    steps: AnyArray
    curvature: AnyArray  # the second difference over the first, which noise raises too
    rounding: AnyArray  # relative, that the dtype alone accounts for
    is_walled: AnyArray  # whether the residuals were not finite to one side


class _Ladder(NamedTuple):
    best: _Difference
    errors: AnyArray
    noise: AnyArray  # the most that it can be in `best`
    rising: AnyArray  # (k, n): whether a wider step may do better
    left: AnyArray  # (k,), evaluations
    rungs: AnyArray


def least_evaluations(size: int) -> int:
    return 3 * size + 1


def by_differences(
    residuals_at: Residuals, place: Place, allowed: AnyArray
) -> tuple[Jacobian, AnyArray, AnyArray]:
    """Also returns the residuals themselves, and how many of the `allowed` evaluations it took."""
    module, size, eps = array_module([*place, allowed]), place.x.shape[1], place.eps
    wanted = allowed >= least_evaluations(size)
    points, probes = place.moved(place.inwards(eps**0.5 * place.sizes))
    found = residuals_at(module.concatenate([place.x[:, None], points], axis=1), wanted)
    centre, norm = found[:, 0], norms(found[:, :1])
    changes = norms(_finite(found[:, 1:] - found[:, :1]))
    lengths = module.where(changes > 0, abs(probes) / changes, np.inf)
    # The residuals' terms, which set their rounding. An offset would overstate them.
    terms = module.maximum(norm, (abs(place.x) / lengths).max(axis=1, keepdims=True))
    change = module.minimum(eps ** (1 / 3) * terms, module.maximum(norm / 30, eps**0.75 * terms))
    rounding = eps * module.minimum(terms, module.maximum(norm, eps * terms) / eps**0.5)

    def measured(steps: AnyArray, wanted: AnyArray) -> _Difference:
        return _central(residuals_at, place, centre, rounding, steps, wanted)

    def goes_on(ladder: _Ladder) -> AnyArray:
        return ladder.rising.any(axis=1) & (ladder.left >= 2 * size)

    def widened(ladder: _Ladder) -> _Ladder:
        wanted = goes_on(ladder)
        wide = measured(module.minimum(_WIDENING * ladder.best.steps, place.sizes / 4), wanted)
        ladder = _compared(ladder._replace(rising=ladder.rising & wanted[:, None]), wide, eps)
        return ladder._replace(left=ladder.left - 2 * size * wanted, rungs=ladder.rungs + 1)

    steps = module.where(change > 0, change * lengths, np.inf)
    first = measured(module.minimum(steps, eps**0.2 * place.sizes), wanted)
    ladder = _Ladder(
        best=first,
        errors=first.rounding + first.curvature**2,
        noise=module.full_like(first.rounding, np.inf),
        rising=wanted[:, None] & ~place.held,
        left=allowed - least_evaluations(size) * wanted,
        rungs=module.zeros((), np.int32),
    )
    ladder = _repeated(
        lambda ladder: goes_on(ladder).any() & (ladder.rungs < _MOST_WIDENINGS), widened, ladder
    )
    is_jagged = (ladder.errors > _JAGGED) & (ladder.best.rounding < _JAGGED * ladder.errors)
    # A wall holds a variable as a bound does: the floor of counts, say, which cannot go below 0.
    is_jagged &= ~(place.held | ladder.best.is_walled)
    jacobian = Jacobian(ladder.best.rows, ladder.errors, is_jagged.any(axis=1))
    return jacobian, centre, allowed - ladder.left


def finds_lower(
    residuals_at: Residuals, place: Place, to_beat: AnyArray, allowed: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """Whether a move along one axis gives a lower sum, and the evaluations that it took.

    The moves are halved, so that one lands on the next stair, if the sum is a staircase.
    """
    module, cost = array_module([*place, allowed]), 2 * place.x.shape[1]

    def goes_on(is_beaten: AnyArray, spent: AnyArray) -> AnyArray:
        return (
            (to_beat > 0) & ~is_beaten & (spent + cost <= module.minimum(allowed, _HALVINGS * cost))
        )

    def scanned(state: tuple) -> tuple:
        is_beaten, spent, steps = state
        wanted, sides = goes_on(is_beaten, spent), [place.moved(steps)[0], place.moved(-steps)[0]]
        found = residuals_at(module.concatenate(sides, axis=1), wanted)
        is_beaten |= wanted & ((found * found).sum(axis=2) < to_beat[:, None]).any(axis=1)
        return is_beaten, spent + cost * wanted.astype(spent.dtype), steps / 2

    first = module.zeros(len(allowed), bool), 0 * allowed, place.sizes / 8
    return _repeated(lambda state: goes_on(*state[:2]).any(), scanned, first)[:2]


def _repeated(goes_on: Callable, step: Callable, state: Any) -> Any:
    if any(map(is_traced, jax.tree.leaves(state))):
        return lax.while_loop(goes_on, step, state)
    while goes_on(state):
        state = step(state)
    return state


def norms(rows: AnyArray) -> AnyArray:
    """Along the last axis, without overflow or underflow."""
    module, largest = array_module([rows]), abs(rows).max(axis=-1)
    shares = rows / module.where(largest > 0, largest, 1)[..., None]
    return largest * module.sqrt((shares * shares).sum(axis=-1))


def _central(
    residuals_at: Residuals,
    place: Place,
    centre: AnyArray,
    rounding: AnyArray,
    steps: AnyArray,
    wanted: AnyArray,
) -> _Difference:
    """From a parabola through three points. Near a bound, both outer ones lie to one side."""
    module, size = array_module([centre]), place.x.shape[1]
    steps = place.inwards(steps)
    has_room = (place.x - steps >= place.lower) & (place.x - steps <= place.upper)
    (ahead, far), (behind, near) = map(
        place.moved, (steps, module.where(has_room, -1, 0.5) * steps)
    )
    found = residuals_at(module.concatenate([ahead, behind], axis=1), wanted) - centre[:, None]
    first, second = found[:, :size] / far[..., None], found[:, size:] / near[..., None]
    # Beyond a wall the residuals are not finite, and the other side alone must do.
    first, second = (
        module.where(module.isfinite(one), one, other)
        for one, other in ((first, second), (second, first))
    )
    spread = (first - second) * (far / (far - near))[..., None]
    rows = module.where(place.held[..., None], 0, first - spread)
    slopes = norms(rows)
    return _Difference(
        rows,
        abs(far),
        curvature=_share(norms(spread), slopes),
        rounding=_share(
            module.where(has_room, 1, _ONE_SIDED_ROUNDING) * rounding, 2 * abs(far) * slopes
        ),
        is_walled=~module.isfinite(found).reshape(len(found), 2, size, -1).all(axis=(1, 3)),
    )


def _compared(ladder: _Ladder, wide: _Difference, eps: float) -> _Ladder:
    """Keep the better of two steps. Noise falls with a step, and truncation grows as its square."""
    module, narrow = array_module([wide.rows]), ladder.best
    ratio = wide.steps / narrow.steps
    apart = _share(norms(wide.rows - narrow.rows), norms(wide.rows))
    noise = module.maximum(
        apart - 2 * wide.curvature**2, narrow.curvature - 2 * wide.curvature / ratio
    )
    noise = module.maximum(narrow.rounding, module.minimum(noise, ladder.noise))
    truncation = module.maximum(wide.curvature**2, (apart - noise) / 2)
    is_blind = ~(narrow.rounding < 1)  # the narrow step was not felt at all
    own = module.where(is_blind, module.maximum(wide.curvature, 1 / ratio), noise / ratio)
    of_narrow = module.where(is_blind, 1, noise + truncation / ratio**2)
    of_wide = own + module.where(is_blind, 0, truncation)
    is_felt = wide.rounding < 1
    is_known = ladder.rising & is_felt & (ratio > 1)
    takes = ladder.rising & (ratio > 1) & module.where(is_felt, of_wide < of_narrow, is_blind)
    best = _Difference(
        module.where(takes[..., None], wide.rows, narrow.rows),
        *(module.where(takes, new, old) for new, old in zip(wide[1:], narrow[1:], strict=True)),
    )._replace(is_walled=narrow.is_walled | (ladder.rising & wide.is_walled))
    errors = module.where(is_known, module.where(takes, of_wide, of_narrow), ladder.errors)
    rising = takes & ~(errors < eps**0.6)
    return ladder._replace(best=best, errors=errors, noise=3 * own, rising=rising)


def _share(part: AnyArray, whole: AnyArray) -> AnyArray:
    """It is 1 where there is no whole, as in the error of a slope that was not felt."""
    return array_module([part, whole]).where((whole > 0) & (whole < np.inf), part / whole, 1)


def _finite(values: AnyArray) -> AnyArray:
    module = array_module([values])
    return module.where(module.isfinite(values), values, 0)
