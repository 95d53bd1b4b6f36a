"""Solving a batch whose inputs are sharded along the axis of problems, without gathering them.

The problems are independent, so each part of the batch is solved as an ordinary batch. In a plain
call, a part is all the problems that one process holds. Under `jit`, it is those that one device
holds. The results are sharded like the inputs. A "row" is an index along the sharded axis.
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
from rpss_jax._base.arrays import AnyArray, PyTree, flatten, is_traced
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

# The arguments in which an axis of length 1 broadcasts to all the problems.
_MAY_BROADCAST = ("lower", "upper", "bounds", "scale")
# All the arguments that can hold arrays.
_DATA = (*_MAY_BROADCAST, "args", "x0", "starts", "seed", "target", "xtol", "ftol", "ctol")
# The end of an error message that begins "... is sharded among processes, but".
_COMMON = "so are data that all the problems read. Give those whole to each process"


class Input(NamedTuple):
    """One leaf of one of the call's arguments, with the axis along which it lists the problems."""

    name: str
    value: Any
    axis: Any  # The axis of problems, or None if the value is common to all of them.

    @property
    def length(self) -> int | None:
        """Return the length of the axis of problems, or None if the value has no such axis."""
        is_array = type(self.value) is np.ndarray or isinstance(self.value, jax.Array)
        if is_array and is_count(self.axis) and -self.value.ndim <= self.axis < self.value.ndim:
            return self.value.shape[self.axis]
        return None

    @property
    def place(self) -> int:
        """Return the axis of problems as a non-negative index."""
        return int(self.axis) % self.value.ndim


class Call(NamedTuple):
    """A call that may be split into parts: its inputs, and a function that solves one part."""

    # Solves a part, given a value for each input, a `mesh`, and the part's row indices in the whole
    # batch. The indices are None if the part is the whole batch.
    solve: Callable[[list, Mesh | None, AnyArray], Any]
    inputs: list[Input]
    options: Options
    fun: Any
    obstacle: str | None = None  # Why the problems cannot be solved separately, if they cannot.

    @property
    def closed_over(self) -> list:
        """Return the arrays on a mesh that the user's functions can reach, but may not read."""
        roots = self.fun, self.options.record.functions
        return list({id(a): a for a in jax_arrays_read_by(*roots) if is_on_a_mesh(a)}.values())


def may_be_sharded(arguments: Any, mesh: Any) -> bool:
    """Return whether any of the `arguments` may be split among devices, by a quick test.

    The answer is False inside a `shard_map`, where each device already has only its own part.
    """
    if jax.device_count() == 1 or jax.sharding.get_abstract_mesh().manual_axes:
        return False
    leaves = jax.tree.leaves(arguments)
    return any(map(is_split, leaves)) or (_is_automatic(mesh) and any(map(is_traced, leaves)))


def is_on_a_mesh(tree: PyTree) -> bool:
    return any(sharding_of(leaf) is not None for leaf in jax.tree.leaves(tree))


def solve_in_place(fun: Any, options: Options, kind_of: Callable[[Options], Kind]) -> Any:
    """Solve a single problem or a batch, part by part if its inputs are sharded.

    Args:
        fun: The user's objective or residuals.
        options: The call's keywords.
        kind_of: Returns the `Kind` of problem, given the options of a part or of the whole.

    Returns:
        The `Result` or `Fit` of the whole call.
    """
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
    """Return an `Input` for each leaf of the argument `name`, and the argument's tree structure.

    A malformed argument is passed on, so that the ordinary checks report it.
    """
    if name == "args":
        value = as_arguments(value)
        axes = tuple(axes) if isinstance(axes, list) else axes
    is_leaf = None if name == "args" or axes is None else is_array_like
    pairs = jax.tree.leaves_with_path(value, is_leaf)
    structure = flatten(value, is_leaf)[1]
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
    """Solve `call` part by part, and return the sharded result.

    Returns None if the caller should instead make the call whole, as if it were not sharded. Raises
    a `ValueError` if it cannot be split although an input is sharded among processes.
    """
    values = [each.value for each in call.inputs]
    is_plain = not interfaces.is_transformed(values)
    # Under `grad` or `vmap` without `jit`, each operation of a part would be compiled by itself.
    if not (is_plain or is_traced(lax.neg(np.int32(0)))):
        return None
    rows = _visible_rows(call.inputs)
    is_guessed = rows is None and not is_plain
    rows = _guessed_rows(call.options.mesh, call.inputs) if is_guessed else rows
    obstacle = call.obstacle or _obstacle(call, rows, is_plain)
    if rows is None or obstacle:
        for each in call.inputs:
            if is_partly_elsewhere(each.value):
                raise ValueError(f"`{each.name}` is sharded among processes, but {obstacle}.")
        return None
    if is_plain:
        return _in_this_process(call, rows)
    try:
        # If the sharding was guessed, each process may hold whole inputs and expect all results.
        return _on_each_device(call, rows, gathers=is_guessed and rows.mesh.is_multi_process)
    except (NotImplementedError, TypeError, ValueError) as error:
        # The trace may keep the sharded type of a closed-over array, which `shard_map` refuses.
        if not re.search("shard_map|AbstractMesh", str(error)):
            raise
    warn(
        "The sharded inputs are gathered on every device, since the call closes over an array on "
        "their mesh. Make that array a NumPy one, or pass it, not sharded, in `args` or `xdata`."
    )
    return None


