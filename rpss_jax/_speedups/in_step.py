"""Lanes in step, along the last axis: the form for a long queue of small fits.

Their solver needs no regroup, so a tick is the same arithmetic in every lane, and fills a CPU's
vector units. Most lanes end within a few ticks of each other, and then take new jobs together.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rpss_jax._base.trees import array_module, fusion_barrier
from rpss_jax._problem.objective import Objective
from rpss_jax._running import pool as lanes
from rpss_jax._running.jobs import Job, Window
from rpss_jax._running.loop import Queue
from rpss_jax._running.pool import Pool
from rpss_jax._running.programs import Program
from rpss_jax._solvers.lane import NEED_NOTHING, NEED_VALUES
from rpss_jax._solvers.solver import begin_lane
from rpss_jax._speedups import compiler, native
from rpss_jax._speedups.at_once import AtOnce
from rpss_jax._speedups.lanes_last import lanes_last

LANES = 32
_STRAGGLERS = LANES // 4  # so many do not hold up a refill
_MOST_TICKS = 24  # in a round


class InStep(AtOnce):
    """A team is one lane."""

    form = "in step"

    def round(self, pool: Pool, queue: Queue, window: Window) -> tuple[Pool, Queue]:
        pool, queue = self.refill(pool, queue, window)
        stragglers = jnp.where(queue.taken < window.waiting, _STRAGGLERS, 0)

        def goes_on(carry: tuple[Pool, Array]) -> Array:
            busy = jnp.sum(carry[0].lane.need == NEED_VALUES, dtype=np.int32)
            return (busy > stragglers) & (carry[1] < _MOST_TICKS)

        def step(carry: tuple[Pool, Array]) -> tuple[Pool, Array]:
            return lanes_last(self._tick_of_one)(carry[0]), carry[1] + 1

        return lax.while_loop(goes_on, step, (pool, jnp.int32(0)))[0], queue

    def refill(self, pool: Pool, queue: Queue, window: Window) -> tuple[Pool, Queue]:
        """It also begins the lanes. Gathers and one slice do it, as a native function can."""
        index = np.arange(self.block.lanes, dtype=np.int32)
        free = pool.lane.need == NEED_NOTHING
        place = fusion_barrier(jnp.sum(free[None] & (index[None] < index[:, None]), 1, np.int32))
        takes = fusion_barrier(free & (queue.taken + place < window.waiting))
        rows = jnp.minimum(queue.taken + place, len(window.jobs.x) - 1)
        jobs = _last(jax.tree.map(lambda leaf: _rows(leaf, rows), window.jobs))
        count, evicted = jnp.sum(takes, dtype=np.int32), queue.evicted
        if evicted is not None:
            # A slice that would overrun the window begins earlier, and keeps what stands there.
            first = jnp.minimum(queue.taken, len(window.jobs.x) - len(index))
            turn = index + first - queue.taken
            is_its = takes[None] & (place[None] == turn[:, None])
            source = fusion_barrier(jnp.max(jnp.where(is_its, index[None], 0), axis=1))
            is_new = ((turn >= 0) & (turn < count))[:, None]

            def evict(box: Array, new: Array) -> Array:
                old = lax.dynamic_slice_in_dim(box, first, len(index))
                rows = fusion_barrier(jnp.where(is_new, _rows(new.T, source), old))
                return lax.dynamic_update_slice_in_dim(box, rows, first, 0)

            evicted = jax.tree.map(evict, evicted, lanes_last(lambda one: one.outcomes)(pool))
        fresh = lanes_last(self._begun)(jobs)
        pool = jax.tree.map(lambda new, old: jnp.where(_like(takes, old), new, old), fresh, pool)
        return pool, Queue(queue.taken + count, evicted)

    def enter(self, pool: Pool) -> Pool:
        return _last(pool)

    def leave(self, pool: Pool) -> Pool:
        return _first(pool)

    def _begun(self, job: Job) -> Pool:
        pool = self.fresh_lane(job)
        lane = begin_lane(self.solver, pool.lane, job.space, job.persists)
        return pool._replace(lane=lane._replace(need=jnp.minimum(pool.lane.need, NEED_VALUES)))

    def _tick_of_one(self, pool: Pool) -> Pool:
        asked = lanes.ask(self.solver, pool)
        return lanes.tell(self.solver, pool, asked, self.evaluate_lane(asked, pool.job.operands))

    @classmethod
    def inlined(cls, run: Callable[..., Any], objective: Objective) -> Callable[..., Any]:
        return native.native_if_safe(run, in_turn=True)

    @classmethod
    def compiled(cls, run: Callable[..., Any], *arguments: Any, **keywords: Any) -> Program:
        keywords |= {
            "one_function": True,
            "options": compiler.WIDE_VECTORS | compiler.LESS_UNROLLING,
        }
        if keywords.get("around") is not None:
            whole = functools.partial(run, cls)
            return compiler.compile_program([whole], arguments, **keywords)

        # The pool stays with its lanes last between calls, since turning it is slow to compile.
        def turned(common: tuple, pool: Pool, given: tuple) -> tuple:
            pool, report = run(cls, common, _first(pool), given)
            return _last(pool), report

        common, pool, given = arguments
        program = compiler.compile_program([turned], (common, _last(pool), given), **keywords)
        return _Turned(program.compiled, program)


@dataclasses.dataclass(frozen=True)
class _Turned(Program):
    inner: Program

    def __call__(self, *arguments: Any, **keywords: Any) -> tuple[Any, Any]:
        return self.inner(*arguments, **keywords)

    def hold(self, state: Any) -> Any:
        return self.inner.hold(_last(state))

    def release(self, held: Any) -> Any:
        return _first(self.inner.release(held))


def _last(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: array_module([leaf]).moveaxis(leaf, 0, -1), tree)


def _first(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: array_module([leaf]).moveaxis(leaf, -1, 0), tree)


def _rows(leaf: Array, rows: Array) -> Array:
    return leaf.at[rows].get(mode="promise_in_bounds")


def _like(flags: Array, leaf: Array) -> Array:
    return lax.broadcast_in_dim(flags, leaf.shape, (leaf.ndim - 1,))
