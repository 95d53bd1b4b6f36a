"""The containers that people have, bounds as they write them, `has_aux`, and debugging modes."""

import subprocess
import sys
import tracemalloc
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize

import rpss_jax as rpss
from rpss_jax._base.arrays import rows_of

DATA = np.array([1.0, 2.0, 6.0])
ROWS = np.array([DATA, DATA + 1])
QUICK = {"method": "pss"}


def spread(x, data):
    return jnp.sum((x - data) ** 2)


CONTAINERS = {
    "Series": pd.Series,
    "nullable Series": lambda data: pd.Series(data, dtype="Float64"),
    "DataFrame": pd.DataFrame,
    "DataArray": xr.DataArray,
    "list": np.ndarray.tolist,
    "big-endian": lambda data: data.astype(">f8"),
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_a_container_works_as_an_array(name):
    contain = CONTAINERS[name]
    assert rpss.minimize(spread, 0.0, args=(contain(DATA),), **QUICK).x == pytest.approx(3, 1e-3)
    box = {"lower": contain(DATA - 5), "upper": contain(DATA - 1)}
    result = rpss.minimize(lambda x: spread(x.ravel(), DATA), contain(DATA - 2), **box, **QUICK)
    np.testing.assert_allclose(result.x.ravel(), DATA - 1, atol=1e-4)


@pytest.mark.parametrize("host", [False, True])
@pytest.mark.parametrize("name", ["DataFrame", "DataArray", "list", "big-endian"])
@pytest.mark.slow
def test_a_containers_rows_are_problems(name, host):
    fun = lambda x, data: ((x - data) ** 2).sum()  # noqa: E731
    result = rpss.minimize_batch(fun, 0.0, args=(CONTAINERS[name](ROWS),), host=host, **QUICK)
    np.testing.assert_allclose(result.x, [3, 4], rtol=1e-3)


@pytest.mark.parametrize("read", [lambda t: t["y"].to_numpy(), lambda t: t["y"], lambda t: t.y])
def test_columns_are_read_by_name(read):
    table = pd.DataFrame({"name": list("abc"), "y": DATA})
    for given in (table, table.to_xarray()):
        result = rpss.minimize(lambda x, t: spread(x, read(t)), 0.0, args=(given,), **QUICK)
        assert result.x == pytest.approx(3, 1e-3)


def test_a_fault_in_fun_is_not_hidden_by_its_containers():
    table = pd.DataFrame({"y": DATA})
    for fun in (lambda x, t: x - t["y"], lambda x, t: x - t):
        with pytest.raises(ValueError, match="must return a scalar"):
            rpss.minimize(fun, 0.0, args=(table,))


def test_masked_arrays_are_refused():
    masked = np.ma.array(DATA, mask=[0, 1, 0])
    with pytest.raises(ValueError, match="masked"):
        rpss.minimize(spread, 0.0, args=(masked,))
    with pytest.raises(ValueError, match="`x0` has masked"):
        rpss.minimize(jnp.sum, masked)


@pytest.mark.slow
def test_a_list_of_data_sets_stays_a_pytree_with_a_warning():
    with pytest.warns(UserWarning, match=r"args\[0\].*np.stack"):
        result = rpss.minimize_batch(
            lambda x, both: spread(x, jnp.array(both)), 0.0, args=(list(ROWS),), **QUICK
        )
    np.testing.assert_allclose(result.x, DATA + 0.5, rtol=1e-3)


@pytest.mark.parametrize(
    "data", [1_700_000_000_000 + np.arange(3), 1.7e9 + 60 * DATA, 2459000.3 + DATA, 1e300 * DATA]
)
def test_data_that_32_bits_would_spoil_get_a_warning(data):
    with pytest.warns(UserWarning, match=r"args\[0\].*jax_enable_x64"):
        rpss.minimize(spread, 0.0, args=(pd.Series(data),), max_evals=1, **QUICK)


@pytest.mark.parametrize(
    "data", [np.arange(3), DATA / 7, 5860.1 + DATA, 6.02e23 * DATA, np.full(3, 0.1), DATA * np.nan]
)
def test_ordinary_data_stay_quiet(data):
    with warnings.catch_warnings(action="error"):
        rpss.minimize(spread, 0.0, args=(data,), max_evals=1, **QUICK)


def far_away(x):
    a, b = (x["a"], x["b"]) if isinstance(x, dict) else x
    return (a + 9) ** 2 + (b - 9) ** 2


@pytest.mark.parametrize(
    ("x0", "box", "answer"),
    [
        ([1, 1], {"bounds": [(0, 5), (None, 3)]}, [0, 3]),
        (None, {"bounds": [(0, 5), (-1, 3)]}, [0, 3]),
        ([1, 1], {"bounds": zip([0, None], [None, None], strict=True)}, [0, 9]),
        ([1, 1], {"bounds": np.array([[0, 5], [-1, 3]])}, [0, 3]),
        ([1, 1], {"bounds": optimize.Bounds(0, [5, 3])}, [0, 3]),
        ([1, 1], {"bounds": optimize.Bounds(0, 4)}, [0, 4]),
        ([1, 1], {"bounds": [(0, 4)]}, [0, 4]),
        ([1, 1], {"lower": [None, 0], "upper": (None, 2)}, [-9, 2]),
        ([1, 1], {"lower": -1e300, "upper": 1e300}, [-9, 9]),
        ({"a": 1, "b": 1}, {"lower": {"a": 0}, "scale": {"b": 2}}, [0, 9]),
        ({"a": 1, "b": 1}, {"bounds": {"b": (None, 3)}}, [-9, 3]),
        (pd.Series({"a": 1, "b": 1}), {"upper": pd.Series({"b": 2, "a": 7})}, [-9, 2]),
    ],
)
def test_bounds_as_people_write_them(x0, box, answer):
    result = rpss.minimize(far_away, x0, **box, **QUICK)
    np.testing.assert_allclose(np.hstack(jax.tree.leaves(result.x)), answer, atol=5e-3)


@pytest.mark.slow
def test_each_problem_may_have_its_bounds():
    bounds = [[(0, 5), (0, 3)], [(-2, 5), (0, 4)]]
    result = rpss.minimize_batch(far_away, [1, 1], bounds=bounds, in_axes={"bounds": 0}, **QUICK)
    np.testing.assert_allclose(result.x, [[0, 3], [-2, 4]], atol=1e-3)


@pytest.mark.parametrize(
    ("keywords", "complaint"),
    [
        ({"x0": [1, 1], "bounds": [(0, 1)] * 2, "lower": 0}, "not both"),
        ({"x0": [1, 1], "bounds": [(0, 1)] * 3}, "3 pairs"),
        ({"x0": [1, 1], "bounds": [0, 1, 2]}, r"\(low, high\) pair"),
        ({"x0": {"a": 1, "b": 1}, "bounds": [(0, 1)] * 2}, "dict of pairs"),
        ({"x0": {"a": 1, "b": 1}, "lower": {"c": 0}}, "does not match"),
        ({"bounds": [(0, 1), (0, None)]}, "Give `x0`"),
        ({"lower": [None, 0], "upper": [1, 1]}, "Give `x0`"),
        ({"lower": [-1e300] * 2, "upper": 1e300}, "too large for float32.*jax_enable_x64"),
    ],
)
def test_bounds_that_cannot_work_say_why(keywords, complaint):
    with pytest.raises(ValueError, match=complaint):
        rpss.minimize(far_away, **keywords)


def with_errors(x, data):
    return ((x - data) ** 2).sum(), {"errors": x - data, "unit": "m"}


@pytest.mark.parametrize("host", [False, True])
@pytest.mark.slow
@pytest.mark.essential
def test_aux_is_that_of_the_answer(host, tmp_path):
    keywords = {"has_aux": True, "host": host, **QUICK}
    result = rpss.minimize(with_errors, 0.0, args=(DATA,), **keywords)
    np.testing.assert_allclose(result.aux["errors"], result.x - DATA, rtol=1e-6)
    result.save(tmp_path / "fit")
    np.testing.assert_equal(rpss.Result.load(tmp_path / "fit").aux["unit"], "m")
    assert np.array_equal(rpss.Result.load(tmp_path / "fit").aux["errors"], result.aux["errors"])
    many = rpss.minimize_batch(with_errors, 0.0, args=(ROWS,), max_evals=5, **keywords)
    np.testing.assert_allclose(many.aux["errors"], many.x[:, None] - ROWS, rtol=1e-6)
    assert np.all(many.nfev <= 5) and np.array_equal(many.nfev, many.runs.nfev[:, 0])
    with pytest.raises(TypeError, match="pair"):
        rpss.minimize(spread, 0.0, args=(DATA,), **keywords)


@pytest.mark.slow
def test_aux_has_a_derivative_through_the_answer():
    def doubled(data):
        fun = lambda x: (spread(x, data), 2 * x)  # noqa: E731
        return rpss.minimize(fun, 0.0, has_aux=True, method="nelder-mead").aux

    np.testing.assert_allclose(jax.jit(jax.grad(doubled))(DATA), 2 / 3, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "mode",
    [jax.disable_jit, lambda: jax.debug_infs(True), lambda: jax.transfer_guard("disallow")],
    ids=["disable_jit", "debug_infs", "transfer_guard"],
)
def test_debugging_modes_work(mode):
    with mode():
        result = rpss.minimize(spread, 0.0, args=(DATA,), **QUICK)
        many = rpss.minimize_batch(spread, 0.0, args=(ROWS,), **QUICK)
        solver = rpss.NelderMead()
        solver.tell(solver.init(0.0), np.ones(1))
    assert result.success and result.x.dtype == "float32" and isinstance(result.x, jax.Array)
    np.testing.assert_allclose([result.x, *many.x], [3, 3, 4], rtol=1e-3)


@pytest.mark.slow
def test_without_jit_fun_sees_numbers():
    seen = []

    def fun(x):
        seen.append(float(x.at[()].get()))
        return spread(x, DATA)

    with jax.disable_jit():
        assert rpss.minimize(fun, 0.5, **QUICK).nfev == len(seen)
    assert seen[0] == 0.5


@pytest.mark.slow
def test_a_callback_in_a_branch_runs_only_where_that_is_taken():
    calls = []

    def fun(x):
        jax.lax.cond(x > 100, lambda: jax.debug.callback(calls.append, x), lambda: None)
        guarded = lambda: jax.pure_callback(np.sqrt, x, x)  # noqa: E731
        return (jax.lax.cond(x > 0, guarded, lambda: x) - 2) ** 2

    result = rpss.minimize(fun, lower=-9.0, upper=9.0, starts=8, method="nelder-mead")
    assert result.x == pytest.approx(4, 1e-3) and not calls


@pytest.mark.slow
def test_the_command_runs_from_a_checkout_that_is_not_installed():
    script = """
import importlib.metadata as metadata, runpy, sys
def missing(name): raise metadata.PackageNotFoundError(name)
metadata.version, sys.argv[1:] = missing, ["--version"]
runpy.run_module("rpss_jax", run_name="__main__")
"""
    folder = Path(__file__).parents[2]
    assert b"rpss-jax" in subprocess.check_output([sys.executable, "-c", script], cwd=folder)


@pytest.mark.parametrize("order", ["C", "F"])
def test_a_few_rows_are_taken_without_a_copy_of_the_whole_table(order):
    """A DataFrame's values are in Fortran's order, and a batch takes them a window at a time."""
    table = np.arange(400_000.0).reshape(-1, 4).copy(order)
    tracemalloc.start()
    rows = rows_of(table, np.array([-1, 2, len(table)]))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(rows[:, 0], [0, 8, 399_996])
    assert peak < table.nbytes / 10
