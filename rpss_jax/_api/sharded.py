"""A batch whose inputs are sharded along the problems is solved where they lie.

Problems do not depend on one another, so each part is an ordinary batch. In a plain call a part is
all that a process holds, and under `jit` what a device holds. The results are sharded alike.
"""

import dataclasses
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.sharding import AxisType, Mesh, PartitionSpec

from rpss_jax._api.solve import Kind, solve
from rpss_jax._base import modes
from rpss_jax._base.arrays import AnyArray, flatten, is_traced
from rpss_jax._base.warn import warn
from rpss_jax._jax import interfaces
from rpss_jax._problem import tracing
from rpss_jax._problem.arguments import as_arguments
from rpss_jax._problem.layout import as_array, is_array_like, is_numeric
from rpss_jax._problem.options import Options
from rpss_jax._problem.reachable import jax_arrays_read_by
from rpss_jax._problem.region import is_count
from rpss_jax._problem.seeds import Numbered
from rpss_jax._result import Result
from rpss_jax._result.fit import Fit
from rpss_jax._run.mesh import Rows, is_partly_elsewhere, is_split, sharding_of, splitting

_MAY_BROADCAST = ("lower", "upper", "bounds", "scale")
_DATA = (*_MAY_BROADCAST, "args", "x0", "starts", "seed", "target", "xtol", "ftol", "ctol")
_COMMON = "so are data that all the problems read. Give those whole to each process"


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
    # From a value for each input, a `mesh`, and the numbers of the rows unless they are all.
    solve: Callable[[list, Mesh | None, AnyArray], Any]
    inputs: list[Input]
    options: Options
    fun: Any
    obstacle: str | None = None  # why its problems cannot be solved apart

    @property
    def closed_over(self) -> list:
        """The arrays on a mesh that its functions can reach. They need not read them all."""
        roots = self.fun, self.options.record.functions
        return list({id(a): a for a in jax_arrays_read_by(*roots) if is_on_a_mesh(a)}.values())


def may_be_sharded(arguments: Any, mesh: Any) -> bool:
    """A quick test. Inside a `shard_map`, each device already has only its own."""
    if jax.device_count() == 1 or jax.sharding.get_abstract_mesh().manual_axes:
        return False
    leaves = jax.tree.leaves(arguments)
    return any(map(is_split, leaves)) or (_is_automatic(mesh) and any(map(is_traced, leaves)))


def is_on_a_mesh(tree: Any) -> bool:
    return any(sharding_of(leaf) is not None for leaf in jax.tree.leaves(tree))


def solve_in_place(fun: Any, options: Options, kind_of: Callable[[Options], Kind]) -> Any:
    """`solve`, for a single problem or a batch, sharded or not."""
    given = {name: options[name] for name, axis in options.axes.items() if axis is not None}
    if not given or not may_be_sharded(given, options.mesh):
        return solve(fun, options, kind_of(options))
    given |= {name: options[name] for name in _DATA if is_on_a_mesh(options[name])}
    trees = {name: _inputs_of(name, each, options.axes.get(name)) for name, each in given.items()}

    def solve_part(values: list, mesh: Mesh | None, rows: AnyArray) -> Any:
        remaining = iter(values)
        parts = {
            name: structure.unflatten([next(remaining) for _ in inputs])
            for name, (inputs, structure) in trees.items()
        }
        part = dataclasses.replace(options, **parts, mesh=mesh)
        if rows is not None and options.axes.get("seed") is None:
            part = dataclasses.replace(part, seed=Numbered(part.seed, rows))
        return solve(fun, part, kind_of(part))

    inputs = [each for found, _ in trees.values() for each in found]
    result = by_parts(Call(solve_part, inputs, options, fun))
    return solve(fun, options, kind_of(options)) if result is None else result


def _inputs_of(name: str, value: Any, axes: Any) -> tuple[list[Input], Any]:
    """What is amiss here is left for the ordinary checks to name."""
    if name == "args":
        value, axes = as_arguments(value), tuple(axes) if isinstance(axes, list) else axes
    is_leaf = None if name == "args" or axes is None else is_array_like
    pairs, structure = jax.tree.leaves_with_path(value, is_leaf), flatten(value, is_leaf)[1]
    try:
        spread = jax.tree.broadcast(axes, value, is_leaf=lambda node: node is None)
        each_axis = structure.flatten_up_to(spread) if name == "args" else [axes] * len(pairs)
    except ValueError:
        return [Input(name, value, axes)], flatten(0)[1]
    inputs = []
    for (path, leaf), axis in zip(pairs, each_axis, strict=True):
        if is_leaf and is_array_like(leaf) and not is_numeric(leaf):
            leaf = as_array(name, leaf)
        holds_data = is_array_like(leaf) or hasattr(leaf, "lb")
        found = Input(name + jax.tree_util.keystr(path), leaf, axis if holds_data else None)
        is_common = name in _MAY_BROADCAST and found.length == 1
        inputs.append(found._replace(axis=None) if is_common else found)
    return inputs, structure


