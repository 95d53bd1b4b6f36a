"""Decisions without branches, written as a table that is read from the top."""

from typing import Any

import jax.numpy as jnp
from jax import Array


def first_of(*rules: tuple[Any, Any], otherwise: Any) -> Array:
    """The outcome of the first (condition, outcome) whose condition holds."""
    # Unlike `jnp.select`, it stacks nothing, and so fuses.
    chosen = otherwise
    for condition, outcome in reversed(rules):
        chosen = jnp.where(condition, outcome, chosen)
    return chosen
