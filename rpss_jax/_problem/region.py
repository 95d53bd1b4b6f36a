"""Reading of the region to search: the first points, the bounds, the steps and the tolerances.

Each is checked and flattened. First points that are large JAX arrays are read on their device,
without a copy to the host.
"""

import dataclasses
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rpss_jax._base.arrays import AnyArray, array_module, flatten, is_traced
from rpss_jax._base.caches import Cache
from rpss_jax._base.devices import is_device_data
from rpss_jax._base.warn import warn
from rpss_jax._jax.interfaces import is_transformed
from rpss_jax._jax.lifting import lift
from rpss_jax._problem import coding, fixed
from rpss_jax._problem.layout import Layout, as_array
from rpss_jax._problem.options import Axes, Checks, Options
from rpss_jax._problem.space import Space

_NO_START = "Give `x0`, or finite `lower` and `upper` for every variable"
# If the box suggests steps this many times longer than the start does, it says nothing about the
# scale near the start.
_FAR_BOX = 30
# Within a box that is not that large, a noisy search's first steps may be up to this many times
# shorter than the box suggests.
_NOISY_STEP = 8


class Region(NamedTuple):
    """The first points and the search space of a batch of problems.

    Every array has a leading axis of problems, of length 1 if all share the value.
    """

    points: AnyArray  # (problems, 1 or starts, n)
    space: Space
    valid: AnyArray  # (problems,): False where a traced input failed a check


def is_count(value: object) -> bool:
    """Return whether `value` is a single integer that is neither traced nor a boolean."""
    if isinstance(value, np.ndarray | jax.Array) and not is_traced(value):
        return value.ndim == 0 and value.dtype.kind in "iu"
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def common_length(lengths: Mapping[str, int]) -> int:
    """Return the number of problems, and check that all the mapped axes have that length."""
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"`{name}` has {length}" for name, length in lengths.items())
        raise ValueError(f"The batch axes have different lengths: {listed}.")
    if 0 in lengths.values():
        raise ValueError(f"`{next(iter(lengths))}` has a batch axis of length 0.")
    return next(iter(lengths.values()), 1)


def read_number(name: str, value: Any, axes: Axes, lengths: dict[str, int]) -> AnyArray:
    """Read a keyword that holds one number per problem, as an array (problems,) or (1,).

    If the keyword is mapped, the length of its axis is added to `lengths`.
    """
    array = as_array(name, value)
    if axes.get(name) is None:
        if array.size != 1:
            raise ValueError(f"`{name}` must be one number, but its shape is {array.shape}.")
    elif array.ndim != 1:
        raise ValueError(f"`{name}` must hold one number for each problem, as `in_axes` maps it.")
    else:
        lengths[name] = len(array)
    return array.reshape(-1)


