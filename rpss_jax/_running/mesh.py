"""The launcher for a mesh: a block on each device, in one process or in many."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from rpss_jax._base.trees import on_host
from rpss_jax._problem.batch import Batch
from rpss_jax._problem.objective import Objective
from rpss_jax._running.jobs import Window, common_operands
from rpss_jax._running.launcher import Kept, Reply, run_block
from rpss_jax._running.loop import FORMS
from rpss_jax._running.plan import Plan
from rpss_jax._running.pool import Pool, free_pool
from rpss_jax._running.programs import cached, shapes_of
from rpss_jax._solvers.solver import Solver


def read_mesh(mesh: Any) -> Mesh:
    """`mesh` with automatic axes, so that the user's own types of array need say nothing of it."""
    if not isinstance(mesh, Mesh):
        raise TypeError(f"`mesh` must be a mesh from `jax.make_mesh`, but it is {mesh!r}.")
    if jax.sharding.get_abstract_mesh() == mesh.abstract_mesh:
        return mesh  # the user has set it, and `shard_map` then accepts no other
    return Mesh(mesh.devices, mesh.axis_names, axis_types=(AxisType.Auto,) * len(mesh.axis_names))


def whole(leaf: Any) -> Any:
    """An array whose type says that it is sharded, on every device."""
    if not isinstance(leaf, jax.Array) or not any((sharding := jax.typeof(leaf).sharding).spec):
        return leaf
    return jax.sharding.reshard(leaf, sharding.update(spec=PartitionSpec()))


def unsharded(batch: Batch, mesh: Mesh | None) -> Batch:
    """A traced `batch` whole on every device, as each shard cuts its own jobs from it.

    Without a `mesh`, data that are common to all problems stay sharded, and so does `fun`.
    """
    assert isinstance(batch.objective, Objective)
    pairs = zip(batch.operands, batch.objective.mapped, strict=True)
    operands = tuple(whole(each) if mapped or mesh is not None else each for each, mapped in pairs)
    rest = jax.tree.map(whole, dataclasses.replace(batch, operands=()))
    return dataclasses.replace(rest, operands=operands)


def gather(tree: Any, mesh: Mesh) -> Any:
    """Inside `shard_map`: every device's `tree`, along a new leading axis."""
    return jax.tree.map(lambda leaf: lax.all_gather(leaf, mesh.axis_names), tree)


class MeshLauncher:
    def __init__(
        self, solver: Solver, batch: Batch, plan: Plan, sample: Window, mesh: Mesh
    ) -> None:
        objective, block = batch.objective, plan.block
        assert isinstance(objective, Objective)
        self.shards_per_call, self._solver, self._mesh = plan.shards, solver, mesh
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

    def release(self, held: Any) -> list[Any]:
        stacked, shards = on_host(held), range(self.shards_per_call)
        return [jax.tree.map(lambda leaf, at=at: leaf[at], stacked) for at in shards]

    def _given(self, windows: list[Window]) -> tuple[Solver, Window]:
        return self._stack([(self._solver, window) for window in windows])

    def _stack(self, trees: list[Any]) -> Any:
        return self._place(jax.tree.map(lambda *leaves: np.stack(leaves), *trees), self._spread)

    def _place(self, tree: Any, spec: PartitionSpec) -> Any:
        """Every process holds all of `tree`, and hands its own devices their parts."""
        sharding = NamedSharding(self._mesh, spec)

        def place(leaf: np.ndarray) -> jax.Array:
            return jax.make_array_from_callback(leaf.shape, sharding, lambda index: leaf[index])

        return jax.tree.map(place, on_host(tree))

    def _on_each_device(self, advance: Callable[..., Any]) -> Callable[..., Any]:
        mesh, spread, everywhere = self._mesh, self._spread, PartitionSpec()

        def local(common: tuple, *own: Any) -> tuple:
            pool, report = advance(common, *jax.tree.map(lambda leaf: leaf[0], own))
            return jax.tree.map(lambda leaf: leaf[None], pool), gather(report, mesh)

        given, returned = (everywhere, spread, spread), (spread, everywhere)
        return jax.shard_map(local, mesh=mesh, in_specs=given, out_specs=returned, check_vma=False)
