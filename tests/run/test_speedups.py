"""The CPU's speed-ups are really used, and none of them shows in an answer."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import rpss_jax as rpss
from rpss_jax._run.speedups import choice, in_turns
from rpss_jax._run.speedups.compiler import PackedProgram, Packing
from tests.checks import assert_same_bits
from tests.functions import sphere
from tests.run.test_batches import CENTRES, fit


def sorted_sphere(x):
    return sphere(jnp.sort(x))


@pytest.mark.parametrize(
    ("call", "form", "functions"),
    [
        (lambda: rpss.minimize(sphere, np.zeros(2), fuse=True), "in turns", 1),
        (lambda: fit(CENTRES[:100], fuse=True), "in turns", 1),
        (lambda: fit(CENTRES), "strides", 5),
        (lambda: rpss.minimize(sorted_sphere, [0, 2], method="pss", fuse=True), "one lane", 3),
    ],
)
@pytest.mark.slow
@pytest.mark.essential
def test_a_plain_call_keeps_its_fast_form(call, form, functions, plans, programs):
    """If XLA refuses a native function, a call goes on without it, at a fraction of the speed."""
    call()
    assert [each.block.form for each in plans] == [form]
    assert programs[0].compiled.as_text().count('xla_cpu_small_call="true"') >= functions
    assert isinstance(programs[0], PackedProgram) == (form == "in turns")


@pytest.mark.slow
def test_a_regroup_of_large_matrices_is_not_native_and_finds_the_same(monkeypatch):
    centre, weights, regroups = np.linspace(-1, 1, 40), np.geomspace(1, 100, 40), []
    original = in_turns.InTurns.compiled_regroup

    def spy(*arguments, **keywords):
        regroups.append(original(*arguments, **keywords))
        return regroups[-1]

    monkeypatch.setattr(in_turns.InTurns, "compiled_regroup", spy)
    for switch in "10":
        monkeypatch.setenv("RPSS_JAX_SPEEDUPS", switch)
        found = rpss.minimize(lambda x: weights @ (x - centre) ** 2, np.ones(40), method="pss")
        assert found.success and np.allclose(found.x, centre, atol=1e-3)
    (regroup,) = regroups
    assert 'xla_cpu_small_call="true"' not in regroup.compiled.as_text()


LEAVES = st.sampled_from([np.float32, np.float16, np.int32, np.uint32, bool]).flatmap(
    lambda dtype: arrays.arrays(dtype, arrays.array_shapes(min_dims=0, min_side=0, max_side=3))
)


@given(st.lists(LEAVES, max_size=6))
def test_packing_loses_nothing(leaves):
    tree = {"leaves": leaves, "float": np.float32(0.5), "large": np.arange(5000, dtype=np.int32)}
    packing = Packing.of(tree)
    assert_same_bits(packing.unpack(packing.pack(tree)), tree)


@pytest.fixture
def two_cores(monkeypatch):
    monkeypatch.setattr(choice, "cores", lambda: 2)


def test_two_threads_give_the_answers_of_one(plans, monkeypatch):
    answers = []
    for count in (1, 2):
        monkeypatch.setattr(choice, "cores", lambda count=count: count)
        answers.append(fit(CENTRES[:24], fuse=True))
    assert_same_bits(*answers)
    assert [each.shards for each in plans] == [1, 2]


def test_another_budget_compiles_nothing(two_cores, compiles):
    assert (fit(CENTRES[:120], max_evals=2, fuse=True).nfev == 2).all()
    compiles.clear()
    assert fit(CENTRES[:120], fuse=True).success.all()
    assert not compiles
