"""The steps of 1 in one whole variable, or in two at once."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rpss_jax._base.shapes import Points, Vector
from rpss_jax._problem.space import Space

_MOST_PARTNERS = 8  # to either side of a variable


class Moves(NamedTuple):
    """A table: each row adds `signs` to two `variables`. The moves of a single one come first."""

    variables: np.ndarray  # (2, rows)
    signs: np.ndarray

    @property
    def rows(self) -> np.ndarray:
        return np.arange(self.signs.shape[1], dtype=np.int32)

    @property
    def is_single(self) -> np.ndarray:
        return self.signs[1] == 0

    def at(self, rows: Array, x: Vector) -> Points:
        index = np.arange(x.size, dtype=np.int32)[None, :]
        ends = jnp.asarray(np.stack(self), np.int32).take(rows, axis=2, mode="clip")[..., None]
        one, other = (jnp.where(ends[0, end] == index, ends[1, end], 0) for end in (0, 1))
        return (one + other).astype(x.dtype)

    def along(self, vectors: Array) -> Points:
        """All the moves, with these (n, n) in place of the axes."""
        signs = self.signs.astype(vectors.dtype)[:, :, None]
        return jnp.sum(signs * vectors[self.variables], axis=0)

    def inside(self, x: Vector, space: Space) -> Array:
        up, down = (x < space.upper)[self.variables], (x > space.lower)[self.variables]
        return jnp.all((up | (self.signs <= 0)) & (down | (self.signs >= 0)), axis=0)


@functools.cache
def moves_of(whole: tuple[bool, ...]) -> Moves:
    index = np.flatnonzero(whole).tolist()
    rows = [(each, each, sign, 0) for each in index for sign in (1, -1)]
    for apart in range(1, min(len(index) // 2, _MOST_PARTNERS) + 1):
        pairs = {(min(pair), max(pair)) for pair in zip(index, np.roll(index, apart), strict=True)}
        rows += [(*pair, a, b) for pair in sorted(pairs) for a in (1, -1) for b in (-a, a)]
    table = np.array(rows, np.int32).T
    return Moves(table[:2], table[2:])
