"""The launcher for a device mesh, and helpers for arrays that are sharded over one.

The launcher runs a block on each device, in one process or in many. The helpers handle arrays that
are split among the devices along an axis of problems.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from rpss_jax._base.arrays import AnyArray, PyTree, is_traced, on_host
from rpss_jax._problem.batch import Batch
from rpss_jax._problem.objective import Objective
from rpss_jax._problem.seeds import is_key
from rpss_jax._run.jobs import Window, common_operands
from rpss_jax._run.launcher import Kept, Reply, run_block
from rpss_jax._run.loop import FORMS
from rpss_jax._run.plan import Plan
from rpss_jax._run.pool import Pool, free_pool
from rpss_jax._run.programs import cached, shapes_of
from rpss_jax._solvers.solver import Solver


def sharding_of(leaf: Any) -> NamedSharding | None:
    """Return the sharding of `leaf` if it is on a mesh of several devices, or else None.

    A tracer shows its sharding only along the mesh's explicit axes.
    """
    if not isinstance(leaf, jax.Array):
        return None
    sharding = jax.typeof(leaf).sharding if is_traced(leaf) else leaf.sharding
    return sharding if isinstance(sharding, NamedSharding) and sharding.mesh.size > 1 else None


def splitting(leaf: Any, axis: int) -> Any:
    """Return the mesh axis, or tuple of axes, over which `axis` of `leaf` is split, or None."""
    sharding = sharding_of(leaf)
    if sharding is None or axis >= len(sharding.spec) or not (entry := sharding.spec[axis]):
        return None
    names = entry if isinstance(entry, tuple) else (entry,)
    return entry if math.prod(sharding.mesh.shape[name] for name in names) > 1 else None


def is_split(leaf: Any) -> bool:
    """Return whether any axis of `leaf` is split among several devices."""
    return sharding_of(leaf) is not None and any(splitting(leaf, at) for at in range(leaf.ndim))


def is_partly_elsewhere(leaf: Any) -> bool:
    """Return whether part of `leaf` is known to be held only by another process."""
    is_array = isinstance(leaf, jax.Array) and not is_traced(leaf)
    return is_array and not (leaf.is_fully_addressable or leaf.is_fully_replicated)


@dataclasses.dataclass(frozen=True)
class Rows:
    """An axis of `count` rows that is split over the given `axes` of a `mesh`."""

    mesh: Any
    axes: Any
    count: int

    def along(self, axis: int) -> NamedSharding:
        """Return the sharding of an array that has these rows along `axis`."""
        return NamedSharding(self.mesh, PartitionSpec(*[None] * axis, self.axes))

    @functools.cached_property
    def held(self) -> np.ndarray:
        """The indices of the rows that this process holds, in increasing order."""
        is_held = np.zeros(self.count, bool)
        for index in self.along(0).addressable_devices_indices_map((self.count,)).values():
            is_held[index] = True
        return np.flatnonzero(is_held)

    def part_of(self, name: str, leaf: AnyArray, axis: int) -> AnyArray:
        """Return the rows of `leaf` that this process holds. `name` is for the error message."""
        if is_key(leaf):
            return _through_words(lambda words: self.part_of(name, words, axis), leaf)
        if not is_partly_elsewhere(leaf):
            whole = np.asanyarray(leaf)
            return whole if len(self.held) == self.count else whole.take(self.held, axis)
        part = np.empty((*leaf.shape[:axis], len(self.held), *leaf.shape[axis + 1 :]), leaf.dtype)
        missing = part.size
        for shard in {str(each.index): each for each in leaf.addressable_shards}.values():
            index = list(shard.index)
            first = index[axis].start or 0
            index[axis] = self._places(index[axis])
            found = np.asarray(shard.data).take(self.held[index[axis]] - first, axis)
            part[tuple(index)] = found
            missing -= found.size
        if missing:
            raise ValueError(
                f"`{name}` is sharded as {leaf.sharding.spec}, so this process lacks part of its "
                f"own problems. Shard it along them alone, as {self.along(axis).spec}."
            )
        return part

    def joined(self, part: AnyArray) -> jax.Array:
        """Return the global array made of each process's `part`, without any communication."""
        if is_key(part):
            return _through_words(self.joined, part)
        part = np.asarray(part)
        dtype = jax.dtypes.canonicalize_dtype(part.dtype)
        if dtype != part.dtype and dtype.kind == "i":  # counts saturate, as they do under `jit`
            part = np.minimum(part, np.iinfo(dtype).max)
        return jax.make_array_from_callback(
            (self.count, *part.shape[1:]),
            self.along(0),
            lambda index: part[self._places(index[0])].astype(dtype),  # type: ignore[index]
        )

    def _places(self, rows: slice) -> slice:
        """Return the slice of `held` whose entries lie within the global slice `rows`."""
        return slice(*np.searchsorted(self.held, rows.indices(self.count)[:2]))


def _through_words(function: Callable[[Any], Any], keys: jax.Array) -> jax.Array:
    """Apply `function` to the raw data of typed random keys, and wrap the result as keys."""
    words = function(jax.random.key_data(keys))
    return jax.random.wrap_key_data(words, impl=jax.random.key_impl(keys))


