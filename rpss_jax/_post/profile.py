"""Profile-likelihood intervals: a lane for each end of each parameter of each problem.

A lane drives its parameter outwards, and minimizes over the others at each stop, from where the
tangent of their path predicts them. The root of the rise is nearly linear in the parameter (Bates
and Watts, 1988), so Newton's method on it finds the end in a stop or two, within a bracket.
"""

from typing import NamedTuple

import jax
import numpy as np

from rpss_jax._base.arrays import AnyArray, array_module, is_traced
from rpss_jax._post.descent import Descent, Outlook, advanced, minimized
from rpss_jax._post.quadratic import Box, Surface, dot, newton_step, times
from rpss_jax._run.evaluator import Repeat, where

POINTS = 6  # that are kept of each side, with its end
_MOST_TICKS, _CENTRING_TICKS, _TICKS_FOR_A_HINT = 300, 8, 12
_TOLERANCE = 1e-3  # of the rise at the end: what may be left to gain at a stop
_NEAR = 0.02  # from here one more Newton step, which is not evaluated, gives the end
_NARROW = 1e-3  # a bracket that holds a jump or a wall
_GROWTH = 4
_FAR_OFF = 1  # times the rise at the end
_FAR = 1e3  # sizes of the parameter: a profile that is still level there is taken to stay so
_FAR_IN_NOISE = 10  # the same, once rounding begins to show
_STEEP = 3  # a parabola's slope times its distance is twice its rise
_LOWER = 0.05  # a fall of so much shows that the fit is not the best


class Start(NamedTuple):
    """Each has an axis of problems."""

    x: AnyArray
    steps: AnyArray  # a first guess of the differences
    box: Box
    wanted: AnyArray  # (n,): the parameters to profile
    quantile: AnyArray  # the root of the rise at the ends
    budget: AnyArray  # evaluations


class Profiles(NamedTuple):
    """Each has an axis of problems."""

    points: AnyArray  # (n, 2, POINTS, 2), as a `Fit` holds them
    lower: AnyArray  # (n,): a point below the minimum, or NaN
    spent: AnyArray  # evaluations


class _Stop(NamedTuple):
    """A point of the profile."""

    x: AnyArray
    distance: AnyArray
    rise: AnyArray
    slope: AnyArray  # of the rise, outwards
    tangent: AnyArray  # of `x`, outwards


class _Walk(NamedTuple):
    descent: Descent
    direction: AnyArray  # (n,): +1 or -1 for the parameter, and 0 for the others
    origin: AnyArray  # the parameter's best value
    base: AnyArray  # the value there
    quantile: AnyArray
    scale: AnyArray
    inside: _Stop  # the furthest stop that was below the level
    outside: AnyArray  # the distance of the nearest that was not, or +inf
    reach: AnyArray  # the longest stride that it may take
    opening: AnyArray  # the rise at the point that was predicted for this stop
    points: AnyArray  # (POINTS, 2)
    stops: AnyArray  # how many of those there are
    lowest: AnyArray  # the lowest rise that was seen
    lowest_x: AnyArray
    hint: AnyArray  # a point that may lie in another valley, or NaN
    done: AnyArray
    ticks: AnyArray
    allowed: AnyArray

    @property
    def side(self) -> AnyArray:
        return self.direction.sum(axis=1)

    @property
    def bound(self) -> AnyArray:
        return self.own(where(self.side > 0, self.descent.box.upper, self.descent.box.lower))

    def own(self, values: AnyArray) -> AnyArray:
        """The parameter's entry."""
        return (
            array_module([values, self.direction]).where(self.direction != 0, values, 0).sum(axis=1)
        )


def numbers_held(size: int, evaluated: int) -> int:
    """Return roughly how many numbers the profiles of one problem hold at a time."""
    return 2 * size * (4 * size * size + 16 * size + 48) + size * evaluated


def profiled(surface: Surface, start: Start, problems: AnyArray, repeat: Repeat) -> Profiles:
    """Walk the profiles of some `problems` of `surface`, in the loop `repeat`."""
    module, (count, size) = array_module([start.x]), start.x.shape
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


