"""Minimization over a model pytree in which some leaves are not variables.

Random keys, batch statistics and wholly fixed leaves are "carried": they are taken out of the
variables before the search, so they add nothing to its cost. They are put back whenever one of the
user's functions is called, and into the result.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rpss_jax._base.arrays import PyTree, flatten
from rpss_jax._problem import fixed
from rpss_jax._problem.layout import Layout, is_array_like
from rpss_jax._problem.options import Options
from rpss_jax._problem.records import Constraints, Gradients, Record
from rpss_jax._problem.region import is_count
from rpss_jax._result import Result


def solve_carrying(
    solve: Callable[[Callable[..., Any], Options], Result],
    fun: Callable[..., Any],
    options: Options,
    has_errors: bool,
) -> Result:
    """Return `solve(fun, options)`, with the leaves that are not searched hidden from `solve`.

    Args:
        solve: Runs the search on the remaining variables.
        fun: The user's objective, which receives the whole pytree.
        options: The call's keywords.
        has_errors: Whether the call asks for standard errors or intervals.

    Returns:
        The result of `solve`, with the carried leaves put back.
    """
    source = "x0" if options.starts is None or is_count(options.starts) else "starts"
    tree = options[source]
    if tree is None or is_array_like(tree) or not callable(fun):
        return solve(fun, options)
    leaves = jax.tree.leaves(tree, is_leaf=is_array_like)
    state = fixed.model_state(tree)
    if options.fixed is None and not any(state):
        return solve(fun, options)
    keys = [is_state and fixed.is_random_key(a) for a, is_state in zip(leaves, state, strict=True)]
    problem_axis = options.axes.get(source)
    axes = (() if problem_axis is None else (problem_axis,)) + (0,) * (source == "starts")
    if axes and any(keys):
        raise ValueError(
            f"`{source}` holds a random key for each problem or start. Pass those keys in `args`, "
            "or give one model as `x0`."
        )
    if has_errors and any(keys):
        raise ValueError("A random key has no error bar. With `errors`, pass it in `args` instead.")
    layout = Layout.of(source, fixed.set_aside(tree, keys), axes)
    marked = layout.structure.unflatten(state)
    mask = fixed.fixed_mask(options.fixed, layout) | fixed.fixed_mask(marked, layout)
    is_carried = keys
    # Wholly fixed leaves are carried too, where that is possible. Otherwise equal bounds hold them,
    # for instance because the user's gradient or the covariance has entries for them.
    if not (axes or has_errors or _has_own_gradient(options) or mask.all()):
        is_carried = list(np.logical_or(keys, fixed.wholly_fixed(mask, layout)))
    held = layout.unflatten(mask, cast=False) if mask.any() else None
    options = dataclasses.replace(
        options, **{source: fixed.set_aside(tree, is_carried)}, fixed=held
    )
    if not any(is_carried):
        return solve(fun, options)

    carried = tuple(_as_array(a) if b else None for a, b in zip(leaves, is_carried, strict=True))
    record = _with_wrapped_functions(options.record, functools.partial(_Completing, carried))
    options = dataclasses.replace(options, record=record)
    if callable(callback := options.callback):
        options = dataclasses.replace(options, callback=lambda r: callback(_completed(r, carried)))
    return _completed(solve(_Completing(carried, fun), options), carried)


@dataclasses.dataclass(frozen=True, eq=False)
class _Completing:
    """A wrapper that puts the `carried` leaves back into `x` before it calls `function`.

    It is a class rather than a closure so that it can be pickled.
    """

    carried: tuple
    function: Callable[..., Any]

    def __call__(self, x: PyTree, /, *arguments: Any, **keywords: Any) -> Any:
        return self.function(
            _with_placeholders_filled(x, self.carried.__getitem__), *arguments, **keywords
        )

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(self.function)


def _as_array(leaf: Any) -> Any:
    return leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)[()]


def _has_own_gradient(options: Options) -> bool:
    """Return whether the user supplies the gradient, rather than leaving it to JAX."""
    record = options.record
    return isinstance(record, Gradients) and (record.jac is not None or options.on_host)


def _with_wrapped_functions(record: Record, wrap: Callable[..., Any]) -> Record:
    """Return `record` with `wrap` applied to its gradient function and constraint functions."""
    if isinstance(record, Gradients):
        values = _with_wrapped_functions(record.values, wrap)
        return dataclasses.replace(record, values=values, jac=record.jac and wrap(record.jac))
    if not isinstance(record, Constraints):
        return record
    inequalities, equalities = (a and wrap(a) for a in (record.inequalities, record.equalities))
    return dataclasses.replace(record, inequalities=inequalities, equalities=equalities)


def _with_placeholders_filled(tree: PyTree, leaf_number: Callable[[int], Any]) -> PyTree:
    """Return `tree` with each `Carried` placeholder replaced by `leaf_number` of its index."""
    leaves, structure = flatten(tree)
    return structure.unflatten(
        leaf_number(leaf.number) if isinstance(leaf, fixed.Carried) else leaf for leaf in leaves
    )


def _completed(result: Result, carried: tuple) -> Result:
    """Return `result` with the carried leaves, repeated along its axes of problems and starts."""

    def repeated(lead: tuple[int, ...], number: int) -> Any:
        leaf = carried[number]
        module = jnp if isinstance(leaf, jax.Array) else np
        return module.broadcast_to(leaf, lead + leaf.shape) if lead else leaf

    def not_flat(number: int) -> Any:
        return np.zeros(np.shape(result.fun) + carried[number].shape, bool)

    x = _with_placeholders_filled(result.x, functools.partial(repeated, np.shape(result.fun)))
    x_of_starts = _with_placeholders_filled(
        result.runs.x, functools.partial(repeated, np.shape(result.runs.fun))
    )
    runs = dataclasses.replace(result.runs, x=x_of_starts)
    return dataclasses.replace(
        result, x=x, runs=runs, flat=_with_placeholders_filled(result.flat, not_flat)
    )