def read_mesh(mesh: Any) -> Mesh:
    """Check the user's `mesh`, and return it with automatic axes unless it is the active mesh.

    With automatic axes, the types of the user's arrays need not mention the mesh.
    """
    if not isinstance(mesh, Mesh):
        raise TypeError(f"`mesh` must be a mesh from `jax.make_mesh`, but it is {mesh!r}.")
    if jax.sharding.get_abstract_mesh() == mesh.abstract_mesh:
        return mesh  # the user has set it, and `shard_map` then accepts no other
    return Mesh(mesh.devices, mesh.axis_names, axis_types=(AxisType.Auto,) * len(mesh.axis_names))


def whole(leaf: Any) -> Any:
    """Replicate `leaf` on every device if its type says that it is sharded."""
    if not isinstance(leaf, jax.Array) or not any((sharding := jax.typeof(leaf).sharding).spec):
        return leaf
    return jax.sharding.reshard(leaf, sharding.update(spec=PartitionSpec()))


def unsharded(batch: Batch, mesh: Mesh | None) -> Batch:
    """Replicate a traced `batch` on every device, since each shard cuts its own jobs from it.

    Without a `mesh`, data that are common to all problems stay sharded, and so does the work of
    `fun`.
    """
    assert isinstance(batch.objective, Objective)
    pairs = zip(batch.operands, batch.objective.mapped, strict=True)
    operands = tuple(whole(each) if mapped or mesh is not None else each for each, mapped in pairs)
    rest = jax.tree.map(whole, dataclasses.replace(batch, operands=()))
    return dataclasses.replace(rest, operands=operands)


def gather(tree: PyTree, mesh: Mesh) -> PyTree:
    """Stack every device's `tree` along a new leading axis. Call it inside `shard_map`."""
    return jax.tree.map(lambda leaf: lax.all_gather(leaf, mesh.axis_names), tree)


class MeshLauncher:
    """The launcher that runs one shard on each device of a mesh, with `fun` in the loop."""

    def __init__(
        self, solver: Solver, batch: Batch, plan: Plan, sample: Window, mesh: Mesh
    ) -> None:
        objective = batch.objective
        block = plan.block
        assert isinstance(objective, Objective)
        self.shards_per_call = plan.shards
        self._solver = solver
        self._mesh = mesh
        self._spread = PartitionSpec(mesh.axis_names)
        self._common = self._place(common_operands(batch), PartitionSpec())

        def build() -> Kept:
            run = functools.partial(run_block, objective, block)
            free = self.hold([free_pool(solver, block, sample.jobs)] * plan.shards)
            arguments = self._common, free, self._given([sample] * plan.shards)
            with jax.set_mesh(mesh):  # in place of any that the user has set
                program = FORMS[block.form].compiled(run, *arguments, around=self._on_each_device)
            return Kept(program, free)

        self.kept = cached((objective, block, mesh, shapes_of((solver, sample))), build)

    def call(self, held: Pool, windows: list[Window]) -> Reply:
        given = self._given(windows)
        with jax.set_mesh(self._mesh):
            advanced, reports = self.kept.program(self._common, held, given)
        # An empty array comes back without its sharding.
        held = jax.tree.map(lambda new, old: new if new.size else old, advanced, held)
        return Reply(held, self.release(reports))

    def hold(self, pools: list[Pool]) -> Pool:
        return self._stack(pools)

    def release(self, held: PyTree) -> list[Any]:
        stacked = on_host(held)
        shards = range(self.shards_per_call)
        return [jax.tree.map(lambda leaf, at=at: leaf[at], stacked) for at in shards]

    def _given(self, windows: list[Window]) -> tuple[Solver, Window]:
        return self._stack([(self._solver, window) for window in windows])

    def _stack(self, trees: list[Any]) -> PyTree:
        """Stack one pytree per shard along a new leading axis, which is split over the mesh."""
        return self._place(jax.tree.map(lambda *leaves: np.stack(leaves), *trees), self._spread)

    def _place(self, tree: PyTree, spec: PartitionSpec) -> PyTree:
        """Put `tree` on the mesh. Every process has all of it, and supplies its own devices."""
        sharding = NamedSharding(self._mesh, spec)

        def place(leaf: np.ndarray) -> jax.Array:
            return jax.make_array_from_callback(leaf.shape, sharding, lambda index: leaf[index])

        return jax.tree.map(place, on_host(tree))

    def _on_each_device(self, advance: Callable[..., Any]) -> Callable[..., Any]:
        """Wrap `advance` in `shard_map`. Each device keeps its pool, and gets every report."""
        mesh = self._mesh
        spread = self._spread
        everywhere = PartitionSpec()

        def local(common: tuple, *own: Any) -> tuple:
            pool, report = advance(common, *jax.tree.map(lambda leaf: leaf[0], own))
            return jax.tree.map(lambda leaf: leaf[None], pool), gather(report, mesh)

        given = (everywhere, spread, spread)
        returned = (spread, everywhere)
        return jax.shard_map(local, mesh=mesh, in_specs=given, out_specs=returned, check_vma=False)
