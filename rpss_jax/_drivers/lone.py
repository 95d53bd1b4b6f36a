"""One start on a CPU, which is often done sooner than a plan could be made for it."""

from typing import Any

import jax
from jax import Array

from rpss_jax._drivers.calls import Reply
from rpss_jax._drivers.engine import known_program, placed
from rpss_jax._drivers.jobs import lone_window
from rpss_jax._drivers.plan import Plan
from rpss_jax._drivers.pool import Pool
from rpss_jax._inputs.batch import Batch
from rpss_jax._inputs.layout import Layout, is_numeric
from rpss_jax._inputs.objective import Objective
from rpss_jax._methods.solver import Solver
from rpss_jax._trees import flatten


def is_lone(plan: Plan, batch: Batch) -> bool:
    one_lane = plan.teams == 1 and plan.block.lanes == 1 and plan.block.serial
    return one_lane and isinstance(batch.objective, Objective) and not any(batch.objective.mapped)


def name(batch: Batch, history: bool, leaves: list, structure: Any) -> tuple:
    """From the solver and the window. The objective fixes their shapes, but not their dtypes."""
    kinds = tuple([getattr(leaf, "dtype", type(leaf)) for leaf in leaves])
    return ("lone", batch.objective, history, structure, kinds)


def answer(layout: Layout, pool: Pool) -> list[Array]:
    """The leaves of the best point and then its value, to be left on the device."""
    x = filter(is_numeric, jax.tree.leaves(layout.unflatten(pool.lane.best_x[0])))
    return [*x, pool.lane.best_fun[0]]


def first_reply(solver: Solver, batch: Batch) -> Reply | None:
    """The first call of a run without history, if its program has been compiled before."""
    window = lone_window(batch)
    leaves, structure = flatten((solver, window))
    program = known_program(name(batch, False, leaves, structure))
    if program is None:
        return None
    window.orders[2] = program.rounds_per_call
    call, common = program.run, tuple(map(placed, batch.operands))
    return call.send(call.bundled(leaves, window), common, program.free_pool, poll=5e-4)
