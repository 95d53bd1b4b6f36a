"""Properties of folding, of flat vectors and of the random numbers."""

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from rpss_jax._base import operations, random
from rpss_jax._problem.layout import Layout
from rpss_jax._problem.space import Space

numbers = st.floats(-(2.0**100), 2.0**100, width=32, allow_subnormal=False)
bounds = st.tuples(numbers | st.just(-np.inf), numbers | st.just(np.inf)).map(sorted)


def space_of(lower, upper, scale=1.0):
    return Space(
        *(jnp.float32([value]) for value in (lower, upper, scale, scale)), None, None, True
    )


fold, unfold, mirror = jax.jit(Space.to_user), jax.jit(Space.from_user), jax.jit(Space.mirror)


@settings(max_examples=300)
@given(bounds, numbers)
def test_every_point_folds_into_the_box(box, x):
    for function in (fold, mirror):
        assert box[0] <= function(space_of(*box), jnp.float32([x])).item() <= box[1]


@settings(max_examples=100)
@given(st.floats(0, 1))
def test_fold_undoes_unfold(share):
    space, x = space_of(-3, 5), jnp.float32([8 * share - 3])
    np.testing.assert_allclose(fold(space, unfold(space, x)), x, atol=1e-6)


@given(st.floats(-100, 100))
def test_mirror_is_a_triangle_wave(x):
    expected = np.arccos(np.cos(np.pi * x)) / np.pi
    np.testing.assert_allclose(mirror(space_of(0, 1), jnp.float32([x])), expected, atol=1e-4)


@given(st.lists(st.integers(0, 4), min_size=6, max_size=6))
def test_order_agrees_with_a_stable_sort(values):
    order, array = np.argsort(values, kind="stable"), jnp.float32(values)
    assert operations.ranks(array).tolist() == np.argsort(order).tolist()
    assert (operations.best_row(array), operations.worst_row(array)) == (order[0], order[-1])


@given(st.dictionaries(st.text(max_size=2), st.lists(st.integers(1, 3), max_size=2), min_size=1))
def test_a_pytree_survives_flattening(shapes):
    random = np.random.default_rng(0)
    tree = {name: np.float32(random.normal(size=shape)) for name, shape in shapes.items()}
    layout = Layout.of("x0", tree)
    back = layout.unflatten(np.concatenate(layout.flatten("x0", tree)))
    np.testing.assert_equal(back, tree)


def test_successive_ticks_and_streams_draw_independent_uniform_numbers():
    keys = jax.lax.scan(lambda key, _: (random.following(key), key), jnp.uint32(0), length=20_000)[
        1
    ]
    first, second = (
        np.asarray(jax.vmap(lambda key, s=stream: random.uniform(key, s, (2,), np.float32))(keys))
        for stream in (0, 1)
    )
    assert stats.kstest(first.ravel(), "uniform").pvalue > 0.01
    correlations = np.corrcoef([first[1:, 0], first[:-1, 0], first[1:, 1], second[1:, 0]])
    assert np.abs(correlations - np.eye(4)).max() < 0.03
