"""The reference loop: `vmap` of one lane's steps, inside `lax` loops. Accelerators run it.

A *round* gives free lanes new jobs, restarts the lanes that wait for that, and then runs a few
*stages*, each a regroup and some ticks. Within a round every loop has a fixed length and nothing
branches, since a GPU would have to ask the host which way to go.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rpss_jax._base import operations
from rpss_jax._base.arrays import AnyArray, array_module, select
from rpss_jax._problem.evaluation import Evaluation
from rpss_jax._problem.objective import Objective, merged
from rpss_jax._run import pool as lanes
from rpss_jax._run.jobs import Window
from rpss_jax._run.outcomes import Outcomes
from rpss_jax._run.plan import REFERENCE, Block
from rpss_jax._run.pool import Asked, Pool
from rpss_jax._run.programs import Keep, Program, Turn, at_once
from rpss_jax._solvers.lane import NEED_BEGIN, NEED_NOTHING, NEED_REGROUP, NEED_RESTART, code
from rpss_jax._solvers.solver import Solver, serve_need
from rpss_jax._status import Status

# Longer rounds spread the cost of refilling; shorter ones leave finished lanes idle for less.
# Teams share once a round, so its length is part of their answer, and the same in every form.
_TICKS_PER_ROUND = 24
TICKS_WITHOUT_REGROUPS = 6  # in a round: that is Gauss-Newton steps, of which most fits take a few
# An early narrowing should come soon, and the last should leave few lanes for the longest wait.
_NARROWING, _LAST_NARROWING = 4, 8


class Queue(NamedTuple):
    """How far one call has come in its window."""

    taken: Array  # teams
    evicted: Outcomes | None  # for each job taken, the outcome of the one whose lane it got


Carry = tuple[Pool, Queue, Array]  # with the count of rounds


class Report(NamedTuple):
    """What a call brings back."""

    outcomes: Outcomes  # of the jobs that were evicted, then of those in the lanes
    taken: AnyArray
    rounds: AnyArray
    busy: AnyArray  # whether any lane is unfinished


@dataclasses.dataclass(frozen=True)
class Loop:
    """One block of lanes at work. A speed-up is a subclass that visits the same points."""

    solver: Solver
    block: Block
    objective: Objective | None = None  # None if Python evaluates the points
    common: tuple = ()  # its operands, with None in place of those that each job carries
    axes: tuple[str, ...] = ()  # of a mesh whose devices stop together
    is_narrowed: bool = False

    form: ClassVar[str] = REFERENCE

    def __init_subclass__(cls) -> None:
        FORMS.setdefault(cls.form, cls)

    def run(self, pool: Pool, window: Window) -> tuple[Pool, Report]:
        """Rounds, until the window's orders are met."""

        first = self.enter(pool), self.new_queue(pool, window), jnp.int32(0)
        pool, queue, rounds = self.drain(*first, window)
        pool = self.leave(pool)
        return pool, report(pool, queue, rounds)

    def drain(self, pool: Pool, queue: Queue, rounds: Array, window: Window) -> Carry:
        """Once the queue is empty and few teams are left, they move into a narrower block."""
        narrower = self.narrower()

        def goes_on(carry: Carry) -> Array:
            pool, queue, rounds = carry
            work = self._anywhere(self.has_work(pool, queue, window))
            if narrower is not None:
                busy = jnp.sum(~self.free_teams(pool), dtype=np.int32)
                work &= (queue.taken < window.waiting) | (busy > narrower.block.teams)
            return work & ((rounds < window.most_rounds) | (window.most_rounds == 0))

        def one_round(carry: Carry) -> Carry:
            pool, queue, rounds = carry
            return *self.round(pool, queue, window), rounds + 1

        pool, queue, rounds = lax.while_loop(goes_on, one_round, (pool, queue, rounds))
        if narrower is None:
            return pool, queue, rounds
        teams = jnp.argsort(self.free_teams(pool))[: narrower.block.teams].astype(np.int32)
        rows = self._lanes_of(teams * self.block.team)
        # If the call's rounds are used up with jobs still waiting, this runs none.
        left, _, rounds = narrower.drain(
            _take(pool, rows), Queue(queue.taken, None), rounds, window
        )
        return jax.tree.map(lambda old, new: old.at[rows].set(new), pool, left), queue, rounds

    def narrower(self) -> "Loop | None":
        further = self.block.narrowings - 1
        teams = self.block.teams // (_NARROWING if further else _LAST_NARROWING)
        if further < 0 or not teams:
            return None
        block = dataclasses.replace(self.block, teams=teams, narrowings=further)
        return dataclasses.replace(self, block=block, is_narrowed=True)

    def round(self, pool: Pool, queue: Queue, window: Window) -> tuple[Pool, Queue]:
        pool, queue = self.between_rounds(pool, queue, window)
        return self.halt_teammates(self.advance(pool)), queue

    def advance(self, pool: Pool) -> Pool:
        """The part of a round in which lanes do not affect each other."""
        solver = self.solver
        ticks = solver._ticks_per_regroup(pool.lane.best_x.shape[-1])

        def stage(pool: Pool) -> Pool:
            return self.repeat(ticks, self.tick, self.serve(NEED_REGROUP, pool))

        pool = self.serve(NEED_BEGIN, pool)
        if not (solver._regroups or solver._restarts):
            return self.repeat(TICKS_WITHOUT_REGROUPS, self.tick, pool)
        pool = self.serve(NEED_RESTART, pool) if solver._restarts else pool
        return self.repeat(stages_in_a_round(ticks), stage, pool, regroups=True)

    def tick(self, pool: Pool) -> Pool:
        asked = self.ask(pool)
        return self.tell(pool, asked, self.evaluate(asked, pool.job.operands))

    def ask(self, pool: Pool) -> Asked:
        return self.each(functools.partial(lanes.ask, self.solver))(pool)

    def evaluate(self, asked: Asked, operands: tuple) -> Evaluation:
        """`fun` at every lane's points, given each lane's own `operands`."""
        if self.objective is not None and self.objective.observable:
            # Calls of `fun` can be seen, so an idle lane must make none.
            return lax.map(lambda lane: self.evaluate_lane(*lane), (asked, operands))
        return self.each(self.evaluate_lane)(asked, operands)

    def tell(self, pool: Pool, asked: Asked, told: Evaluation) -> Pool:
        def tell_lane(pool: Pool, asked: Asked, told: Evaluation) -> Pool:
            return lanes.record(self.solver, lanes.tell(self.solver, pool, asked, told))

        return self.each(tell_lane)(pool, asked, told)

    def serve(self, need: np.int32, pool: Pool) -> Pool:
        """Begin, regroup or restart the lanes that have this `need`."""

        def serve_lane(pool: Pool) -> Pool:
            lane, job = pool.lane, pool.job
            served = serve_need(int(need), self.solver, lane, job.space, job.persists)
            return pool._replace(lane=select(lane.need == need, served, lane))

        return self.each(serve_lane)(pool)

    def evaluate_lane(self, asked: Asked, operands: tuple) -> Evaluation:
        def at(x: Array, words: Array | None) -> Evaluation:
            return self.evaluate_point(x, operands, words)

        if self.objective is None or not self.objective.observable:
            return each_of(len(asked.points), at)(asked.points, asked.words).condensed()
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(at, asked.points[0], None))
        return lax.map(
            lambda one: lax.cond(one.wanted, at, lambda *_: blank, one.points, one.words), asked
        ).condensed()

    def evaluate_point(self, x: Array, operands: tuple, words: Array | None = None) -> Evaluation:
        assert self.objective is not None
        return self.objective.evaluate(x, merged(operands, self.common), words)

    # Between rounds.

    def between_rounds(self, pool: Pool, queue: Queue, window: Window) -> tuple[Pool, Queue]:
        """Give free lanes new jobs, and tell each lane the best point of its team."""
        # A lane's `search` is large, and is made anew when the lane begins.
        refilled, queue = self.refill(pool.with_search(None), queue, window)
        pool, block = refilled.carried().with_search(pool.lane.search), self.block
        if not self.solver._shares or block.team == 1:
            return pool, queue
        leaders = jax.vmap(operations.best_row)(self._by_team(pool.lane.best_fun))
        rows = jnp.repeat(
            block.team * jnp.arange(block.teams, dtype=np.int32) + leaders, block.team
        )
        x, value = _take((pool.lane.best_x, pool.lane.best_fun), rows)
        return pool._replace(lane=pool.lane._replace(leader_x=x, leader_fun=value)), queue

    def refill(self, pool: Pool, queue: Queue, window: Window) -> tuple[Pool, Queue]:
        """Free teams take the next jobs, and leave their outcomes in the places of those."""
        team, free = self.block.team, self.free_teams(pool)
        place = queue.taken + jnp.cumsum(free, dtype=np.int32) - 1
        takes = free & (place < window.waiting)
        # Lanes that take nothing point past the window: reads are clipped, and writes dropped.
        first = jnp.where(takes, place * team, len(window.jobs.x))
        rows = self._lanes_of(first)
        evicted = queue.evicted and jax.tree.map(
            lambda box, new: box.at[rows].set(new, mode="drop"), queue.evicted, pool.outcomes
        )
        fresh = jax.vmap(self.fresh_lane)(_take(window.jobs, rows))
        taken = queue.taken + jnp.sum(takes, dtype=np.int32)
        return select(jnp.repeat(takes, team), fresh, pool), Queue(taken, evicted)

    def halt_teammates(self, pool: Pool) -> Pool:
        """Stop the starts of a problem once one of them has reached its target."""
        reached = pool.lane.status == code(Status.TARGET_REACHED)
        if self.block.coupled:
            reached = self._anywhere(reached.any())
        else:
            reached = jnp.repeat(self._by_team(reached).any(axis=1), self.block.team)
        halted = reached & (pool.lane.need != NEED_NOTHING)
        return pool._replace(lane=pool.lane.finish(halted, code(Status.STOPPED)))

    def new_queue(self, pool: Pool, window: Window, spare: int = 0) -> Queue:
        evicted, module = None, array_module([pool.limit])
        if self.block.window:
            (_, size), (_, marks) = window.jobs.x.shape, pool.history.shape
            columns = size, marks, self.solver._kept
            evicted = Outcomes.blank(
                len(window.jobs.x) + spare, *columns, pool.history.dtype, module
            )
        return Queue(module.zeros((), np.int32), evicted)

    def has_work(self, pool: Pool, queue: Queue, window: Window) -> Array:
        """Lanes are run dry only in the last window. Before that, it is time to fetch the next."""
        busy = jnp.any(pool.lane.need != NEED_NOTHING)
        return (queue.taken < window.waiting) | (window.is_last & busy)

    def free_teams(self, pool: Pool) -> Array:
        return self._by_team(pool.lane.need == NEED_NOTHING).all(axis=1)

    def fresh_lane(self, job: Any) -> Pool:
        return lanes.fresh_lane(self.solver, job, self.block.history)

    def _lanes_of(self, first: Array) -> Array:
        """All the lanes of the teams with these `first` ones."""
        return (first[:, None] + jnp.arange(self.block.team, dtype=np.int32)[None, :]).reshape(-1)

    def _by_team(self, leaf: Array) -> Array:
        return leaf.reshape(self.block.teams, self.block.team)

    def _anywhere(self, flag: Array) -> Array:
        """Whether `flag` holds on any of the devices that stop together."""
        if not (self.axes and self.block.coupled):
            return flag
        return lax.pmax(flag.astype(np.int32), self.axes) > 0

    # How lanes are mapped, loops are run and programs are made: what speed-ups mostly change.

    def each(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """One lane's `function`, for all the lanes."""
        return jax.vmap(function)

    def repeat(self, times: int, step: Callable, pool: Pool, regroups: bool = False) -> Pool:
        """`step` changes the lanes that need values and, if it `regroups`, those that need that."""
        return lax.fori_loop(0, times, lambda _, pool: step(pool), pool)

    def enter(self, pool: Pool) -> Pool:
        """`pool` as the rounds hold it."""
        return pool

    def leave(self, pool: Pool) -> Pool:
        return pool

    @classmethod
    def inlined(cls, run: Callable[..., Any], objective: Objective) -> Callable[..., Any]:
        """A whole search, as it enters the user's own trace."""
        return run

    @classmethod
    def compiled(
        cls,
        run: Callable[..., Any],
        *arguments: Any,
        around: Any = None,
        keep: Keep = at_once,
        turn: Turn | None = None,
    ) -> Program:
        """`run(Loop, common, state, given)` for a plain call, perhaps within `around`."""
        function = functools.partial(run, cls)
        jitted = jax.jit(around(function) if around else function)

        def build() -> Any:
            with turn or Turn():
                lowered = jitted.lower(*arguments)
            return lowered.compile()

        return Program(keep(build))

    @classmethod
    def compiled_regroup(
        cls, pool: Pool, run: Callable[..., Any], *arguments: Any, **keywords: Any
    ) -> Program:
        """The same, for a program that only regroups the lanes of such a `pool`."""
        return cls.compiled(run, *arguments, **keywords)

    @classmethod
    def for_any_block(cls) -> str:
        """This form or, if it suits only blocks of its own choosing, the nearest that suits all."""
        return cls.form


FORMS: dict[str, type[Loop]] = {REFERENCE: Loop}


def stages_in_a_round(ticks: int) -> int:
    """With so many `ticks` in each."""
    return max(1, round(_TICKS_PER_ROUND / ticks))


def report(pool: Pool, queue: Queue, rounds: AnyArray) -> Report:
    outcomes, module = pool.outcomes, array_module([pool.limit])
    if queue.evicted is not None:
        outcomes = jax.tree.map(lambda *pair: module.concatenate(pair), queue.evicted, outcomes)
    return Report(outcomes, queue.taken, rounds, (pool.lane.need != NEED_NOTHING).any())


def each_of(count: int, function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.vmap` over `count` items. A single one keeps its real branches and cheap indexing."""
    if count > 1:
        return jax.vmap(function)

    def single(*trees: Any) -> Any:
        result = function(*jax.tree.map(lambda leaf: lax.squeeze(leaf, [0]), trees))
        return jax.tree.map(lambda leaf: lax.expand_dims(leaf, [0]), result)

    return single


def _take(tree: Any, rows: Array) -> Any:
    return jax.tree.map(lambda leaf: leaf.take(rows, axis=0, mode="clip"), tree)
