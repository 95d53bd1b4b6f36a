"""Ticking lanes until each is done: by NumPy on those that are left, or by JAX on all of them."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from rpss_jax._base.trees import AnyArray, array_module, is_traced

# A named tuple of arrays with an axis of lanes. It has `done`, `ticks`, and the ticks `allowed`.
State = TypeVar("State", bound=Any)


def where(condition: AnyArray, chosen: State, otherwise: State) -> State:
    """For each lane, of whole trees."""
    if not is_traced(condition) and (condition.all() or not condition.any()):
        return chosen if condition.all() else otherwise

    def of(new: AnyArray, old: AnyArray) -> AnyArray:
        shape = (-1,) + (1,) * (old.ndim - 1)
        return array_module([condition, new, old]).where(condition.reshape(shape), new, old)

    return jax.tree.map(of, chosen, otherwise)


def rows(tree: State, places: Any) -> State:
    return jax.tree.map(lambda leaf: leaf[places], tree)


def run(tick: Callable[[State], State], state: State) -> tuple[State, KeyboardInterrupt | None]:
    """After Ctrl-C it returns the lanes as they are, and the interrupt."""

    def is_live(state: State) -> AnyArray:
        return ~state.done & (state.ticks < state.allowed)

    def counted(state: State) -> State:
        new = tick(state)._replace(ticks=state.ticks + 1)
        return jax.tree.map(lambda a, b: a.astype(b.dtype, copy=False), new, state)

    if any(map(is_traced, jax.tree.leaves(state))):
        return jax.lax.while_loop(
            lambda state: is_live(state).any(),
            lambda state: where(is_live(state), counted(state), state),
            state,
        ), None

    def put(places: np.ndarray, part: State) -> None:
        for whole, own in zip(jax.tree.leaves(state), jax.tree.leaves(part), strict=True):
            whole[places] = own

    state = jax.tree.map(np.array, state)
    places, interrupt = np.flatnonzero(is_live(state)), None
    part = rows(state, places)
    try:
        while len(places):
            part = counted(part)
            if not (live := is_live(part)).all():
                put(places[~live], rows(part, ~live))
                places, part = places[live], rows(part, live)
    except KeyboardInterrupt as error:
        interrupt = error
        put(places, part)
    return state, interrupt
