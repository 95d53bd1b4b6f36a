"""The "strides" form of the loop, for a long queue of small `PSS` descents.

There the solver's own steps would take most of the time. So the lanes lie along the last axis, and
go through a round together: a regroup, new jobs, a few points on each lane's line, and then all its
vertices at once.

A *stride* is one half of a descent's tick: `OnLine` evaluates a point on a line, and `AtVertices`
all the pending vertices of the simplex. They visit the points that ticks would, in the same order.
Most of a descent's points are vertices, whose values call for no decision, so a block that
evaluates them together does far less work. A stride's `_wants` says which of its points a lane
needs, and a lane that needs none is left unchanged.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rpss_jax._base import operations
from rpss_jax._base.arrays import PyTree, select
from rpss_jax._jax import native, xla
from rpss_jax._jax.lanes_last import lanes_last
from rpss_jax._jax.xla import fusion_barrier
from rpss_jax._problem.evaluation import Evaluation
from rpss_jax._problem.space import Space
from rpss_jax._run import pool as lanes
from rpss_jax._run.jobs import Window
from rpss_jax._run.loop import Queue, each_of
from rpss_jax._run.pool import Asked, Pool
from rpss_jax._run.programs import Program
from rpss_jax._run.speedups import at_once, compiler
from rpss_jax._run.speedups.at_once import AtOnce
from rpss_jax._run.speedups.in_turns import Alone
from rpss_jax._solvers.descent import check, line_search, tick
from rpss_jax._solvers.descent.state import CHECK, CROSS, FILL, PAIR, PENDING, STEP, Told, known
from rpss_jax._solvers.descent.tick import regroup
from rpss_jax._solvers.lane import (
    NEED_BEGIN,
    NEED_NOTHING,
    NEED_REGROUP,
    NEED_VALUES,
    Lane,
    ask_lane,
)
from rpss_jax._solvers.pss import PSS, judged
from rpss_jax._solvers.solver import Solver


class OnLine:
    """The stride that evaluates a trial point of a line search or a check, or the first point."""

    def _wants(self, lane: Lane) -> Array:
        descent = lane.search
        return (
            ~_has_strayed(lane) & ((descent.move == STEP) | (descent.simplex.values[0] == PENDING))
        )[None]

    def _propose(self, lane: Lane, space: Space) -> Array:
        descent = lane.search
        step = jnp.where(descent.move == STEP, descent.line.g * descent.model.step, 0)
        return space.to_user((descent.simplex.origin + step)[None, :])

    def _absorb(self, lane: Lane, told: Evaluation, space: Space) -> Lane:
        descent = lane.search
        live = fusion_barrier((lane.need == NEED_VALUES) & ~_has_strayed(lane))
        simplex = descent.simplex
        steps = live & (descent.move == STEP)
        first = live & (jnp.arange(len(simplex.values), dtype=np.int32) == 0)
        found = jnp.where(first & (simplex.values == PENDING), known(told.value[0]), simplex.values)
        descent, checks = (
            descent._replace(simplex=simplex._replace(values=found)),
            descent.phase == CHECK,
        )
        descent = check.tell_overshoot(descent, told.value, steps & checks)
        return line_search.tell(descent, told.value, steps & ~checks, hasty=True).into(lane)


class AtVertices:
    """The stride that evaluates every pending vertex of the simplex, except its origin."""

    def _wants(self, lane: Lane) -> Array:
        return _is_filling(lane) & (lane.search.simplex.values[1:] == PENDING)

    def _propose(self, lane: Lane, space: Space) -> Array:
        simplex = lane.search.simplex
        return space.to_user(simplex.origin[None, :] + simplex.edges[1:])

    def _absorb(self, lane: Lane, told: Evaluation, space: Space) -> Lane:
        active = fusion_barrier((lane.need == NEED_VALUES) & _is_filling(lane))
        found = jnp.where(active, known(told.value), PENDING)
        found = jnp.concatenate([jnp.full(1, PENDING, found.dtype), found])
        descent, waits = tick.fill(lane.search, found, active)
        return Told(descent, waits, jnp.asarray(False)).into(lane)


Stride = OnLine | AtVertices


def serves(solver: Solver) -> TypeGuard[PSS]:
    """Return whether `solver` can run in strides."""
    return isinstance(solver, PSS) and solver.candidates == 1 and solver.model


def regroup_if_due(solver: PSS, lane: Lane, space: Space) -> Lane:
    """Regroup `lane` if it needs that, and otherwise return it unchanged.

    So it can be applied to all the lanes of a block.
    """
    due = (lane.need == NEED_REGROUP) & ~_has_strayed(lane)
    descent, status = regroup(lane.search, solver._context(lane, space), due)
    lane = lane._replace(search=descent)
    return select(due, judged(lane, space, descent, status), lane)


def _has_strayed(lane: Lane) -> Array:
    """Return whether the lane has left the phases for smooth functions, and so cannot stride."""
    descent = lane.search
    return (descent.phase < PAIR) | (descent.phase > CROSS)


def _is_filling(lane: Lane) -> Array:
    """Return whether the lane knows its origin's value, and is evaluating its other vertices."""
    descent = lane.search
    return (descent.move == FILL) & (descent.simplex.values[0] < PENDING) & ~_has_strayed(lane)


