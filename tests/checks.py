"""Assertions that several test files use."""

import jax
from numpy.testing import assert_array_equal


def assert_same_bits(result, expected):
    assert jax.tree.structure(result) == jax.tree.structure(expected)
    for ours, theirs in zip(jax.tree.leaves(result), jax.tree.leaves(expected), strict=True):
        assert_array_equal(ours, theirs, strict=True)
