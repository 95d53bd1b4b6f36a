"""The `Batch`, which holds all the arguments of a call, checked, as a batch of flat problems.

A single problem is a batch of one. This module also scales the residuals of least-squares problems,
so that their squares stay within the range of the dtype.
"""

import dataclasses
import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from rpss_jax._base.arrays import AnyArray, array_module, is_traced
from rpss_jax._problem.arguments import Arguments, as_arguments, in_any_reading
from rpss_jax._problem.bounds import with_sides
from rpss_jax._problem.host_objective import HostObjective
from rpss_jax._problem.layout import Layout
from rpss_jax._problem.objective import Objective
from rpss_jax._problem.options import Axes, Checks, Options
from rpss_jax._problem.region import (
    Region,
    common_length,
    is_count,
    read_number,
    read_region_in_place,
)
from rpss_jax._problem.seeds import read_seed, require_no_key
from rpss_jax._problem.tracing import trace_objective

# The keywords to which `in_axes` may give an axis of problems.
_MAPPABLE: tuple[str, ...] = (
    "args",
    "x0",
    "lower",
    "upper",
    "bounds",
    "starts",
    "scale",
    "seed",
    "target",
)
_MAPPABLE += ("xtol", "ftol", "ctol")
_EVALUATIONS_PER_VARIABLE = 20_000  # the default budget, for each variable and each start
_MOST_EVALUATIONS = 2**59  # the largest budget that the two words of a counter can hold


@dataclasses.dataclass(frozen=True)
class Sizes:
    """The static facts about a batch, which are known even when its values are traced."""

    problems: int
    starts: int  # for each problem
    max_evals: int  # for each problem
    anchored: bool  # whether the first start is at a point that the user gave
    has_target: bool
    own_seeds: bool  # whether each problem has a seed of its own


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Batch:
    """A batch of checked problems that share one objective and one layout.

    The leading axis of an array counts problems, and has length 1 if all share the value.
    """

    region: Region
    seed: AnyArray  # (problems, 2)
    target: AnyArray  # (problems,), -inf without one
    operands: tuple[AnyArray, ...]  # with a leading axis only where the objective maps them
    objective: Objective | HostObjective = dataclasses.field(metadata={"static": True})
    layout: Layout = dataclasses.field(metadata={"static": True})
    sizes: Sizes = dataclasses.field(metadata={"static": True})

    units: AnyArray = None  # (problems,), the factors that scale the residuals; see `units_for`

    @property
    def scaled_target(self) -> AnyArray:
        """The target as a sum of squares of the residuals after their scaling by `units`."""
        with np.errstate(over="ignore"):
            return self.target if self.units is None else self.target * self.units * self.units

    def keeping(self, reserve: int) -> "Batch":
        """Return the batch with `reserve` evaluations taken off the search's budget."""
        if not reserve:
            return self
        if self.sizes.max_evals <= reserve:
            raise ValueError(
                f"`max_evals` must be more than {reserve}, which this call needs beside its search."
            )
        sizes = dataclasses.replace(self.sizes, max_evals=self.sizes.max_evals - reserve)
        return dataclasses.replace(self, sizes=sizes)


def read_in_axes(in_axes: Any) -> Axes:
    """Check `in_axes` of `minimize_batch`, and return a mapping from keyword to axis."""
    if in_axes is None:
        return {"args": 0}
    if not isinstance(in_axes, Mapping):
        raise TypeError(
            f'`in_axes` must be a dict, such as {{"args": (0, None)}}, not {in_axes!r}.'
        )
    for name, axis in in_axes.items():
        if name not in _MAPPABLE:
            raise ValueError(f"`in_axes` names {name!r}, but can map only {', '.join(_MAPPABLE)}.")
        if name != "args" and axis is not None and not is_count(axis):
            raise TypeError(f"`in_axes[{name!r}]` must be an integer or None, not {axis!r}.")
    return {"args": 0, **in_axes}


