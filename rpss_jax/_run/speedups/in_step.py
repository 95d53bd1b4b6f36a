"""The "in step" form of the loop, for a long queue of small fits.

The lanes lie along the last axis. Their solver needs no regroup, or a cheap one, so a tick is the
same arithmetic in every lane, and fills a CPU's vector units. Most lanes end at about the same
time, and then take new jobs together.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rpss_jax._base.arrays import PyTree
from rpss_jax._jax import xla
from rpss_jax._jax.lanes_last import lanes_last, to_first, to_last
from rpss_jax._jax.xla import fusion_barrier
from rpss_jax._problem.space import Space
from rpss_jax._run import pool as lanes
from rpss_jax._run.jobs import Job, Window
from rpss_jax._run.loop import Queue
from rpss_jax._run.outcomes import Outcomes
from rpss_jax._run.pool import Pool
from rpss_jax._run.programs import Program
from rpss_jax._run.speedups import compiler
from rpss_jax._run.speedups.at_once import AtOnce
from rpss_jax._solvers.lane import NEED_NOTHING, NEED_REGROUP, NEED_VALUES, Lane
from rpss_jax._solvers.solver import begin_lane

_LANES_PER_STRAGGLER = 4  # a refill does not wait once at most one lane in this many is busy
_MOST_TICKS = 24  # the most ticks in a round


class InStep(AtOnce):
    """A loop whose lanes all do the same arithmetic in every tick. Each team is one lane."""

    form = "in step"

    def round(self, pool: Pool, queue: Queue, window: Window) -> tuple[Pool, Queue]:
        # Two native functions compile in half the time of one.
        pool, queue = self.refill(pool, queue, window)
        few = self.block.lanes // _LANES_PER_STRAGGLER
        stragglers = jnp.where(queue.taken < window.waiting, few, 0)
        return self._fused(self._ticks)(pool, stragglers), queue

    def _ticks(self, pool: Pool, stragglers: Array) -> Pool:
        """Run ticks until at most `stragglers` lanes are busy, or the round is over."""

        def goes_on(carry: tuple[Pool, Array]) -> Array:
            busy = jnp.sum(carry[0].lane.need == NEED_VALUES, dtype=np.int32)
            return (busy > stragglers) & (carry[1] < _MOST_TICKS)

        def step(carry: tuple[Pool, Array]) -> tuple[Pool, Array]:
            pool = lanes_last(self._tick_of_one)(carry[0])
            if self.solver._regroups:
                pool = pool._replace(lane=lanes_last(self._regrouped)(pool.lane, pool.job.space))
            return pool, carry[1] + 1

        return lax.while_loop(goes_on, step, (pool, jnp.int32(0)))[0]

    def refill(self, pool: Pool, queue: Queue, window: Window) -> tuple[Pool, Queue]:
        """Give new jobs to the free lanes, and begin those lanes too."""
        pool, taken, ended = self._fused(self._refilled)(pool, queue.taken, window)
        if queue.evicted is None:
            return pool, Queue(taken, None)

        # This stays outside the native function, which would not write in place.
        def evict(box: Array, rows: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(
                box, rows, queue.taken, 0, allow_negative_indices=False
            )

        return pool, Queue(taken, jax.tree.map(evict, queue.evicted, ended))

    def _refilled(self, pool: Pool, taken: Array, window: Window) -> tuple[Pool, Array, Outcomes]:
        """Return the refilled pool, the count of jobs taken, and the outcomes of the replaced jobs.

        Those outcomes are in the first rows. The other rows belong to no job.
        """
        index = np.arange(self.block.lanes, dtype=np.int32)
        free = pool.lane.need == NEED_NOTHING
        place = fusion_barrier(jnp.sum(free[None] & (index[None] < index[:, None]), 1, np.int32))
        takes = fusion_barrier(free & (taken + place < window.waiting))
        is_its = takes[None] & (place[None] == index[:, None])
        source = fusion_barrier(jnp.max(jnp.where(is_its, index[None], 0), axis=1))
        count = jnp.sum(takes, dtype=np.int32)
        outcomes = lanes_last(lambda one: one.outcomes)(pool)
        ended = jax.tree.map(lambda leaf: _rows(leaf.T, source), outcomes)
        ended = ended._replace(counts=jnp.where((index < count)[:, None], ended.counts, -1))

        rows = jnp.minimum(taken + place, len(window.jobs.x) - 1)
        fresh = lanes_last(self._begun)(
            to_last(jax.tree.map(lambda leaf: _rows(leaf, rows), window.jobs))
        )
        pool = jax.tree.map(lambda new, old: jnp.where(_like(takes, old), new, old), fresh, pool)
        return pool, taken + count, ended

    def new_queue(self, pool: Pool, window: Window, spare: int = 0) -> Queue:
        """Return a queue with spare rows past the window, as a refill writes one for every lane."""
        return super().new_queue(pool, window, self.block.lanes)

    def enter(self, pool: Pool) -> Pool:
        return to_last(pool)

    def leave(self, pool: Pool) -> Pool:
        return to_first(pool)

    def _begun(self, job: Job) -> Pool:
        """Return one lane that has taken `job` and is ready for its first tick."""
        pool = self.fresh_lane(job)
        lane = begin_lane(self.solver, pool.lane, job.space, job.persists)
        return pool._replace(lane=lane._replace(need=jnp.minimum(pool.lane.need, NEED_VALUES)))

    def _tick_of_one(self, pool: Pool) -> Pool:
        asked = lanes.ask(self.solver, pool)
        return lanes.tell(self.solver, pool, asked, self.evaluate_lane(asked, pool.job.operands))

    def _fused(self, step: Callable[..., Any]) -> Callable[..., Any]:
        return self.as_native(step, in_turn=True)

    def _regrouped(self, lane: Lane, space: Space) -> Lane:
        due = lane.need == NEED_REGROUP
        return lax.cond(due, self.solver._regroup, lambda lane, _: lane, lane, space)

    @classmethod
    def compiled(cls, run: Callable[..., Any], *arguments: Any, **keywords: Any) -> Program:
        keywords["options"] = xla.WIDE_VECTORS | xla.NO_LIBRARIES
        if keywords.get("around") is not None:
            return compiler.compile_program(cls.native_then_plain(run), arguments, **keywords)

        # The pool keeps its lanes last between calls, since transposing it is slow to compile.
        def turned(form: type[InStep], common: tuple, pool: Pool, given: tuple) -> tuple:
            pool, report = run(form, common, to_first(pool), given)
            return to_last(pool), report

        common, pool, given = arguments
        program = compiler.compile_program(
            cls.native_then_plain(turned), (common, to_last(pool), given), **keywords
        )
        return _LanesLastProgram(program.compiled)


class _LanesLastProgram(Program):
    """A `Program` that holds its state with the lanes on the last axis."""

    def hold(self, state: PyTree) -> PyTree:
        return to_last(state)

    def release(self, held: PyTree) -> PyTree:
        return to_first(super().release(held))


def _rows(leaf: Array, rows: Array) -> Array:
    return leaf.at[rows].get(mode="promise_in_bounds")


def _like(flags: Array, leaf: Array) -> Array:
    """Broadcast one flag for each lane to the shape of `leaf`, whose lanes are last."""
    return lax.broadcast_in_dim(flags, leaf.shape, (leaf.ndim - 1,))
