"""The interpretation of `p0`, which holds one guess for all the problems or one for each."""

import dataclasses
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from rpss_jax._api.data import labels
from rpss_jax._api.data.containers import Shape, is_sequence
from rpss_jax._base.arrays import AnyArray, Data, PyTree, is_traced
from rpss_jax._base.devices import is_device_data, module_for
from rpss_jax._base.warn import warn
from rpss_jax._problem.bounds import with_sides
from rpss_jax._problem.layout import Layout, as_array, broadcasts
from rpss_jax._problem.options import Options


class Guess(NamedTuple):
    """The initial parameters of a fit."""

    parameters: PyTree  # A dict or an array.
    mapped: bool  # Whether the parameters have a leading axis of problems.


class Reading(NamedTuple):
    """One possible interpretation of `p0`."""

    first: Any  # The first problem's guess, with which the model is tried.
    spread: Callable[[Shape], Guess]  # Returns every problem's guess, given the problems' shape.
    # One problem's guess in a competing reading. If the model accepts that too, the call warns.
    rival: Any = None


def parameter_names(model: Callable[..., Any]) -> list[str]:
    """Return the names of the model's positional parameters after `xdata`, or [] if unknown."""
    try:
        _, *rest = inspect.signature(model).parameters.values()
    except (TypeError, ValueError):
        return []
    return [each.name for each in rest if each.kind <= each.POSITIONAL_OR_KEYWORD]


def default(model: Callable[..., Any], options: Options) -> Any:
    """Return the guess to use when `p0` is left out, by SciPy's rule.

    A parameter starts midway between two finite bounds, at a distance of 1 inside a single bound,
    and otherwise at 1. The guess is a dict if the bounds are given by name.
    """
    if not (names := parameter_names(model)):
        raise TypeError("Give `p0`: the signature of `model` does not show its parameters.")
    by_name = any(hasattr(options[name], "keys") for name in ("bounds", "lower", "upper"))
    ones = dict.fromkeys(names, 1.0) if by_name else np.ones(len(names))
    options = with_sides(dataclasses.replace(options, x0=ones))
    layout = Layout.of("p0", ones)
    lower, upper = (
        np.concatenate(layout.flatten(name, options[name], absent=absent))
        for name, absent in (("lower", -np.inf), ("upper", np.inf))
    )
    with np.errstate(invalid="ignore"):
        choices = [lower / 2 + upper / 2, lower + 1, upper - 1]
    start = np.select(list(map(np.isfinite, choices)), choices, 1.0)
    return {name: start[sorted(names).index(name)] for name in names} if by_name else start


def readings(
    p0: PyTree, ydata: Data, names: list[str], shape: Shape, has_vectors: bool
) -> Iterator[Reading]:
    """Yield the possible interpretations of `p0`, with the likeliest first.

    Args:
        p0: The guess, as the user gave it.
        ydata: The observations. Their labels, if any, match each guess to its problem.
        names: The names of the model's positional parameters.
        shape: The shape of the values of `ydata`.
        has_vectors: Whether an array in a dict is more likely one vector parameter than a number
            for each curve.
    """

    def arrays(name: str, value: Any, lead: Shape = ()) -> AnyArray:
        if is_sequence(value) and any(np.ma.is_masked(each) for each in value):
            raise ValueError(f"`{name}` has masked entries. Fill them.")
        array = as_array(name, labels.matched_guess(name, value, ydata, len(lead)), in_place=True)
        if not array.size:
            raise ValueError(f"`{name}` is empty: it must hold a guess for each parameter.")
        return array

    def named(lead: Shape = ()) -> dict[str, AnyArray]:
        return {name: arrays(f"p0[{name!r}]", p0[name], lead) for name in p0.keys()}  # noqa: SIM118

    def by_parameter(lead: Shape = ()) -> list[AnyArray]:
        """Read each item of `p0` as the guesses of one parameter."""
        return [arrays("p0", each, lead) for each in p0]

    def by_row(lead: Shape = ()) -> AnyArray:
        """Read `p0` as one array whose last axis lists the parameters."""
        whole = arrays("p0", labels.with_parameters_last(p0, ydata, names), lead)
        return whole.reshape(whole.shape or 1)

    def from_rows(lead: Shape) -> Guess:
        table = by_row(lead)
        if table.ndim == 1:
            return Guess(table, False)
        _require_for_each([table.shape[:-1]], lead)
        if is_sequence(p0):
            _warn_if_ambiguous(p0, lead)
        size = table.shape[-1]
        return Guess(module_for([table]).broadcast_to(table, (*lead, size)).reshape(-1, size), True)

    def from_columns(lead: Shape) -> Guess:
        spread, mapped = _spread(by_parameter(lead), lead)
        return Guess(_stacked(spread), mapped)

    if isinstance(p0, Mapping) or (hasattr(p0, "keys") and all(type(a) is str for a in p0.keys())):  # noqa: SIM118
        has_arrays = any(value.ndim for value in named().values())
        vectors = Reading(named(), lambda lead: Guess(named(), False))
        numbers = Reading(_firsts(named()), lambda lead: _spread(named(lead), lead))
        if not has_arrays:
            yield numbers
            return
        ranks = range(1, len(shape))
        stacked = [each for rank in ranks for each in _stacked_vectors(named, shape[:rank])]
        ordered = [vectors, numbers] if has_vectors else [numbers._replace(rival=named()), vectors]
        yield from [*ordered, *stacked]
        return
    shapes = {each.shape for each in by_parameter()} if is_sequence(p0) else set()
    if not shapes or (len(shapes) == 1 and shapes != {()}):
        yield Reading(_first(by_row(), kept=1), from_rows)
    if shapes:
        yield Reading(_stacked(_firsts(by_parameter())), from_columns)


