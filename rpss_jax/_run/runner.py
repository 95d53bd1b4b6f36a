"""The runner of the stages after the search, such as error bars and profile intervals.

A stage is a pure function of a block of problems. This module alone decides which problems form a
block, whether it runs in NumPy or as a compiled program, on which threads or devices, and when it
stops. It reports progress to a `Supervisor`, which may save a checkpoint or end the call. It runs a
stage in one of three ways:

| way | for | compiles |
|---|---|---|
| fused | many problems in a plain call | the whole stage with `fun` in it, which is kept on disk |
| apart | a few problems, or a `fun` on the host | only `fun`; the stage's arithmetic is NumPy's |
| traced | `jit`, `vmap` and `grad` | the whole stage, as part of the caller's program |
"""

import abc
import contextlib
import dataclasses
import functools
import threading
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.typing import DTypeLike

from rpss_jax._base.arrays import AnyArray, PyTree, array_module, flatten, on_host, rows_of, setting
from rpss_jax._base.hooks import hooks_for
from rpss_jax._problem.batch import Batch
from rpss_jax._problem.objective import Objective
from rpss_jax._run import evaluator, interrupts
from rpss_jax._run.blocks import block_width, own_rows, spread_over
from rpss_jax._run.evaluator import Evaluator, PlainEvaluator, State, TracedEvaluator
from rpss_jax._run.jobs import common_operands, own_operands
from rpss_jax._run.plan import platform_of
from rpss_jax._run.programs import abstract, at_once, cached, on_disk, placed, shapes_of
from rpss_jax._run.run import on_threads
from rpss_jax._status import Status


class Stopped(Exception):
    """The call must end now. `Supervisor.stopped` says why."""


@dataclasses.dataclass
class Ledger:
    """The progress of one stage, which is what a checkpoint saves of it."""

    outputs: list[np.ndarray]  # the leaves of its results, with a row for every problem
    pending: np.ndarray  # for each problem, whether it is wanted and not yet finished
    # For the block that is under way: the leaves of each loop's state, and the evaluations so far.
    loops: list[list[np.ndarray]] = dataclasses.field(default_factory=list)
    spent: np.ndarray | None = None


class Supervisor:
    """The interface through which the runner reports progress and learns when to stop.

    This base class does nothing. `Watch`, in `_run/watch.py`, is the real implementation.
    """

    stopped: Status | None = None  # why no more work may begin, or None while it may
    is_watching = False  # whether it must be polled between steps
    has_results = False  # whether the search has run, so that Ctrl-C leaves something to return

    def ledger(self, inputs: PyTree, fresh: Ledger) -> Ledger:
        """Return the saved ledger of the stage that has these `inputs`, or else the `fresh` one."""
        return fresh

    def poll(self, name: str, ledger: Ledger) -> None:
        """Note the progress of a stage, and raise `Stopped` if the time is up."""

    def compiling(self) -> contextlib.AbstractContextManager:
        """Return a context whose time does not count towards `max_time`."""
        return contextlib.nullcontext()


_NUMBERS_IN_NUMPY = 2**23  # the most array elements that one block may hold in NumPy
_MOST_PROBLEMS_ON_THE_HOST = 64  # in one block, for an objective outside JAX
# A fused block is sized for at least this many problems, so a few more or fewer compile nothing.
_LEAST_FUSED = 2048
_HAS_FLOAT64 = ("cpu", "gpu")  # the platforms that support float64


class Stage(abc.ABC):
    """A computation that follows the search, applied to a block of problems at a time.

    A subclass is a frozen dataclass that holds settings, not data.
    """

    name: ClassVar[str]  # as the progress bar shows it
    # The number of problems from which compiling and running it on a CPU is faster than NumPy.
    break_even: ClassVar[int] = 2**15
    # Whether its arithmetic needs float64, even where `fun` is in float32.
    needs_float64: ClassVar[bool] = False
    # Whether it calls LAPACK. That already uses XLA's threads, so blocks must run one at a time.
    factorizes: ClassVar[bool] = False

    @abc.abstractmethod
    def __call__(self, evaluate: Evaluator, given: PyTree) -> Any:
        """Return a named tuple of arrays, among them the evaluations `spent` on each problem.

        All arrays, given and returned, have a leading axis of the block's problems. They are
        NumPy's or traced ones, and a stage must work on both.
        """

    def numbers(self, size: int, evaluated: int) -> int:
        """Estimate the array elements that one problem needs, which limits the size of a block.

        `size` is the number of variables, and `evaluated` the elements that one evaluation takes.
        """
        return 2 * size * max(evaluated, size * size)


