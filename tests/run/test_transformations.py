"""Under `jit`, `vmap` and `scan`; step by step; and lowered for a GPU."""

import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from jax import lax

import rpss_jax as rpss
from rpss_jax import Status
from rpss_jax._jax.native import native_if_safe
from rpss_jax._jax.xla import fusion_barrier
from rpss_jax._solvers.names import METHODS
from tests.functions import rastrigin, rosenbrock, sphere


@pytest.mark.parametrize(("fuse", "counts"), [(True, [2, 37, 9]), (None, [12, 16, 9])])
@pytest.mark.slow
def test_a_batch_of_another_size_compiles_nothing(compiles, fuse, counts):
    """Apart from `fun`, a solver serves the sizes up to a power of two."""

    def bowl(x, centre):
        return sphere(x, centre)

    def fit(count):
        centres = np.arange(count) / 8
        return rpss.minimize_batch(bowl, [0.0], args=(centres,), method="pss", fuse=fuse)

    first = fit(9)
    assert compiles
    compiles.clear()
    for result in (first, *map(fit, counts)):
        assert isinstance(result.x, jax.Array)
        assert isinstance(result.fun, jax.Array)
        np.testing.assert_allclose(result.x, np.arange(len(result.fun))[:, None] / 8, atol=1e-4)
    assert not compiles


@pytest.mark.slow
def test_new_values_are_not_compiled_again(compiles):
    jax.clear_caches()

    def counted(x, centre):
        return sphere(x, centre)

    rpss.minimize(counted, [0.0, 0.0], args=(1.0,), lower=-9, upper=9)
    assert compiles
    compiles.clear()
    result = rpss.minimize(
        counted,
        np.array([3, 4]),
        args=(2.0,),
        lower=[-5, 0],
        upper=np.inf,
        seed=7,
        target=1e-6,
        max_evals=5000,
        method=rpss.RPSS(radius=0.1),
    )
    np.testing.assert_allclose(result.x, 2, atol=1e-3)
    assert not compiles


@pytest.mark.slow
@pytest.mark.essential
def test_everything_may_be_traced_and_faults_are_then_reported_by_status():
    def search(x0, centre, lower, upper, seed, target):
        box = {"lower": lower, "upper": upper}
        return rpss.minimize(
            sphere, x0, args=(centre,), seed=seed, target=target, method="pss", **box
        )

    x0 = jnp.array([[0.0, 0.0], [9.0, 9.0], [jnp.nan, 0.0], [0.0, 0.0]])
    lower = jnp.array([-1.0, -1.0, -1.0, 5.0])
    arguments = (
        x0,
        jnp.array([0.5, 1.5, 0, 0]),
        lower,
        jnp.full(4, 2.0),
        jnp.arange(4),
        jnp.full(4, 1e-8),
    )
    result = jax.jit(jax.vmap(search))(*arguments)
    assert list(result.status) == [Status.TARGET_REACHED] * 2 + [Status.INVALID_INPUT] * 2
    assert list(result.success) == [True, True, False, False]
    assert list(result.nfev[2:]) == [0, 0]
    np.testing.assert_allclose(result.x[:2], [[0.5, 0.5], [1.5, 1.5]], atol=1e-3)


@pytest.mark.slow
def test_the_default_search_runs_in_a_scan_over_a_closed_over_value():
    def step(x, centre):
        result = rpss.minimize(lambda x: rastrigin(x, centre), x, lower=-5, upper=5, history=True)
        return result.x, result

    centres = jnp.array([1.0, -2.0, 3.5])
    _, results = lax.scan(step, jnp.zeros(2), centres)
    assert results.success.all()
    np.testing.assert_allclose(results.x, np.stack([centres, centres], axis=1), atol=1e-3)
    np.testing.assert_array_equal(results.history.fun[:, 0, -1], results.fun)