_MOST_POINTS_ON_LINE = 24  # the limit on a lane's points along its line, in one round
_USUAL_EVALUATIONS = 50  # after this many evaluations per variable, a lane goes on alone
_MOST_ROUNDS_ALONE = 64  # the most rounds of a lone lane at a time, so that Ctrl-C still works


class ByStrides(AtOnce):
    """A loop whose rounds are made of strides, with the lanes on the last axis."""

    form = "strides"

    def round(self, pool: Pool, queue: Queue, window: Window) -> tuple[Pool, Queue]:
        assert serves(self.solver)
        regroup = functools.partial(regroup_if_due, self.solver)
        size = window.jobs.x.shape[1]
        on_line = OnLine()
        at_vertices = AtVertices()

        def prepare(pool: Pool, queue: Queue, window: Window) -> tuple[Pool, Queue, Asked, Array]:
            pool, queue = self.refill(pool, queue, window)
            asked = _each(_ask, on_line)(_bare(pool))
            return pool, queue, asked, asked.wanted.any()

        def tell(pool: Pool, asked: Asked, told: Evaluation, done: Array) -> tuple:
            pool = _each(_tell, on_line)(pool, asked, told)
            asked = _each(_ask, on_line)(pool)
            asking = jnp.sum(asked.wanted, dtype=np.int32)
            waiting = jnp.sum(pool.lane.need != NEED_NOTHING, dtype=np.int32) - asking
            # One more point delays the lanes that wait; without it the others lose a whole round.
            pays = asking * (size + 4) > waiting * jnp.maximum(done, 1)
            return pool, asked, pays & (done < _MOST_POINTS_ON_LINE)

        def along_line(carry: tuple) -> tuple:
            bare, asked, _, done = carry
            told = self.evaluate(asked, pool.job.operands)
            return *self._fused(tell)(bare, asked, told, done), done + 1

        # The regroup is a function separate from `prepare`, so that two cores can compile them.
        lane = self._fused(lanes_last(regroup))(pool.lane, pool.job.space)
        pool, queue, asked, needed = self._fused(prepare)(pool._replace(lane=lane), queue, window)
        first = (_bare(pool), asked, needed, jnp.int32(0))
        bare = lax.while_loop(lambda carry: carry[2], along_line, first)[0]
        asked = self._fused(_each(_ask, at_vertices))(bare)
        told = self.evaluate(asked, pool.job.operands)
        bare = self._fused(_each(_tell, at_vertices))(bare, asked, told)
        pool = pool._replace(lane=bare.lane, spent=bare.spent)
        strays = lanes_last(_has_strayed)(pool.lane) | (pool.spent.low > _USUAL_EVALUATIONS * size)
        return self._alone(pool, strays & (pool.lane.need != NEED_NOTHING)), queue

    def _alone(self, pool: Pool, chosen: Array) -> Pool:
        """Advance each `chosen` lane by itself, with ordinary ticks.

        A lane on a path of its own would hold up the block, and is far quicker alone.
        """
        alone = Alone(self.solver, self.block, self.objective, self.common, is_native=False)
        axes = _lane_axes(pool)

        def goes_on(carry: tuple[Pool, Array]) -> Array:
            return (carry[0].lane.need != NEED_NOTHING) & (carry[1] < _MOST_ROUNDS_ALONE)

        def run(lane: Pool) -> tuple:
            first = lane, jnp.int32(0)
            lane = lax.while_loop(goes_on, lambda c: (alone.advance(c[0]), c[1] + 1), first)[0]
            return lane.lane, lane.spent

        def serve(at: Array, changing: tuple) -> tuple:
            whole = pool._replace(lane=changing[0], spent=changing[1])
            one = jax.tree.map(lambda leaf, axis: at_once.read(leaf, at, 1, axis), whole, axes)
            return at_once.write(changing, each_of(1, native.native_if_safe(run))(one), at, -1)

        lane, spent = at_once.for_each(chosen, len(chosen), serve, (pool.lane, pool.spent))
        return pool._replace(lane=lane, spent=spent)

    def evaluate(self, asked: Asked, operands: tuple) -> Evaluation:
        at = jax.vmap(self.evaluate_point, (-1, 0), -1)
        return each_of(len(asked.points), lambda x: at(x, operands))(asked.points)._replace(
            residuals=None, jacobian=None
        )

    def refill(self, pool: Pool, queue: Queue, window: Window) -> tuple[Pool, Queue]:
        """Give new jobs to the free lanes, and begin every lane that needs to begin."""
        search = pool.lane.search
        pool = pool.with_search(None)
        pool, queue = at_once.refill_in_place(self, pool, queue, window, _lane_axes(pool))
        lane = pool.lane
        job = _bare(pool).job

        def begin_lane(x: Array, job: Any) -> Any:
            return self.solver._begin(x, job.space, job.persists)

        def begin(at: Array, search: PyTree) -> Any:
            begun = each_of(1, begin_lane)(*at_once.read((lane.best_x, job), at, 1, -1))
            return at_once.write(search, begun, at, -1)

        begins = lane.need == NEED_BEGIN
        search = at_once.for_each(begins, len(begins), begin, search)
        lane = lane._replace(need=jnp.where(begins, NEED_VALUES, lane.need), search=search)
        return pool._replace(lane=lane), queue

    def enter(self, pool: Pool) -> Pool:
        return jax.tree.map(lambda leaf, axis: jnp.moveaxis(leaf, 0, axis), pool, _lane_axes(pool))

    def leave(self, pool: Pool) -> Pool:
        return jax.tree.map(lambda leaf, axis: jnp.moveaxis(leaf, axis, 0), pool, _lane_axes(pool))

    def _fused(self, step: Callable[..., Any]) -> Callable[..., Any]:
        return self.as_native(step, in_place=True)

    @classmethod
    def compiled(cls, run: Callable[..., Any], *arguments: Any, **keywords: Any) -> Program:
        ways = cls.native_then_plain(run)
        return compiler.compile_program(ways, arguments, options=xla.WIDE_VECTORS, **keywords)


