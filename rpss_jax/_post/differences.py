"""Compute the Jacobian of the residuals by central differences, and estimate its error.

A forward difference suggests a first step for each variable. That step is then widened for as long
as this lowers the estimated error, which is the sum of noise and truncation.

The same code runs on NumPy arrays and on traced ones. Every array has a leading axis of k problems,
each with n variables and m residuals.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rpss_jax._base.arrays import AnyArray, array_module
from rpss_jax._run.evaluator import Repeat, where

# A function that returns the residuals (k, p, m) at points (k, p, n), whose rows belong to the
# given problems (k,).
Residuals = Callable[[AnyArray, AnyArray], AnyArray]

_WIDENING = 8  # the factor from one finite-difference step to the next wider one
_MOST_WIDENINGS = 4
_HALVINGS = 16  # the most step lengths that `finds_lower` tries
# A derivative with a larger relative error than this is meaningless, unless rounding explains at
# least this share of the error.
_JAGGED = 0.25
_ONE_SIDED_ROUNDING = 4  # the rounding error of a one-sided difference, relative to a central one


class Place(NamedTuple):
    """A point with its bounds and its variables' typical steps, each of shape (k, n)."""

    x: AnyArray
    lower: AnyArray
    upper: AnyArray
    scale: AnyArray

    @property
    def eps(self) -> float:
        return float(np.finfo(self.x.dtype).eps)

    @property
    def sizes(self) -> AnyArray:
        """The magnitude of each variable, which `scale` keeps from being zero."""
        return array_module(self).maximum(abs(self.x), 4 * self.scale)

    @property
    def held(self) -> AnyArray:
        """A mask of the variables that are fixed, or on a bound."""
        room = array_module(self).minimum(self.x - self.lower, self.upper - self.x)
        return room <= self.eps * abs(self.x)

    def inwards(self, steps: AnyArray) -> AnyArray:
        """Return signed steps towards the further bound, shortened so as not to cross it."""
        module = array_module(self)
        above = self.upper - self.x
        below = self.x - self.lower
        steps = module.maximum(steps, 8 * self.eps * abs(self.x))
        steps = module.where(self.held, 0, module.minimum(steps, module.maximum(above, below)))
        return module.where(above >= below, steps, -steps)

    def moved(self, steps: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Return points (k, n, n) that each move one variable, and the steps after rounding."""
        module = array_module([*self, steps])
        ends = module.clip(self.x + steps, self.lower, self.upper).astype(self.x.dtype)
        is_own = np.eye(self.x.shape[1], dtype=bool)[None]
        return module.where(is_own, ends[:, :, None], self.x[:, None, :]), ends - self.x


class Jacobian(NamedTuple):
    """The Jacobian of each problem's residuals, with its estimated accuracy."""

    rows: AnyArray  # (k, n, m): one row for each variable
    errors: AnyArray  # (k, n): the relative error of each row
    # (k,): some variable changes the residuals far beyond rounding, yet has no consistent
    # derivative.
    is_jagged: AnyArray


class _Difference(NamedTuple):
    """A finite-difference Jacobian for one choice of steps."""

    rows: AnyArray
    steps: AnyArray
    curvature: AnyArray  # the second difference divided by the first; noise raises it too
    rounding: AnyArray  # the relative error that the dtype's rounding alone accounts for
    is_walled: AnyArray  # whether the residuals were not finite on one side


class _Origin(NamedTuple):
    """The point at which each problem's differences are taken."""

    problem: AnyArray
    place: Place
    residuals: AnyArray
    rounding: AnyArray  # the rounding error of the residuals' norm


class _StepSearch(NamedTuple):
    """The state of the search for each variable's best step, which tries ever wider ones."""

    origin: _Origin
    best: _Difference
    errors: AnyArray  # the estimated relative error of each row of `best`
    noise: AnyArray  # an upper bound on the relative noise in `best`
    rising: AnyArray  # (k, n): whether a wider step may do better
    steps: AnyArray  # the steps to try next
    done: AnyArray
    ticks: AnyArray
    allowed: AnyArray


class _Scan(NamedTuple):
    """The state of the search for a lower point along the axes."""

    problem: AnyArray
    place: Place
    to_beat: AnyArray
    steps: AnyArray
    done: AnyArray  # whether a lower point was found
    ticks: AnyArray
    allowed: AnyArray


def least_evaluations(size: int) -> int:
    """Return the fewest evaluations that `by_differences` needs for `size` variables."""
    return 3 * size + 1


def by_differences(
    residuals_at: Residuals, place: Place, allowed: AnyArray, repeat: Repeat
) -> tuple[Jacobian, AnyArray, AnyArray]:
    """Measure the Jacobian at `place`, choosing a finite-difference step for each variable.

    Args:
        residuals_at: The function to differentiate.
        place: The point and its bounds.
        allowed: The most evaluations for each problem (k,).
        repeat: The loop that applies a step until every problem is done.

    Returns:
        The Jacobian, the residuals at the point, and the evaluations taken.
    """
    module = array_module([*place, allowed])
    size = place.x.shape[1]
    eps = place.eps
    problems = module.arange(len(allowed), dtype=np.int32)
    points, probes = place.moved(place.inwards(eps**0.5 * place.sizes))
    found = residuals_at(module.concatenate([place.x[:, None], points], axis=1), problems)
    centre = found[:, 0]
    norm = norms(found[:, :1])
    changes = norms(_finite(found[:, 1:] - found[:, :1]))
    lengths = module.where(changes > 0, abs(probes) / changes, np.inf)
    # The size of the terms that make up the residuals, which sets their rounding error. A variable
    # with a large offset would overstate it.
    terms = module.maximum(norm, (abs(place.x) / lengths).max(axis=1, keepdims=True))
    change = module.minimum(eps ** (1 / 3) * terms, module.maximum(norm / 30, eps**0.75 * terms))
    rounding = eps * module.minimum(terms, module.maximum(norm, eps * terms) / eps**0.5)

    def try_wider_steps(ladder: _StepSearch) -> _StepSearch:
        wide = _central(residuals_at, ladder.origin, ladder.steps)
        first = ladder._replace(best=wide, errors=wide.rounding + wide.curvature**2)
        ladder = where(ladder.ticks == 0, first, _compared(ladder, wide, eps))
        steps = module.minimum(_WIDENING * ladder.best.steps, ladder.origin.place.sizes / 4)
        return ladder._replace(steps=steps, done=~ladder.rising.any(axis=1))

    steps = module.where(change > 0, change * lengths, np.inf)
    zeros = module.zeros_like(lengths)
    blank = _Difference(module.zeros_like(found[:, 1:]), probes * 0, zeros, zeros, zeros > 0)
    ladder = _StepSearch(
        origin=_Origin(problems, place, centre, rounding),
        best=blank,
        errors=zeros,
        noise=zeros + np.inf,
        rising=~place.held,
        steps=module.minimum(steps, eps**0.2 * place.sizes),
        done=allowed < 0,
        ticks=0 * allowed,
        allowed=module.minimum((allowed - size - 1) // (2 * size), 1 + _MOST_WIDENINGS),
    )
    ladder = repeat(try_wider_steps, ladder)
    is_jagged = (ladder.errors > _JAGGED) & (ladder.best.rounding < _JAGGED * ladder.errors)
    # A region where the residuals are not finite holds a variable as a bound does. An example is
    # the background level of counts, which cannot go below 0.
    is_jagged &= ~(place.held | ladder.best.is_walled)
    jacobian = Jacobian(ladder.best.rows, ladder.errors, is_jagged.any(axis=1))
    return jacobian, centre, size + 1 + 2 * size * ladder.ticks


def finds_lower(
    residuals_at: Residuals, place: Place, to_beat: AnyArray, allowed: AnyArray, repeat: Repeat
) -> tuple[AnyArray, AnyArray]:
    """Return whether a move along one axis gives a sum below `to_beat`, and the evaluations.

    The moves start long and are halved, so that if the sum of squares is piecewise constant, one of
    them lands on the neighbouring piece. A problem whose `to_beat` is 0 is skipped.
    """
    module = array_module([*place, allowed])
    cost = 2 * place.x.shape[1]

    def scanned(scan: _Scan) -> _Scan:
        sides = [scan.place.moved(steps)[0] for steps in (scan.steps, -scan.steps)]
        found = residuals_at(module.concatenate(sides, axis=1), scan.problem)
        is_beaten = ((found * found).sum(axis=2) < scan.to_beat[:, None]).any(axis=1)
        return scan._replace(steps=scan.steps / 2, done=is_beaten)

    halvings = module.where(to_beat > 0, module.minimum(allowed // cost, _HALVINGS), 0)
    problems = module.arange(len(allowed), dtype=np.int32)
    first = _Scan(problems, place, to_beat, 2 * place.sizes, halvings < 0, 0 * halvings, halvings)
    scan = repeat(scanned, first)
    return scan.done, cost * scan.ticks


def norms(rows: AnyArray) -> AnyArray:
    """Return the Euclidean norms along the last axis, without overflow or underflow."""
    module = array_module([rows])
    largest = abs(rows).max(axis=-1)
    shares = rows / module.where(largest > 0, largest, 1)[..., None]
    return largest * module.sqrt((shares * shares).sum(axis=-1))


def _central(residuals_at: Residuals, origin: _Origin, steps: AnyArray) -> _Difference:
    """Return the derivatives of a parabola through three points along each axis.

    Near a bound, both outer points lie on the same side of the centre.
    """
    problems, place, centre, rounding = origin
    module = array_module([centre])
    size = place.x.shape[1]
    steps = place.inwards(steps)
    has_room = (place.x - steps >= place.lower) & (place.x - steps <= place.upper)
    (ahead, far), (behind, near) = map(
        place.moved, (steps, module.where(has_room, -1, 0.5) * steps)
    )
    found = residuals_at(module.concatenate([ahead, behind], axis=1), problems) - centre[:, None]
    first, second = found[:, :size] / far[..., None], found[:, size:] / near[..., None]
    # Where the residuals are not finite on one side, the other side alone is used.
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


def _compared(ladder: _StepSearch, wide: _Difference, eps: float) -> _StepSearch:
    """Keep, for each variable, the more accurate of its best difference and the `wide` one.

    Noise falls in proportion to the step, and truncation error grows as its square.
    """
    module = array_module([wide.rows])
    narrow = ladder.best
    ratio = wide.steps / narrow.steps
    apart = _share(norms(wide.rows - narrow.rows), norms(wide.rows))
    noise = module.maximum(
        apart - 2 * wide.curvature**2, narrow.curvature - 2 * wide.curvature / ratio
    )
    noise = module.maximum(narrow.rounding, module.minimum(noise, ladder.noise))
    truncation = module.maximum(wide.curvature**2, (apart - noise) / 2)
    narrow_is_lost = ~(narrow.rounding < 1)  # the narrow step changed nothing beyond rounding
    own = module.where(narrow_is_lost, module.maximum(wide.curvature, 1 / ratio), noise / ratio)
    of_narrow = module.where(narrow_is_lost, 1, noise + truncation / ratio**2)
    of_wide = own + module.where(narrow_is_lost, 0, truncation)
    wide_is_resolved = wide.rounding < 1
    is_known = ladder.rising & wide_is_resolved & (ratio > 1)
    takes = (
        ladder.rising
        & (ratio > 1)
        & module.where(wide_is_resolved, of_wide < of_narrow, narrow_is_lost)
    )
    best = _Difference(
        module.where(takes[..., None], wide.rows, narrow.rows),
        *(module.where(takes, new, old) for new, old in zip(wide[1:], narrow[1:], strict=True)),
    )._replace(is_walled=narrow.is_walled | (ladder.rising & wide.is_walled))
    errors = module.where(is_known, module.where(takes, of_wide, of_narrow), ladder.errors)
    rising = takes & ~(errors < eps**0.6)
    return ladder._replace(best=best, errors=errors, noise=3 * own, rising=rising)


def _share(part: AnyArray, whole: AnyArray) -> AnyArray:
    """Return `part / whole`, or 1 where `whole` is not positive and finite.

    So a derivative that was measured as zero has a relative error of 1.
    """
    return array_module([part, whole]).where((whole > 0) & (whole < np.inf), part / whole, 1)


def _finite(values: AnyArray) -> AnyArray:
    """Return `values` with zero in place of NaN and infinities."""
    module = array_module([values])
    return module.where(module.isfinite(values), values, 0)
