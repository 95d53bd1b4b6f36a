"""Trace profile likelihoods, with one lane for each end of each parameter's interval.

A lane moves its parameter outwards in *strides*. At each *stop* it minimizes over the other
parameters, starting where the tangent of their path predicts them. The *rise* is the height of the
profile above the minimum, and the interval ends where it reaches the *level*, which is the squared
quantile. The square root of the rise is nearly linear in the parameter (Bates and Watts, 1988), so
Newton's method on it finds the end in a stop or two, within a bracket.
"""

from typing import NamedTuple

import jax
import numpy as np

from rpss_jax._base.arrays import AnyArray, array_module, is_traced
from rpss_jax._post.descent import Descent, Outlook, advanced, minimized
from rpss_jax._post.quadratic import Box, Surface, dot, newton_step, times
from rpss_jax._run.evaluator import Repeat, where

POINTS = 6  # the points that are kept for each side of a profile, including its end
_MOST_TICKS = 300  # the most steps for one end
_CENTRING_TICKS = 8  # the most steps to refine the minimum beforehand
_TICKS_FOR_A_HINT = 12  # the most steps of a descent towards a suspected lower minimum
_TOLERANCE = 1e-3  # the predicted reduction that may remain at a stop, relative to the level
# Within this relative distance of the end, one more Newton step gives it, and is not evaluated.
_NEAR = 0.02
# A bracket of this relative width is taken to hold a jump, or the edge of the finite values.
_NARROW = 1e-3
_GROWTH = 4  # the most by which the distance from the minimum is multiplied in one stride
_FAR_OFF = 1  # a predicted point is poor if it is this many levels higher than the stop
# A profile that is still flat at this many times the parameter's size is taken to stay so.
_FAR = 1e3
_FAR_IN_NOISE = 10  # the same distance, once rounding errors begin to show
# A profile is suspiciously steep if its slope times its distance exceeds this many times its rise.
# For a parabola the ratio is 2.
_STEEP = 3
_LOWER = 0.05  # a value this far below the minimum shows that the fit is not the best


class Start(NamedTuple):
    """The inputs of the profiles. Each array has a leading axis of problems."""

    x: AnyArray
    steps: AnyArray  # a first guess of the finite-difference steps
    box: Box
    wanted: AnyArray  # (n,): the parameters to profile
    quantile: AnyArray  # the square root of the rise at the ends
    budget: AnyArray  # the most evaluations that may be used


class Profiles(NamedTuple):
    """The results of the profiles. Each array has a leading axis of problems."""

    points: AnyArray  # (n, 2, POINTS, 2), as a `Fit` holds them
    lower: AnyArray  # (n,): a point with a lower value than the answer, or NaN
    spent: AnyArray  # the evaluations taken


class _Stop(NamedTuple):
    """A point of the profile, at which the other parameters have been minimized."""

    x: AnyArray
    distance: AnyArray  # from the parameter's best value
    rise: AnyArray
    slope: AnyArray  # the derivative of the rise with respect to `distance`
    tangent: AnyArray  # the derivative of `x` with respect to `distance`


class _ProfileState(NamedTuple):
    """The state of each lane's search for one end of an interval."""

    descent: Descent  # the minimization over the other parameters
    direction: AnyArray  # (n,): +1 or -1 for the parameter, and 0 for the others
    origin: AnyArray  # the parameter's best value
    base: AnyArray  # the function's value at the minimum
    quantile: AnyArray
    scale: AnyArray  # the parameter's size, which `_FAR` multiplies
    inside: _Stop  # the furthest stop that was below the level
    outside: AnyArray  # the distance of the nearest stop above the level, or +inf
    reach: AnyArray  # the longest stride that the lane may take
    opening: AnyArray  # the rise at the point that was predicted for this stop
    points: AnyArray  # (POINTS, 2): the parameter, and the square root of the rise there
    stops: AnyArray  # how many of `points` hold stops
    lowest: AnyArray  # the lowest rise that was seen
    lowest_x: AnyArray
    hint: AnyArray  # a point that may lead to another local minimum, or NaN
    done: AnyArray
    ticks: AnyArray
    allowed: AnyArray

    @property
    def side(self) -> AnyArray:
        """The direction of each lane: +1 towards the upper end, or -1 towards the lower."""
        return self.direction.sum(axis=1)

    @property
    def bound(self) -> AnyArray:
        """The bound towards which each lane moves."""
        return self.own(where(self.side > 0, self.descent.box.upper, self.descent.box.lower))

    def own(self, values: AnyArray) -> AnyArray:
        """Return the entry of `values` (lanes, n) for each lane's profiled parameter."""
        return (
            array_module([values, self.direction]).where(self.direction != 0, values, 0).sum(axis=1)
        )


