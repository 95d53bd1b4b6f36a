"""Objectives outside JAX: `host=True` and `workers`."""

import concurrent.futures
import fractions
import multiprocessing
import os
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import rosen

import rpss_jax as rpss


def search(fun, **options):
    return rpss.minimize(fun, [-1.2, 1.0], **{"method": "pss", "host": True, **options})


def recording(fun, calls):
    def recorded(x, *args):
        calls.append(x.copy())
        return fun(x, *args)

    return recorded


def test_fun_gets_numpy_float64_in_either_mode_and_jax_keeps_its_own(dtype):
    kinds = set()

    def fun(x):
        kinds.add((type(x), x.dtype.type, jnp.zeros(1).dtype.type))
        return rosen(x)

    result = search(fun)
    assert kinds == {(np.ndarray, np.float64, dtype)}
    assert result.success and result.x.dtype == np.float64
    assert_allclose(result.x, 1, atol=1e-7)


@given(st.integers(1, 300), st.integers(0, 99), st.floats(1, 2))
@pytest.mark.slow
def test_fun_is_called_exactly_nfev_times_inside_the_box(budget, seed, upper):
    calls = []
    options = {"max_evals": budget, "seed": seed, "lower": -2, "upper": upper, "starts": 3}
    result = search(recording(rosen, calls), method=rpss.RPSS(candidates=4), **options)
    assert len(calls) == result.nfev <= budget
    assert np.min(calls) >= -2 and np.max(calls) <= upper
    assert result.fun == min(map(rosen, calls)) == rosen(result.x)


def test_a_new_function_compiles_nothing(caplog):
    search(rosen)
    with jax.log_compiles():
        result = search(lambda x, centre: np.sum((x - centre) ** 2), args=(3,), seed=5)
    assert_allclose(result.x, 3)
    assert not caplog.records


def test_fun_may_overwrite_its_argument():
    def destructive(x):
        value = rosen(x)
        x[:] = np.nan
        return value

    assert_array_equal(search(destructive).x, search(rosen).x)


def test_args_are_the_users_own_objects():
    log, notes = [], {"z": 0, "a": object()}

    def fun(x, log, given):
        log.append(given is notes)
        return rosen(x)

    assert search(fun, args=(log, notes), max_evals=9).nfev == 9
    assert log == [True] * 9


@pytest.mark.slow
@pytest.mark.essential
def test_a_batch_longer_than_its_block_gives_each_problem_its_own_args():
    centres, calls = np.linspace(-3, 3, 600).reshape(300, 2), []

    def fun(x, own, calls):
        calls.append(type(own["centre"]))
        return np.sum((x - own["centre"]) ** 2)

    args, in_axes = ({"centre": jnp.asarray(centres)}, calls), {"args": (0, None)}
    result = rpss.minimize_batch(fun, [1, 1], args=args, in_axes=in_axes, method="pss", host=True)
    assert_allclose(result.x, centres, atol=1e-5)
    assert calls == [np.ndarray] * result.nfev.sum()


@pytest.mark.parametrize("convert", [np.float32, np.atleast_2d, jnp.asarray, fractions.Fraction])
def test_any_kind_of_number_is_a_value(convert):
    assert search(lambda x: convert(rosen(x)), max_evals=1).fun == pytest.approx(24.2)


@pytest.mark.parametrize(
    ("value", "error", "words"),
    [
        (None, TypeError, "None"),
        ("1", TypeError, "real number"),
        (np.complex128(1j), TypeError, "real number"),
        (np.ones(2), ValueError, "sum them"),
    ],
)
def test_other_values_are_refused(value, error, words):
    with pytest.raises(error, match=words):
        search(lambda x: value)


@pytest.mark.parametrize("kind", [ZeroDivisionError, StopIteration, SystemExit, GeneratorExit])
@pytest.mark.parametrize("threads", [False, True])
def test_exceptions_reach_the_caller_unchanged(kind, threads):
    error, calls = kind("mine"), []

    def fun(x):
        if len(calls) > 10:
            raise error
        return rosen(x)

    with concurrent.futures.ThreadPoolExecutor(2) as pool, pytest.raises(kind) as caught:
        workers = pool.map if threads else None
        search(recording(fun, calls), starts=4, workers=workers, callback=lambda _: None)
    assert caught.value is error