def read_batch(fun: Callable[..., Any], options: Options, transformed: bool = False) -> Batch:
    """Check the `options` that describe the problems, and trace `fun`."""
    if not callable(fun):
        raise TypeError(f"`fun` must be callable, but it is {fun!r}.")
    if not options.noisy:
        require_no_key(fun, len(as_arguments(options.args)))
    starts = _read_starts(options.starts)
    axes = options.axes
    options = dataclasses.replace(options, starts=None) if starts else options
    for name, axis in axes.items():
        if axis is not None and options[name] is None:
            raise ValueError(f"`in_axes` maps `{name}`, but no such array is given.")

    options = with_sides(options)
    checks = Checks()
    lengths: dict[str, int] = {}
    own_seeds = axes.get("seed") is not None
    seed = read_seed(options.seed, own_seeds)
    if own_seeds:
        lengths["seed"] = len(seed)
    target = np.array([-np.inf])
    if options.target is not None:
        target = read_number("target", options.target, axes, lengths)
        checks.require(target == target, "`target` is NaN")
    layout, region = read_region_in_place(options, lengths, checks)

    def read_objective(given: Arguments) -> tuple[Objective | HostObjective, tuple, int]:
        if axes and not (given.lengths or lengths):
            raise ValueError(
                "Nothing has an axis of problems. Give `args` one, or name what has in `in_axes`."
            )
        problems = common_length(given.lengths | lengths)
        if not (options.on_host or options.eager):
            return *trace_objective(fun, layout, given, options, transformed), problems
        if any(map(is_traced, given.leaves)):
            raise TypeError("`host=True` needs plain `args`, but they are traced.")
        return HostObjective(fun, layout, given, options), (), problems

    objective, operands, problems = in_any_reading(options, read_objective)
    starts = starts or region.points.shape[1]
    sizes = Sizes(
        problems=problems,
        starts=starts,
        max_evals=read_budget(options.max_evals, starts * layout.size),
        anchored=options.x0 is not None or options.starts is not None,
        has_target=options.target is not None,
        own_seeds=own_seeds,
    )
    return Batch(
        region, seed, _round_down(target, layout.dtype), operands, objective, layout, sizes
    )


def _read_starts(starts: Any) -> int:
    """Return the number of starts, or 0 if they are given as points."""
    if starts is None:
        return 1
    if is_count(starts) and starts > 0:
        return int(starts)
    if isinstance(starts, numbers.Number | str) or getattr(starts, "ndim", None) == 0:
        raise ValueError(
            f"`starts` must be a positive integer that is not traced, or points, not {starts!r}."
        )
    return 0


def read_budget(max_evals: Any, variables: int) -> int:
    """Check `max_evals` and return it as an integer. The default is proportional to `variables`."""
    if max_evals is None:
        return _EVALUATIONS_PER_VARIABLE * variables
    whole = isinstance(max_evals, float) and (max_evals.is_integer() or max_evals == math.inf)
    if not (whole or is_count(max_evals)) or not float(max_evals) >= 1:
        raise ValueError(
            f"`max_evals` must be a positive integer that is not traced, not {max_evals!r}."
        )
    return _MOST_EVALUATIONS if float(max_evals) > _MOST_EVALUATIONS else int(max_evals)


def _round_down(target: AnyArray, dtype: np.dtype) -> AnyArray:
    """Round the target down to the search's dtype, so that reaching it reaches the given one.

    A traced target is only cast.
    """
    if is_traced(target) or target.dtype == dtype:
        return target.astype(dtype)
    with np.errstate(over="ignore"):
        rounded = target.astype(dtype)
        return np.where(rounded > target, np.nextafter(rounded, dtype.type(-np.inf)), rounded)


# The range into which `units_for` brings the exponent of the residuals' size, as fractions of the
# dtype's largest exponent. The squares must be representable both for a poor guess, far above the
# data's size, and for the rounding error of a perfect fit, far below it.
_LEAST = -0.16
_MOST = 0.28


def units_for(sizes: AnyArray, dtype: np.dtype) -> AnyArray:
    """Return a power of two for each problem, by which to multiply residuals of these `sizes`.

    The scaling is exact, and keeps the sum of squares within the dtype's range whatever the units
    of the data. The result is None if the sizes are not traced and no problem needs scaling.
    """
    module = array_module([sizes])
    top = np.finfo(dtype).maxexp
    exponents = module.frexp(module.where(module.isfinite(sizes), sizes, 0))[1]
    shifts = module.clip(exponents, round(_LEAST * top), round(_MOST * top)) - exponents
    if module is np and not shifts.any():
        return None
    return module.ldexp(module.ones(sizes.shape, dtype), module.clip(shifts, 2 - top, top - 2))


def in_units(batch: Batch, units: AnyArray) -> Batch:
    """Return `batch` with each problem's residuals multiplied by its entry of `units`."""
    if units is None:
        return batch
    if isinstance(batch.objective, Objective):
        objective = batch.objective.with_a_unit
        operands = (*batch.operands, units)
        return dataclasses.replace(batch, objective=objective, operands=operands, units=units)
    on_host = dataclasses.replace(batch.objective, units=units)
    return dataclasses.replace(batch, objective=on_host, units=units)


def unscaled(sums: AnyArray, units: AnyArray) -> AnyArray:
    """Convert scaled sums of squares back to the user's units, where they may be 0 or +inf.

    The leading axis of `sums` counts problems.
    """
    if units is None:
        return sums
    units = units.reshape(-1, *(1,) * (sums.ndim - 1))
    with np.errstate(over="ignore"):
        return sums / units / units  # the square of a unit may be out of range
