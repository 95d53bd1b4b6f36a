"""Sharded inputs in one process. The argument names the checks."""

import functools
import sys
import tempfile
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType

import rpss_jax as rpss
from rpss_jax._run import runner
from rpss_jax._run.speedups import CpuHooks
from tests.functions import sphere
from tests.sharded import CENTRES, TIMES, assert_agrees, assert_sharded_like, curves, decay, search


def on(mesh, array, *spec):
    return jax.device_put(array, jax.NamedSharding(mesh, jax.P(*spec)))


def line(devices=4, kind=AxisType.Explicit):
    return jax.make_mesh((devices,), ("problems",), (kind,), devices=jax.devices()[:devices])


def searches():
    expected, explicit, automatic = search(CENTRES), line(), line(kind=AxisType.Auto)
    grid = jax.make_mesh((2, 2), ("a", "b"), (AxisType.Explicit,) * 2)
    sharded = on(explicit, CENTRES, "problems")

    def check(call, given):
        found = call(given)
        assert_sharded_like(found, given)
        assert_agrees(found, expected)
        return found

    found = check(search, sharded)
    assert found[3].nfev == 30 and "problems" in repr(found) and len(found.message) == 8
    with tempfile.TemporaryDirectory() as folder:
        found.save(f"{folder}/result")
        assert_agrees(found, rpss.Result.load(f"{folder}/result"))
        search(CENTRES, checkpoint=f"{folder}/checkpoint", callback=lambda _: True)
        check(functools.partial(search, checkpoint=f"{folder}/checkpoint"), sharded)
    with jax.set_mesh(grid):
        check(search, on(grid, CENTRES, "b", "a"))
        check(jax.jit(search), on(grid, CENTRES, "b", "a"))
    check(jax.jit(functools.partial(search, mesh=automatic)), on(automatic, CENTRES, "problems"))
    assert isinstance(search(sharded, host=True).x, np.ndarray)
    assert isinstance(search(CENTRES, mesh=explicit).success, np.ndarray)

    def total(centres, weight):
        """With an axis that is not the first, data of each problem that are whole, and a tracer."""
        found = rpss.minimize_batch(
            lambda x, centre: sphere(x, weight * centre),
            np.ones((8, 2)),
            args=(centres.T,),
            in_axes={"args": 1, "x0": 0, "seed": 0},
            seed=list(range(8)),
            method="nelder-mead",
        )
        return found.x.sum()

    with jax.set_mesh(explicit):
        slopes = jax.jit(jax.grad(total, (0, 1)))(sharded, 2.0)
    np.testing.assert_allclose(slopes[0], np.full((8, 2), 2), rtol=1e-3)
    np.testing.assert_allclose(slopes[1], CENTRES.sum(), rtol=1e-3)
    assert_sharded_like(slopes[0], sharded)

    def with_common_data(centres, corner, seed):
        def fun(x, centre):
            return sphere(x, centre * corner[None].mean() / 5 + nothing[None].sum())

        return search(centres, fun, lower=-corner, upper=corner, seed=seed)

    with jax.set_mesh(explicit):
        nothing, corner, key = jnp.zeros(3), jnp.full(2, 5.0), jax.random.key(3)
        check(lambda centres: jax.jit(with_common_data)(centres, corner, key), sharded)
        with pytest.warns(UserWarning, match="gathered on every device"):
            jax.jit(lambda all: search(all, lambda x, _: sphere(x, all))).trace(sharded)
    with pytest.raises(ValueError, match="different lengths"):
        jax.jit(functools.partial(search, target=np.zeros(2), in_axes={"target": 0}))(sharded)