def _with_hints_followed(surface: Surface, walk: _Walk, repeat: Repeat) -> _Walk:
    """A stride may pass over a lower minimum, which a free descent from beside it finds."""
    module, has_hint = array_module([walk.base]), walk.hint[:, 0] == walk.hint[:, 0]
    old = walk.descent
    start = Descent.begin(where(has_hint, walk.hint, old.x), old.model.steps, old.box, old.problem)
    allowed = module.where(
        has_hint, module.minimum(walk.allowed - walk.ticks, _TICKS_FOR_A_HINT), 0
    )
    found = minimized(surface, start, _LOWER / 5, allowed, repeat)
    return _having_seen(walk, found.descent)._replace(ticks=walk.ticks + found.ticks)


def _having_seen(walk: _Walk, descent: Descent) -> _Walk:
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
) -> _Walk:
    """The first stop is where the model at the minimum puts half of the interval's side."""
    module, x, model = array_module([descent.x]), descent.x, descent.model
    driven, zeros = direction != 0, module.zeros_like(base)
    tangent = newton_step(model, x, descent.box, driven, 0 * x, surface.convex).tangent
    origin, length, size = (
        dot(driven, each) for each in (x, model.lengths, descent.box.sizes_at(x))
    )
    slope = module.maximum(dot(direction, model.gradient), 0)  # on a bound it is not zero
    curvature, rise = abs(dot(tangent, times(model.curvature, tangent))), (quantile / 2) ** 2
    distance = length * rise / (slope + module.sqrt(slope**2 + curvature * rise))
    distance = module.fmin(distance, module.where(curvature > 1e-4, np.inf, size))
    is_determined = curvature > dot(tangent**2, model.floor)
    walk = _Walk(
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
    # Where rounding hides the rise, the interval is too short to be anything but the model's.
    is_hidden = (model.rounding > rise / 2) & is_determined
    linear = origin + walk.side * module.minimum(2 * distance, abs(walk.bound - origin))
    is_blocked = walk.bound == origin
    walk = _ended(walk, wanted & (is_hidden | is_blocked), module.where(is_blocked, origin, linear))
    return walk._replace(descent=_sent(surface, walk, walk.inside, distance))


def _tick(surface: Surface, walk: _Walk) -> _Walk:
    module, level = array_module([walk.base]), walk.quantile**2
    descent, outlook = advanced(surface, walk.descent, _TOLERANCE * level, walk.direction != 0)
    stop, is_settled = _stop(walk, descent, outlook)
    opening = module.where(walk.descent.fresh, descent.model.value - walk.base, walk.opening)
    walk = _having_seen(walk, descent)._replace(descent=descent, opening=opening)

    # From a prediction that was far off, the others may have slid into another valley. Unless
    # that is as low as the last, the lane tries a shorter stride.
    stride = stop.distance - walk.inside.distance
    is_astray = (opening - stop.rise > _FAR_OFF * level) & (stride > _NARROW * stop.distance)
    is_astray &= is_settled & (stop.rise > walk.inside.rise + level / 10)
    if is_traced(is_astray) or is_astray.any():
        again = _sent(surface, walk, walk.inside, walk.inside.distance + stride / 2)
        walk = where(is_astray, walk._replace(descent=again, reach=stride / 2), walk)
    return where(is_settled & ~is_astray, _onwards(surface, walk, stop), walk)


def _onwards(surface: Surface, walk: _Walk, stop: _Stop) -> _Walk:
    """From a stop to the next, or to the end."""
    module, is_inside = array_module([walk.base]), stop.rise < walk.quantile**2
    root = module.sqrt(module.maximum(stop.rise, 0))
    rises = (stop.slope > 0) & (root > 0) & (root < np.inf)
    newton = stop.distance + 2 * root * (walk.quantile - root) / stop.slope
    newton = module.where(rises, newton, np.inf)
    ends, end = _end(surface, walk, stop, root, newton)

    # A stop that seemed outside may have been reached badly, so a nearer start may overturn it.
    outside = module.where(stop.distance >= walk.outside, np.inf, walk.outside)
    stride = stop.distance - walk.inside.distance
    reach = module.where(is_inside, module.maximum(walk.reach, 2 * stride), walk.reach)
    further = module.stack([newton, _GROWTH * stop.distance, stop.distance + reach, outside])
    trusts = rises & (root < 2 * walk.quantile) & (newton > walk.inside.distance + stride / 10)
    back = module.where(trusts, newton, walk.inside.distance + stride / 2)
    start = where(is_inside | trusts, stop, walk.inside)
    descent = _sent(surface, walk, start, module.where(is_inside, further.min(axis=0), back))

    # A profile that falls, or that ends far more steeply than it rose, has another valley.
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
        points=_entered(walk.points, places, here, root),
        stops=walk.stops + is_kept,
    )
    return _ended(walk, ends, end)


