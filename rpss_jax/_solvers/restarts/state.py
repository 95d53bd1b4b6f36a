"""The settings and the state of a search that restarts."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rpss_jax._base.shapes import Flag, Integer, Scalar, Vector
from rpss_jax._problem.space import Space
from rpss_jax._solvers.evolution import Strategy
from rpss_jax._solvers.lane import Lane
from rpss_jax._solvers.nesting import Extension
from rpss_jax._solvers.restarts.hopping import Walker
from rpss_jax._solvers.restarts.samples import Samples
from rpss_jax._solvers.restarts.scheduler import Scheduler
from rpss_jax._solvers.restarts.swarm import Swarm, descent_width
from rpss_jax._solvers.solver import Solver
from rpss_jax._solvers.traits import Traits
from rpss_jax.neighbourhoods import Neighbourhood, anywhere, nearby, sweep

# A lane samples in the first three stages. RESCUE is a slow descent that has asked for a cloud.
BEGIN, SAMPLE, DRIFT, RESCUE, DESCEND = np.arange(5, dtype=np.int32)


def _static(default: Any) -> Any:
    return dataclasses.field(default=default, metadata={"static": True})


class Parts(Extension):
    """A local method, and the ways to choose its starts. `RPSS` documents the numbers."""

    local: Solver
    traits: Traits = _static(Traits())
    neighbourhoods: tuple[Neighbourhood, ...] = _static((sweep, nearby, anywhere))
    samples: int = _static(12)
    radius: Any = 0.2
    give_up: Any = 0.01
    patience: Any = 30
    cloud_share: Any = 3.0  # None leaves out the clouds, and with them all that is of size n²
    hop_share: Any = 1.0  # None leaves out hopping
    # Whether the `candidates` of `local` that its descents have no use for form a swarm.
    swarms: bool = _static(False)
    # Whether the outlook of `local` changes between its regroups, and so is read at every tick.
    watches: bool = _static(True)

    @property
    def _shares_of_kinds(self) -> list[Any]:
        extra = [self.hop_share, self.cloud_share]
        return [1] * len(self.neighbourhoods) + [0 if each is None else each for each in extra]

    def _descent(self, size: int) -> Solver:
        """The local method, without the swarm's candidates."""
        if not self.swarms:
            return self.local
        width = descent_width(self.local._width, size)
        return dataclasses.replace(self.local, candidates=width)  # type: ignore[type-var]

    def _descent_space(self, search: "Search", space: Space) -> Space:
        """A lattice knows no steps, so bounds hold its variables. Constraints may need all."""
        if self._is_constrained or not self.traits.whole:
            return space
        return space.holding(search.steps == 0, search.incumbent.x)


class Cloud(NamedTuple):
    """The evolution strategy, as it drifts before a descent."""

    strategy: Strategy
    key: Array  # of the generation under way
    rescued: Scalar  # the value at which a slow descent last handed over to it


class Incumbent(NamedTuple):
    """What a restart is measured against."""

    x: Vector  # the point around which it sampled
    value: Scalar  # to beat; +inf if the descent is to be followed to its end whatever it finds
    best: Vector  # the team's best point when it began
    record: Scalar  # its value


class Verdict(NamedTuple):
    """How the last descent that reached the best value ended."""

    status: Integer
    floor: Scalar  # the lowest value that is still its minimum, rather than a new one
    x: Vector | None  # where, if some variables are whole numbers


class Search(NamedTuple):
    """Points are in the user's variables, and lengths in `Space.searched`."""

    stage: Integer
    local: Lane
    steps: Vector  # the first ones of this restart's descent; 0 where it may hold a variable
    samples: Samples
    scheduler: Scheduler
    incumbent: Incumbent
    has_returned: Flag  # whether the descent has come back to the incumbent's point
    verdict: Verdict
    level: Scalar  # a value below this is of another minimum than the one whose hits are counted
    scale: Vector  # each variable's typical step; it grows as the best point travels
    first: Vector  # the lane's first point
    persist: Flag  # whether to go on however many restarts are fruitless
    walker: Walker | None
    cloud: Cloud | None
    swarm: Swarm | None

    def moves_all(self, space: Space) -> Flag:
        """Whether this restart was to move every free variable."""
        return jnp.all((self.steps > 0) | ~space.free)
