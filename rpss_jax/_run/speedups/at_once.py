"""The "at once" form: the reference loop with real branches, which cost a CPU almost nothing.

It skips the work that no lane needs, and refills only the lanes that are free. It serves an
objective that is costly, or that cannot be part of a native function (see `_jax/native.py`).
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rpss_jax._base.arrays import PyTree
from rpss_jax._jax import native
from rpss_jax._problem.objective import Objective
from rpss_jax._run.jobs import Window
from rpss_jax._run.loop import Loop, Queue, each_of
from rpss_jax._run.pool import Pool
from rpss_jax._run.programs import Program
from rpss_jax._run.speedups import compiler
from rpss_jax._solvers.lane import NEED_REGROUP, NEED_VALUES, Lane


def refill_in_place(
    loop: Loop, pool: Pool, queue: Queue, window: Window, axes: Any = 0
) -> tuple[Pool, Queue]:
    """Give new jobs to the free teams, as `Loop.refill` does, but in place and one at a time.

    Few lanes come free in a round. Writing them this way leaves the others untouched and needs no
    scatter, which a native function lacks. `axes` gives the lane axis of each array of `pool`.
    """
    team = loop.block.team
    # Read beforehand: XLA copies a whole array that one loop both reads and writes.
    outcomes = queue.evicted and jax.vmap(lambda lane: lane.outcomes, (axes,))(pool)

    def take_jobs(at: Array, carry: tuple[Pool, Queue]) -> tuple[Pool, Queue]:
        pool, (taken, evicted) = carry
        fresh = each_of(team, loop.fresh_lane)(read(window.jobs, taken * team, team, 0))
        evicted = write(evicted, read(outcomes, at * team, team, 0), taken * team, 0)
        return write(pool, fresh, at * team, axes), Queue(taken + 1, evicted)

    return for_each(loop.free_teams(pool), window.waiting - queue.taken, take_jobs, (pool, queue))


def for_each(chosen: Array, most: Any, serve: Callable[[Array, Any], Any], state: PyTree) -> Any:
    """Apply `serve(index, state)` for each true entry of `chosen` in turn, up to `most` times."""
    count = len(chosen)
    indices = jnp.where(chosen, jnp.arange(count, dtype=np.int32), count)

    def step(_: Array, carry: tuple[Array, Any]) -> tuple[Array, Any]:
        at = jnp.min(jnp.where(indices > carry[0], indices, count)) if count > 1 else jnp.int32(0)
        return at, serve(at, carry[1])

    steps = jnp.minimum(jnp.sum(chosen, dtype=np.int32), most)
    return lax.fori_loop(np.int32(0), steps, step, (np.int32(-1), state))[1]


def read(tree: PyTree, first: Array, count: int, axis: int) -> Any:
    """Return `count` lanes of `tree` from the `first` on, with their `axis` moved to the front."""

    def part(leaf: Array) -> Array:
        lanes = lax.dynamic_slice_in_dim(
            leaf, first, count, axis % leaf.ndim, allow_negative_indices=False
        )
        return jnp.moveaxis(lanes, axis, 0)

    return jax.tree.map(part, tree)


def write(tree: PyTree, lanes: Any, first: Array, axes: Any) -> Any:
    """Return `tree` with `lanes` written into it from the `first` on. This reverses `read`."""

    def part(leaf: Array, new: Array, axis: int) -> Array:
        new = jnp.moveaxis(new, 0, axis)
        if new.shape == leaf.shape:
            return new
        return lax.dynamic_update_slice_in_dim(
            leaf, new, first, axis % leaf.ndim, allow_negative_indices=False
        )

    return jax.tree.map(part, tree, lanes, jax.tree.broadcast(axes, tree))


_COSTLY_WORK = 10_000  # a call of `fun` is costly if it computes this many numbers or more


def is_cheap(objective: Objective) -> bool:
    """Return whether a call of `fun` takes little time beside the solver's own step."""
    return objective.work < _COSTLY_WORK


@dataclasses.dataclass(frozen=True)
class AtOnce(Loop):
    """The base of the CPU's loops: it advances all lanes together, and skips unneeded work."""

    # Whether steps are compiled as native functions. None means only those that XLA is sure to
    # accept, as is needed under the user's `jit`. A plain call can catch a refusal, and so tries
    # True.
    is_native: bool | None = None

    form = "at once"

    def as_native(self, step: Callable[..., Any], **keywords: bool) -> Callable[..., Any]:
        """Return `step` as one native function, as far as `is_native` allows."""
        if self.is_native is None:
            return native.native_if_safe(step, **keywords)
        return native.native(step, keywords.get("in_place", False)) if self.is_native else step

    @classmethod
    def native_then_plain(cls, run: Callable[..., Any]) -> list[Callable[..., Any]]:
        """Return the two ways in which a plain call tries to compile `run` with this form."""
        forms = [functools.partial(cls, is_native=each) for each in (True, False)]
        return [functools.partial(run, form) for form in forms]

    def serve(self, need: np.int32, pool: Pool) -> Pool:
        def serve_lanes(lane: Lane) -> Lane:
            return Loop.serve(self, need, pool._replace(lane=lane)).lane

        needed = jnp.any(pool.lane.need == need)
        return pool._replace(lane=lax.cond(needed, serve_lanes, lambda lane: lane, pool.lane))

    def repeat(self, times: int, step: Callable, pool: Pool, regroups: bool = False) -> Pool:
        def is_needed(carry: tuple[Pool, Any]) -> Any:
            need = carry[0].lane.need
            highest = NEED_REGROUP if regroups else NEED_VALUES
            return jnp.any((need >= NEED_VALUES) & (need <= highest)) & (carry[1] < times)

        first = pool, jnp.int32(0)
        return lax.while_loop(is_needed, lambda carry: (step(carry[0]), carry[1] + 1), first)[0]

    def narrower(self) -> None:
        """Return None, since a CPU's block is narrow already."""

    def refill(self, pool: Pool, queue: Queue, window: Window) -> tuple[Pool, Queue]:
        return refill_in_place(self, pool, queue, window)

    @classmethod
    def compiled(cls, run: Callable[..., Any], *arguments: Any, **keywords: Any) -> Program:
        return compiler.compile_program([functools.partial(run, cls)], arguments, **keywords)

    @classmethod
    def for_any_block(cls) -> str:
        return cls.form if cls.form == "in turns" else AtOnce.form