def _visible_rows(inputs: list[Input]) -> Rows | None:
    """Return how the first visibly sharded input splits the problems, or None if none does."""
    for each in inputs:
        if each.length and (axes := splitting(each.value, each.place)):
            return Rows(sharding_of(each.value).mesh, axes, each.length)  # type: ignore[union-attr]
    return None


def _guessed_rows(mesh: Any, inputs: list[Input]) -> Rows | None:
    """Guess how traced inputs split the problems, or return None if there is no guess.

    Sharding along automatic axes is not visible in a trace. So the axes of the `mesh` keyword are
    assumed to split the problems.
    """
    traced = [each for each in inputs if each.length and is_traced(each.value)]
    if not (traced and _is_automatic(mesh)) or (count := traced[0].length or 0) % mesh.size:
        return None
    return Rows(mesh, mesh.axis_names, count)


def _is_automatic(mesh: object) -> bool:
    """Return whether `mesh` is a mesh of several devices whose axes all have the type `Auto`."""
    return isinstance(mesh, Mesh) and mesh.size > 1 and set(mesh.axis_types) == {AxisType.Auto}


def _obstacle(call: Call, rows: Rows | None, is_plain: bool) -> str | None:
    """Return why `call` cannot be solved in parts, as the end of an error message, or None."""
    options = call.options
    own = [each for each in call.inputs if each.axis is not None]
    if options.on_host:
        return "`host` and `workers` need whole inputs. Give each process's own rows, in NumPy"
    if rows is None:
        return "not along the problems' first axis"
    if not (options.mesh is None or isinstance(options.mesh, Mesh)):
        return "`mesh` is not a mesh"
    common = [each.value for each in call.inputs if each.axis is None]
    # Under `jax.set_mesh`, `fun` may distribute its own work over sharded data that it closes over.
    if is_plain and not (rows.mesh.is_multi_process or jax.sharding.get_abstract_mesh().empty):
        common += [a for a in call.closed_over if not any(a is each.value for each in own)]
    if any(map(is_split, common)):
        return _COMMON
    if is_plain and not len(rows.held):
        return "this one holds none of it"
    if is_plain and not rows.mesh.is_multi_process:
        return None  # This process holds every problem, so no input needs to be sliced.
    for name in ("callback", "checkpoint"):
        if options[name] is not None:
            return f"a `{name}` needs all the problems in one"
    for each in own:
        if each.length != rows.count:
            return f"`{each.name}` is not an array with an axis of its {rows.count:,} problems"
    return None if is_plain else _other_mesh([each.value for each in call.inputs], rows)


def _other_mesh(values: list, rows: Rows) -> str | None:
    """Return an obstacle if a value or the context has another mesh than `rows`, else None."""
    meshes = [each.mesh for each in map(sharding_of, values) if each is not None]
    meshes += [around] if not (around := jax.sharding.get_abstract_mesh()).empty else []
    is_one = all(each.abstract_mesh == rows.mesh.abstract_mesh for each in meshes)
    return None if is_one else "another mesh is in use"


def _in_this_process(call: Call, rows: Rows) -> Result:
    """Solve this process's problems in a plain call, and return the sharded result."""
    options = call.options
    devices = rows.mesh.local_devices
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
    """Solve each device's problems inside a `shard_map`.

    If `gathers` is true, every device receives the results of all the problems.
    """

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
    arrays = sharded(*(_resharded(each, rows) for each in passed))
    return rebuilders[-1](arrays)


def _resharded(given: Input, rows: Rows) -> Any:
    """Return the input's value, resharded along the mesh's explicit axes as `shard_map` expects.

    Along explicit axes, `shard_map` does not move any data by itself.
    """
    if given.axis is None or not rows.mesh.explicit_axes:
        return given.value
    names = rows.axes if isinstance(rows.axes, tuple) else (rows.axes,)
    explicit = tuple(name for name in names if name in rows.mesh.explicit_axes)
    wanted = dataclasses.replace(rows, axes=explicit or None).along(given.place)
    return jax.sharding.reshard(given.value, wanted)


def _taken_apart(result: Result) -> tuple[list, Callable[[list], Result]]:
    """Return the arrays of `result`, and a function that rebuilds it from other arrays."""
    leaves, structure = flatten(result)
    others = [None if hasattr(leaf, "dtype") else leaf for leaf in leaves]
    dropped: dict[str, Any] = {"_order": result._order} if isinstance(result, Fit) else {}

    def rebuilt(arrays: list) -> Result:
        remaining = iter(arrays)
        whole = structure.unflatten(next(remaining) if each is None else each for each in others)
        return dataclasses.replace(whole, **dropped)

    return [leaf for leaf in leaves if hasattr(leaf, "dtype")], rebuilt
