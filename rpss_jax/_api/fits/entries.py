"""The mapping between a model's named parameters and the columns of the flat vector."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from rpss_jax._base.arrays import AnyArray, PyTree
from rpss_jax._problem.fixed import read_names


@dataclasses.dataclass(frozen=True)
class Entries:
    """The names and shapes of a model's parameters, which form a dict or a list of numbers."""

    names: tuple[str, ...]  # In the order of the flat vector. It may be empty for a list.
    shapes: tuple[tuple[int, ...], ...]
    is_dict: bool

    @classmethod
    def of(cls, guess: PyTree, is_mapped: bool, labels: tuple[str, ...]) -> "Entries":
        """Return the entries of a guess, which has a leading axis of curves if `is_mapped`."""
        if not isinstance(guess, Mapping):
            return cls(labels, ((),) * guess.shape[-1], False)
        names = tuple(sorted(guess))
        return cls(names, tuple(np.shape(guess[name])[is_mapped:] for name in names), True)

    @property
    def sizes(self) -> list[int]:
        return [math.prod(shape) for shape in self.shapes]

    def read(self, keyword: str, given: Any, order: Iterable[str] = ()) -> tuple[str, ...]:
        """Check and return the names `given` for `keyword`. Errors list valid ones in `order`."""
        return read_names(keyword, given, list(order) or self.names)

    def mask(self, names: Iterable[str]) -> np.ndarray:
        """Return which columns of the flat vector belong to these `names`."""
        chosen = np.isin(self.names, list(names)) if self.names else [False] * len(self.shapes)
        return np.repeat(chosen, self.sizes)

    def assembled(self, *parts: tuple[np.ndarray, AnyArray]) -> PyTree:
        """Return the model's parameters, from pairs of a column mask and those columns' values.

        The parts are never joined into one vector. So under `vmap`, a part that is common to all
        the curves stays common, and what depends on it alone is computed once.
        """
        values = []
        first = 0
        for shape, size in zip(self.shapes, self.sizes, strict=True):
            mask, vector = next(part for part in parts if part[0][first])
            start = int(mask[:first].sum())
            values.append(vector[start : start + size].reshape(shape))
            first += size
        return dict(zip(self.names, values, strict=True)) if self.is_dict else values

    def value(self, parameters: PyTree, name: str) -> AnyArray:
        """Return the parameter `name` from the dict or list that the model takes."""
        return parameters[name if self.is_dict else self.names.index(name)]
