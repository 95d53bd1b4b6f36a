"""Handling of the keyword `seed`, and of the random keys that a noisy function receives.

An integer or a JAX key becomes two 32-bit words, from which a search draws its random numbers. With
`noisy=True`, each call of a function that has a parameter named `key` gets a fresh JAX key.
"""

import inspect
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rpss_jax._base.arrays import AnyArray, Seed, array_module, is_traced


class Numbered(NamedTuple):
    """The `seed` for a subset of a larger batch, with the problems' indices in that batch."""

    seed: Seed
    problems: AnyArray


def is_key(value: object) -> bool:
    """Return whether `value` is a typed JAX random key, or an array of them."""
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def read_seed(seed: Seed, mapped: bool = False) -> AnyArray:
    """Convert `seed` to uint32 words (problems, 2). `7` and `jax.random.key(7)` give the same.

    There is one row unless `mapped` says that each problem has its own seed. A `Numbered` seed
    gives a row for each problem, with its index in a third column.
    """
    if isinstance(seed, Numbered):
        words = read_seed(seed.seed)
        numbered = seed.problems.astype(np.uint32)[:, None]
        module = array_module([words, numbered])
        return module.hstack([module.broadcast_to(words, (len(numbered), 2)), numbered])
    if isinstance(seed, numbers.Integral) and not mapped:
        return np.array([[int(seed) >> 32 & 0xFFFFFFFF, int(seed) & 0xFFFFFFFF]], np.uint32)
    words = jax.random.key_data(seed) if is_key(seed) else seed
    words = words if is_traced(words) else np.asarray(words)
    module = array_module([words])
    if words.dtype.kind in "iu" and words.ndim == mapped:
        wide = words.dtype.itemsize == 8
        # A negative int32 has the same high word as the Python integer.
        high = words >> 32 if wide else -(words < 0).astype(np.int32)
        words = module.stack([high.astype(np.uint32), words.astype(np.uint32)], axis=-1)
    if words.dtype != np.uint32 or words.ndim != mapped + 1 or words.shape[-1] < 2:
        wanted = "hold an integer or key for each problem" if mapped else "be an integer or JAX key"
        raise TypeError(f"`seed` must {wanted}, but it is {seed!r}.")
    return words[..., -2:].reshape(-1, 2)


def seeds_of(seeds: AnyArray, problems: AnyArray, are_own: bool) -> tuple[AnyArray, AnyArray]:
    """Return the two seed words of each of `problems`, and the number of its random stream.

    Problems that share a seed are told apart by their streams. If the seeds `are_own`, the stream
    is 0.
    """
    words = array_module([seeds, problems]).take(seeds, problems, axis=0, mode="clip")
    if words.shape[1] > 2:
        return words[:, :2], words[:, 2].astype(np.int32)
    return words, problems * int(not are_own)


ANY_WORDS = np.zeros(2, np.uint32)  # the key data for a call whose noise does not matter
_BY_POSITION = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)


def takes_key(function: Callable[..., Any]) -> bool:
    """Return whether `function` has a parameter named `key`."""
    try:
        return "key" in inspect.signature(function).parameters
    except (TypeError, ValueError):  # some built-in functions have no signature
        return False


def call(function: Callable[..., Any], arguments: tuple, words: AnyArray) -> Any:
    """Return `function(*arguments)`, passing it a JAX key made from `words` if it takes one.

    No key is passed if `words` is None.
    """
    if words is None or not takes_key(function):
        return function(*arguments)
    key = jax.random.wrap_key_data(words, impl="threefry2x32")
    signature = inspect.signature(function)
    place = list(signature.parameters).index("key")
    if signature.parameters["key"].kind not in _BY_POSITION or place > len(arguments):
        return function(*arguments, key=key)
    arguments = (*arguments[:place], key, *arguments[place:])
    try:
        signature.bind(*arguments)
    except TypeError as error:
        raise TypeError(
            f"With `noisy=True` each call gets its `key`, so `args` must not hold one ({error})."
        ) from None
    return function(*arguments)


def require_no_key(function: Callable[..., Any], arguments: int) -> None:
    """Raise if `function` needs a `key` that a call without `noisy=True` would not supply.

    `arguments` is the number of positional arguments that it gets after `x`.
    """
    if not takes_key(function):
        return
    parameters = inspect.signature(function).parameters
    key = parameters["key"]
    place = list(parameters).index("key")
    if key.default is key.empty and (place > arguments or key.kind is key.KEYWORD_ONLY):
        raise TypeError(
            "`fun` has a parameter named `key`. Pass `noisy=True` to give each call a fresh key, "
            "or put one key in `args` to make `fun` deterministic."
        )
