"""Support for `curve_fit` on curves that are sharded along the problems' first axis.

Only their shapes tell which arguments have that axis, and the shapes of one part could be
interpreted differently from those of the whole. So the whole call is interpreted first, from its
shapes alone, and each part is then passed on in a form that has only one interpretation.
"""

import functools
import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, ParamSpec, cast

import jax
import numpy as np
from jax.sharding import Mesh

from rpss_jax._api.data import guess, predictors, weights
from rpss_jax._api.data.containers import Shape, as_numbers, is_sequence
from rpss_jax._api.data.curves import read_curves
from rpss_jax._api.data.residuals import with_fixed_integers
from rpss_jax._api.sharded import Call, Input, by_parts, is_on_a_mesh, may_be_sharded
from rpss_jax._base.arrays import AnyArray, PyTree, array_module, flatten
from rpss_jax._jax import interfaces
from rpss_jax._problem.layout import broadcasts, is_array_like
from rpss_jax._problem.options import Options
from rpss_jax._problem.seeds import Numbered
from rpss_jax._result.fit import Fit
from rpss_jax._run.mesh import whole

Keywords = ParamSpec("Keywords")

_DATA = ("xdata", "ydata", "sigma", "p0")
_BOUNDS = ("bounds", "lower", "upper")
# The keywords that say how the call is run.
_RUN_OPTIONS = ("mesh", "host", "workers", "callback", "checkpoint", "fuse")


class _Reading(NamedTuple):
    """How `read_curves` interprets the arguments of the whole call."""

    lead: Shape = ()  # The shape of the problems' axes.
    per_curve: bool = False  # Whether each curve has its own `xdata`.
    is_covariance: bool = False  # Whether `sigma` holds covariance matrices.
    own_guesses: bool = False  # Whether each curve has its own guess.
    parameters: int = 0  # The number of parameters in an array guess, or 0 for a dict.


def keeping_shards(fit: Callable[Keywords, Fit]) -> Callable[Keywords, Fit]:
    """Wrap `curve_fit` so that it fits sharded curves in place. The signature is unchanged."""
    signature = inspect.signature(fit)

    @functools.wraps(fit)
    def in_place(*arguments: Keywords.args, **keywords: Keywords.kwargs) -> Fit:
        if may_be_sharded((arguments, list(map(keywords.get, _DATA))), keywords.get("mesh")):
            named = dict(signature.bind(*arguments, **keywords).arguments)
            named = named.pop("keywords", {}) | named
            if (found := by_parts(_call(fit, named))) is not None:
                return found
            if interfaces.is_transformed(named):
                split = [name for name in _DATA if is_on_a_mesh(named.get(name))]
                named |= {name: jax.tree.map(whole, named[name]) for name in split}
                return cast(Callable[..., Fit], fit)(**named)
        return fit(*arguments, **keywords)

    return in_place


def _call(fit: Callable[..., Fit], named: dict[str, Any]) -> Call:
    """Describe a call of `fit` with the arguments `named`, in the form that `by_parts` takes."""
    options = Options(**{name: named[name] for name in _RUN_OPTIONS if name in named})
    given = {name: named.get(name) for name in _DATA}
    reading = _Reading() if options.on_host else _read(named["model"], given, named)
    lead = reading.lead
    obstacle = None
    if named.get("shared") is not None:
        obstacle = "with `shared` the curves are one fit, which needs them all"
    elif lead and _has_a_row_for_each_curve([named.get(name) for name in _BOUNDS], reading):
        obstacle = "bounds for each curve cannot be divided among the parts"
    inputs = _inputs(given, reading) if lead else jax.tree.map_with_path(_common, given)
    others = {name: each for name, each in named.items() if name not in (*_DATA, "model")}
    others = {name: each for name, each in others.items() if is_on_a_mesh(each)}
    inputs |= jax.tree.map_with_path(_common, others)
    leaves, structure = flatten(inputs, lambda node: isinstance(node, Input))

    def solve(values: list, mesh: Mesh | None, rows: AnyArray) -> Fit:
        parts = structure.unflatten(values)
        if reading.own_guesses and is_sequence(parts["p0"]):
            columns = [as_numbers("p0", each) for each in parts["p0"]]
            module = array_module(columns)
            parts["p0"] = module.stack(module.broadcast_arrays(*columns), axis=-1)
        elif isinstance(parts["p0"], dict):  # JAX has sorted the keys, so restore the user's order.
            parts["p0"] = {name: parts["p0"][name] for name in named["p0"]}
        part = named | parts | {"mesh": mesh}
        if rows is not None:
            in_a_row = np.arange(math.prod(lead[1:]), dtype=np.int32)
            problems = rows[:, None] * len(in_a_row) + in_a_row[None]
            part["seed"] = Numbered(part.get("seed", 0), problems.reshape(-1))
        return fit(**part)

    return Call(solve, leaves, options, named["model"], obstacle)