def test_it_is_refused_under_jit():
    with pytest.raises(ValueError, match="`host` needs a plain call"):
        jax.jit(lambda: search(rosen).fun)()


def test_a_map_gets_each_tick_whole_and_changes_no_answer():
    sizes = []

    def counting_map(function, items):
        sizes.append(len(items))
        return [function(item) for item in items]

    result = search(rosen, starts=4, workers=counting_map, host=False)
    assert_array_equal(result.runs.x, search(rosen, starts=4).runs.x)
    assert sum(sizes) == result.nfev and sizes[0] == 4 and min(sizes) > 0


@pytest.mark.slow
def test_no_start_is_ever_idle_wherever_the_calls_are_cut():
    def ticks(**options):
        seen = []

        def keeping(function, calls):
            seen.append([call[1] for call in calls])
            return map(function, calls)

        spend = {"target": -np.inf, "max_evals": 1800}
        search(rosen, method="rpss", starts=3, workers=keeping, **spend, **options)
        return seen

    whole = ticks()
    assert [len(points) for points in whole] == [3] * 600
    assert_array_equal(ticks(callback=lambda _: False), whole)


def test_workers_with_one_point_a_tick_warn():
    with pytest.warns(UserWarning, match="one point at a time") as caught:
        search(rosen, workers=lambda *both: map(*both), max_evals=3)
    assert caught[0].filename == __file__


def test_a_map_that_drops_values_is_refused():
    with pytest.raises(ValueError, match="returned 1 values for 4 points"):
        search(rosen, starts=4, workers=lambda function, items: [function(items[0])])


@pytest.mark.parametrize("workers", [0, -2, 1.5, True, "2"])
def test_a_bad_count_of_workers_is_refused(workers):
    with pytest.raises(ValueError, match="`workers` must be"):
        search(rosen, workers=workers)


def signed_rosen(x, folder):
    with open(folder / str(os.getpid()), "a") as file:
        file.write(".")
    return rosen(x)


@pytest.mark.slow
def test_processes_share_the_calls_give_the_same_answer_and_end(tmp_path):
    result = search(signed_rosen, args=(tmp_path,), starts=4, workers=2)
    assert_array_equal(result.runs.x, search(rosen, starts=4).runs.x)
    calls = {int(path.name): path.stat().st_size for path in tmp_path.iterdir()}
    assert len(calls) == 2 and os.getpid() not in calls and sum(calls.values()) == result.nfev
    assert not multiprocessing.active_children()


@pytest.mark.slow
def test_a_pool_of_the_users_is_used_and_left_open():
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        result = search(rosen, starts=4, workers=pool.map, max_evals=40)
        assert pool.apply(abs, (-1,)) == 1
    assert result.fun == search(rosen, starts=4, max_evals=40).fun


def fail_or_hang(x, failure):
    """The first start fails, while the other worker is in a call that would take an hour."""
    if x[0] != -1.2:
        time.sleep(3600)
    if failure == "crash":
        os._exit(7)
    raise failure


class Unpicklable(Exception):
    def __init__(self, first, second):
        super().__init__(first + second)


def raise_unpicklable(x):
    raise Unpicklable("mi", "ne")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "args", "error", "words"),
    [
        (fail_or_hang, (LookupError("mine"),), LookupError, "^mine$"),
        (fail_or_hang, ("crash",), RuntimeError, "exit code 7"),
        (raise_unpicklable, (), RuntimeError, r"Unpicklable\('mine'\)"),
        (lambda x: 0.0, (), TypeError, "top level of a module"),
    ],
    ids=["raises", "crashes", "raises what cannot be pickled", "cannot be pickled"],
)
def test_a_failure_in_a_process_is_reported_and_ends_them_all(fun, args, error, words):
    with pytest.raises(error, match=words):
        search(fun, args=args, starts=4, workers=2)
    assert not multiprocessing.active_children()
