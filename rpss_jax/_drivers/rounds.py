"""The compiled loop: rounds on one block, with `fun` inside."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rpss_jax._drivers import compiler
from rpss_jax._drivers.evaluation import Evaluation
from rpss_jax._drivers.jobs import Window
from rpss_jax._drivers.outcomes import Outcomes
from rpss_jax._drivers.plan import Block
from rpss_jax._drivers.pool import Pool, Roster, Shift
from rpss_jax._drivers.strides import ByStrides
from rpss_jax._drivers.ticks import ByTicks
from rpss_jax._inputs.objective import Objective
from rpss_jax._methods.lane import NEED_NOTHING
from rpss_jax._methods.solver import Solver
from rpss_jax._native import native_step


class Report(NamedTuple):
    """What a worker says after a call."""

    outcomes: Outcomes  # of the jobs that were evicted, then of those in the lanes
    tally: Any  # teams taken from the window, rounds run, and lanes not yet finished


def report(shift: Shift, rounds: Any, module: Any = jnp) -> Report:
    outcomes = shift.pool.outcomes
    if shift.evicted is not None:
        pairs = zip(shift.evicted, outcomes, strict=True)
        outcomes = Outcomes(*(module.concatenate(pair) for pair in pairs))
    unfinished = (shift.pool.lane.need != NEED_NOTHING).sum(dtype=np.int32)
    return Report(outcomes, module.stack([shift.taken, rounds, unfinished]))


def advance(
    objective: Objective,
    block: Block,
    axes: tuple[str, ...],
    solver: Solver,
    common: tuple,
    pool: Pool,
    window: Window,
    wrap: Callable[[Callable], Callable] = lambda step: step,
) -> tuple[Pool, Report]:
    """Run rounds until the window's orders are met. `axes` name a mesh that stops together.

    `wrap` may make native functions of the steps around `fun`.
    """
    roster = Roster(solver._in_dtype(window.jobs.x.dtype), block)
    form = (ByStrides if block.strides else ByTicks)(
        roster, window, Evaluation(objective, common, fences=block.strides), wrap
    )

    def one_round(carry: tuple[Shift, Array]) -> tuple[Shift, Array]:
        shift = form.round(carry[0])
        if not block.strides:  # which never have a target
            shift = shift._replace(pool=roster.halt_teammates(shift.pool, axes))
        return shift, carry[1] + 1

    def goes_on(carry: tuple[Shift, Array]) -> Array:
        work = roster.has_work(carry[0], window)
        if axes and block.coupled:  # every device must join in each round's `pmax`
            work = lax.pmax(work.astype(np.int32), axes) > 0
        most = window.orders[2]
        return work & ((carry[1] < most) | (most == 0))

    shift = roster.begin_shift(pool, window)._replace(pool=form.turned(pool, 0, -1))
    shift, rounds = lax.while_loop(goes_on, one_round, (shift, jnp.int32(0)))
    shift = shift._replace(pool=form.turned(shift.pool, -1, 0))
    return shift.pool, report(shift, rounds)


def compiled(
    objective: Objective,
    block: Block,
    arguments: tuple,
    around: Callable[[Callable], Callable] = lambda form: form,
    within: Callable[[Callable], Callable] = lambda form: form,
) -> Any:
    """`around(within(advance))`, compiled for `arguments`. A native function takes in `within`."""
    whole = functools.partial(advance, objective, block, ())
    partly_native = within(functools.partial(whole, wrap=native_step))
    return compiler.compile_program(within(whole), arguments, block.serial, partly_native, around)
