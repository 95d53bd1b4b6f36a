"""How a batch is laid out in teams, blocks and workers.

A *team* is a few starts of one problem that advance in step and share what they find. A *block*
is the lanes that one worker, a thread or a device, runs at once. Teams depend only on the call,
so the answers do not depend on the machine; blocks and workers are chosen for speed.
"""

import dataclasses
import functools
import os
from typing import Any

import jax

from rpss_jax._drivers import compiler, counter
from rpss_jax._drivers.history import MARKS
from rpss_jax._inputs.batch import Batch
from rpss_jax._inputs.objective import Objective
from rpss_jax._methods.solver import Solver
from rpss_jax._simplex.operations import MASKED_UP_TO
from rpss_jax._trees import LIBRARY_ELEMENTS

_TEAM = 8
_FEW_LANES, _MANY_LANES_UNDER_JIT, _MANY_LANES = 8, 64, 4096
_COSTLY_WORK = 10_000  # numbers computed in one call of `fun`
_CPU_LANES = 128
_CPU_BLOCK_BYTES = 2**20  # a core's second-level cache
_ACCELERATOR_LANES = 2**17
_LANES_WORTH_A_THREAD = 4
_LANES_WORTH_A_THREAD_IN_STEP = 128  # these return to Python after every round
_WORK_WORTH_THREADS = 3_000_000  # about as long as it takes to wake them and to hear back, twice
_TICK_WORK = 150  # the solver's own, for each variable
_DESCENT_EVALUATIONS, _SEARCH_EVALUATIONS = 25, 500  # for each variable, in an easy problem
_SHORT_WINDOW, _WINDOW = 128, 4096
_WINDOW_BYTES = 2**25
# These spread over XLA's own threads and wait for them, so one call for each core can deadlock.
_BLOCKING_OPERATIONS = frozenset(
    {"cholesky", "eig", "eigh", "ffi_call", "geqp3", "geqrf", "hessenberg", "householder_product"}
    | {"lu", "ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"}
)
# A simplex is held several times over: old and new, and within a regroup.
_SIMPLEX_COPIES = 6


@dataclasses.dataclass(frozen=True)
class Block:
    """The shape of one compiled program."""

    team: int  # lanes in a team
    teams: int  # teams that run at once
    window: int  # teams that one call can take from the queue; 0 if there is no queue
    coupled: bool  # every team serves one problem, and all stop when one reaches the target
    history: bool
    on_cpu: bool
    serial: bool  # its lanes take turns, rather than run at once through `vmap`
    strides: bool = False  # its lanes run at once, and by the method's strides rather than ticks

    @property
    def lanes(self) -> int:
        return self.team * self.teams


@dataclasses.dataclass(frozen=True)
class Plan:
    """Worker w takes the teams numbered w, w + workers, w + 2 workers and so on."""

    block: Block
    workers: int
    teams_per_problem: int
    teams: int

    def share_of(self, worker: Any) -> Any:
        """How many teams fall to `worker`."""
        return (self.teams - worker + self.workers - 1) // self.workers