def read_region(options: Options, lengths: dict[str, int], checks: Checks) -> tuple[Layout, Region]:
    """Read and check `x0`, explicit `starts`, the bounds, `scale` and the tolerances.

    Args:
        options: The keywords of the call.
        lengths: A dict to which the length of each mapped axis is added, by keyword.
        checks: Collects the failed checks of traced values.

    Returns:
        The layout of the variables, and the region in that layout.
    """
    layout = _find_layout(options)
    axes = options.axes

    def read(name: str, absent: float | None = None) -> AnyArray:
        """Return a keyword as a flat array with an axis of problems. `absent` fills any gaps."""
        if options[name] is None:
            return np.full((1, layout.size), absent, layout.dtype)
        pieces = layout.flatten(name, options[name], _axes_of(name, axes), absent)
        if axes.get(name) is None:
            pieces = [piece[None] for piece in pieces]
        else:
            lengths[name] = max(map(len, pieces))
        pieces = [
            _round(name, piece, dtype, options.x0 is None and options.starts is None)
            for piece, (_, dtype) in zip(pieces, layout.variables, strict=True)
        ]
        return _join(name, pieces, absent is not None).astype(layout.dtype, copy=False)

    source = "x0" if options.starts is None else "starts"
    lower, upper = read("lower", -np.inf), read("upper", np.inf)
    points = None if options[source] is None else read(source)
    scale = None if options.scale is None else read("scale", np.nan)
    tolerances = {
        name: read_number(name, options[name], axes, lengths).astype(layout.dtype)
        for name in ("xtol", "ftol", "ctol")
        if options[name] is not None
    }
    whole, log = (coding.read_mask(name, options[name], layout) for name in ("integrality", "log"))
    is_coded = np.count_nonzero(whole | log) > 0
    common_length(lengths)
    module = array_module([lower, upper, points, scale])

    bounded = options.lower is not None or options.upper is not None
    if bounded:
        checks.require(lower < np.inf, "`lower` must not hold NaN or +inf")
        checks.require(upper > -np.inf, "`upper` must not hold NaN or -inf")
        lower, upper = _tighten(options, layout, lower, upper)
        checks.require(lower <= upper, "`lower` is above `upper`")
    if (held := fixed.fixed_mask(options.fixed, layout)).any():
        if points is None:
            raise ValueError("`fixed` holds variables at their first values, so it needs `x0`.")
        first = points[:, 0] if source == "starts" else points
        lower, upper = module.where(held, first, lower), module.where(held, first, upper)
        layout = fixed.with_integers_kept(layout, options[source], held)
        bounded = True
        log = log & ~held
        is_coded = np.count_nonzero(whole | log) > 0
    for name, tolerance in tolerances.items():
        checks.require(tolerance >= 0, f"`{name}` must be a number that is not negative")
    if is_coded:
        for name, values in (("lower", lower), ("upper", upper), (source, points)):
            if values is not None:
                coding.require_positive(name, values, log, layout, checks)

    if points is None:
        finite = module.isfinite(lower) & module.isfinite(upper)
        checks.require(finite, _NO_START)
        points = lower / 2 + upper / 2
        if is_coded:
            points = module.where(log, abs(lower) ** 0.5 * abs(upper) ** 0.5, points)
        points = points[:, None]
    else:
        points = points if source == "starts" else points[:, None]
        if points.shape[1] == 0:
            raise ValueError("`starts` is empty: it must hold at least one point.")
        checks.require(module.isfinite(points), f"`{source}` holds NaN or infinity")
        points = _move_inside(source, points, lower, upper, checks) if bounded else points
    if is_coded:
        lower, upper = coding.whole_bounds(lower, upper, whole, layout, checks)
        rounded = module.where(
            whole, module.maximum(points.round(), module.where(log, 1, -np.inf)), points
        )
        points = module.clip(rounded.astype(layout.dtype), lower[:, None], upper[:, None])

    def usual_steps() -> AnyArray:
        if options[source] is None:
            return _steps_from_box(lower, upper)
        return _steps_from_point(points[:, 0], lower, upper, bounded)

    if scale is None:
        steps = usual_steps()
    else:
        is_usual = module.isnan(scale)
        has_gaps = _has_gaps(layout.completed(options.scale))
        steps = module.where(is_usual, usual_steps(), scale) if has_gaps else scale
        usable = (steps > 0) & (steps < np.inf)
        usable = usable | (lower == upper) if bounded else usable
        checks.require(usable, "`scale` must be positive and finite")
        steps = module.minimum(steps, upper / 2 - lower / 2) if bounded else steps

    fine = steps
    if bounded and options[source] is not None:
        unboxed = _steps_from_point(points[:, 0], lower, upper, False)
        is_far = _FAR_BOX * unboxed < steps
        if options.noisy:  # In noise, steps as wide as the box would lose a good start for ever.
            unboxed = module.where(
                is_far, unboxed, module.clip(unboxed, steps / _NOISY_STEP, steps)
            )
            is_far = module.ones_like(is_far)
        fine = module.where(is_far if scale is None else is_far & is_usual, unboxed, steps)
    xtol, ftol, ctol = map(tolerances.get, ("xtol", "ftol", "ctol"))
    space = Space(lower, upper, steps, fine, xtol, ftol, bounded, ctol)
    if is_coded:
        given = np.full((1, layout.size), np.nan, layout.dtype) if scale is None else scale
        space = coding.coded(space, points[:, 0], whole, log, given)
    return layout, Region(points, space, checks.valid)


