"""The methods that the paper compares, and other ways to read its RPSS.

None has the closing check, so that every count is the method's own.
"""

from typing import NamedTuple

import jax.numpy as jnp

import rpss_jax as rpss
from rpss_jax._base import random
from rpss_jax._solvers.paper.pss import RESTART_STREAM


class Entry(NamedTuple):
    title: str
    solver: object
    boxed: bool = False


class OneOmega(rpss.PaperRPSS):
    """Line 4 of Algorithm 5 with one ω for all coordinates."""

    def _perturbed(self, lane, k):
        omega = random.uniform(lane.key, RESTART_STREAM, (), lane.best_x.dtype)
        return lane.best_x * (1 + k / (self.damping * self.last_restart) * omega)


class Compounding(rpss.PaperRPSS):
    """Line 4 without a copy: the factors of all the fruitless restarts pile up."""

    def _perturbed(self, lane, k):
        # The key differs from restart to restart, so the earlier factors are drawn afresh.
        earlier = jnp.arange(1, 11)[:, None]
        omega = random.uniform(lane.key, RESTART_STREAM, (10, lane.best_x.size), lane.best_x.dtype)
        factors = 1 + earlier / (self.damping * self.last_restart) * omega
        return lane.best_x * jnp.prod(jnp.where(earlier <= k, factors, 1), axis=0)


def paper(**settings):
    return rpss.PaperRPSS(check=False, **settings)


METHODS = {
    "nelder-mead": Entry("NM", rpss.NelderMead(check=False)),
    "rss": Entry("RSS", rpss.RSS(check=False)),
    "rmnm": Entry("RMNM", rpss.RMNM(check=False)),
    "paper-rpss": Entry("paper's RPSS", paper()),
    "rpss": Entry("default", rpss.RPSS(), boxed=True),
}

READINGS = {
    "one-point": Entry("M is g′ alone", paper(candidates=1)),
    "five-points": Entry("M has five points", paper(candidates=5)),
    "walk": Entry("M is a walk", paper(walk=True, candidates=1)),
    "any-gain": Entry("RPSS, ρ = 0", paper(progress=0.0)),
    "patient": Entry("ρ = 0, J = 10,000", paper(progress=0.0, patience=10_000)),
    "no-tau": Entry("τ = 1", paper(edge=1.0)),
    "boxed": Entry("kept in the box", paper(), boxed=True),
    "one-omega": Entry("one ω", OneOmega(check=False)),
    "compounding": Entry("line 4 compounds", Compounding(check=False)),
    "short-steps": Entry("short steps", paper(interval_start=0.5, progress=0.0)),
}
