"""The loop of the stages after the search: it repeats a step until every lane is done.

The same step runs in NumPy, on the lanes that are left, or in a JAX loop.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from rpss_jax._base.trees import AnyArray, array_module, is_traced

# A named tuple of arrays with an axis of lanes. It has the fields `done`, `ticks` (the steps that
# each lane has made) and `allowed` (the most that it may make).
State = TypeVar("State", bound=Any)
Repeat = Callable[[Callable[[State], State], State], State]


def where(condition: AnyArray, chosen: State, otherwise: State) -> State:
    """Choose between two pytrees, lane by lane."""
    if not is_traced(condition) and (condition.all() or not condition.any()):
        return chosen if condition.all() else otherwise

    def of(new: AnyArray, old: AnyArray) -> AnyArray:
        shape = (-1,) + (1,) * (old.ndim - 1)
        return array_module([condition, new, old]).where(condition.reshape(shape), new, old)

    return jax.tree.map(of, chosen, otherwise)


def rows(tree: State, places: Any) -> State:
    return jax.tree.map(lambda leaf: leaf[places], tree)


def repeat_in_numpy(
    step: Callable[[State], State], state: State, after_step: Callable[[State], None] | None = None
) -> State:
    """Apply `step` to the unfinished lanes until none is left.

    `after_step` sees all the lanes after every step, in arrays that later steps overwrite.
    """
    state = jax.tree.map(np.array, state)
    places = np.flatnonzero(_is_live(state))
    part = rows(state, places)
    while len(places):
        part = _counted(step, part)
        is_live = _is_live(part)
        is_written = ~is_live | (after_step is not None)
        if is_written.any():
            for whole, own in zip(jax.tree.leaves(state), jax.tree.leaves(part), strict=True):
                whole[places[is_written]] = own[is_written]
        if not is_live.all():
            places, part = places[is_live], rows(part, is_live)
        if after_step is not None:
            after_step(state)
    return state


def repeat_in_jax(step: Callable[[State], State], state: State, width: int) -> State:
    """Apply `step` to at most `width` unfinished lanes at a time, until none is left.

    So the few lanes that take long do not keep all the others computing.
    """
    state = jax.tree.map(jnp.asarray, state)
    count = len(state.done)
    if width >= count:
        return lax.while_loop(
            lambda state: _is_live(state).any(),
            lambda state: where(_is_live(state), _counted(step, state), state),
            state,
        )

    # As one matrix the lanes are moved by one gather and one scatter, rather than by dozens. Their
    # integers number lanes or count steps, and are small enough for a float to hold.
    unravel = jax.vmap(ravel_pytree(rows(state, 0))[1])
    ravel = jax.vmap(lambda lane: ravel_pytree(lane)[0])

    def turn(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        matrix, is_live = carry
        (places,) = jnp.nonzero(is_live, size=width, fill_value=count)
        # Spare places repeat a live lane, and their results are dropped.
        part = _counted(step, unravel(matrix[jnp.where(places < count, places, places[0])]))
        matrix = matrix.at[places].set(ravel(part), mode="drop")
        return matrix, is_live.at[places].set(_is_live(part), mode="drop")

    first = ravel(state), _is_live(state)
    return unravel(lax.while_loop(lambda carry: carry[1].any(), turn, first)[0])


def _is_live(state: Any) -> AnyArray:
    return ~state.done & (state.ticks < state.allowed)


def _counted(step: Callable[[State], State], state: State) -> State:
    new = step(state)._replace(ticks=state.ticks + 1)
    return jax.tree.map(lambda leaf, like: leaf.astype(like.dtype, copy=False), new, state)
