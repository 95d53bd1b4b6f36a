"""The reference loop with real branches, which cost a CPU next to nothing.

It skips the work that no lane needs, and refills only the lanes that are free. It serves an
objective that is costly, or that no native function can hold.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from rpss_jax._jax import native
from rpss_jax._problem.objective import Objective
from rpss_jax._running.jobs import Window
from rpss_jax._running.loop import Loop, Queue
from rpss_jax._running.pool import Pool
from rpss_jax._running.programs import Program
from rpss_jax._solvers.lane import NEED_REGROUP, NEED_VALUES, Lane
from rpss_jax._speedups import compiler
from rpss_jax._speedups.refill import refill_in_place

_COSTLY_WORK = 10_000  # numbers computed in one call of `fun`


def is_cheap(objective: Objective) -> bool:
    """Return whether a call of `fun` takes little time beside the solver's own step."""
    return objective.work < _COSTLY_WORK


@dataclasses.dataclass(frozen=True)
class AtOnce(Loop):
    """The base of all the CPU's forms."""

    # Whether steps become native functions. With None, only those do that XLA is sure to accept,
    # as is needed under the user's `jit`. A plain call can catch a refusal, and so tries True.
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
            need, highest = carry[0].lane.need, NEED_REGROUP if regroups else NEED_VALUES
            return jnp.any((need >= NEED_VALUES) & (need <= highest)) & (carry[1] < times)

        first = pool, jnp.int32(0)
        return lax.while_loop(is_needed, lambda carry: (step(carry[0]), carry[1] + 1), first)[0]

    def narrower(self) -> None:
        """A CPU's block is narrow already."""

    def refill(self, pool: Pool, queue: Queue, window: Window) -> tuple[Pool, Queue]:
        return refill_in_place(self, pool, queue, window)

    @classmethod
    def compiled(cls, run: Callable[..., Any], *arguments: Any, **keywords: Any) -> Program:
        return compiler.compile_program([functools.partial(run, cls)], arguments, **keywords)

    @classmethod
    def for_any_block(cls) -> str:
        return cls.form if cls.form == "in turns" else AtOnce.form
