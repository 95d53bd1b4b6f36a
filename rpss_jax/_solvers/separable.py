"""CMA-ES with a diagonal covariance, for hundreds to thousands of variables without a gradient.

This is the separable CMA-ES of Ros and Hansen (2008). A point costs O(n) time, and the state holds
O(n) numbers, since each point of a generation is drawn again from its key when it is needed. The
step size and the covariance are kept as one standard deviation for each variable.

A run ends when its population has collapsed or has stagnated. The next starts from the best point
with a wide population again. The search has converged only when such a run finds nothing lower.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rpss_jax._base import random
from rpss_jax._base.arrays import (
    Flag,
    Integer,
    Numeric,
    PerPoint,
    Points,
    Scalar,
    Vector,
    first_of,
    select,
)
from rpss_jax._problem.evaluation import Evaluation
from rpss_jax._problem.space import Space
from rpss_jax._solvers import starts
from rpss_jax._solvers.descent.tick import ran_away
from rpss_jax._solvers.evolution import Rates, places_of
from rpss_jax._solvers.lane import NEED_REGROUP, NEED_VALUES, Lane, code
from rpss_jax._solvers.nesting import Logarithmic
from rpss_jax._solvers.solver import Solver, Traits
from rpss_jax._solvers.tolerances import SAME_MINIMUM, step_tolerance, value_tolerance
from rpss_jax._status import Status

# For a start that looks like random weights, the first standard deviation is this many times the
# root mean square of their typical steps.
_WIDER_FOR_A_DRAW = 2.5
_DESCENTS_PER_RUN = 15  # a fruitless run counts as this many descents towards `RPSS.patience`
_FEWEST_GENERATIONS = 20  # the shortest run, which gives a population on a plateau time to widen
# A run also ends when its median has not improved for this many generations, plus
# `_IDLE_PER_VARIABLE` evaluations for each variable.
_LEAST_IDLE = 120
_IDLE_PER_VARIABLE = 30
_WIDENING = 1.3  # The deviations grow by this factor when all the values of a generation are equal.
_EVALUATIONS_BEFORE_HANDOVER = 300  # the limit per variable, if a later stage takes over


class Population(NamedTuple):
    """The normal distribution of one run, in open space, before points are folded into the box."""

    centre: Vector
    deviations: Vector  # each variable's standard deviation
    size_path: Vector  # the evolution path that controls the overall step size
    shape_path: Vector  # the evolution path, with a longer memory, that stretches single variables
    generations: Integer
    lowest_median: Scalar  # the lowest median value of any generation of this run
    idle: Integer  # the generations since that median

    @classmethod
    def at(cls, centre: Vector, deviations: Vector) -> "Population":
        """Return the distribution with which a run begins."""
        zeros = jnp.zeros_like(centre)
        return cls(centre, deviations, zeros, zeros, jnp.int32(0), zeros[0] + jnp.inf, jnp.int32(0))


class SeparableState(NamedTuple):
    """The state of one start: its current run, and the record of the earlier ones."""

    population: Population
    key: Array  # the random key that gives the draws of the current generation
    values: PerPoint  # the values of the current generation
    done: Integer  # how many of those are known; -1 until the start itself is evaluated
    first_deviations: Vector  # the standard deviations with which every run begins
    height: Scalar  # the highest median of a first generation, or -inf before there is one
    to_beat: Scalar  # the best value when this run began
    fruitless: Integer  # the runs in a row that found nothing lower
    persist: Flag  # whether to go on regardless of `patience`, as when a target is set


class Separable(Solver):
    """The restarted separable CMA-ES that "rpss" runs on many variables without a gradient."""

    candidates: int = dataclasses.field(metadata={"static": True})
    # Whether a later stage takes over after the first run. This one then ends as `STALLED`.
    hands_over: bool = dataclasses.field(metadata={"static": True})
    patience: Numeric

    _regroups = True

    @property
    def _width(self) -> int:
        return self.candidates

    def _adapted(self, traits: Traits) -> Solver:
        return Logarithmic(inner=self)

    def _ticks_per_regroup(self, size: int) -> int:
        """Return the ticks in one generation, which has at least 4 + ⌊3 ln n⌋ points."""
        return math.ceil((4 + int(3 * math.log(size))) / self.candidates)

    def _begin(self, x: Vector, space: Space, persist: Flag) -> SeparableState:
        is_drawn = starts.drawn_variables(x, space)
        common = _WIDER_FOR_A_DRAW * starts.root_mean_square(space.scale, is_drawn)
        deviations = jnp.where(is_drawn, common, space.steps_at(x))
        values = jnp.zeros(self._ticks_per_regroup(x.size) * self.candidates, x.dtype)
        unknown = jnp.full((), jnp.inf, x.dtype)
        return SeparableState(
            population=Population.at(space.from_user(x), deviations),
            key=jnp.uint32(0),
            values=values,
            done=jnp.int32(-1),  # The start itself is evaluated first.
            first_deviations=deviations,
            height=-unknown,
            to_beat=unknown,
            fruitless=jnp.int32(0),
            persist=persist,
        )

    def _propose(self, lane: Lane, space: Space) -> Points:
        points = space.to_user(self._next_points(lane.search))
        return jnp.where(lane.search.done < 0, lane.best_x[None, :], points)

    def _wanted(self, lane: Lane, space: Space) -> Integer | None:
        if self.candidates == 1:
            return None
        return jnp.where(lane.search.done < 0, 1, np.int32(self.candidates))

    def _next_points(self, state: SeparableState) -> Points:
        """Return the generation's next `candidates` points, in open space."""
        numbers = state.done + jnp.arange(self.candidates, dtype=np.int32)
        centre, deviations = state.population[:2]
        return centre[None, :] + deviations[None, :] * _draws(state, numbers)

    def _absorb(self, lane: Lane, told: Evaluation, space: Space) -> Lane:
        state = lane.search
        live = lane.need == NEED_VALUES
        is_start = state.done < 0
        first_row = (jnp.maximum(state.done, 0),)
        new = state._replace(
            key=jnp.where(is_start, lane.key, state.key),
            values=lax.dynamic_update_slice(state.values, told.value, first_row),
            done=jnp.where(is_start, 0, state.done + self.candidates),
        )
        need = jnp.where(live & (new.done >= len(state.values)), NEED_REGROUP, lane.need)
        return lane._replace(need=need, search=select(live, new, state))

    def _regroup(self, lane: Lane, space: Space) -> Lane:
        """Update the population from a whole generation, and start the next run if it is over."""
        state = lane.search
        size = lane.best_x.size
        lowest = state.values.min()
        highest = state.values.max()
        places = places_of(state.values)
        median = jnp.max(jnp.where(places == len(places) // 2, state.values, -jnp.inf))
        population = _updated(state, places)
        is_level = ~(highest > lowest)
        widened = state.population._replace(
            deviations=_WIDENING * state.population.deviations, generations=population.generations
        )
        population = select(is_level, widened, population)
        # Points are folded into the box, so a wider population would only lose its direction.
        deviations = jnp.minimum(population.deviations, space.half_width)
        has_improved = median < population.lowest_median
        population = population._replace(
            deviations=deviations,
            lowest_median=jnp.minimum(median, population.lowest_median),
            idle=jnp.where(has_improved, 0, population.idle + 1),
        )

        is_first = (population.generations == 1) & (median < jnp.inf)
        height = jnp.where(is_first, jnp.maximum(state.height, median), state.height)
        fall_from = jnp.where(height > lowest, height, jnp.inf)
        is_over = ~(highest - lowest > value_tolerance(lowest, fall_from, space))
        # At a minimum of zero no relative change is small, so the total decrease sets a floor.
        eps = float(jnp.finfo(lowest.dtype).eps)
        floor = jnp.where(fall_from < jnp.inf, eps * eps * (fall_from - lowest), 0)
        is_over |= highest - lowest <= size * SAME_MINIMUM * floor
        shortest = step_tolerance(population.centre, state.first_deviations, space)
        is_over |= jnp.all(population.deviations <= shortest)
        is_over |= population.idle > _LEAST_IDLE + _IDLE_PER_VARIABLE * size // len(places)
        is_over &= population.generations >= _FEWEST_GENERATIONS

        margin = value_tolerance(lane.best_fun, fall_from, space, SAME_MINIMUM)
        margin = jnp.maximum(margin, size * SAME_MINIMUM**2 * floor)
        has_gained = lane.best_fun < state.to_beat - margin
        fruitless = jnp.where(has_gained, 0, state.fruitless + is_over.astype(np.int32))
        restarted = Population.at(space.from_user(lane.best_x), state.first_deviations)
        state = state._replace(
            population=select(is_over, restarted, population),
            key=lane.key,
            done=jnp.int32(0),
            height=height,
            to_beat=jnp.where(is_over, lane.best_fun, state.to_beat),
            fruitless=fruitless,
        )
        has_fallen = lane.best_fun < height
        lane = lane._replace(
            need=jnp.asarray(NEED_VALUES),
            converged=(fruitless > 0) & has_fallen,
            iterations=lane.iterations + 1,
            search=state,
        )
        if self.hands_over:
            generations = _EVALUATIONS_BEFORE_HANDOVER * size // len(state.values)
            is_due = is_over | (population.generations >= generations)
            return lane.finish(is_due, code(Status.STALLED))
        is_far = ran_away(lane.best_x, space) | ~jnp.isfinite(population.deviations).all()
        is_patient = _DESCENTS_PER_RUN * fruitless < jnp.maximum(self.patience, 1)
        goes_on = (state.persist | is_patient) & (lane.best_fun < jnp.inf)
        status = first_of(
            (is_far, code(Status.UNBOUNDED)),
            (has_fallen, code(Status.CONVERGED)),
            otherwise=code(Status.FLAT),
        )
        return lane.finish(is_far | (is_over & ~goes_on), status)


def _draws(state: SeparableState, numbers: Array) -> Points:
    """Return the standard normal draws of the points with these `numbers` in the generation."""
    deviations = state.population.deviations

    def draw(number: Integer) -> Vector:
        key = random.fold_in(state.key, number)
        draws = random.normal(key, starts.GENERATION, deviations.shape, deviations.dtype)
        return jnp.where(deviations > 0, draws, 0)

    return jax.vmap(draw)(numbers)


def _updated(state: SeparableState, places: PerPoint) -> Population:
    """Return the population after a generation whose points have these ranks."""
    old = state.population
    count = len(places)
    size = old.centre.size
    dtype = old.centre.dtype
    rates = Rates.of(count, size)
    draws = _draws(state, jnp.arange(count, dtype=np.int32))
    positive = rates.weights.clip(0)
    effective = float(1 / np.sum(positive**2))
    weights = jnp.asarray(positive, dtype)[places][:, None]
    move = jnp.sum(weights * draws, axis=0)

    size_path = (1 - rates.path) * old.size_path + rates.path_gain * move
    generations = old.generations + 1
    # The path starts at zero, so it is compared with the length that chance has had time to give.
    filled = 1 - (1 - rates.path) ** (2 * generations.astype(dtype))
    by_chance = filled * (jnp.sum(old.deviations > 0, dtype=dtype) - 0.5)
    growth = jnp.minimum(1, rates.size * (jnp.sqrt(jnp.sum(size_path**2) / by_chance) - 1))

    memory = 1 / (1 + math.sqrt(size))
    shape_path = (1 - memory) * old.shape_path + math.sqrt(memory * (2 - memory) * effective) * move
    # A diagonal has only n entries to learn, so it learns (n + 2) / 3 times faster than a matrix.
    line = rates.line * (size + 2) / 3
    shape = min(1 - line, rates.shape * (size + 2) / 3)
    stretch = line * (shape_path**2 - 1) + shape * (jnp.sum(weights * draws**2, axis=0) - 1)
    return old._replace(
        centre=old.centre + old.deviations * move,
        deviations=old.deviations * jnp.exp(growth + stretch / 2),
        size_path=size_path,
        shape_path=shape_path,
        generations=generations,
    )
