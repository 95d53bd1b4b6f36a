"""Evaluation of a problem for the plots in two variables, and a tick-by-tick record of a search.

This is the only file of the plots that looks inside a solver's state.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import jax
import numpy as np

from rpss_jax import Status
from rpss_jax._base.arrays import PyTree, Seed, Vertices
from rpss_jax._front_ends.minima import flatten_points
from rpss_jax._problem.arguments import as_arguments
from rpss_jax._problem.records import as_constraints
from rpss_jax._problem.space import Space
from rpss_jax._solvers.constrained.lagrangian import SIMPLEX, Constrained
from rpss_jax._solvers.descent.restartable import Restartable
from rpss_jax._solvers.descent.state import CRAWL, FILL, NOISE, Descent
from rpss_jax._solvers.integers.lattice import Lattice
from rpss_jax._solvers.integers.stages import SETTLE
from rpss_jax._solvers.lane import Lane
from rpss_jax._solvers.names import read_method
from rpss_jax._solvers.nesting import Logarithmic
from rpss_jax._solvers.noisy.search import Noisy
from rpss_jax._solvers.paper.nelder_mead import NelderMead
from rpss_jax._solvers.paper.phases import SEARCH, PhasedSolver
from rpss_jax._solvers.pss import PSS
from rpss_jax._solvers.restarts.driver import Restarts
from rpss_jax._solvers.restarts.scheduler import FIRST
from rpss_jax._solvers.restarts.state import DESCEND
from rpss_jax._solvers.solver import Solver


def _vertices_of(solver: Solver, lane: Lane, space: Space) -> Vertices | None:
    """Return the solver's simplex (n + 1, n) in the user's variables.

    The result is None for a solver that has no simplex, or that this module does not know.
    """
    search = lane.search
    match solver:
        case PSS():
            return space.to_user(search.simplex.vertices)
        case Restartable():
            return space.to_user(search.descent.simplex.vertices)
        case PhasedSolver():
            return space.mirror(search.phase.simplex.vertices)
        case Restarts():
            return _vertices_of(solver.local, search.local, solver._descent_space(search, space))
        case Logarithmic():
            logarithms = _vertices_of(solver.inner, lane, space.searched)
            return None if logarithms is None else space.decoded(logarithms)
    return None


def _phase_of(solver: Solver, lane: Lane) -> str:
    """Return a word for what the next tick does, to show in a frame's title.

    It is empty for a solver that this module does not know. The lane must not be traced.
    """
    search = lane.search
    match solver:
        case PSS():
            return _of_a_descent(search)
        case Restartable():
            return _of_a_descent(search.descent)
        case NelderMead() if search.phase.task == SEARCH:
            return ["reflect", "expand", "contract", "contract"][search.phase.line.attempt]
        case PhasedSolver():
            return ["build", "shrink", "line", "check"][search.phase.task]
        case Restarts() if search.stage == DESCEND:
            return _phase_of(solver.local, search.local)
        case Restarts():
            return "build" if search.scheduler.kind == FIRST else "restart"
        case Logarithmic():
            return _phase_of(solver.inner, lane)
        case Constrained() if search.phase == SIMPLEX:
            return _phase_of(solver.simplex, search.simplex)
        case Constrained():
            return "slide" if search.sqp.on_line else "differences"
        case Lattice(inner=Solver() as inner) if search.stage >= SETTLE:
            return _phase_of(inner, search.inner)
        case Lattice():
            return "differences"
        case Noisy():
            return "restart"
    return ""


def _of_a_descent(descent: Descent) -> str:
    """Return the word for the next tick of a "pss" descent.

    "differences" stands for finite-difference steps and for measuring the noise.
    """
    if descent.phase == NOISE:
        return "differences"
    if descent.move != FILL:
        return ["reflect", "contract", "expand", "contract", "", "slide", "shrink"][descent.move]
    if descent.phase == CRAWL and descent.stall.pauses > 0:
        return "shrink"
    return ["build", "differences", "differences", "check", "check", "", "build"][descent.phase]


# The most points that are evaluated at once, so that an objective with large arrays of its own fits
# in memory.
_CHUNK = 1024


class Tick(NamedTuple):
    """The record of one tick of a search. All points are flat vectors."""

    phase: str  # a word for what the tick did
    vertices: np.ndarray  # (n + 1, n) before the tick; (0, n) if the method shows none
    points: np.ndarray  # (candidates, n)
    best_x: np.ndarray  # (n,) after the tick
    best_fun: float
    nfev: int


@dataclasses.dataclass
class Scene:
    """A problem prepared for plotting: it evaluates `fun` at many points, and records a search.

    `variables` holds the indices of the two variables to show. The other fields mean what they do
    in `minimize`, and the solver's `init` checks them.
    """

    fun: Callable[..., Any]
    x0: PyTree
    args: PyTree
    lower: PyTree
    upper: PyTree
    variables: Any
    method: Any
    seed: Seed
    host: bool
    inequalities: Any = None
    equalities: Any = None
    integrality: PyTree = None
    log: PyTree = None

    def __post_init__(self) -> None:
        if not callable(self.fun):
            raise TypeError(f"`fun` must be callable, but it is {self.fun!r}.")
        self._solver = read_method(self.method)
        args = as_arguments(self.args)
        named = {"inequalities": self.inequalities, "equalities": self.equalities}
        self._limits: dict[str, Any] = {
            name: _with(each, args) for name, each in named.items() if each is not None
        }
        with self._precision():
            box = {name: getattr(self, name) for name in ("lower", "upper", "integrality", "log")}
            self._state = self._solver.init(self.x0, seed=self.seed, **box, **self._limits)
        space = self._state._space
        self.box = np.array([space.lower, space.upper], float)
        self.steps = np.asarray(space.searched.scale, float)
        self.is_log = space.log
        self.is_whole = space.whole
        self.start = np.asarray(self._state._lane.best_x, float)
        self.shown = self._read_variables()
        self._value = self._at_many(_with(self.fun, args), lambda found, _: found)
        self._constraints = {
            name: self._at_many(each, functools.partial(as_constraints, name))
            for name, each in self._limits.items()
        }

    @property
    def labels(self) -> list[str]:
        """The names of the two variables, as one would index `x`."""
        return [self._state._layout.names[variable] for variable in self.shown]

    def evaluate(self, points: np.ndarray) -> np.ndarray:
        """Return the values (m,) of `fun` at `points` (m, n)."""
        values = self._value(points)
        if values.size != len(points):
            raise ValueError(
                f"`fun` must return a scalar, but it returned shape {values.shape[1:]}."
            )
        return values.ravel()

    def constraints(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Return the values of the given constraints by keyword, with a row for each point."""
        return {name: at_many(points) for name, at_many in self._constraints.items()}

    def follow(self, ticks: int) -> list[Tick]:
        """Run one start until it ends, or for at most `ticks`, and return a record of each."""
        if not isinstance(ticks, int | np.integer) or ticks < 1:
            raise ValueError(f"`ticks` must be a positive integer, but it is {ticks!r}.")
        solver = self._solver
        state = self._state
        inner = solver._for(state._traits)
        vertices_of = jax.jit(functools.partial(_vertices_of, inner))
        trail: list[Tick] = []
        while len(trail) < ticks and (not trail or state.status == Status.RUNNING):
            with self._precision():
                phase = _phase_of(inner, jax.device_get(state._lane))
                points = solver.ask(state)
                points = flatten_points(points)
                vertices = vertices_of(state._lane, state._space)
            # While a restart looks for its first point, there is no simplex.
            vertices = points[:0] if vertices is None or phase == "restart" else vertices
            values = self.evaluate(points)
            constraints = self.constraints(points)
            with self._precision():
                state = solver.tell(state, values, **constraints)
            best = np.asarray(state._lane.best_x, float), float(state.best_fun)
            nfev = (len(trail) + 1) * len(points)
            trail.append(Tick(phase, np.asarray(vertices, float), points, *best, nfev))
        return trail

    def _at_many(
        self, function: Callable[..., Any], read: Callable[..., Any]
    ) -> Callable[..., np.ndarray]:
        """Return a function that evaluates `function` at each row of an array (m, n).

        `read(output, x)` converts each output.
        """
        layout = self._state._layout

        def at(x: PyTree) -> Any:
            return read(function(layout.unflatten(x, not self.host)), x)

        compiled = jax.jit(jax.vmap(at))

        def at_many(points: np.ndarray) -> np.ndarray:
            points = np.where(self.is_whole, points.round(), points)
            if self.host:
                return np.array([at(point.copy()) for point in points], float)
            chunks = np.split(points.astype(layout.dtype), range(_CHUNK, len(points), _CHUNK))
            try:
                return np.concatenate([compiled(chunk) for chunk in chunks], dtype=float)
            except jax.errors.JAXTypeError as error:
                raise TypeError("JAX cannot trace `fun`. Pass `host=True`.") from error

        return at_many

    def _precision(self) -> AbstractContextManager:
        """Return a context that enables float64 if `host` is set, as `minimize` does."""
        return jax.enable_x64(True) if self.host else nullcontext()

    def _read_variables(self) -> list[int]:
        """Validate `variables`, and return them as two non-negative indices."""
        size = len(self.start)
        if size < 2:
            raise ValueError("A landscape needs two variables, but `fun` has one.")
        try:
            first, second = (range(size)[operator.index(each)] for each in self.variables)
        except (TypeError, ValueError, IndexError):
            first = second = 0
        if first == second:
            raise ValueError(
                f"`variables` must be two different indices below {size}, not {self.variables!r}."
            )
        for variable in (first, second):
            if self.box[0, variable] == self.box[1, variable]:
                raise ValueError(f"The bounds fix variable {variable}: choose other `variables`.")
        return [first, second]


def _with(function: Callable[..., Any], args: tuple) -> Callable[[Any], Any]:
    """Bind `args` to `function`, leaving a function of `x` alone."""
    return lambda x: function(x, *args)
