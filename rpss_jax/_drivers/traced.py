"""A call under `jit`, `vmap` or `scan`: the whole queue in one loop, with no trip to the host."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from rpss_jax._drivers import history, rounds, serial
from rpss_jax._drivers.jobs import Window, common_operands, cut_window
from rpss_jax._drivers.mesh import gather
from rpss_jax._drivers.outcomes import Outcomes
from rpss_jax._drivers.plan import Block, Plan, in_turns, is_cheap
from rpss_jax._drivers.pool import free_pool
from rpss_jax._inputs.batch import Batch
from rpss_jax._inputs.objective import Objective
from rpss_jax._methods.solver import Solver
from rpss_jax._native import native_if_safe, native_step_if_safe


@functools.partial(jax.jit, static_argnums=(2, 3))
def run_traced(solver: Solver, batch: Batch, plan: Plan, mesh: Mesh | None) -> Outcomes:
    """The outcome of every start of every problem."""
    if mesh is None:
        found = _run_worker(solver, batch, plan, 0, ())
    else:

        def on_device(solver: Solver, batch: Batch) -> Outcomes:
            worker = lax.axis_index(mesh.axis_names)
            return gather(_run_worker(solver, batch, plan, worker, mesh.axis_names), mesh)

        whole = PartitionSpec()
        sharded = jax.shard_map(
            on_device, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False
        )
        found = jax.tree.map(lambda leaf: leaf.reshape(-1, leaf.shape[-1]), sharded(solver, batch))

    rows = batch.sizes.problems * batch.sizes.starts
    columns = 1 + batch.layout.size + history.marks_within(batch.sizes, solver._width)
    places = jnp.where(found.row < 0, rows, found.row)
    order = (
        jnp.zeros(rows, jnp.int32)
        .at[places]
        .set(jnp.arange(len(places), dtype=jnp.int32), mode="drop")
    )
    return Outcomes(found.numbers[order, :columns], found.counts[order])


def _run_worker(
    solver: Solver, batch: Batch, plan: Plan, worker: Any, axes: tuple[str, ...]
) -> Outcomes:
    objective = batch.objective
    assert isinstance(objective, Objective)
    length = max(plan.share_of(0), plan.block.teams)
    window = cut_window(batch, plan, worker, taken=0, length=length, rounds=0)

    def advance(block: Block, solver: Solver, common: tuple, window: Window) -> Outcomes:
        pool = jax.tree.map(jnp.zeros_like, free_pool(solver, block, window.jobs))
        pool = serial.as_held(pool, block)
        at_once = block.lanes > 1 and not block.serial
        wrap = native_step_if_safe if at_once else lambda step: step
        found = rounds.advance(objective, block, axes, solver, common, pool, window, wrap)
        return found[1].outcomes

    run: Callable[..., Outcomes] = functools.partial(advance, plan.block)
    if plan.block.lanes == 1:
        run = native_if_safe(run, is_cheap(objective))
    elif turns := in_turns(plan, solver, batch):
        run = native_if_safe(functools.partial(advance, turns), is_cheap(objective), run)
    return run(solver, common_operands(batch), window)
