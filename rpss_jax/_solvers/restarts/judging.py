"""While it descends: let a restart go on, drop it, hand it to a cloud, or take its verdict."""

import jax.numpy as jnp

from rpss_jax._base.algebra import relative
from rpss_jax._base.shapes import Flag
from rpss_jax._base.trees import select
from rpss_jax._jax.xla import fusion_barrier
from rpss_jax._problem.space import Space
from rpss_jax._solvers import nesting
from rpss_jax._solvers.descent.tolerances import SAME_MINIMUM, value_tolerance
from rpss_jax._solvers.lane import NEED_NOTHING, NEED_RESTART, Lane, Outlook, code
from rpss_jax._solvers.restarts.scheduler import CONFIRM
from rpss_jax._solvers.restarts.state import DESCEND, RESCUE, Parts, Search, Verdict
from rpss_jax._solvers.restarts.whole import same_numbers
from rpss_jax._status import Status

_NEAR = 0.1  # of its first steps: a descent this near a known minimum is on its way there
_LAST_RESORT = 8  # while nothing is feasible, one descent in so many is followed to its end


def judged(lane: Lane, space: Space, parts: Parts) -> Lane:
    """After the local method has been served."""
    search: Search = lane.search
    local, own = search.local, parts._descent_space(search, space)
    outlook = parts._descent(lane.best_x.size)._outlook(local, own)
    ended, is_back = local.need == NEED_NOTHING, has_returned(search, space)
    is_over = ended | is_futile(lane, outlook, is_back, space, parts)

    floor = local.best_fun - outlook.margin
    is_best = (floor <= lane.best_fun) & (floor < jnp.inf)
    is_best &= same_numbers(local.best_x, lane.best_x, space)
    is_conclusive = outlook.is_conclusive & (own is space or search.moves_all(space))
    judges = fusion_barrier(ended & is_conclusive & is_best)
    verdict = Verdict(local.status, floor, None if search.verdict.x is None else local.best_x)
    search = search._replace(verdict=select(judges, verdict, search.verdict), has_returned=is_back)

    if search.cloud is not None and outlook.spread is not None:
        # A descent that drags on is in a rugged place, where a cloud does better while it gains.
        rescues = fusion_barrier(
            _may_be_rescued(search, outlook, parts) & ~is_over & (search.scheduler.kind != CONFIRM)
        )
        rescued = jnp.where(rescues, outlook.value, search.cloud.rescued)
        search = search._replace(
            stage=jnp.where(rescues, RESCUE, DESCEND),
            steps=jnp.where(rescues, outlook.spread, search.steps),
            cloud=search.cloud._replace(rescued=rescued),
        )
        is_over |= rescues
    lane = lane._replace(
        need=jnp.where(is_over, NEED_RESTART, nesting.need_for(local)),
        converged=jnp.where(judges, local.status == code(Status.CONVERGED), lane.converged),
        flat=jnp.where(judges, local.flat, lane.flat),
        search=search,
    )
    # With a target, only a failure that is for the next stage to mend ends the search.
    is_final = judges & outlook.is_final & ~(search.persist & local.converged)
    is_final |= local.status == code(Status.UNBOUNDED)
    return lane.finish(is_best & is_final, local.status)


def has_returned(search: Search, space: Space) -> Flag:
    """Whether the descent is near the point around which it sampled."""
    x, centre = search.local.best_x, search.incumbent.x
    away = relative(space.encoded(x) - space.encoded(centre), _NEAR * search.steps)
    is_near = (jnp.sum(away * away) < 1) & same_numbers(x, centre, space)
    return is_near & (search.local.best_fun < jnp.inf)


def is_futile(lane: Lane, outlook: Outlook, is_back: Flag, space: Space, parts: Parts) -> Flag:
    search: Search = lane.search
    scheduler, found = search.scheduler, search.local.best_fun
    size = jnp.where(outlook.value < jnp.inf, outlook.value, 0)
    to_beat = search.incumbent.value - value_tolerance(size, jnp.inf, space, SAME_MINIMUM)
    is_behind, may_drop = found > to_beat, scheduler.kind != CONFIRM
    # A check that costs as much as a descent waits for the restart that confirms: always under
    # constraints, and otherwise if there is a target to reach.
    waits = outlook.is_surveying & search.persist
    if parts._is_constrained:
        is_behind, waits = found >= to_beat, outlook.is_checking & (not parts.traits.whole)
        is_last_resort = scheduler.fruitless % _LAST_RESORT == _LAST_RESORT - 1
        may_drop &= ~(is_last_resort & (lane.best_fun == jnp.inf))
    is_hopeless = outlook.reduction < parts.give_up * (outlook.value - to_beat)
    is_stuck = outlook.is_slow & ~_may_be_rescued(search, outlook, parts)
    # Only a descent that may be the answer is worth a check.
    is_lost = is_behind & (is_hopeless | is_stuck | is_back | outlook.is_checking)
    is_partial = outlook.is_checking & jnp.logical_not(outlook.is_conclusive)
    return may_drop & (is_lost | is_partial | waits)


def _may_be_rescued(search: Search, outlook: Outlook, parts: Parts) -> Flag:
    if search.cloud is None:
        return jnp.asarray(False)
    is_gaining = outlook.value < search.cloud.rescued - outlook.margin
    return outlook.is_slow & is_gaining & (parts.cloud_share > 0)
