"""The loop of a global fit's joint Levenberg-Marquardt steps, with its budget and checkpoint.

A joint step changes the shared parameters and every curve's own at once. Its algebra is in
`_post/joint.py`. This module evaluates the curves, enforces the limits on evaluations and time, and
reports each step to a callback.
"""

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from rpss_jax._base.arrays import AnyArray, array_module, on_host
from rpss_jax._post import joint
from rpss_jax._post.all_curves import InJax, OnTheHost
from rpss_jax._post.joint import JointState, Problem
from rpss_jax._post.quadratic import Box, Quadratic
from rpss_jax._result import storage
from rpss_jax._run.evaluator import where
from rpss_jax._run.programs import run_compiled
from rpss_jax._status import Status

MOST_STEPS = 200
_MANY_CURVES = 2048  # From so many on, the algebra of a step is compiled rather than NumPy's.
_KIND = "checkpoint of a global fit"  # The type of file, as its header records it.
_SECONDS_BETWEEN_SAVES = 0.5


class Ended(Exception):
    """The signal that a global fit must stop early, because of a limit, a callback or Ctrl-C."""

    def __init__(self, status: Status) -> None:
        self.status = status


@dataclasses.dataclass
class Clock:
    """A timer for `max_time`, which is paused while the call compiles."""

    seconds: float | None
    began: float = dataclasses.field(default_factory=time.monotonic)

    @property
    def left(self) -> float:
        """Return the seconds that are left, which are infinite if there is no limit."""
        return math.inf if self.seconds is None else self.seconds - time.monotonic() + self.began

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        before = time.monotonic()
        yield
        self.began += time.monotonic() - before


@dataclasses.dataclass
class SavedPoint:
    """The checkpoint of a global fit. It holds the best point, from which a later call resumes."""

    path: Path
    # A digest of each part of the call, keyed by the name that an error message gives that part.
    identity: dict[str, str]
    due: float = 0.0  # The `time.monotonic()` from which the next periodic save is due.

    def load(self) -> tuple[np.ndarray, int] | None:
        """Return the saved point and its evaluations, or None if there is no file yet."""
        if not self.path.exists():
            storage.require_writable(self.path)
            return None
        header, arrays = storage.read(self.path, _KIND)
        if others := [
            a for a, digest in self.identity.items() if header["identity"].get(a) != digest
        ]:
            raise ValueError(
                f"{self.path} is the checkpoint of another fit: it differs in {', '.join(others)}. "
                "It was left as it is: give another path, or delete it to start afresh."
            )
        return arrays["x"], header["nfev"]

    def save(self, x: np.ndarray, spent: int, only_if_due: bool = False) -> None:
        if not only_if_due or time.monotonic() >= self.due:
            storage.write(self.path, _KIND, {"identity": self.identity, "nfev": spent}, {"x": x})
            self.due = time.monotonic() + _SECONDS_BETWEEN_SAVES


@dataclasses.dataclass
class JointDescent:
    """A descent in all the parameters of a global fit, which counts every evaluation of a curve."""

    curves: InJax | OnTheHost
    shared: np.ndarray  # A boolean for each parameter, which is true if all the curves share it.
    problem: Problem
    dtype: np.dtype
    traced: bool
    budget: float
    clock: Clock
    charged: AnyArray = 0  # The evaluations that `curves` has not counted.
    steps: AnyArray = 0
    latest: JointState | None = None  # The last state of a watched descent, even if it was stopped.

    @property
    def spent(self) -> AnyArray:
        return self.charged + self.curves.spent

    @property
    def cost(self) -> int:
        """Return the number of evaluations that one step takes, over all the curves."""
        return len(self.problem.is_used) * (2 * len(self.shared) + 1)

    @property
    def left(self) -> float:
        """Return the evaluations that are left, after a reserve for the final checks and errors."""
        return self.budget - self.spent - 3 * self.cost

    def charge(self, evaluations: AnyArray) -> None:
        """Count `evaluations` that were made other than through `curves`."""
        self.charged = self.charged + evaluations

    def models(
        self, curves: InJax | OnTheHost, x: AnyArray, steps: AnyArray, box: Box
    ) -> Quadratic:
        """Return each curve's quadratic model at `x`. An unused curve adds nothing to a step."""
        found = curves.models(x, steps, box)
        is_used = self.problem.is_used
        if not self.traced and is_used.all():
            return found
        nothing = jax.tree.map(array_module(found).zeros_like, found)
        return where(is_used, found, nothing._replace(lengths=box.sizes_at(x), steps=steps))

    def run(
        self, x: AnyArray, box: Box | None = None, watch: Callable[[JointState], None] | None = None
    ) -> JointState:
        """Descend from `x`, within the problem's box or another.

        Outside JAX's transformations, `watch` is called with the state after each step.
        """
        problem = self.problem if box is None else self.problem._replace(box=box)
        state = JointState.at(x, problem.box.sizes_at(x) / 1000)
        if self.traced:
            return self._in_a_trace(state, problem)
        while not state.done and state.ticks < MOST_STEPS:
            if state.ticks and self.left < self.cost:
                raise Ended(Status.MAX_EVALS)
            if state.ticks and self.clock.left <= 0:
                raise Ended(Status.MAX_TIME)
            state = self._advanced(state, problem)
            self.steps += 1
            if watch is not None:
                self.latest = state
                watch(state)
        return state

    def _advanced(self, state: JointState, problem: Problem) -> JointState:
        """Take one step of a plain call: in NumPy, or compiled if there are many curves."""
        shared = tuple(self.shared.tolist())
        measured = self.models(self.curves, state.trial, state.steps, problem.box)
        if len(state.x) < _MANY_CURVES or isinstance(self.curves, OnTheHost):
            state, measured = jax.tree.map(lambda a: widened(a, np.float64), (state, measured))
            state = joint.advanced(shared, state, measured, problem)
            return state._replace(trial=problem.box.clip(state.trial, self.dtype))
        given = jax.tree.map(lambda a: widened(a, self.dtype), (state, measured, problem))
        with self.clock.paused() if not state.ticks else contextlib.nullcontext():
            return on_host(run_compiled(_advanced_in_the_box, (shared,), *given))

    def _in_a_trace(self, state: JointState, problem: Problem) -> JointState:
        """Run the whole descent as one `lax.while_loop`."""

        def step(state: JointState) -> JointState:
            measured = self.models(self.curves, state.trial, state.steps, problem.box)
            return _advanced_in_the_box(tuple(self.shared.tolist()), state, measured, problem)

        allowed = MOST_STEPS
        if self.budget < math.inf:
            allowed = array_module([self.left]).clip(self.left // self.cost, 1, MOST_STEPS)
        state = jax.tree.map(lambda a: jax.numpy.asarray(widened(a, self.dtype)), state)
        state = lax.while_loop(lambda state: ~state.done & (state.ticks < allowed), step, state)
        self.charge(state.ticks * self.cost)
        self.steps = state.ticks
        return state


def _advanced_in_the_box(
    shared: tuple[bool, ...], state: JointState, measured: Quadratic, problem: Problem
) -> JointState:
    """Take one joint step, and clip the next trial point to the bounds."""
    state = joint.advanced(shared, state, measured, problem)
    return state._replace(trial=problem.box.clip(state.trial, state.trial.dtype))


def widened(array: Any, dtype: DTypeLike) -> Any:
    """Convert a floating-point array to `dtype`, and return any other as it is."""
    return array.astype(dtype, copy=False) if array.dtype.kind == "f" else array
