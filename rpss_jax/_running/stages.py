"""A search as stages: each solver takes the starts on which the one before it stalled."""

from typing import NamedTuple

from jax.sharding import Mesh

from rpss_jax._base.trees import AnyArray
from rpss_jax._problem.batch import Batch
from rpss_jax._running.outcomes import Outcomes
from rpss_jax._solvers.lane import code
from rpss_jax._solvers.solver import Solver
from rpss_jax._status import Status


class Task(NamedTuple):
    """What a launcher is to do."""

    stages: tuple[Solver, ...]  # all of one width, which sets the marks of a history
    batch: Batch
    history: bool = False
    mesh: Mesh | None = None
    fuse: bool | None = None


def unfinished_problems(table: Outcomes, problems: int) -> AnyArray:
    """Whether each has a start that still runs, and none that has reached the target."""
    status = table.status.reshape(problems, -1)
    if status.shape[1] == 1:
        return status[:, 0] == code(Status.RUNNING)
    reached = (status == code(Status.TARGET_REACHED)).any(axis=1)
    return (status == code(Status.RUNNING)).any(axis=1) & ~reached
