"""One of two processes on loopback, with two devices each. It takes the example's arguments."""

import functools
import ipaddress
import runpy

import jax
import numpy as np
import psutil
import pytest
from jaxlib import _jax

import rpss_jax as rpss
from tests.functions import sphere
from tests.sharded import CENTRES, TIMES, assert_agrees, assert_sharded_like, curves, decay, search


def main():
    # On a CPU, JAX's peers talk through Gloo, which would listen on the host name's address.
    gloo = _jax.make_gloo_tcp_collectives
    _jax.make_gloo_tcp_collectives = functools.partial(gloo, hostname="127.0.0.1")
    jax.config.update("jax_num_cpu_devices", 2)
    mesh = runpy.run_path("docs/distributed.py")["mesh"]

    def halved(array, spec=("problems",)):
        sharding = jax.NamedSharding(mesh, jax.P(*spec))
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

    centres, expected = halved(CENTRES), search(CENTRES)
    assert not centres.is_fully_addressable
    for call in search, jax.jit(search):
        found = call(centres)
        assert_sharded_like(found, centres)
        assert_agrees(found, expected)
        assert "Result" in repr(found)
    whole = search(CENTRES, mesh=mesh)
    assert whole.x.is_fully_addressable
    assert_agrees(whole, expected)

    def fit(y, **keywords):
        """Each process gets as many curves as a curve has points."""
        return rpss.curve_fit(decay, TIMES, y, [1, 2], sigma=np.eye(4) + 0.3, **keywords)

    y = halved(curves(8))
    with jax.set_mesh(mesh):
        found = fit(y, fuse=False)
    assert_sharded_like(found, y)
    assert_agrees(found, fit(curves(8)))

    for call, reason in [
        (lambda: search(centres, callback=print), "a `callback` needs all the problems"),
        (lambda: search(centres, checkpoint="unused"), "a `checkpoint` needs all the problems"),
        (lambda: search(centres, host=True), "`host` and `workers` need whole inputs"),
        (lambda: search(centres, lambda x, _: sphere(x, centres)), "all the problems read"),
        (lambda: search(halved(curves(8), (None, "problems"))), "not along the problems"),
        (lambda: fit(y, shared=["rate"]), "with `shared` the curves are one fit"),
    ]:
        with pytest.raises(ValueError, match=f"is sharded among processes, but .*{reason}"):
            call()

    bound = [ipaddress.ip_address(each.laddr.ip) for each in psutil.Process().net_connections()]
    assert bound and all((getattr(each, "ipv4_mapped", None) or each).is_loopback for each in bound)


if __name__ == "__main__":
    main()
