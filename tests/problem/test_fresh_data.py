"""A notebook's habits: a call solves `fun` as it is now, compiles once, and keeps no data."""

import gc
import subprocess
import sys
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax

import rpss_jax as rpss
from rpss_jax._problem.batch import read_batch
from rpss_jax._problem.options import Options

CENTRE = np.array([1.0, 2.0])
SETTINGS = types.ModuleType("settings")


def answer(fun, **keywords):
    result = rpss.minimize(fun, np.zeros(2), method="pss", **keywords)
    assert result.success
    return pytest.approx(np.asarray(result.x), abs=1e-3)


def traced(fun, **keywords):
    return read_batch(fun, Options(x0=np.zeros(2), **keywords))


def distance(x, centre):
    return jnp.sum((x - centre) ** 2)


def from_global(x):
    return distance(x, CENTRE)


class Model:
    def loss(self, x):
        return distance(x, self.centre)


def test_whatever_has_changed_the_answer_is_the_new_one(monkeypatch, compiles):
    model, table, array, nested = Model(), pd.DataFrame(), np.zeros(2), {"in": [0]}

    def of_attribute(x):
        return distance(x, of_attribute.centre)

    def with_default(x, centre=None):
        return distance(x, centre)

    ways = [
        (from_global, ()),
        (model.loss, ()),
        (of_attribute, ()),
        (with_default, ()),
        (lambda x: distance(x, array), ()),
        (lambda x: distance(x, centre), ()),
        (lambda x: distance(x, nested["in"][0]), ()),
        (lambda x: distance(x, SETTINGS.centre), ()),
        (lambda x, model: model.loss(x), (model,)),
        (lambda x, table: distance(x, table["centre"].to_numpy()), (table,)),
    ]
    for turn, centre in enumerate(np.array([[1.0, 2], [3, -4], [1, 2]])):
        monkeypatch.setitem(globals(), "CENTRE", centre)
        model.centre = of_attribute.centre = SETTINGS.centre = nested["in"][0] = centre
        array[:], table["centre"], with_default.__defaults__ = centre, centre, (centre,)
        compiles.clear()
        assert [centre] * len(ways) == [answer(fun, args=args) for fun, args in ways]
        assert not (turn and compiles)


@pytest.fixture
def no_collections():
    gc.disable()
    yield
    gc.enable()


@pytest.mark.parametrize("kind", ["plain", "cond", "scan", "while"])
def test_no_trace_outlives_its_call_to_hand_on_an_old_array(kind, no_collections):
    array = np.zeros(2)
    for value in (1.0, 2.0, 3.0):
        array[:] = value
        for args in [(), (pd.Series([1.0]),)]:
            fun = lambda x, *args: nested(kind, 0.5, array)(x) + jnp.sum(*args or [0.0])  # noqa: E731
            operands = traced(fun, args=args).operands[len(args) :]
            assert np.all(operands[0] == value)


def test_a_large_array_changed_in_place_is_read_again(no_collections):
    data = np.zeros((5000, 2))
    fun = lambda x: distance(x, data.mean(axis=0)) + 0 * jnp.sum(x * data)  # noqa: E731
    for centre in (1.0, 2.0, 3.0):
        data[:] = centre
        assert np.full(2, centre) == answer(fun)


def test_switching_to_float64_gives_the_float64_answer(no_collections):
    centre = np.array([1 + 1e-9, 1 / 3])
    for x64, tolerance in [(False, 1e-5), (True, 1e-12), (False, 1e-5)]:
        with jax.enable_x64(x64):
            result = rpss.minimize(lambda x: distance(x, centre), np.zeros(2), method="pss")
            assert result.x.dtype == ("float64" if x64 else "float32")
            np.testing.assert_allclose(result.x, centre, rtol=tolerance)


def nested(kind, number, array):
    def plain(x):
        return jnp.sum(jnp.abs(x * number - array) ** (2 + abs(number)))

    return {
        "plain": plain,
        "jit": jax.jit(plain),
        "checkpoint": jax.checkpoint(plain),
        "cond": lambda x: lax.cond(x[0] > number, plain, lambda x: number * x[1], x),
        "scan": lambda x: lax.scan(lambda c, a: (c + a * plain(x), c), number, array)[0],
        "while": lambda x: lax.while_loop(
            lambda c: c < 9 + number, lambda c: c + 1 + plain(x), 0.0
        ),
    }[kind]


