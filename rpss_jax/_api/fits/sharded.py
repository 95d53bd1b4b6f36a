"""`curve_fit` of sharded curves: which of its arguments have the problems' first axis.

Shapes alone tell that, and a part's shapes could be read otherwise than the whole's. So the whole
is read first, without its values, and each part is given in a form that has only one reading.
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
from rpss_jax._api.sharded import Call, Input, by_parts, is_on_a_mesh, may_be_sharded
from rpss_jax._base.arrays import AnyArray, array_module, flatten
from rpss_jax._jax import interfaces
from rpss_jax._problem.layout import broadcasts, is_array_like
from rpss_jax._problem.options import Options
from rpss_jax._problem.seeds import Numbered
from rpss_jax._result.fit import Fit
from rpss_jax._run.mesh import whole

Keywords = ParamSpec("Keywords")

_DATA = ("xdata", "ydata", "sigma", "p0")
_WAYS = ("mesh", "host", "workers", "callback", "checkpoint", "fuse")


class _Reading(NamedTuple):
    lead: Shape = ()
    per_curve: bool = False
    is_covariance: bool = False
    own_guesses: bool = False
    parameters: int = 0  # in an array of them


def keeping_shards(fit: Callable[Keywords, Fit]) -> Callable[Keywords, Fit]:
    """`curve_fit`, whose signature stays as it is."""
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
    options = Options(**{name: named[name] for name in _WAYS if name in named})
    given = {name: named.get(name) for name in _DATA}
    reading = _Reading() if options.on_host else _read(named["model"], given, named)
    lead, obstacle = reading.lead, None
    if named.get("shared") is not None:
        obstacle = "with `shared` the curves are one fit, which needs them all"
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
        elif isinstance(parts["p0"], dict):  # JAX has sorted it
            parts["p0"] = {name: parts["p0"][name] for name in named["p0"]}
        part = named | parts | {"mesh": mesh}
        if rows is not None:
            in_a_row = np.arange(math.prod(lead[1:]), dtype=np.int32)
            problems = rows[:, None] * len(in_a_row) + in_a_row[None]
            part["seed"] = Numbered(part.get("seed", 0), problems.reshape(-1))
        return fit(**part)

    return Call(solve, leaves, options, named["model"], obstacle)


def _read(model: Any, given: dict[str, Any], named: dict[str, Any]) -> _Reading:
    leaves, structure = flatten(given)
    found, per_curve = [], bool(named.get("x_per_curve"))

    def read(*arrays: jax.Array) -> None:
        remaining = iter(arrays)
        parts = structure.unflatten(next(remaining) if _in_jax(a) else a for a in leaves)
        x, y, sigma, p0 = map(parts.get, _DATA)
        p0 = guess.default(model, Options()) if p0 is None else p0
        curves = read_curves(model, x, y, p0, sigma, per_curve=per_curve, on_host=False)
        (start, is_own), is_matrix = curves.guess, isinstance(curves.sigma, weights.Whitening)
        size = 0 if isinstance(start, Mapping) else start.shape[-1]
        found.append(_Reading(curves.lead, curves.per_curve, is_matrix, is_own, size))

    shapes = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in filter(_in_jax, leaves)]
    jax.eval_shape(read, *shapes)
    return found[0]


def _in_jax(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array)


def _common(path: tuple, leaf: Any) -> Input:
    return Input(_name(path), leaf, None)


def _name(path: tuple) -> str:
    return path[0].key + jax.tree_util.keystr(path[1:])


def _inputs(given: dict[str, Any], reading: _Reading) -> dict[str, Any]:
    """`given`, with an `Input` in place of each array."""
    lead, inputs = reading.lead, jax.tree.map_with_path(_common, given)
    xdata, ydata, sigma, p0 = (given[name] for name in _DATA)

    def as_input(name: str, value: Any, rank: int) -> Input:
        """It has the problems' first axis if it has this `rank`, and does not broadcast."""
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


def _has_axes(leaf: Any) -> bool:
    return type(leaf) is list or bool(getattr(leaf, "shape", ()))


def _lists_curves(p0: Any, reading: _Reading) -> bool:
    """Whether each item of `p0` is some curves' guess, rather than one parameter's."""
    shape, *others = {np.shape(each) for each in p0}
    is_a_guess = not others and shape[-1:] == (reading.parameters,)
    return is_a_guess and broadcasts((len(p0), *shape[:-1]), reading.lead)
