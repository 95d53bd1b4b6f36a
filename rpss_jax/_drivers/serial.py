"""A block whose lanes take turns, which suits a CPU and a cheap objective.

A lane on its own takes real branches, never waits, and compiles as fast in a block of any size.
Between its turns a lane's `search` is packed into two rows, so that few arrays are moved.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from rpss_jax._drivers.packing import Packing
from rpss_jax._drivers.plan import Block
from rpss_jax._drivers.pool import Pool, each_of
from rpss_jax._trees import AnyArray


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """A lane's `search`, end to end along the last axis."""

    floats: AnyArray
    integers: AnyArray
    packing: Packing = dataclasses.field(metadata={"static": True})


def pack(pool: Pool) -> Pool:
    lead, search = pool.lane.need.shape, pool.lane.search
    packing = Packing.of(search, pool.lane.best_x.dtype, len(lead))
    packed = Packed(*packing.pack(jax.tree.leaves(search), lead), packing)
    return pool._replace(lane=pool.lane._replace(search=packed))


def as_held(pool: Pool, block: Block) -> Pool:
    """`pool` as an engine holds it between calls."""
    return pack(pool) if block.serial and block.lanes > 1 else pool


def unpack(pool: Pool) -> Pool:
    """The reverse of `pack`, and of `as_held`."""
    packed = pool.lane.search
    if not isinstance(packed, Packed):
        return pool
    search = packed.packing.unpack(packed.floats, packed.integers)
    return pool._replace(lane=pool.lane._replace(search=search))


def one_by_one(
    turn: Callable[[Pool, Any], tuple[Pool, Any]], pool: Pool, given: Any
) -> tuple[Pool, Any]:
    """Give each lane of a packed pool its `turn`, with its row of `given`. Stacks the returns."""

    def packed_turn(lane: Pool, row: Any) -> tuple[Pool, Any]:
        lane, returned = turn(unpack(lane), row)
        return pack(lane)._replace(job=None), returned  # type: ignore[arg-type]

    if len(pool.limit) == 1:
        lanes, returned = each_of(1, packed_turn)(pool, given)
    else:
        lanes, returned = lax.map(lambda pair: packed_turn(*pair), (pool, given))
    return lanes._replace(job=pool.job), returned