@pytest.mark.parametrize("kind", ["plain", "jit", "checkpoint", "cond", "scan", "while"])
@given(number=st.floats(-3, 3), array=st.tuples(st.floats(-3, 3), st.floats(-3, 3)))
def test_other_values_share_an_objective_and_keep_their_meaning(kind, number, array):
    fun, x = nested(kind, number, np.array(array)), jnp.array([0.5, -1.25])
    batch = traced(fun)
    assert batch.objective is traced(nested(kind, 0.7, np.ones(2))).objective
    value = jax.jit(rpss_value, static_argnums=0)(batch.objective, x, batch.operands)
    with jax.disable_jit():
        np.testing.assert_allclose(value, fun(x), rtol=1e-4, atol=1e-6)


def rpss_value(objective, x, operands):
    return objective(x, operands)


def test_other_operations_are_another_objective():
    funs = [
        lambda x: x[0] - x[1],
        lambda x: x[1] - x[0],
        lambda x: x[0] ** 2 - x[1],
        lambda x: x[0] ** 4 - x[1],
        lambda x: jnp.sum(jnp.clip(x, 0, 1)),
        lambda x: jnp.sum(jnp.clip(x, 0, 2)),
    ]
    assert len({traced(fun).objective for fun in funs}) == len(funs)


def test_a_loop_of_lambdas_compiles_once_and_each_keeps_its_bits(compiles):
    def search(c):
        return rpss.minimize(lambda x: distance(x, c) + jnp.sum(x**4) / c, CENTRE, method="pss")

    first = search(0.3)
    compiles.clear()
    assert len({float(search(c).fun) for c in (1.0, 2, 0.5)}) == 3 and not compiles
    jax.clear_caches()
    search(7.0)
    assert compiles
    again = search(0.3)
    assert again.nfev == first.nfev and np.array_equal(again.x, first.x)


@pytest.mark.slow
def test_a_callback_is_never_taken_for_another():
    def counted():
        calls = 0

        def count(x):
            nonlocal calls
            calls += 1

        def fun(x):
            jax.debug.callback(count, x)
            return distance(x, CENTRE)

        assert traced(fun).objective is traced(fun).objective
        return rpss.minimize(fun, np.zeros(2), method="nelder-mead").nfev, calls

    for spent, calls in (counted(), counted()):
        assert spent == calls


@pytest.mark.slow
def test_a_custom_derivative_is_never_taken_for_another():
    def slope(factor):
        same = jax.custom_jvp(lambda a: a)
        same.defjvp(lambda a, change: (a[0], factor * change[0]))
        search = lambda a: rpss.minimize(  # noqa: E731
            lambda x, a: (x - same(a)) ** 2, 0.0, args=(a,), method="nelder-mead"
        )
        return jax.grad(lambda a: search(a).x)(1.0)

    np.testing.assert_allclose([slope(2.0), slope(3.0)], [2, 3], rtol=1e-3)


@pytest.mark.parametrize("make", [np.ones, jnp.ones])
@pytest.mark.parametrize("size", [8, 20_000])
@pytest.mark.slow
def test_no_cache_keeps_the_data_or_the_function(make, size):
    def search():
        data, given = make(size), make(size)
        fun = lambda x, given: jnp.mean((x[0] * given - data) ** 2)  # noqa: E731
        rpss.minimize(fun, [0.0], args=(given,), method="nelder-mead")
        return list(map(weakref.ref, (data, given, fun)))

    references = search() + search()
    gc.collect()
    assert [reference() for reference in references] == [None] * 6


@pytest.mark.slow
def test_the_persistent_cache_hits_when_only_the_data_differ(tmp_path):
    script = f"""
import sys, jax, numpy as np, rpss_jax as rpss
jax.config.update("jax_compilation_cache_dir", {str(tmp_path)!r})
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
c = float(sys.argv[1])
fun = lambda x: ((x - np.full(2, c)) ** 2).sum() + c
result = rpss.minimize(fun, [0, 0], method="pss", fuse=True)
assert abs(result.fun - c) < 1e-4
"""
    files = []
    for value in ("1.5", "2.5"):
        subprocess.run([sys.executable, "-c", script, value], check=True)
        files.append({file.name for file in tmp_path.iterdir()})
    assert files[0] and files[0] == files[1]
