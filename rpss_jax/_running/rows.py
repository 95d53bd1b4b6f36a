"""Arrays that are dealt out among devices along an axis of problems."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from rpss_jax._base.trees import AnyArray, is_traced
from rpss_jax._problem.seeds import is_key


def sharding_of(leaf: Any) -> NamedSharding | None:
    """None unless `leaf` is on a mesh of several devices. A tracer shows only explicit axes."""
    if not isinstance(leaf, jax.Array):
        return None
    sharding = jax.typeof(leaf).sharding if is_traced(leaf) else leaf.sharding
    return sharding if isinstance(sharding, NamedSharding) and sharding.mesh.size > 1 else None


def splitting(leaf: Any, axis: int) -> Any:
    """The mesh axis, or the tuple of them, among which this `axis` of `leaf` is split, or None."""
    sharding = sharding_of(leaf)
    if sharding is None or axis >= len(sharding.spec) or not (entry := sharding.spec[axis]):
        return None
    names = entry if isinstance(entry, tuple) else (entry,)
    return entry if math.prod(sharding.mesh.shape[name] for name in names) > 1 else None


def is_split(leaf: Any) -> bool:
    return sharding_of(leaf) is not None and any(splitting(leaf, at) for at in range(leaf.ndim))


def is_partly_elsewhere(leaf: Any) -> bool:
    """Whether some of `leaf` is known to be held only by another process."""
    is_array = isinstance(leaf, jax.Array) and not is_traced(leaf)
    return is_array and not (leaf.is_fully_addressable or leaf.is_fully_replicated)


@dataclasses.dataclass(frozen=True)
class Rows:
    """So many rows, split among the `axes` of a `mesh`."""

    mesh: Any
    axes: Any
    count: int

    def along(self, axis: int) -> NamedSharding:
        return NamedSharding(self.mesh, PartitionSpec(*[None] * axis, self.axes))

    @functools.cached_property
    def held(self) -> np.ndarray:
        """The numbers of those that this process holds, in order."""
        is_held = np.zeros(self.count, bool)
        for index in self.along(0).addressable_devices_indices_map((self.count,)).values():
            is_held[index] = True
        return np.flatnonzero(is_held)

    def part_of(self, name: str, leaf: AnyArray, axis: int) -> AnyArray:
        """The rows of `leaf` that this process holds."""
        if is_key(leaf):
            return _through_words(lambda words: self.part_of(name, words, axis), leaf)
        if not is_partly_elsewhere(leaf):
            whole = np.asanyarray(leaf)
            return whole if len(self.held) == self.count else whole.take(self.held, axis)
        part = np.empty((*leaf.shape[:axis], len(self.held), *leaf.shape[axis + 1 :]), leaf.dtype)
        missing = part.size
        for shard in {str(each.index): each for each in leaf.addressable_shards}.values():
            index = list(shard.index)
            index[axis], first = self._places(index[axis]), index[axis].start or 0
            found = np.asarray(shard.data).take(self.held[index[axis]] - first, axis)
            part[tuple(index)] = found
            missing -= found.size
        if missing:
            raise ValueError(
                f"`{name}` is sharded as {leaf.sharding.spec}, so this process lacks part of its "
                f"own problems. Shard it along them alone, as {self.along(axis).spec}."
            )
        return part

    def joined(self, part: AnyArray) -> jax.Array:
        """The whole array, from the `part` that each process has. Nothing passes between them."""
        if is_key(part):
            return _through_words(self.joined, part)
        part = np.asarray(part)
        dtype = jax.dtypes.canonicalize_dtype(part.dtype)
        if dtype != part.dtype and dtype.kind == "i":  # counts stop at the limit, as under `jit`
            part = np.minimum(part, np.iinfo(dtype).max)
        return jax.make_array_from_callback(
            (self.count, *part.shape[1:]),
            self.along(0),
            lambda index: part[self._places(index[0])].astype(dtype),  # type: ignore[index]
        )

    def _places(self, rows: slice) -> slice:
        """Where those of `rows` that are held lie among the held."""
        return slice(*np.searchsorted(self.held, rows.indices(self.count)[:2]))


def _through_words(function: Callable[[Any], Any], keys: jax.Array) -> jax.Array:
    words = function(jax.random.key_data(keys))
    return jax.random.wrap_key_data(words, impl=jax.random.key_impl(keys))
