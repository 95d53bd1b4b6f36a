"""Derivatives of the answer, against closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import rpss_jax as rpss

descend = functools.partial(rpss.minimize, method="pss")
COUPLING = np.array([[2.0, 0.6, 0.3], [0.6, 1.0, -0.2], [0.3, -0.2, 1.5]])


def quadratic(x, pull):
    return x @ COUPLING @ x / 2 - pull @ x


@jax.jit
def boxed_jacobians(pull, lower, upper):
    def answer(*inputs):
        result = descend(quadratic, jnp.zeros(3), args=inputs[:1], lower=inputs[1], upper=inputs[2])
        return (result.x, result.fun), result.x

    return jax.jacrev(answer, (0, 1, 2), has_aux=True)(pull, lower, upper)


def assert_matches_the_active_set(pull, lower, upper):
    (of_x, of_fun), x = boxed_jacobians(pull, lower, upper)
    slope = COUPLING @ np.asarray(x) - pull
    at_lower, at_upper = slope > 1e-5, slope < -1e-5
    free = np.diag(~(at_lower | at_upper)).astype(float)
    inverse = free @ np.linalg.inv(free @ COUPLING @ free + np.eye(3) - free)
    carried = np.eye(3) - inverse @ COUPLING
    assert_allclose(of_x[0], inverse, atol=1e-6)
    assert_allclose(of_x[1], carried * at_lower, atol=1e-6)
    assert_allclose(of_x[2], carried * at_upper, atol=1e-6)
    assert_allclose(of_fun, [-x, slope * at_lower, slope * at_upper], atol=1e-4)
    return at_lower.tolist(), at_upper.tolist()


@pytest.mark.usefixtures("x64")
def test_active_bounds_carry_their_variables_and_idle_ones_do_not():
    lower, upper = np.array([-1.0, -np.inf, -1.0]), np.array([1.0, np.inf, 1.0])
    active = assert_matches_the_active_set(np.array([9.0, 0.5, -9.0]), lower, upper)
    assert active == ([False, False, True], [True, False, False])


@pytest.mark.usefixtures("x64")
def test_a_bound_just_beside_the_minimum_does_not_hold_it():
    pull = COUPLING @ np.array([0.999, 0.0, 0.0])
    (of_x, _), _ = boxed_jacobians(pull, -np.ones(3), np.ones(3))
    assert_allclose(of_x[0], np.linalg.inv(COUPLING), atol=1e-6)
    assert_allclose(of_x[2], 0, atol=1e-6)


@pytest.mark.usefixtures("x64")
def test_a_fixed_variable_follows_its_bounds():
    lower, upper = np.array([-9.0, 0.5, -9.0]), np.array([9.0, 0.5, 9.0])
    active = assert_matches_the_active_set(np.array([1.0, -2.0, 1.0]), lower, upper)
    assert active == ([False, True, False], [False] * 3)


@given(st.integers(0, 2**32 - 1))
def test_random_boxed_quadratics_match_their_active_sets(seed):
    random = np.random.default_rng(seed)
    with jax.enable_x64(True):
        assert_matches_the_active_set(
            random.normal(0, 2, 3), -random.uniform(0.1, 2, 3), random.uniform(0.1, 2, 3)
        )


def log_well(x, a):
    """Its minimum is a (1 - log a), at log a."""
    return jnp.exp(x) - a * x


@pytest.mark.slow
def test_grad_and_jvp_work_without_jit(dtype):
    def answer(a):
        result = descend(log_well, dtype(0), args=(a,), upper=2 * a, polish=True)
        return result.x + 10 * result.fun

    a, expected = jnp.asarray(3, dtype), 1 / 3 - 10 * np.log(3)
    slope = jax.grad(answer)(a)
    assert slope.dtype == dtype
    assert_allclose([slope, jax.jvp(answer, (a,), (a / 3,))[1]], expected, rtol=2e-3)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_second_derivatives_under_vmap(outer):
    def answer(a):
        result = descend(log_well, 0.0, args=(a,))
        return jnp.stack([result.x, result.fun])

    a = jnp.array([0.5, 3.0])
    second = jax.jit(jax.vmap(outer(jax.jacrev(answer))))(a)
    assert_allclose(second, np.stack([-1 / a**2, -1 / a], axis=1), rtol=1e-4)


@pytest.mark.slow
def test_closed_over_values_beside_integers_keys_and_mixed_units():
    def answer(centres, count, key):
        def loss(p, index, key):
            small, large = p["small"] / 1e-19, p["large"] / 1e29
            shift = jax.random.uniform(key)
            return (small - centres[index]) ** 2 + (large - count * centres[1] - shift) ** 2

        x0 = {"small": 1e-19, "large": 1e29, "ignored": 1.0}
        x = descend(loss, x0, args=(jnp.int32(0), key)).x
        return jnp.stack([x["small"] / 1e-19, x["large"] / 1e29, x["ignored"]])

    jacobian = jax.jit(jax.jacfwd(answer))(jnp.array([2.0, 1.0]), 3, jax.random.key(0))
    assert_allclose(jacobian, [[1, 0], [0, 3], [0, 0]], atol=1e-4)


@pytest.mark.usefixtures("x64")
@pytest.mark.slow
def test_a_batch_has_derivatives_and_a_failed_row_spoils_no_other():
    def ridge(x, sample, penalty):
        return jnp.sum((sample - x) ** 2) + penalty * x**2

    def total(samples, penalty):
        axes = {"args": (0, None)}
        result = rpss.minimize_batch(
            ridge, 0.0, args=(samples, penalty), in_axes=axes, method="pss"
        )
        return jnp.sum(jnp.where(result.success, result.x + result.fun, 0))

    samples = np.array([[np.nan, np.nan], [1.0, 2.0], [4.0, 5.0]])
    of_samples, of_penalty = jax.jit(jax.grad(total, (0, 1)))(samples, 1.0)
    x = samples[1:].sum(axis=1, keepdims=True) / 3
    assert_allclose(of_samples, [[0, 0], *(1 / 3 + 2 * (samples[1:] - x))], atol=1e-3)
    assert_allclose(of_penalty, np.sum(-x / 3 + x**2), rtol=1e-3)


@pytest.mark.slow
def test_each_start_has_the_derivative_of_its_own_minimum():
    def answers(a):
        starts = jnp.array([-1.9, 1.9])
        return descend(lambda x: (x**2 - a) ** 2, starts=starts).runs.x

    assert_allclose(jax.jit(jax.jacrev(answers))(4.0), [-0.25, 0.25], rtol=1e-3)


@jax.custom_vjp
def reverse_only_exp(x):
    return jnp.exp(x)


reverse_only_exp.defvjp(lambda x: (reverse_only_exp(x),) * 2, lambda value, back: (value * back,))


def forward_only_exp(x):
    def square(carry):
        return carry[0] + 1, carry[1] ** 2

    return jax.lax.while_loop(lambda carry: carry[0] < 2, square, (0, jnp.exp(x / 4)))[1]


@pytest.mark.parametrize("exp", [reverse_only_exp, forward_only_exp])
@pytest.mark.slow
def test_a_fun_with_one_mode_of_differentiation(exp):
    def answer(a):
        result = descend(lambda x: exp(x) - a * x, 0.0)
        return jnp.stack([result.x, result.fun])

    jacobian = jax.jacrev if exp is reverse_only_exp else jax.jacfwd
    assert_allclose(jax.jit(jacobian(answer))(3.0), [1 / 3, -np.log(3)], rtol=5e-3)


def outside_jax(function, *arguments):
    shape = jax.ShapeDtypeStruct((), np.float32)
    return jax.pure_callback(function, shape, *arguments, vmap_method="sequential")


@pytest.mark.slow
def test_a_fun_with_no_derivative_still_minimizes_and_says_so_when_asked_for_one():
    def answer(a):
        return descend(lambda x: outside_jax(lambda x, a: (x - a) ** 2, x, a), 0.0).x

    slope = jax.jit(jax.grad(lambda a: a * answer(jax.lax.stop_gradient(a))))(2.0)
    assert_allclose(slope, 2, atol=1e-3)
    with pytest.raises(TypeError, match="cannot differentiate `fun`"):
        jax.eval_shape(jax.grad(answer), 2.0)


@pytest.mark.slow
def test_a_first_derivative_is_enough():
    @jax.custom_jvp
    def exp(x):
        return jnp.exp(x)

    exp.defjvp(lambda x, change: (exp(*x), outside_jax(np.exp, *x) * change[0]))

    def answer(a, fixed):
        box = {"lower": jnp.array([-9, fixed]), "upper": jnp.array([9, fixed])}
        result = descend(lambda x: exp(x[0]) - a * x[0] * x[1], jnp.ones(2), **box)
        return jnp.stack([result.x[0], result.fun])

    expected = [[1 / 3, -np.log(3)], [1, -3 * np.log(3)]]
    assert_allclose(jax.jit(jax.jacrev(answer, (0, 1)))(3.0, 1.0), expected, rtol=5e-3)


def test_no_derivative_is_traced_unless_one_is_asked_for():
    traced = []

    @jax.custom_jvp
    def square(x):
        return x**2

    @square.defjvp
    def note(x, change):
        traced.append(True)
        return square(*x), 2 * x[0] * change[0]

    def answer(a):
        return descend(lambda x: square(x - a), 0.0).x

    jax.jit(answer).lower(1.0)
    assert not traced
    jax.eval_shape(jax.grad(answer), 1.0)
    assert traced
