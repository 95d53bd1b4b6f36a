"""Several devices and several processes. Each needs a fresh JAX, so they run as programs."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import rpss_jax as rpss
from rpss_jax._problem.seeds import Numbered
from rpss_jax._run import jobs
from tests.checks import assert_same_bits
from tests.functions import sphere

ROOT = Path(__file__).parents[2]

ON_FOUR_DEVICES = """
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)
import rpss_jax as rpss
from tests.functions import rastrigin, sphere

grid, line = jax.make_mesh((2, 2), ("a", "b")), jax.make_mesh((3,), ("a",))
centres = np.random.default_rng(0).normal(size=(1103, 2))
box = {"lower": [-5, -5], "upper": [5, 5], "method": "pss"}

def batch(mesh, centres=centres):
    return rpss.minimize_batch(sphere, args=(centres,), mesh=mesh, **box)

def race(mesh, seed=0):
    # A solver that runs apart notices the target at another tick.
    return rpss.minimize(rastrigin, starts=13, target=2.0, seed=seed, mesh=mesh, fuse=True, **box)

def agree(found, expected):
    np.testing.assert_array_equal(found.runs.status, expected.runs.status)
    np.testing.assert_allclose(found.runs.x, expected.runs.x, atol=1e-6)
    # Forms round differently, which can cost one problem a whole step more.
    np.testing.assert_allclose(np.sum(found.nfev), np.sum(expected.nfev), rtol=0.03)

agree(batch(grid), batch(None))
with jax.set_mesh(grid):
    agree(jax.jit(lambda centres: batch(grid, centres))(centres), batch(None))
    sharded = jax.device_put(centres, jax.P(None, "b"))
    for mesh in grid, None:
        agree(jax.jit(lambda centres: batch(mesh, centres))(sharded), batch(None))
one = race(None)
assert (one.runs.status == rpss.Status.STOPPED).any()
for result in race(line), jax.jit(lambda seed: race(line, seed))(0):
    agree(result, one)
    assert result.nfev == one.nfev

def noisy(x, centre, key):
    return sphere(x, centre) + 0.01 * jax.random.normal(key)

limited = {"inequalities": lambda x, _: x[0] + 3, "integrality": [False, True], "max_evals": 3000}
found = rpss.minimize_batch(noisy, args=(centres[:5],), noisy=True, mesh=line, **box, **limited)
np.testing.assert_allclose(found.x, np.c_[np.full(5, -3), centres[:5, 1].round()], atol=0.05)
"""


def program(name, *arguments):
    """It compiles much and computes little, so its machine code is left unoptimized."""
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    environment["XLA_FLAGS"] = "--xla_backend_optimization_level=0"
    command = [sys.executable, "-m", f"tests.sharded.{name}", *arguments]
    return subprocess.Popen(command, stdout=subprocess.PIPE, env=environment, cwd=ROOT)


def outputs(*runs):
    try:
        said = [run.communicate(timeout=500)[0] for run in runs]
    finally:
        for run in runs:
            run.kill()
    assert [run.returncode for run in runs] == [0] * len(runs)
    return said


@pytest.mark.slow
def test_a_mesh_gives_one_devices_answers_for_counts_that_do_not_divide():
    subprocess.run([sys.executable, "-c", ON_FOUR_DEVICES], check=True, cwd=ROOT, timeout=500)


@pytest.mark.slow
@pytest.mark.parametrize("checks", ["searches", "fits", "commitments", "stages", "memory"])
def test_sharded_inputs_stay_so_on_four_devices(checks):
    outputs(program("four_devices", checks))


@pytest.mark.slow
@pytest.mark.essential
def test_two_processes_each_hold_half_of_a_batch():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    for said in outputs(*(program("two_processes", address, "2", each) for each in "01")):
        report = json.loads(said.splitlines()[-1])
        assert (report["held"], report["solved"]) == (512, 1024)
        assert report["largest error"] < 1e-3


@pytest.mark.slow
def test_the_last_evaluations_can_take_the_data_in_slices(monkeypatch):
    def with_aux():
        centres = np.arange(14, dtype=np.float32).reshape(7, 2)
        keywords = {"args": (centres,), "has_aux": True, "method": "nelder-mead"}
        return rpss.minimize_batch(lambda x, at: (sphere(x, at), x - at), np.ones(2), **keywords)

    whole = with_aux()
    monkeypatch.setattr(jobs, "_SLICE_BYTES", 24)
    assert_same_bits(with_aux(), whole)


@pytest.mark.slow
def test_a_part_of_a_noisy_batch_draws_the_keys_of_the_whole():
    def trial(x, centre, key):
        return sphere(x, centre) + jax.random.normal(key)

    def search(seed):
        keywords = {"noisy": True, "max_evals": 200, "method": "pss", "fuse": False, "seed": seed}
        return rpss.minimize_batch(trial, np.ones(2), args=(np.zeros((3, 2)),), **keywords)

    whole, rows = search(5), np.array([2, 0, 1])
    assert len(set(whole.fun.tolist())) == 3
    assert_same_bits(search(Numbered(5, rows)), whole[rows])
