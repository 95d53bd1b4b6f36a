"""Choose the form of the loop, the width of the block and the number of threads for a CPU."""

import dataclasses

from rpss_jax._base.hooks import default_platform
from rpss_jax._base.operations import MASKED_UP_TO
from rpss_jax._jax import native
from rpss_jax._problem.batch import Batch
from rpss_jax._problem.objective import Objective
from rpss_jax._run import outcomes
from rpss_jax._run.loop import Loop
from rpss_jax._run.plan import (
    Plan,
    ceil_divide,
    cores,
    is_costly,
    lane_bytes,
    power_of_two_below,
    resized,
)
from rpss_jax._run.speedups import strides
from rpss_jax._run.speedups.at_once import AtOnce, is_cheap
from rpss_jax._run.speedups.in_step import InStep
from rpss_jax._run.speedups.in_turns import InTurns, OneLane
from rpss_jax._run.speedups.strides import ByStrides
from rpss_jax._solvers.quasi_newton.method import QuasiNewton
from rpss_jax._solvers.solver import Solver

_FEW_LANES = 8  # with fewer lanes, vectorizing a costly `fun` across them does not pay
_MANY_LANES = 4096  # the fewest lanes for the "strides" form
_LANES = 128  # the usual width of a block
_LANES_IN_STEP = 2048  # the fewest lanes for the "in step" form
_MOST_VARIABLES_IN_STEP = 8
_MOST_NUMBERS_IN_STEP = 256  # the most elements in any array of `fun`, for that form
_BLOCK_BYTES = 2**20  # the size of a core's second-level cache, which a block should fit
# Beyond this, a solver's own reductions are too large for a native function under `jit`.
_MOST_VARIABLES_UNDER_JIT = 40
_LANES_WORTH_A_THREAD = 4  # the fewest lanes for which another thread is started
# The same for coupled blocks, whose threads keep in step by returning to Python after every round.
_LANES_WORTH_A_THREAD_IN_STEP = 128


def for_a_cpu(plan: Plan, solver: Solver, batch: Batch) -> Plan:
    """Return `plan` with the form, block width and number of threads that suit a CPU."""
    objective = batch.objective
    block = plan.block
    fitting = _BLOCK_BYTES // lane_bytes(solver, batch, block.history)
    if block.apart and isinstance(objective, Objective) and default_platform() != "cpu":
        return _in_form(plan, InTurns)  # `fun` runs on an accelerator, which wants all the lanes
    if block.apart:
        return _apart(plan, solver, batch, min(block.lanes, fitting))
    assert isinstance(objective, Objective)
    form = _form(plan, solver, batch, objective)
    queues = form is InTurns and not block.coupled
    # XLA uses its fast library only for arrays above a certain size, so short data need more lanes.
    fills = _LANES * objective.largest_array >= native.LIBRARY_ELEMENTS
    lanes = 1 if queues else min(_LANES if fills else 2 * _LANES, fitting)
    if form is InStep:
        # L-BFGS has one point in each lane, where Gauss-Newton has n + 1, so it needs more lanes.
        lanes = _LANES if isinstance(solver, QuasiNewton) else _LANES // 2
    if not (plan.traced or plan.on_mesh or _needs_one_thread(objective)):
        plan = dataclasses.replace(plan, shards=_thread_shards(plan, lanes))
    plan = resized(plan, solver, batch, lanes, quick=form is InStep)
    return _in_form(plan, OneLane if form is AtOnce and plan.block.lanes == 1 else form)


