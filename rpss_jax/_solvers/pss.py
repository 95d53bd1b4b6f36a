"""PSS: one local descent from each start, with a check that it ends at a minimum.

The method grew from the parametric simplex search of Zhao, Mladenović and Urošević (2011). Unlike
the paper's, it takes finite-difference BFGS steps wherever those work; see the package `descent`.
This module also chooses the local method for a problem with gradients, constraints, integers or
noise.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from rpss_jax._base.arrays import Numeric
from rpss_jax._problem.evaluation import Evaluation
from rpss_jax._problem.space import Space
from rpss_jax._solvers.constrained.lagrangian import Constrained
from rpss_jax._solvers.descent import crawl, start, tick
from rpss_jax._solvers.descent.state import CHECK, PENDING, SURVEY, Context, Descent
from rpss_jax._solvers.descent.tick import regroup
from rpss_jax._solvers.integers.lattice import Lattice
from rpss_jax._solvers.lane import NEED_BEGIN, NEED_VALUES, Lane, Outlook, code
from rpss_jax._solvers.nesting import Logarithmic
from rpss_jax._solvers.noisy.search import Noisy
from rpss_jax._solvers.quasi_newton.method import QuasiNewton
from rpss_jax._solvers.solver import Solver, Traits
from rpss_jax._status import Status

# Above this many variables, the derivative-free descent is not used as a later stage, since its
# state has size n².
MOST_FOR_A_MATRIX = 200


def has_fallback(traits: Traits) -> bool:
    """Return whether the derivative-free method takes over when a gradient fails its check."""
    if traits.is_constrained:
        return traits.has_jacobian
    return 0 < traits.gradient <= MOST_FOR_A_MATRIX


def local_search(descent: Solver, traits: Traits) -> Solver:
    """Return the local method that a problem with these `traits` calls for.

    `descent` is the derivative-free method, which is wrapped or replaced as needed.
    """
    solver = descent
    if traits.is_constrained:
        subsolver = QuasiNewton(hands_over=True) if traits.has_jacobian else descent
        solver = Constrained(simplex=subsolver, traits=traits)
    elif traits.gradient:
        solver = QuasiNewton(hands_over=has_fallback(traits))
    if traits.log:
        solver = Logarithmic(inner=solver, constrained=traits.is_constrained)
    if traits.whole:
        inner = None if all(traits.whole) else solver
        solver = Lattice(inner=inner, candidates=solver._width, traits=traits)
    return solver


class PSS(Solver):
    """A local search that runs one descent from each start. It suits fitting many data sets.

    Attributes:
        candidates: How many points a start evaluates at once. More take fewer steps, but more
            evaluations.
        jitter: The simplex's expansions and contractions are multiplied by a random factor within 1
            ± `jitter` / n.
        model: Whether to take quasi-Newton steps along the simplex's finite-difference gradient.
            Without them it is a pure simplex search, which only compares values, and is slower on
            smooth functions.

    >>> import jax.numpy as jnp
    >>> import rpss_jax as rpss
    >>> solver = rpss.PSS(candidates=4)
    >>> state = solver.init(jnp.zeros(2))
    >>> while state.status == rpss.Status.RUNNING:
    ...     points = solver.ask(state)
    ...     state = solver.tell(state, jnp.sum((points - 3) ** 2, axis=1))
    >>> print(state.best_x.round(2))
    [3. 3.]
    """

    candidates: int = dataclasses.field(default=1, metadata={"static": True})
    jitter: Numeric = 0.4
    model: bool = dataclasses.field(default=True, metadata={"static": True})

    _regroups = True
    _begins_again = True

    def __post_init__(self) -> None:
        self._require_count("candidates")
        self._require("jitter", lambda value: (value >= 0) & (value < 2), "in [0, 2)")

    @property
    def _width(self) -> int:
        return self.candidates

    def _adapted(self, traits: Traits) -> Solver:
        if traits.noisy:
            return Noisy(candidates=self.candidates, traits=traits)
        return local_search(self, traits)

    def _stages(self, traits: Traits) -> tuple[Solver, ...]:
        first = self._for(traits)
        if not has_fallback(traits):
            return (first,)
        return first, dataclasses.replace(self, candidates=1)._for(traits.without_gradients)

    def _outlook(self, lane: Lane, space: Space) -> Outlook:
        descent = lane.search
        is_checking = (descent.phase == CHECK) | ((descent.phase == SURVEY) & descent.survey.made)
        return Outlook(descent.lowest, descent.model.reduction, descent.margin(space), is_checking)

    def _begin(self, x: Array, space: Space, persist: Array) -> Descent:
        steps = space.steps_at(x)
        unknown = jnp.full((), PENDING, x.dtype)
        # `x` itself is the first point evaluated. The first simplex search is short, since a model
        # that has failed mostly needs no more than a fresh start.
        descent = start.begin(
            space.from_user(x), unknown, steps, steps, self.candidates, allowance=2
        )
        return start.probing(descent, jnp.asarray(True)) if self.model else descent

    def _propose(self, lane: Lane, space: Space) -> Array:
        tried = crawl.trials(lane.search, lane.key, self.jitter)
        return space.to_user(tick.propose(lane.search, tried))

    def _absorb(self, lane: Lane, told: Evaluation, space: Space) -> Lane:
        tried = crawl.trials(lane.search, lane.key, self.jitter)
        live = lane.need == NEED_VALUES
        return tick.absorb(lane.search, tried, told.value, live, hasty=True).into(lane)

    def _regroup(self, lane: Lane, space: Space) -> Lane:
        return judged(lane, space, *regroup(lane.search, self._context(lane, space)))

    def _context(self, lane: Lane, space: Space) -> Context:
        """Return the inputs of a regroup. A lone descent is always a careful one."""
        return Context(
            space,
            lane.key,
            2 * self._ticks_per_regroup(space.scale.size),
            self.model,
            jnp.asarray(True),
            (lane.best_x, lane.best_fun),
        )


def judged(lane: Lane, space: Space, descent: Descent, status: Array) -> Lane:
    """Return the lane after a regroup that gave this `descent` and termination `status`."""
    converged = status == code(Status.CONVERGED)
    # A point that was evaluated but not kept may lie in a lower basin. Then begin again there.
    value = descent.lowest
    margin = descent.margin(space)
    if space.xtol is not None:  # a loose `xtol` leaves this much above any minimum
        margin = jnp.maximum(margin, space.xtol**2 * (descent.height - value))
    strayed = converged & (lane.best_fun < value - margin)
    lane = lane._replace(
        need=jnp.where(strayed, NEED_BEGIN, NEED_VALUES),
        converged=converged & ~strayed,
        flat=descent.survey.flat,
        search=descent,
    )
    return lane.finish((status != code(Status.RUNNING)) & ~strayed, status)
