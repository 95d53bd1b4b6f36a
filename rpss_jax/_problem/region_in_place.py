"""Reading first points that are large JAX arrays, without copying them from their device."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rpss_jax._base.caches import Cache
from rpss_jax._base.devices import is_device_data
from rpss_jax._base.trees import flatten, is_traced
from rpss_jax._jax.interfaces import is_transformed
from rpss_jax._jax.lifting import lift
from rpss_jax._problem.checks import Checks
from rpss_jax._problem.layout import Layout
from rpss_jax._problem.options import Options
from rpss_jax._problem.region import Region, read_region

_programs = Cache("readers of first points")


def read_region_in_place(
    options: Options, lengths: dict[str, int], checks: Checks
) -> tuple[Layout, Region]:
    """Do what `read_region` does. Large `x0` or `starts` are read by a compiled program.

    Their points and steps then stay on the device. If any point is not finite or lies outside the
    bounds, they are read again on the host, which says what is wrong.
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
    (layout, outline, known), found = outlines, iter(computed)
    region = outline.unflatten(next(found) if part is None else part for part in known)
    # Whatever else depends on the points, such as the bounds of integers, is wanted on the host.
    kept = region.points, region.space.scale, region.space.fine
    return layout, jax.tree.map(lambda a: a if any(a is b for b in kept) else np.asarray(a), region)
