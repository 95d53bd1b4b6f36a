"""The reference loop: `vmap` of one lane's steps, inside `lax` loops. Accelerators run it.

A *round* gives free lanes new jobs, restarts the lanes that are waiting for a restart, and then
runs a few *stages*. In this module a stage is one regroup followed by some ticks, and not a solver.
Within a round every loop has a fixed length and nothing branches, since a GPU would have to ask the
host which way to go.

`_solvers/lane.py` defines regroups, and `_run/plan.py` defines teams.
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
from rpss_jax._base.arrays import AnyArray, PyTree, array_module, select
from rpss_jax._problem.evaluation import Evaluation
from rpss_jax._problem.objective import Objective, merged
from rpss_jax._run import pool as lanes
from rpss_jax._run.jobs import Job, Window
from rpss_jax._run.outcomes import Outcomes
from rpss_jax._run.plan import REFERENCE, Block
from rpss_jax._run.pool import Asked, Pool
from rpss_jax._run.programs import Keep, Program, Turn, at_once
from rpss_jax._solvers.lane import NEED_BEGIN, NEED_NOTHING, NEED_REGROUP, NEED_RESTART, code
from rpss_jax._solvers.solver import Solver, serve_need
from rpss_jax._status import Status

# Longer rounds spread the cost of refilling; shorter ones leave finished lanes idle for less.
# A team shares its best point once a round, so the length of a round affects the answer, and must
# be the same in every form of the loop.
_TICKS_PER_ROUND = 24
# The ticks in a round for a solver that neither regroups nor restarts. These are Gauss-Newton
# steps, of which most fits take only a few.
TICKS_WITHOUT_REGROUPS = 6
# The factors by which a block narrows. An early narrowing should come soon, and the last should
# leave few lanes running while the slowest starts finish.
_NARROWING = 4
_LAST_NARROWING = 8


class Queue(NamedTuple):
    """The progress of one call through its window of jobs."""

    taken: Array  # how many teams have been taken from the window
    evicted: Outcomes | None  # for each job taken, the outcome of the job that it replaced


Carry = tuple[Pool, Queue, Array]  # the last item counts rounds


class Report(NamedTuple):
    """What one call of the loop reports to its launcher."""

    outcomes: Outcomes  # of the jobs that were evicted, then of those in the lanes
    taken: AnyArray  # how many teams were taken from the window
    rounds: AnyArray  # how many rounds ran
    busy: AnyArray  # whether any lane is unfinished


@dataclasses.dataclass(frozen=True)
class Loop:
    """The loop that advances one block of lanes.

    Each speed-up is a subclass, called a *form*, that visits the same points.
    """

    solver: Solver
    block: Block
    objective: Objective | None = None  # None if Python evaluates the points
    common: tuple = ()  # the objective's shared operands, with None for those that jobs carry
    axes: tuple[str, ...] = ()  # the names of the mesh axes whose devices stop together
    is_narrowed: bool = False  # whether this loop runs the last teams of a wider block

    form: ClassVar[str] = REFERENCE  # this class's key in `FORMS`

    def __init_subclass__(cls) -> None:
        FORMS.setdefault(cls.form, cls)

    def run(self, pool: Pool, window: Window) -> tuple[Pool, Report]:
        """Run rounds until the window's work is done or its limit on rounds is reached."""

        first = self.enter(pool), self.new_queue(pool, window), jnp.int32(0)
        pool, queue, rounds = self.drain(*first, window)
        pool = self.leave(pool)
        return pool, report(pool, queue, rounds)

    def drain(self, pool: Pool, queue: Queue, rounds: Array, window: Window) -> Carry:
        """Run rounds, moving to a narrower block once the queue is empty and few teams remain."""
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
        """Return the loop for the next narrower block, or None if there is none."""
        further = self.block.narrowings - 1
        teams = self.block.teams // (_NARROWING if further else _LAST_NARROWING)
        if further < 0 or not teams:
            return None
        block = dataclasses.replace(self.block, teams=teams, narrowings=further)
        return dataclasses.replace(self, block=block, is_narrowed=True)

    def round(self, pool: Pool, queue: Queue, window: Window) -> tuple[Pool, Queue]:
        """Run one round: refill free lanes, advance all, and stop teams that met their target."""
        pool, queue = self.between_rounds(pool, queue, window)
        return self.halt_teammates(self.advance(pool)), queue

    def advance(self, pool: Pool) -> Pool:
        """Run the part of a round in which the lanes do not affect each other."""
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
        """Run one tick in every lane: propose points, evaluate them, and update."""
        asked = self.ask(pool)
        return self.tell(pool, asked, self.evaluate(asked, pool.job.operands))

    def ask(self, pool: Pool) -> Asked:
        """Return the points that each lane proposes."""
        return self.each(functools.partial(lanes.ask, self.solver))(pool)

    def evaluate(self, asked: Asked, operands: tuple) -> Evaluation:
        """Evaluate `fun` at every lane's points, given each lane's own `operands`."""
        if self.objective is not None and self.objective.observable:
            # `fun` has side effects, so an idle lane must not call it.
            return lax.map(lambda lane: self.evaluate_lane(*lane), (asked, operands))
        return self.each(self.evaluate_lane)(asked, operands)

    def tell(self, pool: Pool, asked: Asked, told: Evaluation) -> Pool:
        """Update each lane and its history with the evaluations `told` of its points."""

        def tell_lane(pool: Pool, asked: Asked, told: Evaluation) -> Pool:
            return lanes.record(self.solver, lanes.tell(self.solver, pool, asked, told))

        return self.each(tell_lane)(pool, asked, told)

    def serve(self, need: np.int32, pool: Pool) -> Pool:
        """Begin, regroup or restart the lanes that have this `need`."""

        def serve_lane(pool: Pool) -> Pool:
            lane = pool.lane
            job = pool.job
            served = serve_need(int(need), self.solver, lane, job.space, job.persists)
            return pool._replace(lane=select(lane.need == need, served, lane))

        return self.each(serve_lane)(pool)

    def evaluate_lane(self, asked: Asked, operands: tuple) -> Evaluation:
        """Evaluate one lane's points. If `fun` has side effects, skip those that are not wanted."""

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

    # The following methods do the bookkeeping between rounds.

    def between_rounds(self, pool: Pool, queue: Queue, window: Window) -> tuple[Pool, Queue]:
        """Give free lanes new jobs, and tell each lane the best point of its team."""
        # The refill skips the solver's state, which is large and is made anew when a lane begins.
        refilled, queue = self.refill(pool.with_search(None), queue, window)
        pool = refilled.carried().with_search(pool.lane.search)
        block = self.block
        if not self.solver._shares or block.team == 1:
            return pool, queue
        leaders = jax.vmap(operations.best_row)(self._by_team(pool.lane.best_fun))
        rows = jnp.repeat(
            block.team * jnp.arange(block.teams, dtype=np.int32) + leaders, block.team
        )
        x, value = _take((pool.lane.best_x, pool.lane.best_fun), rows)
        return pool._replace(lane=pool.lane._replace(leader_x=x, leader_fun=value)), queue

    def refill(self, pool: Pool, queue: Queue, window: Window) -> tuple[Pool, Queue]:
        """Give the next jobs in the window to the free teams.

        The outcome of each replaced job is saved in `queue.evicted`, at the new job's row.
        """
        team = self.block.team
        free = self.free_teams(pool)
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
        """Return a queue from which nothing is taken yet, with `spare` extra rows for outcomes."""
        evicted = None
        module = array_module([pool.limit])
        if self.block.window:
            (_, size) = window.jobs.x.shape
            (_, marks) = pool.history.shape
            columns = size, marks, self.solver._kept
            evicted = Outcomes.blank(
                len(window.jobs.x) + spare, *columns, pool.history.dtype, module
            )
        return Queue(module.zeros((), np.int32), evicted)

    def has_work(self, pool: Pool, queue: Queue, window: Window) -> Array:
        """Return whether this call should run another round.

        Only the last window runs until every lane has finished. Any other ends as soon as its jobs
        are taken, so that the next window can be fetched.
        """
        busy = jnp.any(pool.lane.need != NEED_NOTHING)
        return (queue.taken < window.waiting) | (window.is_last & busy)

    def free_teams(self, pool: Pool) -> Array:
        """Return, for each team, whether all its lanes have finished."""
        return self._by_team(pool.lane.need == NEED_NOTHING).all(axis=1)

    def fresh_lane(self, job: Job) -> Pool:
        return lanes.fresh_lane(self.solver, job, self.block.history)

    def _lanes_of(self, first: Array) -> Array:
        """Return the indices of all the lanes of the teams whose first lanes are `first`."""
        return (first[:, None] + jnp.arange(self.block.team, dtype=np.int32)[None, :]).reshape(-1)

    def _by_team(self, leaf: Array) -> Array:
        return leaf.reshape(self.block.teams, self.block.team)

    def _anywhere(self, flag: Array) -> Array:
        """Return whether `flag` holds on any of the devices that stop together."""
        if not (self.axes and self.block.coupled):
            return flag
        return lax.pmax(flag.astype(np.int32), self.axes) > 0

    # The speed-ups mostly override the following methods, which map over lanes, run loops, and
    # compile programs.

    def each(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Map a `function` of one lane over all the lanes."""
        return jax.vmap(function)

    def repeat(self, times: int, step: Callable, pool: Pool, regroups: bool = False) -> Pool:
        """Apply `step` to `pool` the given number of `times`.

        `step` changes only the lanes that need values and, if `regroups` is true, those that need a
        regroup. A subclass may use that to skip work.
        """
        return lax.fori_loop(0, times, lambda _, pool: step(pool), pool)

    def enter(self, pool: Pool) -> Pool:
        """Convert `pool` to the layout that this form uses during its rounds."""
        return pool

    def leave(self, pool: Pool) -> Pool:
        """Convert `pool` back to the standard layout. This is the inverse of `enter`."""
        return pool

    @classmethod
    def inlined(cls, run: Callable[..., Any], objective: Objective) -> Callable[..., Any]:
        """Return `run`, a whole search, in the form in which it enters the user's own trace."""
        return run

    @classmethod
    def compiled(
        cls,
        run: Callable[..., Any],
        *arguments: Any,
        around: PyTree = None,
        keep: Keep = at_once,
        turn: Turn | None = None,
    ) -> Program:
        """Compile `run(cls, common, state, given)` for a plain call.

        Args:
            run: The function to compile, which takes this class as its first argument.
            *arguments: Examples of `common`, `state` and `given`.
            around: A wrapper, such as `shard_map`, to apply to the function before `jit`.
            keep: A cache that either supplies the program or calls the function that builds it.
            turn: When to trace, if several programs are being compiled in parallel.

        Returns:
            The compiled program.
        """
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
        """Compile, as `compiled` does, a program that only regroups the lanes of such a `pool`."""
        return cls.compiled(run, *arguments, **keywords)

    @classmethod
    def for_any_block(cls) -> str:
        """Return the name of this form, or of the nearest one that suits a block of any shape.

        The two differ for a form that works only on blocks whose shape it chose itself.
        """
        return cls.form


# Every form of the loop, by name. A subclass of `Loop` registers itself here.
FORMS: dict[str, type[Loop]] = {REFERENCE: Loop}


def stages_in_a_round(ticks: int) -> int:
    """Return how many stages, each a regroup and `ticks` ticks, make up a round."""
    return max(1, round(_TICKS_PER_ROUND / ticks))


def report(pool: Pool, queue: Queue, rounds: AnyArray) -> Report:
    """Return a call's report, with the outcomes of the replaced jobs and of the current ones."""
    outcomes = pool.outcomes
    module = array_module([pool.limit])
    if queue.evicted is not None:
        outcomes = jax.tree.map(lambda *pair: module.concatenate(pair), queue.evicted, outcomes)
    return Report(outcomes, queue.taken, rounds, (pool.lane.need != NEED_NOTHING).any())


def each_of(count: int, function: Callable[..., Any]) -> Callable[..., Any]:
    """Map `function` over a leading axis of length `count`, as `jax.vmap` does.

    A single item is not vectorized, so that it keeps real branches and cheap indexing.
    """
    if count > 1:
        return jax.vmap(function)

    def single(*trees: PyTree) -> Any:
        result = function(*jax.tree.map(lambda leaf: lax.squeeze(leaf, [0]), trees))
        return jax.tree.map(lambda leaf: lax.expand_dims(leaf, [0]), result)

    return single


def _take(tree: PyTree, rows: Array) -> PyTree:
    return jax.tree.map(lambda leaf: leaf.take(rows, axis=0, mode="clip"), tree)