def by_parts(call: Call) -> Any:
    """The sharded result, or None if the call is to be made whole, as one that is not sharded."""
    values = [each.value for each in call.inputs]
    is_plain = not interfaces.is_transformed(values)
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
    try:
        # Inputs whose sharding cannot be seen may be whole in each process, which then wants all.
        return _on_each_device(call, rows, gathers=is_guessed and rows.mesh.is_multi_process)
    except (NotImplementedError, TypeError, ValueError) as error:
        # The trace may still bear the type of an array from outside, which JAX refuses in there.
        if not re.search("shard_map|AbstractMesh", str(error)):
            raise
    warn(
        "The sharded inputs are gathered on every device, since the call closes over an array on "
        "their mesh. Make that array a NumPy one, or pass it, not sharded, in `args` or `xdata`."
    )
    return None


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
    # Under a mesh that is set, `fun` may spread itself over the data that it closes over.
    if is_plain and not (rows.mesh.is_multi_process or jax.sharding.get_abstract_mesh().empty):
        common += [a for a in call.closed_over if not any(a is each.value for each in own)]
    if any(map(is_split, common)):
        return _COMMON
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
    return None if is_plain else _other_mesh([each.value for each in call.inputs], rows)


def _other_mesh(values: list, rows: Rows) -> str | None:
    meshes = [each.mesh for each in map(sharding_of, values) if each is not None]
    meshes += [around] if not (around := jax.sharding.get_abstract_mesh()).empty else []
    is_one = all(each.abstract_mesh == rows.mesh.abstract_mesh for each in meshes)
    return None if is_one else "another mesh is in use"


def _in_this_process(call: Call, rows: Rows) -> Result:
    options, devices = call.options, rows.mesh.local_devices
    mesh, numbers = (None, rows.held) if rows.mesh.is_multi_process else (options.mesh, None)
    # A checkpoint is tied to the `mesh` that it was written with, or to none.
    if mesh is None and options.checkpoint is None and options.fuse in (None, True) and devices[1:]:
        mesh = Mesh(np.array(devices), ("problems",))
    with jax.set_mesh(None), jax.default_device(devices[0]):
        with modes.ordinary():
            values = [
                rows.part_of(each.name, each.value, each.place)
                if each.length == rows.count
                else each.value
                for each in call.inputs
            ]
        try:
            arrays, rebuilt = _taken_apart(call.solve(values, mesh, numbers))
        except RuntimeError as error:
            if "non-addressable" in str(error) and any(map(is_partly_elsewhere, call.closed_over)):
                raise ValueError(f"The batch is sharded among processes, but {_COMMON}.") from error
            raise
        with modes.ordinary():
            return rebuilt(list(map(rows.joined, arrays)))


def _on_each_device(call: Call, rows: Rows, gathers: bool) -> Result:
    def is_passed(each: Input) -> bool:
        return each.axis is not None or is_on_a_mesh(each.value)

    outer = [a for a in call.closed_over if not (is_split(a) or _other_mesh([a], rows))]
    passed = [*filter(is_passed, call.inputs), *(Input("fun", each, None) for each in outer)]
    passed.append(Input("rows", lax.iota(np.int32, rows.count), 0))
    rebuilders = []

    def on_device(*parts: jax.Array) -> list:
        remaining = iter(parts)
        values = [next(remaining) if is_passed(each) else each.value for each in call.inputs]
        *inner, numbers = remaining
        with tracing.using(outer, inner):
            arrays, rebuilt = _taken_apart(call.solve(values, None, numbers))
        rebuilders.append(rebuilt)
        return lax.all_gather(arrays, rows.axes, tiled=True) if gathers else arrays

    whole = PartitionSpec()
    specs = tuple(whole if each.axis is None else rows.along(each.place).spec for each in passed)
    returned = whole if gathers else rows.along(0).spec
    sharded = jax.shard_map(
        on_device, mesh=rows.mesh, in_specs=specs, out_specs=returned, check_vma=False
    )
    arrays = sharded(*(_typed(each, rows) for each in passed))
    return rebuilders[-1](arrays)


def _typed(given: Input, rows: Rows) -> Any:
    """Along explicit axes, `shard_map` moves nothing by itself."""
    if given.axis is None or not rows.mesh.explicit_axes:
        return given.value
    names = rows.axes if isinstance(rows.axes, tuple) else (rows.axes,)
    explicit = tuple(name for name in names if name in rows.mesh.explicit_axes)
    wanted = dataclasses.replace(rows, axes=explicit or None).along(given.place)
    return jax.sharding.reshard(given.value, wanted)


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