def _apart(plan: Plan, solver: Solver, batch: Batch, lanes: int) -> Plan:
    """Return the plan for a solver that is compiled apart from `fun`.

    Threads share Python's lock, so they help only where `fun` takes far longer than Python does.
    """
    objective = batch.objective
    plan = resized(plan, solver, batch, lanes)
    if isinstance(objective, Objective) and not _needs_one_thread(objective):
        shards = _thread_shards(plan, lanes)
        if is_costly(objective, plan.block.lanes * solver._width // shards):
            plan = resized(dataclasses.replace(plan, shards=shards), solver, batch, lanes)
    return _in_form(plan, InTurns)


def _fits_one_function(objective: Objective) -> bool:
    """Return whether `fun` is small and plain enough to be emitted within one native function."""
    is_small = objective.largest_array < native.LIBRARY_ELEMENTS
    return is_small and objective.operations <= native.PLAIN_OPERATIONS


def _needs_one_thread(objective: Objective) -> bool:
    """Return whether `fun` must run on one thread: it has side effects, or calls LAPACK."""
    return objective.observable or objective.factorizes


def _form(plan: Plan, solver: Solver, batch: Batch, objective: Objective) -> type[Loop]:
    """Return the class of the loop for a solver that is compiled together with `fun`."""
    if _may_stride(plan, solver, batch, objective):
        return ByStrides
    if _may_go_in_step(plan, solver, batch, objective):
        return InStep
    # Running at once vectorizes `fun` across lanes, which pays for a costly one.
    costly = batch.sizes.problems * batch.sizes.starts >= _FEW_LANES and not is_cheap(objective)
    fits = _fits_one_function(objective)
    if plan.traced and plan.teams * plan.block.team > 1:
        # Under the user's `jit` a refusal by XLA cannot be caught, and the "in turns" form would be
        # slow without a native function.
        size = batch.layout.size
        small = size <= _MOST_VARIABLES_UNDER_JIT and size * solver._width < native.LIBRARY_ELEMENTS
        fits &= (
            small
            and native.is_safe(objective.jaxpr)
            and not (plan.block.coupled and plan.shards > 1)
        )
    return InTurns if fits and not costly else AtOnce


def _may_stride(plan: Plan, solver: Solver, batch: Batch, objective: Objective) -> bool:
    """Return whether the "strides" form suits this search.

    It saves time in the solver, but compiles `fun` twice, and would run past a target.
    """
    sizes = batch.sizes
    return (
        strides.serves(solver)
        and batch.layout.size <= MASKED_UP_TO
        and sizes.problems * sizes.starts >= _MANY_LANES
        and not (sizes.has_target or plan.block.history)
        and sizes.max_evals < outcomes.BASE  # so that the low word of a count never overflows
        and is_cheap(objective)
        and not objective.observable
    )


def _may_go_in_step(plan: Plan, solver: Solver, batch: Batch, objective: Objective) -> bool:
    """Return whether the "in step" form suits this search: many small, cheap problems."""
    sizes = batch.sizes
    return (
        (not solver._regroups or isinstance(solver, QuasiNewton))
        and not (solver._restarts or sizes.has_target or plan.block.history)
        and sizes.problems * sizes.starts >= _LANES_IN_STEP
        and sizes.max_evals < outcomes.BASE
        and batch.layout.size <= _MOST_VARIABLES_IN_STEP
        and objective.largest_array <= _MOST_NUMBERS_IN_STEP
        and _fits_one_function(objective)
        and is_cheap(objective)
    )


def _in_form(plan: Plan, loop: type[Loop]) -> Plan:
    """Return `plan` with its block set to run the form `loop`."""
    # The "strides" form gets through a window of jobs quickly, so its window is twice as long.
    window = plan.block.window * (2 if loop is ByStrides else 1)
    block = dataclasses.replace(plan.block, form=loop.form, window=window)
    return dataclasses.replace(plan, block=block)


def _thread_shards(plan: Plan, lanes: int) -> int:
    """Return the number of shards: one for each thread that has enough to do.

    There may be more if the teams are coupled, since all of them must then be held at once.
    """
    team = plan.block.team
    teams = plan.teams
    if not plan.block.coupled:
        return max(1, min(cores(), teams // ceil_divide(_LANES_WORTH_A_THREAD, team)))
    most = power_of_two_below(max(1, lanes // team))
    enough = min(most, ceil_divide(_LANES_WORTH_A_THREAD_IN_STEP, team))
    threads = max(1, min(cores(), teams // enough))
    return threads * ceil_divide(teams, most * threads)