@pytest.mark.slow
def test_a_batch_under_jit_refills_its_lanes():
    centres = np.random.default_rng(0).normal(size=(700, 2)).astype(np.float32)

    def fit(centres):
        return rpss.minimize_batch(sphere, jnp.zeros(2), args=(centres,), method="pss", starts=2)

    result = jax.jit(fit)(centres)
    assert result.success.all()
    np.testing.assert_allclose(result.runs.x, np.stack([centres, centres], axis=1), atol=1e-4)


@pytest.mark.slow
def test_teams_under_jit_find_what_a_plain_call_does(x64):
    def search(centres):
        box = {"lower": [-5, -5], "upper": [5, 5], "starts": 3, "max_evals": 150}
        return rpss.minimize_batch(rastrigin, args=(centres,), **box).runs

    centres = np.linspace(-2, 2, 5)
    traced, plain = jax.jit(search)(centres), search(centres)
    np.testing.assert_array_equal(traced.nfev, plain.nfev)
    np.testing.assert_allclose(traced.fun, plain.fun, atol=1e-3)


@pytest.mark.parametrize(
    ("size", "keywords"),
    [(2, {"starts": 32}), (20, {}), (2, {"method": rpss.RPSS(candidates=4)})],
    ids=["teams", "cloud", "candidates"],
)
@pytest.mark.slow
def test_a_cheap_search_stays_one_native_function_under_vmap(size, keywords):
    search = jax.vmap(lambda x0: rpss.minimize(sphere, x0, **keywords).x)
    program = jax.jit(search).lower(jnp.ones((3, size))).as_text()
    assert program.count('xla_cpu_small_call = "true"') == 1


@pytest.mark.parametrize("kind", [np.float32, np.int32, np.uint32, bool])
@given(st.data())
def test_marking_a_value_leaves_it_as_it_is(kind, data):
    numbers = arrays.from_dtype(np.dtype(kind), allow_subnormal=False)
    values = data.draw(arrays.arrays(kind, 5, elements=numbers))
    np.testing.assert_array_equal(jax.jit(fusion_barrier)(values), values, strict=True)


def test_a_native_function_keeps_parameters_that_xla_finds_no_use_for():
    """XLA would abort the process on the constant, the empty array and the product with zero."""

    def function(x, constant, empty, whole):
        return x * constant + empty.sum() + whole * 0

    def branch(x, whole):
        return native_if_safe(function)(x, jnp.float32(2), jnp.zeros(0), whole)

    chosen = jax.jit(lambda flag, *given: lax.cond(flag, branch, lambda x, _: x, *given))
    assert chosen(True, 3.0, 5) == 6


@pytest.mark.parametrize("starts", [1, 3])
@pytest.mark.slow
def test_a_plain_call_survives_arguments_that_xla_finds_no_use_for(starts):
    def switched_off(x, weight, whole):
        return sphere(x, 1) + jnp.where(False, weight, 0) + 0 * whole

    result = rpss.minimize(switched_off, [0.0, 0.0], args=(2.0, 5), starts=starts, method="pss")
    np.testing.assert_allclose(result.x, 1, atol=1e-3)


@pytest.mark.slow
def test_a_step_runs_in_a_branch_and_under_grad():
    solver = rpss.PSS()

    def loss(centre, goes_on):
        state = solver.init(jnp.zeros(2))
        state = lax.cond(goes_on, lambda old: solver.step(sphere, old, centre), lambda s: s, state)
        return sphere(lax.stop_gradient(state.best_x), centre), state.best_fun

    assert jax.jit(loss)(1.0, True) == (2, 2)
    assert jax.jit(jax.grad(loss, has_aux=True))(1.0, True) == (4, 2)


def test_one_fun_serves_under_different_meshes():
    for name in "ab":
        search = jax.shard_map(
            lambda x0: rpss.minimize(sphere, x0, method="nelder-mead").x,
            mesh=jax.make_mesh((1,), (name,), axis_types=(jax.sharding.AxisType.Auto,)),
            in_specs=jax.P(),
            out_specs=jax.P(),
            check_vma=False,
        )
        assert jax.eval_shape(search, jnp.ones(2)).shape == (2,)


