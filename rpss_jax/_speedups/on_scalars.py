"""The form for a GPU and a small solver that seldom regroups: its state is written out.

A step is then a few kernels for `fun`, with the lanes last, and a few for all of the solver.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rpss_jax._base.hooks import Hooks
from rpss_jax._base.trees import flatten, without_barriers
from rpss_jax._problem.objective import Objective
from rpss_jax._running import pool as lanes
from rpss_jax._running.loop import Loop
from rpss_jax._running.pool import Pool
from rpss_jax._solvers.fitting.gauss_newton import GaussNewton
from rpss_jax._solvers.lane import NEED_BEGIN, NEED_REGROUP, NEED_VALUES
from rpss_jax._solvers.quasi_newton.method import QuasiNewton
from rpss_jax._speedups import unrolled
from rpss_jax._speedups.lanes_last import lanes_last, to_first, to_last
from rpss_jax._speedups.native import PLAIN_OPERATIONS

_MOST_VARIABLES = 6  # the code grows as their cube
_MOST_NUMBERS = 256  # in an array of `fun`
TICKS_BETWEEN_LOOKS, _MOST_TICKS = 6, 60  # at how many lanes are busy; and in a round
_STRAGGLERS = 16  # one lane in so many does not hold up a round


class OnScalars(Loop):
    form = "on scalars"

    def advance(self, pool: Pool) -> Pool:
        pool, count = self.serve(NEED_BEGIN, pool), self.block.lanes
        pool = self.serve(NEED_REGROUP, pool) if self.solver._regroups else pool
        job, state = to_last(pool.job), to_last(pool._replace(job=None))  # type: ignore[arg-type]
        leaves, structure = flatten(state)
        need = next(at for at, leaf in enumerate(leaves) if leaf is state.lane.need)

        def as_scalars(carried: list) -> list[unrolled.Scalars]:
            pairs = zip(carried, leaves, strict=True)
            return [unrolled.from_list(numbers, leaf.shape[:-1]) for numbers, leaf in pairs]

        def whole(carried: list) -> Pool:
            pairs = zip(as_scalars(carried), leaves, strict=True)
            return structure.unflatten(
                unrolled.stacked(one, count, like.dtype) for one, like in pairs
            )

        def tick(_: Array, carried: list) -> list:
            pool = whole(carried)._replace(job=job._replace(operands=()))
            asked = lanes_last(functools.partial(lanes.ask, self.solver))(pool)
            told = lanes_last(self.evaluate_lane)(asked, job.operands)
            others = pool.job, asked.points, told
            closed = jax.make_jaxpr(self._told)(*jax.tree.map(_of_one_lane, (state, *others)))
            given = [*as_scalars(carried), *map(unrolled.scalars_of, jax.tree.leaves(others))]
            results = unrolled.evaluate(closed, given, count)
            return [[jnp.broadcast_to(one, (count,)) for one in each.flat] for each in results]

        def goes_on(carry: tuple[list, Array]) -> Array:
            busy = jnp.sum(carry[0][need][0] == NEED_VALUES, dtype=np.int32)
            few = 0 if self.is_narrowed or self.block.coupled else count // _STRAGGLERS
            return (busy > jnp.where(carry[1] > 0, few, 0)) & (carry[1] < _MOST_TICKS)

        def some_ticks(carry: tuple[list, Array]) -> tuple[list, Array]:
            # Three at a time, which spares most copies that a loop makes to work in place.
            carried = lax.fori_loop(0, TICKS_BETWEEN_LOOKS, tick, carry[0], unroll=3)
            return carried, carry[1] + TICKS_BETWEEN_LOOKS

        first = [list(unrolled.scalars_of(leaf).flat) for leaf in leaves], jnp.int32(0)
        with without_barriers():  # which would only part kernels
            carried, _ = lax.while_loop(goes_on, some_ticks, first)
        return to_first(whole(carried))._replace(job=pool.job)

    def _told(self, state: Pool, job: Any, points: Array, told: Any) -> Pool:
        pool = state._replace(job=job)
        asked = lanes.Asked(points, lanes.wanted(self.solver, pool))
        return lanes.tell(self.solver, pool, asked, told)._replace(job=None)  # type: ignore[arg-type]


class GpuHooks(Hooks):
    def replan(self, plan: Any, solver: Any, batch: Any) -> Any:
        objective = batch.objective
        suits = (
            isinstance(solver, GaussNewton | QuasiNewton)
            and not (plan.block.apart or plan.block.history)
            and batch.layout.size <= _MOST_VARIABLES
            and isinstance(objective, Objective)
            and objective.largest_array <= _MOST_NUMBERS
            and objective.operations <= PLAIN_OPERATIONS
        )
        block = dataclasses.replace(plan.block, form=OnScalars.form)
        return dataclasses.replace(plan, block=block) if suits else plan


def _of_one_lane(leaf: Array) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(leaf.shape[:-1], leaf.dtype)
