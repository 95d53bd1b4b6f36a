"""A pure function of many problems' arrays, applied to one block of problems at a time.

Blocks have a few fixed widths, so a batch of another size seldom compiles anything, and the device
holds only one block of the data that came from the host. In the pytrees of this module each array
has a leading axis of problems, which has length 1 where the value is common to all.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from rpss_jax._base import devices
from rpss_jax._base.arrays import AnyArray, PyTree, array_module, is_traced, rows_of
from rpss_jax._base.hooks import default_platform, hooks_for
from rpss_jax._run.plan import power_of_two_below
from rpss_jax._run.programs import run_compiled

# The standard numbers of problems in a block.
_WIDTHS_ON_A_CPU = (2**11, 2**14)
_WIDTHS_ELSEWHERE = (2**11, 2**14, 2**17)
_NUMBERS_ON_A_CPU = 2**22  # the most array elements that one block may hold
_NUMBERS_ELSEWHERE = 2**26


def for_all_problems(function: Callable[..., Any], static: tuple, count: int, given: Any) -> Any:
    """Return `function(*static, given)` for `count` problems, as NumPy arrays unless traced.

    `function` must work on both NumPy and JAX arrays, and treat each problem independently. A small
    batch on the host runs in NumPy, which avoids compiling.
    """
    leaves = jax.tree.leaves(given)
    if any(map(is_traced, leaves)):
        return _on_a_block(function, static, count, given)
    with devices.following(given):
        has_device_data = any(map(devices.is_device_data, leaves))
        if has_device_data or works_on_the_device(count):
            return _compiled_for_all(function, static, count, given)
    with np.errstate(all="ignore"):
        return _on_a_block(
            function, static, count, jax.tree.map(lambda leaf: np.asarray(leaf)[:count], given)
        )


def works_on_the_device(rows: int) -> bool:
    """Return whether compiled programs, rather than NumPy, do the bookkeeping of `rows` rows."""
    is_plain = jax.sharding.get_abstract_mesh().empty
    return is_plain and hooks_for(default_platform()).works_on_the_device(rows)


def block_width(count: int, numbers: int, platform: str) -> int:
    """Return how many of `count` problems form a block, if each takes `numbers` array elements."""
    is_cpu = platform == "cpu"
    widths = _WIDTHS_ON_A_CPU if is_cpu else _WIDTHS_ELSEWHERE
    width = max((each for each in widths if each <= count), default=count)
    fitting = (_NUMBERS_ON_A_CPU if is_cpu else _NUMBERS_ELSEWHERE) // numbers
    return width if width <= fitting else power_of_two_below(max(1, fitting))


def own_rows(tree: PyTree, rows: AnyArray) -> PyTree:
    """Select `rows` of each per-problem array in `tree`, and leave common arrays unchanged."""
    return jax.tree.map(lambda leaf: leaf if len(leaf) == 1 else rows_of(leaf, rows), tree)


def spread_over(tree: PyTree, width: int) -> PyTree:
    """Repeat each common array for all the `width` problems of a block."""
    module = array_module(jax.tree.leaves(tree))
    return jax.tree.map(lambda leaf: module.broadcast_to(leaf, (width, *leaf.shape[1:])), tree)


def _on_a_block(function: Callable[..., Any], static: tuple, width: int, given: Any) -> Any:
    return function(*static, spread_over(given, width))


def _compiled_for_all(function: Callable[..., Any], static: tuple, count: int, given: Any) -> Any:
    """Run `function` as a compiled program on one block after another, and join the results."""
    numbers = sum(leaf.size // len(leaf) for leaf in jax.tree.leaves(given))
    width = block_width(count, numbers, default_platform())

    def launch(first: int) -> Any:
        def cut(leaf: AnyArray) -> AnyArray:
            if len(leaf) == 1:
                return leaf
            if isinstance(leaf, np.ndarray):
                return leaf[first : first + width]
            return rows_of(leaf, np.arange(first, first + width, dtype=np.int32))

        return run_compiled(_on_a_block, (function, static, width), jax.tree.map(cut, given))

    # The last block overlaps the one before it, so that it needs no padding.
    firsts = [min(first, count - width) for first in range(0, count, width)]
    found = launch(0)
    results = jax.tree.map(lambda part: np.empty((count, *part.shape[1:]), part.dtype), found)
    for first, following in zip(firsts, [*firsts[1:], None], strict=True):
        parts = jax.tree.leaves(found)
        # The next block runs on the device while this block's results are copied.
        found = None if following is None else launch(following)
        for result, part in zip(jax.tree.leaves(results), parts, strict=True):
            result[first : first + width] = np.asarray(part)
    return results
