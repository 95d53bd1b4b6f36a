"""Whether to compile `fun` into the loop, which takes seconds, or to call it from Python.

Only sizes and counts decide, never the clock or what a cache holds, so a call keeps its bits.
"""

import collections
import math
import weakref

import jax

from rpss_jax._base.hooks import default_platform
from rpss_jax._base.warn import warn
from rpss_jax._problem.batch import Batch
from rpss_jax._problem.objective import Objective
from rpss_jax._solvers.solver import Solver

# Python's part in so many ticks takes about as long as compiling a search does.
_TICKS_WORTH_FUSING = 100_000
_MANY_STARTS, _MANY_EVALUATIONS = 2048, 400_000
# An accelerator waits for the host at every step that runs apart. From so many starts, or so many
# points in one start's step, that wastes most of it.
_MANY_ON_AN_ACCELERATOR = 256
_MANY_LEFT = 16  # problems that reach a later stage
_USUAL_TICKS, _USUAL_TICKS_WITH_RESTARTS = 50, 1000  # for each variable
_COSTLY_TICK = 1_000_000  # numbers computed: beside so many, Python's part is lost
_LONG_LOOP, _TICKS_IN_A_CALL = 10, 1000  # calls; and what each counts for, beside its own ticks

_loops: weakref.WeakKeyDictionary[Objective, collections.Counter] = weakref.WeakKeyDictionary()
_has_advised = False


def runs_apart(solver: Solver, batch: Batch, fuse: bool | None, left: int | None) -> bool:
    """Return whether a plain call on one device keeps `fun` out of the solver's program.

    In a later stage, only so many problems are `left`.
    """
    if not isinstance(batch.objective, Objective):
        return True
    if fuse is not None:
        return not fuse
    if not jax.sharding.get_abstract_mesh().empty:  # `fun` may spread itself over that mesh
        return False
    starts, is_cpu = batch.sizes.problems * batch.sizes.starts, default_platform() == "cpu"
    are_few = starts < (_MANY_STARTS if is_cpu else _MANY_ON_AN_ACCELERATOR)
    if not is_cpu and solver._width >= _MANY_ON_AN_ACCELERATOR:
        return False
    if left is not None:
        return left <= _MANY_LEFT or are_few
    ticks = _USUAL_TICKS_WITH_RESTARTS if solver._restarts else _USUAL_TICKS * solver._regroups
    each = min(
        ticks * batch.layout.size * solver._width, batch.sizes.max_evals / batch.sizes.starts
    )
    return are_few and (starts == 1 or starts * each < _MANY_EVALUATIONS)


def is_costly(objective: Objective, points: int) -> bool:
    return objective.work * points >= _COSTLY_TICK


def ticks_before_fusing(batch: Batch, points: int, fuse: bool | None) -> float:
    """For a search that began apart, and evaluates so many `points` in a tick."""
    return _TICKS_WORTH_FUSING if _would_gain(batch, points, fuse) else math.inf


def advise_a_long_loop(batch: Batch, points: int, fuse: bool | None, ticks: int) -> None:
    """Count a call that ran apart. A fused one may round otherwise, so it is for the user."""
    global _has_advised
    if _has_advised or not _would_gain(batch, points, fuse):
        return
    assert isinstance(batch.objective, Objective)
    loop = _loops.setdefault(batch.objective, collections.Counter())
    loop.update(calls=1, ticks=ticks + _TICKS_IN_A_CALL)
    if loop["calls"] >= _LONG_LOOP and loop["ticks"] >= _TICKS_WORTH_FUSING:
        _has_advised = True
        warn(
            f"The same `fun` has been solved {loop['calls']} times. `fuse=True` would compile it "
            "into the solver, once, and make each call quicker; one call with a batch is quicker "
            "still. `fuse=False` keeps things as they are, without this message."
        )


def _would_gain(batch: Batch, points: int, fuse: bool | None) -> bool:
    objective = batch.objective
    if fuse is not None or not isinstance(objective, Objective):
        return False
    return not (objective.observable or is_costly(objective, points))
