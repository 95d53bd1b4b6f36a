"""Programs that tests/run/test_mesh.py runs, each with a JAX of its own, and what they share."""

import jax
import jax.numpy as jnp
import numpy as np

import rpss_jax as rpss
from tests.functions import sphere

CENTRES = np.random.default_rng(0).normal(size=(8, 2)).astype(np.float32)
TIMES = np.linspace(0, 3, 4)


def search(centres, fun=sphere, **keywords):
    """Cut short, so that each start still shows the random point at which it began."""
    keywords = {"lower": [-5, -5], "upper": [5, 5], "starts": 3, "seed": 3} | keywords
    return rpss.minimize_batch(fun, args=(centres,), method="nelder-mead", max_evals=30, **keywords)


def decay(t, rate, height):
    return height * jnp.exp(-rate * t)


def curves(*lead):
    random = np.random.default_rng(1)
    rates, noise = random.uniform(0.5, 1, (*lead, 1)), random.normal(0, 0.02, (*lead, len(TIMES)))
    return (3 * np.exp(-rates * TIMES) + noise).astype(np.float32)


def assert_sharded_like(result, given):
    wanted = jax.NamedSharding(given.sharding.mesh, jax.P(given.sharding.spec[0]))
    for leaf in jax.tree.leaves(result):
        assert leaf.sharding.is_equivalent_to(wanted, leaf.ndim), leaf.sharding


def assert_agrees(found, expected, tolerance=1e-3):
    """In all the rows that this process holds."""

    def compare(ours, theirs):
        assert ours.shape == theirs.shape
        for shard in jnp.asarray(ours).addressable_shards:
            np.testing.assert_allclose(shard.data, np.asarray(theirs)[shard.index], tolerance, 1e-5)

    for name in "x", "fun", "success", "stderr", "dof", "aux", "fun_error":
        jax.tree.map(compare, getattr(found, name, None), getattr(expected, name, None))
    jax.tree.map(compare, found.runs.x, expected.runs.x)