def _stop(walk: _Walk, descent: Descent, outlook: Outlook) -> tuple[_Stop, AnyArray]:
    """The profile as the model has it, and whether that is near enough to the truth."""
    module, model, level = array_module([walk.base]), descent.model, walk.quantile**2
    rise, length = model.value - walk.base, walk.own(model.lengths)
    # Far from the level it only matters on which side the profile is.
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
    """In the variables' units. One that is barely felt would leap, so it is left where it is."""
    lengths = descent.model.lengths
    is_felt = lengths <= descent.box.sizes_at(descent.x)
    return tangent * is_felt * lengths / dot(direction, lengths)[:, None]


def _end(
    surface: Surface, walk: _Walk, stop: _Stop, root: AnyArray, newton: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """Whether the walk ends at this stop, and the interval's end if so."""
    module, level, rounding = array_module([root]), walk.quantile**2, walk.descent.model.rounding
    here, is_inside = walk.own(walk.descent.x), stop.rise < level
    grain = 2 * float(np.finfo(surface.dtype).eps) * abs(here)
    miss, is_on_bound = abs(newton - stop.distance), here == walk.bound
    crosses = (abs(root - walk.quantile) < _NEAR * walk.quantile) & (miss < _NEAR * stop.distance)
    crosses |= miss <= grain
    growth = module.minimum(stop.distance / walk.inside.distance - 1, 1)
    is_level = stop.rise - walk.inside.rise < rounding + growth * (level - stop.rise) / 100
    is_far = stop.distance > module.where(rounding > level / 1000, _FAR_IN_NOISE, _FAR) * walk.scale
    is_lost = (rounding > level / 4) & (stop.rise < 100 * rounding)  # in the rounding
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
        # The others might lead round a wall of NaN, so that is no end. A jump is.
        (is_narrow, module.where(root < np.inf, here, np.nan)),
    ]
    conditions, ends = zip(*outcomes, strict=True)
    return module.stack(conditions).any(axis=0), module.select(conditions, ends)


def _sent(surface: Surface, walk: _Walk, start: _Stop, distance: AnyArray) -> Descent:
    """The descent, about to begin at this distance."""
    module, box = array_module([distance]), walk.descent.box
    distance = module.maximum(distance, 2 * float(np.finfo(surface.dtype).eps) * abs(walk.origin))
    reaches = distance >= abs(walk.bound - walk.origin)
    target = module.where(reaches, walk.bound, walk.origin + walk.side * distance)
    x = start.x + start.tangent * (abs(target - walk.origin) - start.distance)[:, None]
    x = module.where(
        walk.direction != 0, target[:, None], module.where(module.isfinite(x), x, start.x)
    )
    return walk.descent._replace(trial=box.clip(x, surface.dtype), fresh=walk.done | True)


def _ended(walk: _Walk, ends: AnyArray, end: AnyArray) -> _Walk:
    places = array_module([end, ends]).where(ends, POINTS - 1, -1)
    points = _entered(walk.points, places, end, walk.quantile)
    return walk._replace(points=points, done=walk.done | ends)


def _entered(points: AnyArray, places: AnyArray, value: AnyArray, root: AnyArray) -> AnyArray:
    """With one more point in each lane whose place is not -1."""
    module = array_module([points, places, value])
    is_place = places[:, None] == np.arange(POINTS)[None, :]
    return module.where(is_place[..., None], module.stack([value, root], axis=1)[:, None], points)