def numbers_held(size: int, evaluated: int) -> int:
    """Return roughly how many numbers the profiles of one problem hold at a time."""
    return 2 * size * (4 * size * size + 16 * size + 48) + size * evaluated


def profiled(surface: Surface, start: Start, problems: AnyArray, repeat: Repeat) -> Profiles:
    """Refine the minimum of each problem, and trace its profiles from there.

    Args:
        surface: The function to profile.
        start: The answers, and the parameters to profile.
        problems: The indices of these problems in `surface`.
        repeat: The loop that applies a step until every lane is done.

    Returns:
        The points of the profiles, any lower point that was found, and the evaluations taken.
    """
    module = array_module([start.x])
    count, size = start.x.shape
    ticks = module.where(start.wanted.any(axis=1), start.budget // surface.cost, 0)
    first = Descent.begin(start.x, start.steps, start.box, problems)
    centring = module.minimum(ticks, _CENTRING_TICKS)
    centre = minimized(surface, first, _TOLERANCE / 10, centring, repeat)
    model = centre.descent.model
    wanted = start.wanted & module.isfinite(model.value)[:, None]
    allowed = (ticks - centre.ticks) // module.maximum(2 * wanted.sum(axis=1), 1)
    base = model.value - module.minimum(centre.promise, _TOLERANCE + model.rounding)

    own = centre.descent, base, start.quantile, module.minimum(allowed, _MOST_TICKS)
    descent, *rest = jax.tree.map(lambda leaf: module.repeat(leaf, 2 * size, axis=0), own)
    directions = np.kron(np.eye(size), [[-1], [1]]).astype(start.x.dtype)
    directions = module.tile(directions, (count, 1))
    walk = _set_out(surface, descent, directions, module.repeat(wanted.reshape(-1), 2), *rest)
    walk = _with_hints_followed(surface, repeat(lambda walk: _tick(surface, walk), walk), repeat)

    falls = module.concatenate(
        [
            (centre.first - base)[:, None],
            (centre.first - base)[:, None] - walk.lowest.reshape(count, -1),
        ],
        axis=1,
    )
    places = module.concatenate(
        [centre.descent.x[:, None], walk.lowest_x.reshape(count, -1, size)], axis=1
    )
    is_lower = wanted.any(axis=1) & (falls.max(axis=1) > _LOWER + 8 * model.rounding)
    lowest = places[module.arange(count), falls.argmax(axis=1)]
    return Profiles(
        points=walk.points.reshape(count, size, 2, POINTS, 2),
        lower=module.where(is_lower[:, None], lowest, np.nan),
        spent=surface.cost * (centre.ticks + walk.ticks.reshape(count, -1).sum(axis=1)),
    )


def _with_hints_followed(surface: Surface, walk: _ProfileState, repeat: Repeat) -> _ProfileState:
    """Descend in all the parameters from each lane's `hint`, if it has one.

    A stride may pass over a lower minimum, which such a descent from beside it finds.
    """
    module = array_module([walk.base])
    has_hint = walk.hint[:, 0] == walk.hint[:, 0]
    old = walk.descent
    start = Descent.begin(where(has_hint, walk.hint, old.x), old.model.steps, old.box, old.problem)
    allowed = module.where(
        has_hint, module.minimum(walk.allowed - walk.ticks, _TICKS_FOR_A_HINT), 0
    )
    found = minimized(surface, start, _LOWER / 5, allowed, repeat)
    return _having_seen(walk, found.descent)._replace(ticks=walk.ticks + found.ticks)


def _having_seen(walk: _ProfileState, descent: Descent) -> _ProfileState:
    """Record the descent's best point, if it is the lowest that the lane has seen."""
    rise = descent.model.value + 4 * descent.model.rounding - walk.base
    lowest, x = where(rise < walk.lowest, (rise, descent.x), (walk.lowest, walk.lowest_x))
    return walk._replace(lowest=lowest, lowest_x=x)


def _set_out(
    surface: Surface,
    descent: Descent,
    direction: AnyArray,
    wanted: AnyArray,
    base: AnyArray,
    quantile: AnyArray,
    allowed: AnyArray,
) -> _ProfileState:
    """Return the lanes' first state, with each lane sent to its first stop.

    That stop is where the model at the minimum predicts a rise of (quantile / 2)², which is about
    halfway to the end.
    """
    module = array_module([descent.x])
    x = descent.x
    model = descent.model
    driven = direction != 0
    zeros = module.zeros_like(base)
    tangent = newton_step(model, x, descent.box, driven, 0 * x, surface.convex).tangent
    origin, length, size = (
        dot(driven, each) for each in (x, model.lengths, descent.box.sizes_at(x))
    )
    slope = module.maximum(dot(direction, model.gradient), 0)  # on a bound it is not zero
    curvature = abs(dot(tangent, times(model.curvature, tangent)))
    rise = (quantile / 2) ** 2
    distance = length * rise / (slope + module.sqrt(slope**2 + curvature * rise))
    distance = module.fmin(distance, module.where(curvature > 1e-4, np.inf, size))
    is_determined = curvature > dot(tangent**2, model.floor)
    walk = _ProfileState(
        descent=descent._replace(damping=zeros),
        direction=direction,
        origin=origin,
        base=base,
        quantile=quantile,
        scale=module.maximum(size, distance),
        inside=_Stop(x, zeros, zeros, zeros, _outwards(tangent, descent, direction)),
        outside=zeros + np.inf,
        reach=zeros + np.inf,
        opening=zeros,
        points=module.full((len(x), POINTS, 2), np.nan, x.dtype),
        stops=0 * allowed,
        lowest=zeros,
        lowest_x=x,
        hint=x + np.nan,
        done=~wanted,
        ticks=0 * allowed,
        allowed=allowed,
    )
    # Where rounding hides the rise, the interval is so short that the quadratic model gives it.
    is_hidden = (model.rounding > rise / 2) & is_determined
    linear = origin + walk.side * module.minimum(2 * distance, abs(walk.bound - origin))
    is_blocked = walk.bound == origin
    walk = _ended(walk, wanted & (is_hidden | is_blocked), module.where(is_blocked, origin, linear))
    return walk._replace(descent=_sent(surface, walk, walk.inside, distance))


def _tick(surface: Surface, walk: _ProfileState) -> _ProfileState:
    """Take one step of each lane's minimization, and move on where it has converged."""
    module = array_module([walk.base])
    level = walk.quantile**2
    descent, outlook = advanced(surface, walk.descent, _TOLERANCE * level, walk.direction != 0)
    stop, is_settled = _stop(walk, descent, outlook)
    opening = module.where(walk.descent.fresh, descent.model.value - walk.base, walk.opening)
    walk = _having_seen(walk, descent)._replace(descent=descent, opening=opening)

    # From a poor prediction, the other parameters may have descended into another valley. Unless
    # that is about as low as the last stop, the lane tries a shorter stride.
    stride = stop.distance - walk.inside.distance
    is_astray = (opening - stop.rise > _FAR_OFF * level) & (stride > _NARROW * stop.distance)
    is_astray &= is_settled & (stop.rise > walk.inside.rise + level / 10)
    if is_traced(is_astray) or is_astray.any():
        again = _sent(surface, walk, walk.inside, walk.inside.distance + stride / 2)
        walk = where(is_astray, walk._replace(descent=again, reach=stride / 2), walk)
    return where(is_settled & ~is_astray, _onwards(surface, walk, stop), walk)


def _onwards(surface: Surface, walk: _ProfileState, stop: _Stop) -> _ProfileState:
    """Record a `stop`, update the bracket, and either choose the next stop or end the lane."""
    module = array_module([walk.base])
    is_inside = stop.rise < walk.quantile**2
    root = module.sqrt(module.maximum(stop.rise, 0))
    rises = (stop.slope > 0) & (root > 0) & (root < np.inf)
    newton = stop.distance + 2 * root * (walk.quantile - root) / stop.slope
    newton = module.where(rises, newton, np.inf)
    ends, end = _end(surface, walk, stop, root, newton)

    # A stop that seemed above the level may have been minimized badly, so a later one at the same
    # distance, reached from nearer by, overrules it.
    outside = module.where(stop.distance >= walk.outside, np.inf, walk.outside)
    stride = stop.distance - walk.inside.distance
    reach = module.where(is_inside, module.maximum(walk.reach, 2 * stride), walk.reach)
    further = module.stack([newton, _GROWTH * stop.distance, stop.distance + reach, outside])
    trusts = rises & (root < 2 * walk.quantile) & (newton > walk.inside.distance + stride / 10)
    back = module.where(trusts, newton, walk.inside.distance + stride / 2)
    start = where(is_inside | trusts, stop, walk.inside)
    descent = _sent(surface, walk, start, module.where(is_inside, further.min(axis=0), back))

    # A profile that falls, or that ends far more steeply than it rose, suggests another valley.
    steepness = stop.slope * stop.distance
    hints = (is_inside & (steepness < -_LOWER)) | (ends & (steepness > _STEEP * stop.rise + _LOWER))
    here = walk.own(stop.x)
    is_kept = is_inside & ((walk.stops < POINTS - 1) | (here == walk.bound))
    places = module.where(is_kept, module.minimum(walk.stops, POINTS - 2), -1)
    walk = walk._replace(
        descent=descent,
        inside=where(is_inside, stop, walk.inside),
        outside=module.where(is_inside, outside, stop.distance),
        reach=reach,
        hint=where(hints & module.isnan(walk.hint[:, 0]), stop.x, walk.hint),
        points=_with_point(walk.points, places, here, root),
        stops=walk.stops + is_kept,
    )
    return _ended(walk, ends, end)


def _stop(walk: _ProfileState, descent: Descent, outlook: Outlook) -> tuple[_Stop, AnyArray]:
    """Return the profile's point as the model predicts it, and whether to accept it as a stop."""
    module = array_module([walk.base])
    model = descent.model
    level = walk.quantile**2
    rise = model.value - walk.base
    length = walk.own(model.lengths)
    # Far from the level, it only matters whether the profile is above or below it.
    slack = module.maximum(_TOLERANCE * level, abs(rise - outlook.promise - level) / 10)
    is_near = outlook.promise <= module.maximum(
        module.minimum(slack, level / 4), 2 * model.rounding
    )
    is_near |= outlook.promise < (rise - level) / 100
    move = module.where(is_near[:, None], outlook.step.move, 0)
    stop = _Stop(
        x=descent.x,
        distance=abs(walk.own(descent.x) - walk.origin),
        rise=rise - module.where(is_near, outlook.promise, 0),
        slope=2 * dot(walk.direction, model.gradient + times(model.curvature, move)) / length,
        tangent=_outwards(outlook.step.tangent, descent, walk.direction),
    )
    return stop, is_near | outlook.is_stuck


def _outwards(tangent: AnyArray, descent: Descent, direction: AnyArray) -> AnyArray:
    """Convert `tangent` to the variables' own units, per unit of outward distance.

    A variable with almost no effect would take a huge step, so it is left where it is.
    """
    lengths = descent.model.lengths
    has_effect = lengths <= descent.box.sizes_at(descent.x)
    return tangent * has_effect * lengths / dot(direction, lengths)[:, None]


def _end(
    surface: Surface, walk: _ProfileState, stop: _Stop, root: AnyArray, newton: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """Return whether each lane ends at this stop, and the interval's end if so."""
    module = array_module([root])
    level = walk.quantile**2
    rounding = walk.descent.model.rounding
    here = walk.own(walk.descent.x)
    is_inside = stop.rise < level
    grain = 2 * float(np.finfo(surface.dtype).eps) * abs(here)
    miss = abs(newton - stop.distance)
    is_on_bound = here == walk.bound
    crosses = (abs(root - walk.quantile) < _NEAR * walk.quantile) & (miss < _NEAR * stop.distance)
    crosses |= miss <= grain
    growth = module.minimum(stop.distance / walk.inside.distance - 1, 1)
    is_level = stop.rise - walk.inside.rise < rounding + growth * (level - stop.rise) / 100
    is_far = stop.distance > module.where(rounding > level / 1000, _FAR_IN_NOISE, _FAR) * walk.scale
    is_lost = (rounding > level / 4) & (stop.rise < 100 * rounding)  # rounding hides the rise
    is_narrow = ~is_inside & (
        stop.distance - walk.inside.distance <= _NARROW * stop.distance + grain
    )
    crossing = walk.origin + walk.side * module.minimum(newton, abs(walk.bound - walk.origin))
    outcomes = [
        (is_inside & is_on_bound, walk.bound),
        (is_inside & is_level & is_far, walk.bound),
        (is_lost, module.where(is_far, walk.bound, np.nan)),
        (crosses, crossing),
        (is_narrow & is_on_bound, walk.bound),
        # A jump in the profile is an end. A region of NaN is not, since the other parameters might
        # lead around it.
        (is_narrow, module.where(root < np.inf, here, np.nan)),
    ]
    conditions, ends = zip(*outcomes, strict=True)
    return module.stack(conditions).any(axis=0), module.select(conditions, ends)


def _sent(surface: Surface, walk: _ProfileState, start: _Stop, distance: AnyArray) -> Descent:
    """Return the descent, restarted at this `distance` along the tangent from the stop `start`."""
    module = array_module([distance])
    box = walk.descent.box
    distance = module.maximum(distance, 2 * float(np.finfo(surface.dtype).eps) * abs(walk.origin))
    reaches = distance >= abs(walk.bound - walk.origin)
    target = module.where(reaches, walk.bound, walk.origin + walk.side * distance)
    x = start.x + start.tangent * (abs(target - walk.origin) - start.distance)[:, None]
    x = module.where(
        walk.direction != 0, target[:, None], module.where(module.isfinite(x), x, start.x)
    )
    return walk.descent._replace(trial=box.clip(x, surface.dtype), fresh=walk.done | True)


def _ended(walk: _ProfileState, ends: AnyArray, end: AnyArray) -> _ProfileState:
    """Finish the lanes in the mask `ends`, and record `end` as their last point."""
    places = array_module([end, ends]).where(ends, POINTS - 1, -1)
    points = _with_point(walk.points, places, end, walk.quantile)
    return walk._replace(points=points, done=walk.done | ends)


def _with_point(points: AnyArray, places: AnyArray, value: AnyArray, root: AnyArray) -> AnyArray:
    """Return `points` with (`value`, `root`) written at `places`, except where that is -1."""
    module = array_module([points, places, value])
    is_place = places[:, None] == np.arange(POINTS)[None, :]
    return module.where(is_place[..., None], module.stack([value, root], axis=1)[:, None], points)