def make_plan(
    solver: Solver, batch: Batch, history: bool, workers: int | None, traced: bool = False
) -> Plan:
    """Lay `batch` out for so many `workers`; with None, on as many threads as pay."""
    objective, team = batch.objective, _team_size(solver, batch)
    teams_per_problem = _ceil_divide(batch.sizes.starts, team)
    teams = batch.sizes.problems * teams_per_problem
    coupled = batch.sizes.has_target and teams_per_problem > 1

    in_jax = isinstance(objective, Objective)
    on_cpu = jax.default_backend() == "cpu" or not in_jax
    threaded = serial = False
    if not traced and on_cpu and isinstance(objective, Objective):
        blocks = objective.observable or objective.operations & _BLOCKING_OPERATIONS
        threaded = workers is None and not blocks
        serial = _takes_turns(solver, objective, batch, coupled, _MANY_LANES)

    lane_bytes = _lane_bytes(solver, batch, history)
    most = 1 if serial and not coupled else _teams_that_fit(team, lane_bytes, on_cpu, objective)
    workers = _thread_blocks(team, teams, most, coupled) if threaded else workers or 1
    each = _ceil_divide(teams, workers)
    most = max(most, each) if coupled else most  # teams that stop together are all held at once
    # Rounding sizes up lets batches of similar size share one compiled program.
    at_once = min(most, each if each <= 8 else _power_of_two_below(2 * each - 1))

    strides = on_cpu and not (serial or history) and each > at_once and _may_stride(solver, batch)
    rows = _SHORT_WINDOW if each * team <= _SHORT_WINDOW else _WINDOW
    rows *= 2 if strides else 1  # strides soon get through a window
    # The host's step copies its window at every tick, so there it is kept short.
    rows = min(rows, _WINDOW_BYTES // lane_bytes) if in_jax else 0
    # Any number of workers can share a queue, so there the budget may decide, and compile nothing.
    flexible = threaded and serial and not coupled and teams > 1
    window = max(2 * at_once, rows // team) if each > at_once or flexible else 0
    workers = 1 if flexible and _is_brief(solver, batch) else workers
    block = Block(team, at_once, window, coupled, history, on_cpu, serial, strides)
    plan = Plan(block, workers, teams_per_problem, teams)
    _refuse_if_too_large(plan, batch, held=workers if threaded else 1)
    return plan


def in_turns(plan: Plan, solver: Solver, batch: Batch) -> Block | None:
    """A traced call's block with lanes that take turns, if that is better in a native function."""
    block, objective = plan.block, batch.objective
    assert isinstance(objective, Objective)
    # Compiling is paid for once under `jit`, so it takes fewer lanes to be worth vectorizing.
    suits = _takes_turns(solver, objective, batch, block.coupled, _MANY_LANES_UNDER_JIT)
    if not (block.on_cpu and suits) or (block.coupled and plan.workers > 1):
        return None
    teams = block.teams if block.coupled else 1
    window = plan.share_of(0) if plan.share_of(0) > teams else 0
    return dataclasses.replace(block, teams=teams, window=window, serial=True, strides=False)


def _teams_that_fit(team: int, lane_bytes: int, on_cpu: bool, objective: Any) -> int:
    if on_cpu:
        # XLA's fast library takes over only from a certain size, which short data need more for.
        fills = isinstance(objective, Objective) and (
            _CPU_LANES * objective.largest_array >= LIBRARY_ELEMENTS
        )
        lanes = min(_CPU_LANES if fills else 2 * _CPU_LANES, _CPU_BLOCK_BYTES // lane_bytes)
    else:
        lanes = min(_ACCELERATOR_LANES, _memory() // (4 * _SIMPLEX_COPIES * lane_bytes))
    return _power_of_two_below(max(1, lanes // team))


def _thread_blocks(team: int, teams: int, most: int, coupled: bool) -> int:
    """One block for each thread that has enough to do; more, if all teams must be held at once."""
    if not coupled:
        return max(1, min(cores(), teams // _ceil_divide(_LANES_WORTH_A_THREAD, team)))
    enough = min(most, _ceil_divide(_LANES_WORTH_A_THREAD_IN_STEP, team))
    threads = max(1, min(cores(), teams // enough))
    return threads * _ceil_divide(teams, most * threads)


def _is_brief(solver: Solver, batch: Batch) -> bool:
    """Whether one thread would likely be done before two had gained anything."""
    objective, sizes, size = batch.objective, batch.sizes, batch.layout.size
    assert isinstance(objective, Objective)
    usual = (
        sizes.starts * size * (_SEARCH_EVALUATIONS if solver._restarts else _DESCENT_EVALUATIONS)
    )
    evaluations = sizes.problems * min(sizes.max_evals, usual)
    return evaluations * (objective.work + _TICK_WORK * size) < _WORK_WORTH_THREADS


def _takes_turns(
    solver: Solver, objective: Objective, batch: Batch, coupled: bool, many: int
) -> bool:
    """Whether lanes should run one by one, which compiles fastest and leaves none idle."""
    lanes = batch.sizes.problems * batch.sizes.starts
    # Running at once vectorizes `fun` across lanes. That pays for a costly one, and for `many`
    # small descents, whose own steps then vectorize too.
    costly = lanes >= _FEW_LANES and not is_cheap(objective)
    small = batch.layout.size <= MASKED_UP_TO and not solver._restarts and not coupled
    return compiler.fits_one_function(objective) and not (costly or (small and lanes >= many))


def is_cheap(objective: Objective) -> bool:
    return objective.work < _COSTLY_WORK


def _may_stride(solver: Solver, batch: Batch) -> bool:
    """Strides save the solver's time, but compile `fun` twice, and would overrun a target."""
    objective, sizes = batch.objective, batch.sizes
    return (
        solver._strides() is not None
        and batch.layout.size <= MASKED_UP_TO
        and sizes.problems * sizes.starts >= _MANY_LANES
        and not sizes.has_target
        and sizes.max_evals < counter.BASE  # so that counts need no carrying
        and isinstance(objective, Objective)
        and is_cheap(objective)
        and not objective.observable
    )


@functools.cache
def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _team_size(solver: Solver, batch: Batch) -> int:
    sizes = batch.sizes
    if sizes.has_target and sizes.problems > 1:
        return sizes.starts  # they stop together, so they must start together
    if not solver._shares:
        return 1
    return _ceil_divide(sizes.starts, _ceil_divide(sizes.starts, _TEAM))


def _lane_bytes(solver: Solver, batch: Batch, history: bool) -> int:
    """Roughly the memory that one lane touches in a round."""
    size, objective = batch.layout.size, batch.objective
    numbers = (size + 16) * (size + 4) + history * len(MARKS)
    if isinstance(objective, Objective):
        numbers += 2 * solver._width * objective.largest_array
        operands = zip(batch.operands, objective.mapped, strict=True)
        numbers += sum(operand.size // len(operand) for operand, mapped in operands if mapped)
    return numbers * batch.layout.dtype.itemsize


def _refuse_if_too_large(plan: Plan, batch: Batch, held: int) -> None:
    size, itemsize, sizes = batch.layout.size, batch.layout.dtype.itemsize, batch.sizes
    lanes = held * plan.block.lanes
    simplices = _SIMPLEX_COPIES * lanes * (size + 1) * size * itemsize
    results = 2 * sizes.problems * sizes.starts * (size + 10 + plan.block.history * len(MARKS))
    needed, limit = simplices + results * itemsize, _memory()
    if needed > limit:
        most = int((limit / (_SIMPLEX_COPIES * itemsize)) ** 0.5)
        raise ValueError(
            f"`x0` has {size:,} variables, and {sizes.problems * sizes.starts:,} `starts` in all "
            f"need about {needed / 2**30:,.1f} GiB of memory, but the limit is "
            f"{limit / 2**30:,.1f} GiB. One simplex fits up to {most:,} variables, "
            "though beyond a few hundred a gradient method is the better tool."
        )


@functools.cache
def _memory() -> int:
    """Bytes on the default device."""
    statistics = jax.local_devices()[0].memory_stats()
    if statistics and statistics.get("bytes_limit"):
        return statistics["bytes_limit"]
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return 2**34


def _ceil_divide(count: int, divisor: int) -> int:
    return -(-count // divisor)


def _power_of_two_below(count: int) -> int:
    return 1 << (count.bit_length() - 1)
