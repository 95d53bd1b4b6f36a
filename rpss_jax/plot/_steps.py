"""What a solver is doing, as read from its state. A method from elsewhere shows nothing."""

from rpss_jax._base.shapes import Vertices
from rpss_jax._problem.space import Space
from rpss_jax._solvers.constrained.lagrangian import SIMPLEX, Constrained
from rpss_jax._solvers.descent.restartable import Restartable
from rpss_jax._solvers.descent.state import CRAWL, FILL, NOISE, Descent
from rpss_jax._solvers.integers.lattice import Lattice
from rpss_jax._solvers.integers.stages import SETTLE
from rpss_jax._solvers.lane import Lane
from rpss_jax._solvers.logarithmic import Logarithmic
from rpss_jax._solvers.noisy.search import Noisy
from rpss_jax._solvers.paper.nelder_mead import NelderMead
from rpss_jax._solvers.paper.phases import SEARCH, PhasedSolver
from rpss_jax._solvers.pss import PSS
from rpss_jax._solvers.restarts.driver import Restarts
from rpss_jax._solvers.restarts.scheduler import FIRST
from rpss_jax._solvers.restarts.state import DESCEND
from rpss_jax._solvers.solver import Solver


def vertices(solver: Solver, lane: Lane, space: Space) -> Vertices | None:
    """The simplex (n + 1, n), as `fun` sees it."""
    search = lane.search
    match solver:
        case PSS():
            return space.to_user(search.simplex.vertices)
        case Restartable():
            return space.to_user(search.descent.simplex.vertices)
        case PhasedSolver():
            return space.mirror(search.phase.simplex.vertices)
        case Restarts():
            return vertices(solver.local, search.local, solver._descent_space(search, space))
        case Logarithmic():
            logarithms = vertices(solver.inner, lane, space.searched)
            return None if logarithms is None else space.decoded(logarithms)
    return None


def phase(solver: Solver, lane: Lane) -> str:
    """A word for what the next tick does. The lane must not be traced."""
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
            return phase(solver.local, search.local)
        case Restarts():
            return "build" if search.scheduler.kind == FIRST else "restart"
        case Logarithmic():
            return phase(solver.inner, lane)
        case Constrained() if search.phase == SIMPLEX:
            return phase(solver.simplex, search.simplex)
        case Constrained():
            return "slide" if search.sqp.on_line else "probe"
        case Lattice(inner=Solver() as inner) if search.stage >= SETTLE:
            return phase(inner, search.inner)
        case Lattice():
            return "probe"
        case Noisy():
            return "restart"
    return ""


def _of_a_descent(descent: Descent) -> str:
    if descent.phase == NOISE:
        return "probe"
    if descent.move != FILL:
        return ["reflect", "contract", "expand", "contract", "", "slide", "shrink"][descent.move]
    if descent.phase == CRAWL and descent.stall.pauses > 0:
        return "shrink"
    return ["build", "probe", "probe", "check", "check", "", "build"][descent.phase]