def _axes_of(name: str, axes: Axes) -> tuple[int, ...]:
    """Return the axes of a keyword that do not belong to the variables: problems, then starts."""
    problems = () if axes.get(name) is None else (axes[name],)
    return (*problems, 0) if name == "starts" else problems


def _has_gaps(tree: object) -> bool:
    """Return whether any part of a pytree is None."""
    return any(part is None for part in jax.tree.leaves(tree, lambda node: node is None))


def _find_layout(options: Options) -> Layout:
    """Return the layout of the variables, from `x0`, from `starts`, or else from the bounds."""
    axes = options.axes
    host = options.on_host
    for name in ("x0", "starts"):
        if options[name] is not None:
            return Layout.of(name, options[name], _axes_of(name, axes), host)
    if options.lower is None or options.upper is None:
        raise ValueError("Give `x0`, or both `lower` and `upper`, so that the shape is known.")
    if any(
        type(side) in (list, tuple) and _has_gaps(side) for side in (options.lower, options.upper)
    ):
        raise ValueError(f"{_NO_START}.")
    layouts = [
        Layout.of(name, options[name], _axes_of(name, axes), host) for name in ("lower", "upper")
    ]
    if layouts[0] == layouts[1]:
        return layouts[0]
    # One bound may be a scalar or a prefix; the other then gives the shape.
    return max(
        layouts,
        key=lambda each: (each.structure.num_nodes, each.size, len(each.leaves[0][0] or ())),
    )


def _round(name: str, piece: AnyArray, dtype: np.dtype, box_only: bool) -> AnyArray:
    """Cast `piece` to the dtype of its leaf, and raise if a value that is needed overflows.

    `box_only` says that no first point is given, so that both bounds must stay finite.
    """
    if piece.dtype == dtype or is_traced(piece):
        return piece.astype(dtype) if piece.dtype != dtype else piece
    with np.errstate(over="ignore"):
        rounded = piece.astype(dtype)
    lost = np.isinf(rounded) & np.isfinite(piece)
    if name in ("lower", "upper") and not box_only:
        lost &= (rounded > 0) == (name == "lower")  # an overflow outwards just means no bound
    if lost.any():
        other = "Give `x0`, or pass" if box_only else "Pass"
        raise ValueError(
            f"`{name}` is too large for {dtype}. {other} float64 values, with "
            '`jax.config.update("jax_enable_x64", True)`.'
        )
    return rounded


def _join(name: str, pieces: list[AnyArray], broadcast: bool) -> AnyArray:
    """Concatenate the flat pieces of a keyword along their last axis.

    Their leading axes must agree, except that `broadcast` also allows a length of 1.
    """
    if len(pieces) == 1:
        return pieces[0]
    module = array_module(pieces)
    leads = {piece.shape[:-1] for piece in pieces}
    if len(leads - {(1,)} if broadcast else leads) > 1:
        raise ValueError(f"The leaves of `{name}` have leading axes of different lengths: {leads}.")
    lead = max(leads)
    dtype = np.float64 if any(piece.dtype.itemsize == 8 for piece in pieces) else np.float32
    pieces = [module.broadcast_to(each.astype(dtype), lead + each.shape[-1:]) for each in pieces]
    return module.concatenate(pieces, axis=-1)