@pytest.mark.slow
def test_ask_and_tell_visit_the_points_that_minimize_does(x64):
    solver, x0 = rpss.RPSS(candidates=4), {"x": np.array([-1.2, 1.0])}
    state = solver.init(x0, seed=3, lower=-2, upper=2)
    for _ in range(6):
        points = solver.ask(state)["x"]
        assert points.shape == (4, 2)
        state = solver.tell(state, [rosenbrock(point) for point in points])
    result = rpss.minimize(
        lambda tree: rosenbrock(tree["x"]),
        x0,
        seed=3,
        lower=-2,
        upper=2,
        method=solver,
        max_evals=24,
        starts=1,
    )
    np.testing.assert_allclose(state.best_x["x"], result.x["x"], rtol=1e-6)
    np.testing.assert_allclose(state.best_fun, result.fun, rtol=1e-6)
    with pytest.raises(ValueError, match=r"`values`.*4 points"):
        solver.tell(state, [1.0])


@pytest.mark.slow
def test_steps_scan_and_sweep_a_setting_through_vmap():
    def search(jitter):
        solver = rpss.PSS(jitter=jitter, model=False)
        state = solver.init(jnp.array([-1.2, 1.0]))
        return lax.scan(lambda state, _: (solver.step(rosenbrock, state), None), state, length=400)[
            0
        ]

    states = jax.vmap(search)(jnp.array([0.0, 0.2, 0.4]))
    np.testing.assert_allclose(states.best_x, 1, atol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_lowers_for_cuda_with_no_call_to_the_host_under_strict_promotion(method, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")  # so that the plan is a GPU's

    def both(x0, centres):
        keywords = {"lower": -5, "upper": 5, "method": method, "starts": 4, "history": True}
        one = rpss.minimize(sphere, x0[:3], target=0.0, **keywords)
        return one.x, rpss.minimize_batch(sphere, x0, args=(centres,), **keywords).x

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        exported = jax.export.export(jax.jit(both), platforms=["cuda"])(
            jnp.ones(8), jnp.ones((500, 8))
        )
    program = exported.mlir_module()
    assert "stablehlo.while" in program
    assert "stablehlo.case" not in program  # a GPU would ask the host which branch to take
    assert "callback" not in program
    assert "stablehlo.sort" not in program


@pytest.mark.slow
@pytest.mark.parametrize("keywords", [{}, {"shared": ["rate"]}, {"linear": ["height"]}], ids=str)
def test_a_fit_works_under_strict_promotion(keywords):
    def decay(t, height, rate):
        return height * jnp.exp(-rate * t)

    t = np.linspace(0, 4, 12, dtype=np.float32)
    curves = np.float32([[2], [3]]) * np.exp(-1.5 * t)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        fit = rpss.curve_fit(decay, t, curves, {"height": 1, "rate": 1}, **keywords)
    np.testing.assert_allclose(fit.x["rate"], 1.5, rtol=1e-3)


@pytest.mark.slow
def test_a_tick_updates_a_large_simplex_in_place(programs):
    rpss.minimize(sphere, np.zeros(50), max_evals=10, fuse=True)
    program = programs[0].compiled.as_text()
    # A cloud writes rows too, but within a branch.
    writes_a_row = re.compile(r"= f32\[51,50\]\S* fusion(?!.*/cond/).*dynamic_update_slice")
    (tick,) = filter(writes_a_row.search, program.split("\n\n"))
    assert not re.search(r"= f32\[51,50\]\S* copy", tick)


def test_importing_changes_no_setting_and_loads_no_plots():
    program = """
import sys, jax
before = dict(jax.config.values)
import rpss_jax
assert all(jax.config.values[name] == value for name, value in before.items())
assert "matplotlib" not in sys.modules
assert not jax._src.xla_bridge.backends_are_initialized()
"""
    subprocess.run([sys.executable, "-c", program], check=True)