def _read(model: Any, given: dict[str, Any], named: dict[str, Any]) -> _Reading:
    """Interpret the whole call under `jax.eval_shape`, so that no sharded value is read."""
    leaves, structure = flatten(given)
    found = []
    per_curve = bool(named.get("x_per_curve"))

    def read(*arrays: jax.Array) -> None:
        remaining = iter(arrays)
        parts = structure.unflatten(next(remaining) if _in_jax(a) else a for a in leaves)
        x, y, sigma, p0 = map(parts.get, _DATA)
        if p0 is None:
            p0 = guess.default(
                model, Options(**{name: named[name] for name in _BOUNDS if name in named})
            )
        wrapped = with_fixed_integers(model, p0, named.get("fixed"))
        curves = read_curves(
            wrapped,
            x,
            y,
            p0,
            sigma,
            per_curve=per_curve,
            on_host=False,
            has_vectors=bool(named.get("linear")),
        )
        start, is_own = curves.guess
        is_matrix = isinstance(curves.sigma, weights.Whitening)
        size = 0 if isinstance(start, Mapping) else start.shape[-1]
        found.append(_Reading(curves.lead, curves.per_curve, is_matrix, is_own, size))

    shapes = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in filter(_in_jax, leaves)]
    jax.eval_shape(read, *shapes)
    return found[0]


def _has_a_row_for_each_curve(bounds: list, reading: _Reading) -> bool:
    """Return whether some array in `bounds` may have the problems' axes in front."""
    count = reading.lead[0]
    arrays = jax.tree.leaves(bounds, lambda node: node is not bounds and type(node) is list)
    shapes = [np.shape(np.array(each, object) if type(each) is list else each) for each in arrays]
    return any(count in shape[:2] and shape != (reading.parameters,) for shape in shapes)


def _in_jax(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array)


def _common(path: tuple, leaf: Any) -> Input:
    """Return `leaf` as an input that is common to all the problems."""
    return Input(_name(path), leaf, None)


def _name(path: tuple) -> str:
    return path[0].key + jax.tree_util.keystr(path[1:])


def _inputs(given: dict[str, Any], reading: _Reading) -> dict[str, Any]:
    """Return `given` with each array wrapped in an `Input` that records any axis of problems."""
    lead = reading.lead
    inputs = jax.tree.map_with_path(_common, given)
    xdata, ydata, sigma, p0 = (given[name] for name in _DATA)

    def as_input(name: str, value: Any, rank: int) -> Input:
        """Wrap `value`, which is per problem if it has this `rank` and a full first axis."""
        array = value if _in_jax(value) else as_numbers(name, value)
        is_own = array.ndim == rank and len(array) == lead[0]
        return Input(name, array, 0) if is_own else Input(name, value, None)

    inputs["ydata"] = Input("ydata", ydata, 0)
    if not (_in_jax(ydata) or type(ydata) is np.ndarray):
        # Labels, units and masks would be lost in a part, so the rest stays as it was given.
        return inputs
    if reading.per_curve and predictors.is_list_of_curves(xdata, [ydata.shape[1:]] * lead[0]):
        inputs["xdata"] = Input("xdata", xdata, 0)
    elif reading.per_curve:
        inputs["xdata"] = jax.tree.map_with_path(
            lambda path, leaf: Input(_name(path), leaf, 0 if _has_axes(leaf) else None),
            {"xdata": xdata},
            is_leaf=lambda node: type(node) is list or is_array_like(node),
        )["xdata"]
    if reading.is_covariance:
        sigma = sigma if _in_jax(sigma) else as_numbers("sigma", sigma)
        rank = len(lead) + 2
        sigma = sigma if sigma.ndim == rank else sigma[(None,) * (rank - sigma.ndim)]
        inputs["sigma"] = as_input("sigma", sigma, rank)
    elif sigma is not None:
        inputs["sigma"] = as_input("sigma", sigma, ydata.ndim)
    if not reading.own_guesses:
        return inputs
    if isinstance(p0, Mapping):
        inputs["p0"] = {name: as_input(f"p0[{name!r}]", p0[name], len(lead)) for name in p0}
    elif is_sequence(p0) and not _lists_curves(p0, reading):
        inputs["p0"] = [as_input(f"p0[{at}]", each, len(lead)) for at, each in enumerate(p0)]
    elif hasattr(p0, "keys") or hasattr(p0, "dims"):
        inputs["p0"] = Input("p0", p0, 0)
    else:
        table = p0 if _in_jax(p0) else as_numbers("p0", p0)
        inputs["p0"] = as_input("p0", table, len(lead) + 1)
    return inputs


def _has_axes(leaf: object) -> bool:
    return type(leaf) is list or bool(getattr(leaf, "shape", ()))


def _lists_curves(p0: PyTree, reading: _Reading) -> bool:
    """Return whether the items of `p0` are guesses for curves, rather than for parameters."""
    shape, *others = {np.shape(each) for each in p0}
    is_a_guess = not others and shape[-1:] == (reading.parameters,)
    return is_a_guess and broadcasts((len(p0), *shape[:-1]), reading.lead)