def _lane_axes(pool: Pool) -> Pool:
    """Return the lane axis of each array: the last, but the first for operands and history."""
    axes = jax.tree.map(lambda _: -1, pool)
    operands = jax.tree.map(lambda _: 0, pool.job.operands)
    return axes._replace(job=axes.job._replace(operands=operands), history=0)


def _bare(pool: Pool) -> Pool:
    """Return `pool` without the operands and the history, whose lanes are on the first axis."""
    return pool._replace(job=pool.job._replace(operands=()), history=None)  # type: ignore[arg-type]


def _each(step: Callable[..., Any], stride: Stride) -> Callable[..., Any]:
    """Return a function that applies one lane's `step` of this `stride` to all the lanes."""
    return lanes_last(functools.partial(step, stride))


def _ask(stride: Stride, pool: Pool) -> Asked:
    """Return a lane's points for this `stride`, and which it needs and has the budget for."""
    wants = stride._wants(pool.lane)
    wanted = wants & (operations.running_count(wants) <= pool.allowed)
    return Asked(ask_lane(stride, pool.lane, pool.job.space), wanted)


def _tell(stride: Stride, pool: Pool, asked: Asked, told: Evaluation) -> Pool:
    return lanes.tell(stride, pool, asked, told, ticks=jnp.sum(asked.wanted, dtype=np.int32))
