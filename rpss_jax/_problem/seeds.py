"""Seeds as the two words of a search's generator, and the JAX keys of a noisy function."""

import inspect
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rpss_jax._base.arrays import AnyArray, array_module, is_traced

# Integers and JAX keys as the two words from which a search draws its random numbers.


class Numbered(NamedTuple):
    """The `seed` of some problems of a larger batch, and their numbers in that."""

    seed: Any
    problems: AnyArray


def is_key(value: object) -> bool:
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def read_seed(seed: Any, mapped: bool = False) -> AnyArray:
    """`seed` as uint32 words (problems, 2). `7` and `jax.random.key(7)` give the same.

    A `Numbered` seed has a third column, of each problem's number.
    """
    if isinstance(seed, Numbered):
        words, numbered = read_seed(seed.seed), seed.problems.astype(np.uint32)[:, None]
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
    """The two words of each of these `problems`, and the stream that sets it apart from others."""
    words = array_module([seeds, problems]).take(seeds, problems, axis=0, mode="clip")
    if words.shape[1] > 2:
        return words[:, :2], words[:, 2].astype(np.int32)
    return words, problems * int(not are_own)


# The fresh JAX key that each call of a noisy function may ask for.


ANY_WORDS = np.zeros(2, np.uint32)  # for a call whose noise does not matter
_BY_POSITION = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)


def takes_key(function: Callable[..., Any]) -> bool:
    try:
        return "key" in inspect.signature(function).parameters
    except (TypeError, ValueError):  # some built-in functions have no signature
        return False


def call(function: Callable[..., Any], arguments: tuple, words: AnyArray) -> Any:
    """`function(*arguments)`, with a key of these `words` if there are any, and it takes one."""
    if words is None or not takes_key(function):
        return function(*arguments)
    key, signature = (
        jax.random.wrap_key_data(words, impl="threefry2x32"),
        inspect.signature(function),
    )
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
    """Refuse a function that needs a `key` beyond `x` and so many `arguments`, without `noisy`."""
    if not takes_key(function):
        return
    parameters = inspect.signature(function).parameters
    key, place = parameters["key"], list(parameters).index("key")
    if key.default is key.empty and (place > arguments or key.kind is key.KEYWORD_ONLY):
        raise TypeError(
            "`fun` has a parameter named `key`. Pass `noisy=True` to give each call a fresh key, "
            "or put one key in `args` to make `fun` deterministic."
        )
