"""The user's matrix products keep their digits on an accelerator, unless the user says not to."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rpss_jax as rpss
from rpss_jax._problem import tracing

# No product of the solvers' own has an axis of 37.
MATRIX = np.random.default_rng(0).normal(size=(37, 2)).astype(np.float32)


@pytest.fixture(autouse=True)
def as_on_an_accelerator(monkeypatch):
    monkeypatch.setenv("RPSS_JAX_SPEEDUPS", "0")


def precisions(call):
    """Of the user's products, when `call` is lowered for a GPU."""
    text = jax.jit(call).trace(jnp.ones(2)).lower(lowering_platforms=("cuda",)).as_text()
    lines = re.findall(r"stablehlo\.(?:dot_general|convolution).*[<x]37x.*", text)
    return {name for line in lines for name in re.findall("DEFAULT|HIGHEST|HIGH", line) or ["none"]}


def search(fun, **keywords):
    return lambda x0: rpss.minimize(fun, x0, method="nelder-mead", **keywords).x


def plain(x):
    return jnp.sum((MATRIX @ x - 1) ** 2)


def nested(x):
    smoothed = jnp.convolve(jax.jit(jnp.dot)(MATRIX, x), x, "same")
    return jax.lax.fori_loop(0, 2, lambda _, total: total + smoothed @ smoothed, 0.0)


def in_a_context(x):
    with jax.default_matmul_precision("tensorfloat32"):
        return plain(x)


def by_argument(x):
    return jnp.sum(jnp.matmul(MATRIX, x, precision="default") ** 2)


@pytest.mark.parametrize(
    ("fun", "expected"),
    [(plain, "HIGHEST"), (nested, "HIGHEST"), (in_a_context, "HIGH"), (by_argument, "DEFAULT")],
)
def test_products_are_in_full_unless_fun_says_otherwise(fun, expected):
    assert precisions(search(fun)) == {expected}


@pytest.mark.slow
def test_a_choice_around_the_call_stands_and_is_not_remembered():
    with jax.default_matmul_precision("bfloat16"):
        assert precisions(search(plain)) == {"DEFAULT"}
    assert precisions(search(plain)) == {"HIGHEST"}
    assert precisions(plain) == {"DEFAULT"}


@pytest.mark.slow
def test_so_are_those_of_constraints_and_of_a_models_jacobian():
    def limited(x0):
        return rpss.minimize(jnp.sum, x0, inequalities=lambda x: plain(x) - 99, method="pss").x

    def fitted(x0):
        return rpss.least_squares(lambda x: MATRIX @ x - 1, x0, jac=True).stderr

    assert precisions(limited) == precisions(fitted) == {"HIGHEST"}


@pytest.mark.parametrize("fun", [plain, nested])
def test_a_trace_can_be_printed_as_older_checkpoints_signed_it(fun):
    older = str(jax.make_jaxpr(fun)(jnp.ones(2)))
    with tracing.in_full():
        newer = str(jax.make_jaxpr(fun)(jnp.ones(2)))
    assert newer != older
    assert tracing.unmarked(newer) == older
