"""The Jacobian of the residuals by central differences, with an estimate of its error.

One code serves NumPy and a trace. Every array has a leading axis of problems.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rpss_jax._base.arrays import AnyArray, array_module
from rpss_jax._run.evaluator import Repeat, where

# Gives the residuals (k, p, m) at points (k, p, n), whose rows belong to some problems (k,).
Residuals = Callable[[AnyArray, AnyArray], AnyArray]

_WIDENING, _MOST_WIDENINGS = 8, 4
_HALVINGS = 16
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


class _Origin(NamedTuple):
    """The point at which each problem's differences are taken."""

    problem: AnyArray
    place: Place
    residuals: AnyArray
    rounding: AnyArray  # of their norm


class _Ladder(NamedTuple):
    """The state of the search for each variable's best step, which tries ever wider ones."""

    origin: _Origin
    best: _Difference
    errors: AnyArray
    noise: AnyArray  # the most that it can be in `best`
    rising: AnyArray  # (k, n): whether a wider step may do better
    steps: AnyArray  # to try next
    done: AnyArray
    ticks: AnyArray
    allowed: AnyArray


class _Scan(NamedTuple):
    """The state of the search for a lower point along the axes."""

    problem: AnyArray
    place: Place
    to_beat: AnyArray
    steps: AnyArray
    done: AnyArray  # whether one was found
    ticks: AnyArray
    allowed: AnyArray


def least_evaluations(size: int) -> int:
    """Return what `by_differences` must be allowed, for `size` variables."""
    return 3 * size + 1


def by_differences(
    residuals_at: Residuals, place: Place, allowed: AnyArray, repeat: Repeat
) -> tuple[Jacobian, AnyArray, AnyArray]:
    """Return the Jacobian, the residuals, and how many of the `allowed` evaluations they took."""
    module, size, eps = array_module([*place, allowed]), place.x.shape[1], place.eps
    problems = module.arange(len(allowed), dtype=np.int32)
    points, probes = place.moved(place.inwards(eps**0.5 * place.sizes))
    found = residuals_at(module.concatenate([place.x[:, None], points], axis=1), problems)
    centre, norm = found[:, 0], norms(found[:, :1])
    changes = norms(_finite(found[:, 1:] - found[:, :1]))
    lengths = module.where(changes > 0, abs(probes) / changes, np.inf)
    # The residuals' terms, which set their rounding. An offset would overstate them.
    terms = module.maximum(norm, (abs(place.x) / lengths).max(axis=1, keepdims=True))
    change = module.minimum(eps ** (1 / 3) * terms, module.maximum(norm / 30, eps**0.75 * terms))
    rounding = eps * module.minimum(terms, module.maximum(norm, eps * terms) / eps**0.5)

    def climbed(ladder: _Ladder) -> _Ladder:
        wide = _central(residuals_at, ladder.origin, ladder.steps)
        first = ladder._replace(best=wide, errors=wide.rounding + wide.curvature**2)
        ladder = where(ladder.ticks == 0, first, _compared(ladder, wide, eps))
        steps = module.minimum(_WIDENING * ladder.best.steps, ladder.origin.place.sizes / 4)
        return ladder._replace(steps=steps, done=~ladder.rising.any(axis=1))

    steps, zeros = module.where(change > 0, change * lengths, np.inf), module.zeros_like(lengths)
    blank = _Difference(module.zeros_like(found[:, 1:]), probes * 0, zeros, zeros, zeros > 0)
    ladder = _Ladder(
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
    ladder = repeat(climbed, ladder)
    is_jagged = (ladder.errors > _JAGGED) & (ladder.best.rounding < _JAGGED * ladder.errors)
    # A wall holds a variable as a bound does: the floor of counts, say, which cannot go below 0.
    is_jagged &= ~(place.held | ladder.best.is_walled)
    jacobian = Jacobian(ladder.best.rows, ladder.errors, is_jagged.any(axis=1))
    return jacobian, centre, size + 1 + 2 * size * ladder.ticks


def finds_lower(
    residuals_at: Residuals, place: Place, to_beat: AnyArray, allowed: AnyArray, repeat: Repeat
) -> tuple[AnyArray, AnyArray]:
    """Return whether a move along one axis gives a sum below `to_beat`, and the evaluations taken.

    The moves are halved, so that one lands on the next stair, if the sum is a staircase.
    """
    module, cost = array_module([*place, allowed]), 2 * place.x.shape[1]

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
    """Along the last axis, without overflow or underflow."""
    module, largest = array_module([rows]), abs(rows).max(axis=-1)
    shares = rows / module.where(largest > 0, largest, 1)[..., None]
    return largest * module.sqrt((shares * shares).sum(axis=-1))


def _central(residuals_at: Residuals, origin: _Origin, steps: AnyArray) -> _Difference:
    """From a parabola through three points. Near a bound, both outer ones lie to one side."""
    problems, place, centre, rounding = origin
    module, size = array_module([centre]), place.x.shape[1]
    steps = place.inwards(steps)
    has_room = (place.x - steps >= place.lower) & (place.x - steps <= place.upper)
    (ahead, far), (behind, near) = map(
        place.moved, (steps, module.where(has_room, -1, 0.5) * steps)
    )
    found = residuals_at(module.concatenate([ahead, behind], axis=1), problems) - centre[:, None]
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
