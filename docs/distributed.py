"""One batch of fits over several machines. Start the same program on each:

    python distributed.py HOST:PORT PROCESSES THIS_PROCESS

HOST is the machine of process 0. Each process holds only its own curves, and their results.
"""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np

import rpss_jax as rpss

address, processes, process = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
# Without `coordinator_bind_address`, the coordinator listens on every interface.
jax.distributed.initialize(address, processes, process, coordinator_bind_address=address)
mesh = jax.make_mesh((jax.device_count(),), ("problems",))
by_problem = jax.NamedSharding(mesh, jax.P("problems"))


def decay(t, height, rate):
    return height * jnp.exp(-rate * t)


# In place of reading this machine's own file.
times = np.linspace(0, 4, 30)
rates = np.random.default_rng(process).uniform(0.5, 2, 256 * jax.local_device_count())
own_curves = (3 * np.exp(-rates[:, None] * times)).astype(np.float32)

curves = jax.make_array_from_process_local_data(by_problem, own_curves)
fits = rpss.curve_fit(decay, times, curves, {"height": 1.0, "rate": 1.0})

own_rates = np.concatenate([shard.data for shard in fits.x["rate"].addressable_shards])
error = float(np.abs(own_rates - rates).max())
solved = int(fits.success.sum())  # over all the processes
print(json.dumps({"held": len(own_rates), "solved": solved, "largest error": error}))