def _stacked_vectors(named: Callable[..., dict], lead: Shape) -> Iterator[Reading]:
    """Yield readings in which some parameters are arrays, and have a guess for each curve."""
    rank = len(lead)
    arrays = named(lead)
    for least in (rank + 1, rank):
        own = {name for name, a in arrays.items() if a.ndim >= least and a.shape[:rank] == lead}
        if not any(a.ndim > rank * (name in own) for name, a in arrays.items()) or not own:
            continue
        shapes = {name: a.shape[rank * (name in own) :] for name, a in arrays.items()}

        def spread(found: Shape, shapes: dict = shapes) -> Guess:
            _require_for_each([lead], found)
            whole = {
                name: module_for([a]).broadcast_to(a, found + shapes[name])
                for name, a in arrays.items()
            }
            return Guess({name: a.reshape(-1, *shapes[name]) for name, a in whole.items()}, True)

        yield Reading({name: _first(a, len(shapes[name])) for name, a in arrays.items()}, spread)


def _warn_if_ambiguous(p0: PyTree, lead: Shape) -> None:
    """Warn if a square list of guesses would also be valid, but different, when transposed."""
    whole = as_array("p0", p0)
    is_square = len(whole) == whole.shape[-1] > 1 and broadcasts(whole.shape[1:], lead)
    if is_square and (is_traced(whole) or (np.moveaxis(whole, 0, -1) != whole).any()):
        warn(
            f"`p0` lists {len(whole)} guesses of {len(whole)} numbers, and each is taken as one "
            "curve's. If each is one parameter's, give a dict, or `np.stack(p0, axis=-1)`. "
            "`np.array(p0)` keeps this reading, without the warning."
        )


def _firsts(tree: PyTree) -> PyTree:
    """Return the first number of each array in `tree`."""
    return jax.tree.map(_first, tree)


def _first(array: AnyArray, kept: int = 0) -> AnyArray:
    """Return the first problem's part of a guess, keeping only the last `kept` axes."""
    if is_device_data(array):  # a JAX model is only traced with it, so its values do not matter
        return np.ones(array.shape[array.ndim - kept :], array.dtype)
    return array[(0,) * (array.ndim - kept)]


def _stacked(columns: list) -> AnyArray:
    return module_for(columns).stack(columns, axis=-1)


def _spread(tree: PyTree, lead: Shape) -> Guess:
    """Return a guess from arrays that each hold one number, or one number for each problem."""
    shapes = [leaf.shape for leaf in jax.tree.leaves(tree)]
    if not any(shapes):
        return Guess(tree, False)
    _require_for_each(shapes, lead)
    spread = jax.tree.map(lambda a: module_for([a]).broadcast_to(a, lead).reshape(-1), tree)
    return Guess(spread, True)


def _require_for_each(shapes: list[Shape], lead: Shape) -> None:
    """Raise a `ValueError` unless all the `shapes` broadcast to the problems' shape, `lead`."""
    if not all(broadcasts(shape, lead) for shape in shapes):
        raise ValueError(
            f"`p0` holds guesses of shape {max(shapes)}, but the problems have shape {lead}."
        )