def fits():
    """Each device gets as many curves as a curve has points, or the model parameters."""
    mesh, y = line(), curves(16)
    covariance = 0.1 * (np.eye(4) + 0.3)
    guesses = [np.linspace(0.5, 1, 8), np.linspace(2, 4, 8)]
    cases = [
        (y, lambda y: rpss.curve_fit(decay, TIMES, y, {"rate": 1, "height": 2}, sigma=covariance)),
        (
            curves(8),
            lambda y: rpss.curve_fit(
                decay, np.tile(TIMES, (8, 1)), y, guesses, sigma=1 + curves(8), x_per_curve=True
            ),
        ),
        (curves(4, 3), lambda y: rpss.curve_fit(decay, TIMES, y)),
        (y, lambda y: rpss.least_squares_batch(lambda p, y: decay(TIMES, *p) - y, [1, 2], args=y)),
    ]
    for number, (values, fit) in enumerate(cases):
        sharded, expected = on(mesh, values, "problems"), fit(values)
        assert expected.success.all()
        for call in (fit, jax.jit(fit)) if number < 2 else (fit,):
            found = call(sharded)
            assert_sharded_like(found, sharded)
            assert_agrees(found, expected)
        if number == 0:
            assert list(fit(sharded).to_dataframe())[:2] == ["rate", "rate_stderr"]
            assert "16 of 16" in repr(found)
            np.testing.assert_allclose(found.derived(lambda p: p["rate"])[0], found.x["rate"])
    floors = np.linspace(0, 3, 16)
    for keywords in {"lower": {"rate": floors}}, {"lower": {"rate": 0}, "linear": ["height"]}:
        fit = functools.partial(
            rpss.curve_fit, decay, TIMES, p0={"rate": 4, "height": 2}, method="lm", **keywords
        )
        for call in fit, jax.jit(fit):
            np.testing.assert_allclose(
                call(on(mesh, y, "problems")).x["rate"], fit(y).x["rate"], rtol=1e-2
            )
    one = rpss.curve_fit(decay, TIMES, on(mesh, y[0], "problems"))  # sharded along its points
    np.testing.assert_allclose(one.x, rpss.curve_fit(decay, TIMES, y[0]).x)


def commitments():
    """A call follows large data that are committed to a device, and spoils no call on another."""

    def fit(y, **keywords):
        return rpss.curve_fit(decay, TIMES, y, [1, 1], method="lm", loss="huber", **keywords)

    for count, keywords in (8, {}), (8, {"fuse": True}), (2**15, {}):
        y = curves(count)
        expected = fit(y, **keywords)
        for device in jax.devices()[1], jax.devices()[0]:
            found = fit(jax.device_put(y, device), **keywords)
            assert found.x.devices() == {device if count > 8 else jax.devices()[0]}
            np.testing.assert_allclose(found.stderr, expected.stderr, rtol=1e-3)
        np.testing.assert_array_equal(fit(y, **keywords).x, expected.x)


def stages():
    """The error bars and intervals of many problems are dealt out over a mesh too."""

    def fit(**keywords):
        return rpss.curve_fit(decay, TIMES, curves(4099), [1, 1], intervals=0.7, **keywords)

    expected, fused = fit(method="lm"), runner.Runner._fused
    with (
        mock.patch.object(CpuHooks, "compiles_a_stage", lambda *_: True),
        mock.patch.object(runner.Runner, "_fused", autospec=True, side_effect=fused) as spy,
    ):
        found = fit(method="lm", mesh=line())
    assert spy.call_args.args[0].mesh.size == 4
    np.testing.assert_allclose(found.interval, expected.interval, rtol=2e-3)


def memory():
    def bytes_on_one_of(devices):
        sharding = jax.NamedSharding(line(devices), jax.P("problems"))
        samples = jax.ShapeDtypeStruct((2**18, 64), np.float32, sharding=sharding)
        call = functools.partial(search, fun=lambda x, sample: jnp.sum((sample - x[0]) ** 2))
        compiled = jax.jit(call).lower(samples).compile()
        assert not any(name in compiled.as_text() for name in ("all-gather", "all-reduce"))
        used = compiled.memory_analysis()
        return used.argument_size_in_bytes + used.output_size_in_bytes + used.temp_size_in_bytes

    two, four = map(bytes_on_one_of, (2, 4))
    assert four < 0.52 * two, (two, four)


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 4)
    checks = searches, fits, commitments, stages, memory
    {check.__name__: check for check in checks}[sys.argv[1]]()