def _tighten(
    options: Options, layout: Layout, lower: AnyArray, upper: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """Move a bound inwards by one float if rounding to float32 moved it out, as for 0.1."""
    if layout.dtype == np.float64 or is_traced(lower) or is_traced(upper):
        return lower, upper
    inner = []
    for name, bound, inwards in (("lower", lower, np.inf), ("upper", upper, -np.inf)):
        pieces = layout.flatten(name, options[name], _axes_of(name, options.axes), -inwards)
        exact = _join(name, pieces, True)
        outside = (bound < exact if inwards > 0 else bound > exact) & np.isfinite(bound)
        inner.append(np.where(outside, np.nextafter(bound, np.float32(inwards)), bound))
    room = inner[0] <= inner[1]
    return np.where(room, inner[0], lower), np.where(room, inner[1], upper)


def _move_inside(
    name: str, points: AnyArray, lower: AnyArray, upper: AnyArray, checks: Checks
) -> AnyArray:
    """Clip the first points to the bounds, and warn if untraced ones moved beyond rounding."""
    module = array_module([points, lower, upper])
    inside = module.minimum(module.maximum(points, lower[:, None]), upper[:, None])
    # A start on a bound that was tightened moves by one rounding step, and needs no warning.
    checks.has_moved = (abs(inside - points) > abs(module.spacing(points))).any()
    if module is np and checks.has_moved:
        warn(f"`{name}` lies outside the bounds, and was moved inside.")
    return inside


def _steps_from_box(lower: AnyArray, upper: AnyArray) -> AnyArray:
    """Return a quarter of the box's width, computed so that it cannot overflow."""
    return upper / 4 - lower / 4


def _steps_from_point(x: AnyArray, lower: AnyArray, upper: AnyArray, bounded: bool) -> AnyArray:
    """Return the default steps: a quarter of the box's width, or of `|x|` without a useful box."""
    module = array_module([x, lower, upper])
    # A start at zero says nothing of its units, and one near underflow cannot be stepped from.
    size = module.where(abs(x) > np.finfo(x.dtype).tiny * 2**20, abs(x), 1)
    if not bounded:
        return size / 4
    from_box = _steps_from_box(lower, upper)
    # A vast box, such as ±1e20, is a way to write "no bound".
    return module.where(from_box * 1e-8 < module.maximum(size, 1), from_box, size / 4)


# The compiled programs of `read_region_in_place`.
_programs = Cache("readers of first points")


def read_region_in_place(
    options: Options, lengths: dict[str, int], checks: Checks
) -> tuple[Layout, Region]:
    """Read the region as `read_region` does, but keep large `x0` or `starts` on their device.

    A compiled program reads them, and their points and steps stay on the device. If any point is
    not finite or lies outside the bounds, they are read again on the host, which reports what is
    wrong.
    """
    source = "x0" if options.starts is None else "starts"
    leaves, structure = flatten(options[source])
    arrays = list(filter(is_device_data, leaves))
    if not arrays or options.on_host or options.eager or is_transformed(leaves):
        return read_region(options, lengths, checks)
    outlines: list[Any] = []

    def read(*traced: jax.Array) -> list[jax.Array]:
        remaining = iter(traced)
        given = structure.unflatten(next(remaining) if is_device_data(a) else a for a in leaves)
        traced_checks = Checks()
        traced_options = dataclasses.replace(options, **{source: given})
        layout, region = read_region(traced_options, lengths, traced_checks)
        is_sound = jnp.all(region.valid) & ~traced_checks.has_moved
        parts, outline = flatten(region._replace(valid=np.array([True])))
        outlines[:] = layout, outline, [None if is_traced(part) else part for part in parts]
        return [is_sound, *filter(is_traced, parts)]

    lifted = lift(jax.make_jaxpr(read)(*arrays))
    # The bounds are data of the trace, so the program serves any others of their shape.
    is_sound, *computed = _programs.get(lifted.key, lambda: jax.jit(lifted))(arrays, lifted.data)
    if not is_sound:
        return read_region(options, lengths, checks)
    (layout, outline, known) = outlines
    found = iter(computed)
    region = outline.unflatten(next(found) if part is None else part for part in known)
    # Whatever else depends on the points, such as the bounds of integers, is wanted on the host.
    kept = region.points, region.space.scale, region.space.fine
    return layout, jax.tree.map(lambda a: a if any(a is b for b in kept) else np.asarray(a), region)