@dataclasses.dataclass(frozen=True)
class Runner:
    """The object that runs the stages after the search, with the settings of one call."""

    traced: bool = False
    mesh: Mesh | None = None
    # The user's `fuse`. False forbids compiling a stage with `fun`, and True does so for less work.
    fuse: bool | None = None
    supervisor: Supervisor = dataclasses.field(default_factory=Supervisor)

    def run(
        self, stage: Stage, batch: Batch, given: PyTree, wanted: AnyArray, otherwise: PyTree
    ) -> tuple[Any, AnyArray]:
        """Run `stage` on the `wanted` problems.

        Args:
            stage: What to do.
            batch: The problems, of which only the objective and its operands are read.
            given: The stage's inputs. An array of length 1 is common to all the problems.
            wanted: For each problem, whether the stage is to run on it.
            otherwise: The results of the other problems, which also set the shapes and dtypes.
                An array of length 1 is common to all of them.

        Returns:
            The results, and for each problem whether it was wanted but not finished.
        """
        count = batch.sizes.problems
        if self.traced:
            assert isinstance(batch.objective, Objective)
            width = self._width(stage, batch, count)
            arguments = given, jnp.broadcast_to(wanted, count), otherwise, batch.operands
            return _in_a_trace(stage, batch.objective, width, *arguments), np.zeros(count, bool)
        leaves, structure = flatten(otherwise)
        pending = np.array(np.broadcast_to(wanted, count))
        is_due = pending.any()
        outputs = [
            np.repeat(leaf, count, axis=0) if len(leaf) < count else leaf.copy() if is_due else leaf
            for leaf in leaves
        ]
        ledger = Ledger(outputs, pending)
        if is_due:
            # Choose the way from all the work, not from what remains of it, so that a resumed call
            # gives bitwise the same result.
            total = int(np.count_nonzero(ledger.pending))
            inputs = repr(stage), given, ledger.pending
            ledger = self.supervisor.ledger(inputs, ledger)
            way = self._fused if self._fuses(stage, batch, total) else self._apart
            with (
                interrupts.catching(lambda: self.supervisor.has_results) as interrupt,
                contextlib.suppress(Stopped),
            ):
                if self.supervisor.stopped is None and ledger.pending.any():
                    way(stage, batch, given, ledger, total)
            if interrupt.was_caught:
                self.supervisor.stopped = Status.INTERRUPTED
        results = structure.unflatten(ledger.outputs)
        if ledger.spent is not None:  # an interrupted block has the first pending problems
            spent = results.spent.copy()
            spent[np.flatnonzero(ledger.pending)[: len(ledger.spent)]] = ledger.spent
            results = results._replace(spent=spent)
        return results, ledger.pending

    def status(self, status: AnyArray, unfinished: AnyArray) -> AnyArray:
        """Return `status`, with the reason why the call stopped for the `unfinished` problems."""
        stopped: Status | None = self.supervisor.stopped
        if stopped is None:
            return status
        return array_module([status]).where(unfinished, np.int32(stopped), status)

    def _fuses(self, stage: Stage, batch: Batch, wanted: int) -> bool:
        """Return whether to compile the whole stage, with `fun` inside, for `wanted` problems."""
        objective = batch.objective
        if not isinstance(objective, Objective) or objective.observable:
            return False
        # If the user has set a mesh, `fun` itself may be sharded over it.
        if self.fuse not in (None, True) or not jax.sharding.get_abstract_mesh().empty:
            return False
        break_even = stage.break_even // 8 if self.fuse else stage.break_even
        hooks = hooks_for(platform_of(self.mesh))
        return hooks.compiles_a_stage(wanted, batch.sizes.problems, break_even)

    def _width(self, stage: Stage, batch: Batch, count: int) -> int:
        """Return how many of `count` problems form one compiled block."""
        assert isinstance(batch.objective, Objective)
        if batch.objective.observable:
            return 1
        numbers = stage.numbers(batch.layout.size, batch.objective.largest_array)
        return block_width(count, numbers, platform_of(self.mesh))

    def _apart(self, stage: Stage, batch: Batch, given: PyTree, ledger: Ledger, total: int) -> None:
        """Run `stage` in NumPy on the ledger's pending problems, one block at a time."""
        objective = batch.objective
        residuals = batch.objective.shapes.residuals
        evaluated = 1 if residuals is None else residuals.size
        most = max(1, _NUMBERS_IN_NUMPY // stage.numbers(batch.layout.size, evaluated))
        left = np.flatnonzero(ledger.pending)
        while len(left):
            width = most
            if not isinstance(objective, Objective):
                # Blocks double from one problem, so that a call that is stopped has some results.
                width = min(most, _MOST_PROBLEMS_ON_THE_HOST, total - len(left) + 1)
            rows = left[:width]
            left = left[width:]
            evaluate = _SupervisedEvaluator(batch, rows, stage.name, ledger, self.supervisor)
            inputs = spread_over(on_host(own_rows(given, rows)), len(rows))
            with np.errstate(all="ignore"):
                found = stage(evaluate, _widened(stage, inputs, np.float64))
                _enter(ledger, rows, found)
            if len(left):
                self.supervisor.poll(stage.name, ledger)

    def _fused(self, stage: Stage, batch: Batch, given: PyTree, ledger: Ledger, total: int) -> None:
        """Run `stage` as a compiled program on the ledger's pending problems, block by block."""
        # On a multi-process mesh every process has all the results, so each runs the stage alone.
        mesh = None if self.mesh is None or self.mesh.is_multi_process else self.mesh
        devices = 1 if mesh is None else mesh.size
        width = devices * self._width(stage, batch, max(total // devices, _LEAST_FUSED))
        left = np.flatnonzero(ledger.pending).astype(np.int32)
        blocks = [left[first : first + width] for first in range(0, len(left), width)]

        def arguments_of(rows: np.ndarray) -> tuple:
            padded = np.pad(rows, (0, width - len(rows)), mode="edge")
            return own_rows(given, padded), own_operands(batch, padded)

        with self.supervisor.compiling():
            program = _FusedStage(stage, batch, mesh, width, arguments_of(blocks[0]), ledger)
        lock = threading.Lock()
        stop = threading.Event()

        def work(_: int) -> None:
            while not stop.is_set():
                with lock:
                    if not blocks:
                        return
                    rows = blocks.pop(0)
                found = program(*arguments_of(rows))
                with lock:
                    _enter(ledger, rows, found)
                    if blocks:
                        self.supervisor.poll(stage.name, ledger)

        assert isinstance(batch.objective, Objective)
        is_serial = stage.factorizes or batch.objective.factorizes or mesh is not None
        threads = 1 if is_serial else hooks_for(platform_of(mesh)).threads()
        on_threads(work, min(threads, len(blocks)), stop)


class _SupervisedEvaluator(PlainEvaluator):
    """An evaluator for one block, which saves its loops in the ledger so that they can resume."""

    def __init__(
        self, batch: Batch, rows: np.ndarray, name: str, ledger: Ledger, supervisor: Supervisor
    ) -> None:
        super().__init__(batch, rows, supervisor.compiling)
        self._name = name
        self._ledger = ledger
        self._supervisor = supervisor
        self._loops = 0  # how many loops the stage has begun
        if ledger.spent is not None:
            self.spent = ledger.spent
        ledger.spent = self.spent

    def repeat(self, step: Callable[[State], State], state: State, evenly: bool = False) -> State:
        if not self._supervisor.is_watching:
            return evaluator.repeat_in_numpy(step, state)
        loops = self._ledger.loops
        number = self._loops
        self._loops += 1
        if number < len(loops):
            state = flatten(state)[1].unflatten(loops[number])
        else:
            loops.append(jax.tree.leaves(state))

        def after_step(state: State) -> None:
            loops[number] = [leaf.copy() for leaf in jax.tree.leaves(state)]
            self._supervisor.poll(self._name, self._ledger)

        return evaluator.repeat_in_numpy(step, state, after_step)


class _FusedStage:
    """A stage as a compiled program, for blocks of one width."""

    def __init__(
        self, stage: Stage, batch: Batch, mesh: Mesh | None, width: int, sample: tuple, like: Ledger
    ) -> None:
        objective = batch.objective
        x64 = setting("jax_enable_x64")
        assert isinstance(objective, Objective)
        self._x64 = x64 or (stage.needs_float64 and platform_of(mesh) in _HAS_FLOAT64)
        self._mesh = mesh
        self._kinds = abstract((*sample, common_operands(batch)))
        dtypes = tuple(output.dtype for output in like.outputs)
        each = width if mesh is None else width // mesh.size
        run = functools.partial(_on_a_block, stage, objective, each, x64, dtypes)
        # A block's own arrays are split among the devices of a mesh, and the others repeated.
        spread = PartitionSpec() if mesh is None else PartitionSpec(mesh.axis_names)
        given, own, common = self._kinds
        self._specs = (
            jax.tree.map(lambda leaf: spread if leaf.shape[0] > 1 else PartitionSpec(), given),
            jax.tree.map(lambda _: spread, own),
            jax.tree.map(lambda _: PartitionSpec(), common),
        )
        self._common = self._placed(common_operands(batch), 2)

        def build() -> Any:
            jitted = jax.jit(run)
            if mesh is not None:
                sharded = jax.shard_map(
                    run, mesh=mesh, in_specs=self._specs, out_specs=spread, check_vma=False
                )
                shardings = jax.tree.map(functools.partial(NamedSharding, mesh), self._specs)
                jitted = jax.jit(sharded, in_shardings=shardings)
            with jax.enable_x64(self._x64):
                return jitted.lower(*self._kinds).compile()

        name = _on_a_block, stage, objective, width, dtypes, shapes_of(self._kinds)
        keep = on_disk(name) if mesh is None else at_once
        self._compiled = cached((name, mesh), lambda: keep(build))

    def __call__(self, given: PyTree, own: tuple) -> list[np.ndarray]:
        arguments = self._placed(given, 0), self._placed(own, 1), self._common
        with jax.enable_x64(self._x64):
            return on_host(self._compiled(*arguments))

    def _placed(self, tree: PyTree, position: int) -> Any:
        """Put the argument at `position` on the device, or on the mesh, that runs the program."""

        def place(leaf: AnyArray, spec: PartitionSpec) -> jax.Array:
            if self._mesh is None:
                return placed(leaf)
            return jax.device_put(leaf, NamedSharding(self._mesh, spec))

        return jax.tree.map(place, tree, self._specs[position])


def _enter(ledger: Ledger, rows: np.ndarray, found: Any) -> None:
    """Write a finished block's results into the ledger, without any rows of padding."""
    is_range = rows[-1] - rows[0] + 1 == len(rows)
    places = slice(rows[0], rows[-1] + 1) if is_range else rows
    for output, part in zip(ledger.outputs, jax.tree.leaves(found), strict=True):
        output[places] = part[: len(rows)]
    ledger.loops, ledger.spent, ledger.pending[places] = [], None, False


def _widened(stage: Stage, given: PyTree, dtype: DTypeLike) -> Any:
    """Return `given` with its floating-point arrays in `dtype`, if the stage needs float64."""
    if not stage.needs_float64:
        return given
    return jax.tree.map(lambda leaf: leaf.astype(dtype) if leaf.dtype.kind == "f" else leaf, given)


def _on_a_block(
    stage: Stage,
    objective: Objective,
    width: int,
    x64: bool,
    dtypes: tuple,
    given: PyTree,
    own: tuple,
    common: tuple,
) -> list[jax.Array]:
    """Trace `stage` for `width` problems, and return its results' leaves in these `dtypes`."""
    given = spread_over(jax.tree.map(jnp.asarray, given), width)
    given = _widened(stage, given, jax.dtypes.canonicalize_dtype(np.float64))
    found = stage(TracedEvaluator(objective, own, common, x64), given)
    pairs = zip(jax.tree.leaves(found), dtypes, strict=True)
    return [jnp.asarray(leaf).astype(jax.dtypes.canonicalize_dtype(to)) for leaf, to in pairs]


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _in_a_trace(
    stage: Stage,
    objective: Objective,
    width: int,
    given: PyTree,
    wanted: jax.Array,
    otherwise: PyTree,
    operands: tuple,
) -> Any:
    """Run `stage` on one block of `wanted` problems after another. With none, nothing runs."""
    count = len(wanted)
    (own, common) = objective.split(operands)
    outputs, structure = flatten(spread_over(otherwise, count))
    dtypes = tuple(output.dtype for output in outputs)
    x64 = setting("jax_enable_x64")
    (queue,) = jnp.nonzero(wanted, size=count + -count % width, fill_value=count)

    def run_block(number: jax.Array, outputs: list) -> list:
        places = lax.dynamic_slice_in_dim(queue, number * width, width)
        rows = jnp.where(places < count, places, places[0])
        mine = jax.tree.map(lambda operand: rows_of(operand, rows), own)
        found = _on_a_block(
            stage, objective, width, x64, dtypes, own_rows(given, rows), mine, common
        )
        pairs = zip(outputs, found, strict=True)
        return [output.at[places].set(part, mode="drop") for output, part in pairs]

    blocks = (jnp.sum(wanted, dtype=np.int32) + width - 1) // width
    return structure.unflatten(lax.fori_loop(np.int32(0), blocks, run_block, outputs))
