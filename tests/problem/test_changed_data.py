"""Data that change unseen by JAX or by a checkpoint."""

import warnings
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import rpss_jax as rpss
from rpss_jax._problem.batch import read_batch
from rpss_jax._problem.options import Options

TABLE = np.zeros(2)


def add_the_table(carry, _):
    return carry + TABLE, None


class Model:
    def __init__(self, table):
        self.tables = {"first": [table]}

    def loss(self, x):
        return jnp.sum(x + jnp.asarray(self.tables["first"][0]))


def value_at_zero(fun, args=()):
    batch = read_batch(fun, Options(x0=np.zeros(2), args=args))
    return jax.jit(batch.objective)(np.zeros(2, np.float32), batch.operands)


def kept_exception(table):
    with pytest.raises(ZeroDivisionError) as caught:
        jax.make_jaxpr(lambda x: (x + table, 1 / 0))(0.0)
    return caught


def other_jit(table):
    function = jax.jit(lambda x: x + table)
    function(0.0)
    return function


def shape_only(table):
    def function(x):
        return x + table

    jax.eval_shape(function, 0.0)
    return function


@pytest.mark.parametrize("earlier_trace", [kept_exception, other_jit, shape_only])
@pytest.mark.parametrize("kind", [np.float64, np.int64, np.float32])
def test_an_array_changed_in_place_is_read_as_it_is_now(earlier_trace, kind):
    table = np.zeros(2, kind)
    alive = earlier_trace(table)
    table[:] = 3, 4
    assert value_at_zero(lambda x: jnp.sum(x + table)) == 7
    assert value_at_zero(Model(table).loss) == 7
    assert value_at_zero(jax.jit(lambda x: jnp.sum(x + table))) == 7
    assert value_at_zero(lambda x, given: jnp.sum(x + given), (table,)) == 7
    assert value_at_zero(lambda x, model: model.loss(x), (Model(table),)) == 7
    del alive


def test_a_scan_body_at_module_level_reads_the_new_data():
    for value in (1.0, 2.0, 5.0):
        TABLE[:] = value
        assert value_at_zero(lambda x: lax.scan(add_the_table, x, length=3)[0].sum()) == 6 * value


def test_an_object_that_cannot_be_looked_at_is_passed_by():
    model = Model(np.ones(2))
    model.owner = weakref.proxy(Model(None))  # which is dead at once
    assert value_at_zero(model.loss) == 2


def test_the_users_own_trace_keeps_what_it_saw():
    table = np.ones(2)
    theirs = jax.make_jaxpr(lambda x: x + table)(0.0)
    table[:] = 2
    assert value_at_zero(lambda x: jnp.sum(x + table)) == 4
    assert theirs.consts[0].tolist() == [1, 1]


def test_a_stale_copy_in_a_custom_rule_is_replaced_or_warned_of():
    table = np.ones(2)
    rule = jax.custom_jvp(lambda x: x + table)
    rule.defjvp(lambda primals, tangents: (rule(*primals), tangents[0]))
    alive = other_jit(table)
    table[:] = 3, 4
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        value = value_at_zero(lambda x: jnp.sum(rule(x)))
    assert value == 7 or "Give `fun` a copy" in str(caught[0].message)
    del alive


def rows_of(table, path, host, **keywords):
    def loss(x, row):
        centre = table[row] if host else jnp.asarray(table)[row]
        return ((x - centre[:2]) ** 2).sum() + centre[2]

    settings = {"method": "nelder-mead", "max_evals": 30, "host": host, "checkpoint": path}
    return rpss.minimize_batch(loss, np.zeros(2), args=(np.arange(4),), **settings, **keywords)


@pytest.mark.parametrize("host", [True, pytest.param(False, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_checkpoint_knows_every_problems_data(tmp_path, host):
    table, path = np.arange(1.0, 17).reshape(4, 4), tmp_path / "run.npz"
    first = rows_of(table, path, host)
    for row in range(4):
        doubled = table * np.where(np.arange(4) == row, 2, 1)[:, None]
        with pytest.raises(ValueError, match=f"`fun` gave .* of problem {row}"):
            rows_of(doubled, path, host)
    # No saved point shows a change in the last column.
    with pytest.warns(UserWarning, match="data .* have changed"):
        again = rows_of(table * [1, 1, 1, 2], path, host)
    assert np.array_equal(again.x, first.x)


@pytest.mark.parametrize("host", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_checkpoint_warns_of_a_noisy_function_that_has_changed(tmp_path, host):
    def search(centre):
        def loss(x, key):
            return ((x - centre) ** 2).sum() + jax.random.normal(key)

        settings = {"noisy": True, "method": "pss", "max_evals": 50, "host": host}
        return rpss.minimize(loss, np.zeros(2), **settings, checkpoint=tmp_path / "run.npz")

    search(1.0)
    with pytest.warns(UserWarning, match="noisy `fun` may have changed"):
        search(2.0)
