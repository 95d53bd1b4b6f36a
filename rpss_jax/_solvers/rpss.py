"""RPSS: local descents, restarted in neighbourhoods of the best point until none improves.

Each restart first samples: it evaluates a few points of one neighbourhood, or runs CMA-ES. Then it
descends from the best of them, for as long as that descent might beat the best point.

Zhao, Mladenović and Urošević (2011) restart their simplex search around the best point. We add the
variable neighbourhood search that they propose as a sequel, basin hopping, and CMA-ES. This module
holds the settings and chooses the solver for a problem. The restarts are in `restarts`.
"""

import dataclasses
from typing import Any

from rpss_jax._base.arrays import Numeric
from rpss_jax._solvers.descent.restartable import Restartable
from rpss_jax._solvers.noisy.search import Noisy
from rpss_jax._solvers.pss import MOST_FOR_A_MATRIX, PSS, has_fallback, local_search
from rpss_jax._solvers.restarts.driver import Restarts
from rpss_jax._solvers.separable import Separable
from rpss_jax._solvers.solver import Solver, Traits
from rpss_jax.neighbourhoods import Neighbourhood, anywhere, nearby, sweep

# With a gradient, CMA-ES runs only in up to this many variables. In more, a whole descent costs
# less than one generation.
_MOST_FOR_CLOUDS = 30
# The shares of the evaluations for basin hopping and for descents from random points.
_SHARES_WITH_A_GRADIENT = {"hop_share": 2.0, "independent_share": 8.0}


class RPSS(PSS):
    """The default global search. It has the settings of `PSS`, and those below.

    With about 20 more `candidates` than there are variables, the spare ones form a large CMA-ES
    population. That finds a rugged function's funnel in few steps, and suits a GPU or many
    `workers`.

    Attributes:
        neighbourhoods: Where to restart; see `rpss_jax.neighbourhoods`.
        samples: How many points a restart evaluates before it descends from the best.
        radius: The first step of a descent, as a fraction of the box.
        give_up: A descent is dropped when its predicted reduction is below this fraction of its gap
            to the best value.
        cloud_share: The share of the evaluations for restarts that begin with CMA-ES, where each
            neighbourhood's share is 1.
        patience: How many descents in a row without an improvement end a search that has no target.
            Some of them must be independent ones, from random points.

    >>> import jax.numpy as jnp
    >>> import rpss_jax as rpss
    >>> solver = rpss.RPSS(candidates=4)
    >>> state = solver.init(jnp.zeros(2), seed=0, lower=-5, upper=5)
    >>> for _ in range(100):
    ...     state = solver.step(lambda x: jnp.sum((x - 3) ** 2), state)
    >>> print(state.best_x.round(2))
    [3. 3.]
    """

    neighbourhoods: tuple[Neighbourhood, ...] = dataclasses.field(
        default=(sweep, nearby, anywhere), metadata={"static": True}
    )
    samples: int = dataclasses.field(default=12, metadata={"static": True})
    radius: Numeric = 0.2
    give_up: Numeric = 0.01
    cloud_share: Numeric = 3.0
    patience: Numeric = 30

    _restarts = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require(
            "neighbourhoods",
            lambda given: len(given) > 0 and all(map(callable, given)),
            "a tuple of functions",
        )
        object.__setattr__(self, "neighbourhoods", tuple(self.neighbourhoods))
        self._require_count("samples")
        self._require("radius", lambda value: value > 0, "positive")
        for name in ("give_up", "cloud_share", "patience"):
            self._require(name, lambda value: value >= 0, "a number that is not negative")

    def _for(self, traits: Traits) -> Solver:
        """Return the solver for such a problem. This class itself holds only the settings."""
        if self._is_separable(traits):
            return self._separable(traits, hands_over=False)
        return self._with_descents(traits)

    def _stages(self, traits: Traits) -> tuple[Solver, ...]:
        if has_fallback(traits):
            without = dataclasses.replace(self, candidates=1)
            return self._for(traits), without._with_descents(traits.without_gradients)
        if self._is_separable(traits) and traits.many <= MOST_FOR_A_MATRIX:
            # Descents can still afford their matrices, and they finish a curved valley far sooner.
            return self._separable(traits, hands_over=True), self._with_descents(traits)
        return (self._for(traits),)

    def _is_separable(self, traits: Traits) -> bool:
        """Return whether separable CMA-ES searches first. Custom neighbourhoods rule it out."""
        is_plain = set(traits.keywords) <= {"log"}
        return bool(traits.many) and is_plain and self.neighbourhoods == (sweep, nearby, anywhere)

    def _separable(self, traits: Traits, hands_over: bool) -> Solver:
        """Return separable CMA-ES with these settings. `hands_over` says that a stage follows."""
        settings = {"candidates": self.candidates, "patience": self.patience}
        return Separable(**settings, hands_over=hands_over)._for(traits)

    def _with_descents(self, traits: Traits) -> Solver:
        """Return the restarts around the local method for these `traits`, or the noisy search."""
        if traits.noisy:
            return Noisy(candidates=self.candidates, patience=self.patience, traits=traits)
        if traits.is_constrained or traits.whole:
            descent = PSS(candidates=self.candidates, jitter=self.jitter, model=self.model)
            samples = max(self.samples, self.candidates)
            return self._around(local_search(descent, traits), traits=traits, samples=samples)
        if traits.gradient:
            plain = Traits(gradient=traits.gradient)
            clouds = self.cloud_share if traits.gradient <= _MOST_FOR_CLOUDS else None
            changes = {"cloud_share": clouds, "watches": True, **_SHARES_WITH_A_GRADIENT}
            restarts = self._around(local_search(self, plain), traits=plain, **changes)
            return restarts._for(traits._replace(gradient=0))
        return self._around(self._descent(self.candidates), swarms=True)._for(traits)

    def _descent(self, candidates: int) -> Solver:
        """Return the derivative-free descent, in the form that restarts use."""
        return Restartable(candidates=candidates, jitter=self.jitter, model=self.model)

    def _around(self, local: Solver, **changes: Any) -> Restarts:
        """Return restarts of the `local` method, with these settings except for the `changes`."""
        names = "neighbourhoods", "samples", "radius", "give_up", "cloud_share", "patience"
        settings = {name: getattr(self, name) for name in names}
        settings |= {"watches": False} | changes
        if nearby not in self.neighbourhoods:  # basin hopping is `nearby` with a moving centre
            settings["hop_share"] = None
        return Restarts(local=local, **settings)
