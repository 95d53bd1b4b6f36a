"""The launcher under `jit`, `vmap`, `scan` or `grad`. It runs the whole queue in one loop."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from rpss_jax._base.arrays import Numeric, PyTree, is_traced, on_host, select
from rpss_jax._problem.batch import Batch
from rpss_jax._problem.objective import Objective
from rpss_jax._result import Result
from rpss_jax._run import history
from rpss_jax._run.jobs import Only, Window, common_operands, cut_window
from rpss_jax._run.loop import FORMS
from rpss_jax._run.mesh import gather
from rpss_jax._run.outcomes import Outcomes
from rpss_jax._run.plan import Plan, Task, make_plan, unfinished_problems
from rpss_jax._run.pool import free_pool
from rpss_jax._run.summary import summarize
from rpss_jax._solvers.solver import Solver
from rpss_jax._status import Status

# Under `vmap` without `jit`, each operation in `summarize` would otherwise be compiled separately.
_summarize_traced = jax.jit(summarize, static_argnums=(2, 3, 4))


def run_traced(task: Task) -> Result:
    """Run every stage of `task` in the caller's trace, and return the result with flat points."""
    plans = tuple(make_plan(task, stage, traced=True) for stage in range(len(task.stages)))
    batch = task.batch
    first = task.stages[0]
    table = _table(task.stages, batch, plans, task.mesh)
    if not is_traced(table.numbers):  # as under `grad` without `jit`
        return summarize(on_host(table), batch, first._width, Status.STOPPED, first._shares)
    return _summarize_traced(table, batch, first._width, Status.STOPPED, first._shares)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _table(
    stages: tuple[Solver, ...], batch: Batch, plans: tuple[Plan, ...], mesh: Mesh | None
) -> Outcomes:
    """Run the stages in order, and return the outcome of every start of every problem."""
    table = _after_stage(stages[0], batch, plans[0], mesh, None, None)
    for solver, plan in zip(stages[1:], plans[1:], strict=True):
        table = table.reopened()
        is_left = unfinished_problems(table, batch.sizes.problems)
        (problems,) = jnp.nonzero(is_left, size=len(is_left))
        only = Only(problems.astype(jnp.int32), jnp.sum(is_left, dtype=jnp.int32))
        later = _after_stage(solver, batch, plan, mesh, table.as_kept(solver._kept), only)
        later = later._replace(spread=table.spread if later.spread is None else later.spread)
        table = select(jnp.repeat(is_left, batch.sizes.starts), later, table)
    return table


def _after_stage(
    solver: Solver,
    batch: Batch,
    plan: Plan,
    mesh: Mesh | None,
    earlier: Outcomes | None,
    only: Only | None,
) -> Outcomes:
    """Run one stage, and return its outcomes in order, with one row for each start.

    The rows of problems outside `only` are meaningless.
    """
    if mesh is None:
        found = _run_shard(plan, 0, (), solver, batch, earlier, only)
    else:

        def on_device(*given: PyTree) -> Outcomes:
            shard = lax.axis_index(mesh.axis_names)
            return gather(_run_shard(plan, shard, mesh.axis_names, *given), mesh)

        whole = PartitionSpec()
        sharded = jax.shard_map(
            on_device, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False
        )
        found = sharded(solver, batch, earlier, only)
        found = jax.tree.map(lambda leaf: leaf.reshape(-1, leaf.shape[-1]), found)

    rows = batch.sizes.problems * batch.sizes.starts
    columns = 1 + batch.layout.size + history.marks_within(batch.sizes, solver._width)
    places = jnp.where(found.row < 0, rows, found.row)
    order = (
        jnp.zeros(rows, jnp.int32)
        .at[places]
        .set(jnp.arange(len(places), dtype=jnp.int32), mode="drop")
    )
    found = found._replace(numbers=found.numbers[:, :columns])
    return jax.tree.map(lambda part: part[order], found)


def _run_shard(
    plan: Plan,
    shard: Numeric,
    axes: tuple[str, ...],
    solver: Solver,
    batch: Batch,
    earlier: Outcomes | None,
    only: Only | None,
) -> Outcomes:
    """Run the whole queue of one shard as a single window, and return its unordered outcomes."""
    objective = batch.objective
    block = plan.block
    loop = FORMS[plan.block.form]
    assert isinstance(objective, Objective)

    def run(solver: Solver, common: tuple, window: Window) -> Outcomes:
        pool = jax.tree.map(jnp.zeros_like, free_pool(solver, block, window.jobs))
        return loop(solver, block, objective, common, axes).run(pool, window)[1].outcomes

    window = cut_window(batch, plan, shard, 0, 0, earlier, only)
    return loop.inlined(run, objective)(solver, common_operands(batch), window)
