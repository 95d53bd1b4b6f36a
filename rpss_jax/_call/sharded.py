"""A batch whose inputs are sharded along the problems is solved where they lie.

Problems do not depend on one another, so each part is an ordinary batch. In a plain call a part is
all that a process holds, and under `jit` what a device holds. The results are sharded alike.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.sharding import AxisType, Mesh, PartitionSpec

from rpss_jax._base import modes, unstable
from rpss_jax._base.trees import flatten, is_traced
from rpss_jax._call.solve import Kind, solve
from rpss_jax._problem.arguments import as_arguments
from rpss_jax._problem.layout import as_array, is_array_like, is_numeric
from rpss_jax._problem.options import Options
from rpss_jax._problem.reachable import jax_arrays_read_by
from rpss_jax._problem.region import is_count
from rpss_jax._problem.seeds import Numbered
from rpss_jax._result import Result
from rpss_jax._result.fit import Fit
from rpss_jax._running.rows import Rows, is_partly_elsewhere, is_split, sharding_of, splitting

_MAY_BROADCAST = ("lower", "upper", "bounds", "scale")


class Input(NamedTuple):
    """A leaf of an argument."""

    name: str
    value: Any
    axis: Any  # of problems, or None if it is common to all

    @property
    def length(self) -> int | None:
        """Of that axis, if it is an array that has one."""
        is_array = type(self.value) is np.ndarray or isinstance(self.value, jax.Array)
        if is_array and is_count(self.axis) and -self.value.ndim <= self.axis < self.value.ndim:
            return self.value.shape[self.axis]
        return None

    @property
    def place(self) -> int:
        return int(self.axis) % self.value.ndim


class Call(NamedTuple):
    solve: Callable[[list, Options], Any]  # from a value for each input
    inputs: list[Input]
    options: Options
    fun: Any
    problems_in_a_row: int = 1
    obstacle: str | None = None  # why its problems cannot be solved apart


def may_be_sharded(arguments: Any, mesh: Any) -> bool:
    """A quick test. Inside a `shard_map`, each device already has only its own."""
    if jax.device_count() == 1 or jax.sharding.get_abstract_mesh().manual_axes:
        return False
    leaves = jax.tree.leaves(arguments)
    return any(map(is_split, leaves)) or (_is_automatic(mesh) and any(map(is_traced, leaves)))


def solve_in_place(fun: Any, options: Options, kind_of: Callable[[Options], Kind]) -> Any:
    """`solve`, for a single problem or a batch, sharded or not."""
    given = {name: options[name] for name, axis in options.axes.items() if axis is not None}
    if not given or not may_be_sharded(given, options.mesh):
        return solve(fun, options, kind_of(options))
    trees = {name: _inputs_of(name, value, options.axes[name]) for name, value in given.items()}

    def solve_part(values: list, options: Options) -> Any:
        remaining = iter(values)
        parts = {
            name: structure.unflatten([next(remaining) for _ in inputs])
            for name, (inputs, structure) in trees.items()
        }
        options = dataclasses.replace(options, **parts)
        return solve(fun, options, kind_of(options))

    inputs = [each for found, _ in trees.values() for each in found]
    result = by_parts(Call(solve_part, inputs, options, fun))
    return solve(fun, options, kind_of(options)) if result is None else result


def _inputs_of(name: str, value: Any, axes: Any) -> tuple[list[Input], Any]:
    """What is amiss here is left for the ordinary checks to name."""
    if name == "args":
        value, axes = as_arguments(value), tuple(axes) if isinstance(axes, list) else axes
    is_leaf = None if name == "args" else is_array_like
    pairs, structure = jax.tree.leaves_with_path(value, is_leaf), flatten(value, is_leaf)[1]
    try:
        spread = jax.tree.broadcast(axes, value, is_leaf=lambda node: node is None)
        each_axis = structure.flatten_up_to(spread) if name == "args" else [axes] * len(pairs)
    except ValueError:
        return [Input(name, value, axes)], flatten(0)[1]
    inputs = []
    for (path, leaf), axis in zip(pairs, each_axis, strict=True):
        if name != "args" and is_array_like(leaf) and not is_numeric(leaf):
            leaf = as_array(name, leaf)
        holds_data = is_array_like(leaf) or hasattr(leaf, "lb")
        found = Input(name + jax.tree_util.keystr(path), leaf, axis if holds_data else None)
        is_common = name in _MAY_BROADCAST and found.length == 1
        inputs.append(found._replace(axis=None) if is_common else found)
    return inputs, structure


def by_parts(call: Call) -> Any:
    """The sharded result, or None if the call is to be made whole, as one that is not sharded."""
    values = [each.value for each in call.inputs]
    is_plain = not unstable.is_transformed(values)
    # Under `grad` or `vmap` without `jit`, each operation of a part would be compiled by itself.
    if not (is_plain or is_traced(lax.neg(np.int32(0)))):
        return None
    rows = _shown_rows(call.inputs)
    is_guessed = rows is None and not is_plain
    rows = _rows_on(call.options.mesh, call.inputs) if is_guessed else rows
    obstacle = call.obstacle or _obstacle(call, rows, is_plain)
    if rows is None or obstacle:
        for each in call.inputs:
            if is_partly_elsewhere(each.value):
                raise ValueError(f"`{each.name}` is sharded among processes, but {obstacle}.")
        return None
    if is_plain:
        return _in_this_process(call, rows)
    # Inputs whose sharding cannot be seen may be whole in every process, which then wants it all.
    return _on_each_device(call, rows, gathers=is_guessed and rows.mesh.is_multi_process)


def _shown_rows(inputs: list[Input]) -> Rows | None:
    for each in inputs:
        if each.length and (axes := splitting(each.value, each.place)):
            return Rows(sharding_of(each.value).mesh, axes, each.length)  # type: ignore[union-attr]
    return None


def _rows_on(mesh: Any, inputs: list[Input]) -> Rows | None:
    """Automatic axes do not show in a trace. Those of `mesh=` are taken to split the problems."""
    traced = [each for each in inputs if each.length and is_traced(each.value)]
    if not (traced and _is_automatic(mesh)) or (count := traced[0].length or 0) % mesh.size:
        return None
    return Rows(mesh, mesh.axis_names, count)


def _is_automatic(mesh: Any) -> bool:
    return isinstance(mesh, Mesh) and mesh.size > 1 and set(mesh.axis_types) == {AxisType.Auto}


def _obstacle(call: Call, rows: Rows | None, is_plain: bool) -> str | None:
    options, own = call.options, [each for each in call.inputs if each.axis is not None]
    if options.on_host:
        return "`host` and `workers` need whole inputs. Give each process's own rows, in NumPy"
    if rows is None:
        return "not along the problems' first axis"
    if not (options.mesh is None or isinstance(options.mesh, Mesh)):
        return "`mesh` is not a mesh"
    common = [each.value for each in call.inputs if each.axis is None]
    if any(map(is_split, jax_arrays_read_by(call.fun, *options.record.functions, common))):
        return "so are data that all the problems read. Give those whole to each process"
    if is_plain and not len(rows.held):
        return "this one holds none of it"
    if is_plain and not rows.mesh.is_multi_process:
        return None  # nothing is cut
    for name in ("callback", "checkpoint"):
        if options[name] is not None:
            return f"a `{name}` needs all the problems in one"
    for each in own:
        if each.length != rows.count:
            return f"`{each.name}` is not an array with an axis of its {rows.count:,} problems"
    return None if is_plain else _other_mesh(own, rows)


def _other_mesh(inputs: list[Input], rows: Rows) -> str | None:
    meshes = [each.mesh for each in (sharding_of(one.value) for one in inputs) if each is not None]
    meshes += [around] if not (around := jax.sharding.get_abstract_mesh()).empty else []
    is_one = all(each.abstract_mesh == rows.mesh.abstract_mesh for each in meshes)
    return None if is_one else "another mesh is in use"


def _in_this_process(call: Call, rows: Rows) -> Result:
    options, devices = call.options, rows.mesh.local_devices
    if rows.mesh.is_multi_process:
        options = _numbered(call, rows.held)
    # A checkpoint is tied to the `mesh` that it was written with, or to none.
    may_spread = options.checkpoint is None and options.fuse in (None, True) and len(devices) > 1
    if options.mesh is None and may_spread:
        options = dataclasses.replace(options, mesh=Mesh(np.array(devices), ("problems",)))
    with jax.set_mesh(None), jax.default_device(devices[0]):
        with modes.ordinary():
            values = [
                rows.part_of(each.name, each.value, each.place)
                if each.length == rows.count
                else each.value
                for each in call.inputs
            ]
        arrays, rebuilt = _taken_apart(call.solve(values, options))
        with modes.ordinary():
            return rebuilt(list(map(rows.joined, arrays)))


def _on_each_device(call: Call, rows: Rows, gathers: bool) -> Result:
    own = [each for each in call.inputs if each.axis is not None]
    own.append(Input("numbers", lax.iota(np.int32, rows.count), 0))
    rebuilders = []

    def on_device(*parts: jax.Array) -> list:
        remaining = iter(parts)
        values = [each.value if each.axis is None else next(remaining) for each in call.inputs]
        arrays, rebuilt = _taken_apart(call.solve(values, _numbered(call, parts[-1])))
        rebuilders.append(rebuilt)
        return lax.all_gather(arrays, rows.axes, tiled=True) if gathers else arrays

    sharded = jax.shard_map(
        on_device,
        mesh=rows.mesh,
        in_specs=tuple(rows.along(each.place).spec for each in own),
        out_specs=PartitionSpec() if gathers else rows.along(0).spec,
        check_vma=False,
    )
    arrays = sharded(*(_typed(each.value, rows, each.place) for each in own))
    return rebuilders[-1](arrays)


def _typed(value: Any, rows: Rows, axis: int) -> Any:
    """Along explicit axes, `shard_map` moves nothing by itself."""
    names = rows.axes if isinstance(rows.axes, tuple) else (rows.axes,)
    if not rows.mesh.explicit_axes:
        return value
    explicit = tuple(name for name in names if name in rows.mesh.explicit_axes)
    return jax.sharding.reshard(value, dataclasses.replace(rows, axes=explicit or None).along(axis))


def _numbered(call: Call, rows: Any) -> Options:
    """The options of these `rows`, whose problems keep the random numbers of the whole batch."""
    options, each = dataclasses.replace(call.options, mesh=None), call.problems_in_a_row
    if options.axes.get("seed") is not None:
        return options
    problems = rows[:, None] * each + np.arange(each, dtype=np.int32)[None]
    return dataclasses.replace(options, seed=Numbered(options.seed, problems.reshape(-1)))


def _taken_apart(result: Result) -> tuple[list, Callable[[list], Result]]:
    """Its arrays, and what makes a result like it from others."""
    leaves, structure = flatten(result)
    others = [None if hasattr(leaf, "dtype") else leaf for leaf in leaves]
    dropped: dict[str, Any] = {"_order": result._order} if isinstance(result, Fit) else {}

    def rebuilt(arrays: list) -> Result:
        remaining = iter(arrays)
        whole = structure.unflatten(next(remaining) if each is None else each for each in others)
        return dataclasses.replace(whole, **dropped)

    return [leaf for leaf in leaves if hasattr(leaf, "dtype")], rebuilt
